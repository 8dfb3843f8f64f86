"""Diffrax's Heun method on (theta, eta). It has no jumps, so the spins are frozen: gamma = 0."""

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from jax import Array

from ising_kuramoto_jax import Model

from ..timing import Task
from .with_jax import over_the_grid, velocity


def _trajectory(p: Model, key: Array, N: int, steps: int, dt: float) -> Array:
    start_key, path_key = jax.random.split(key)
    sigma, strength = jnp.ones(N), jnp.full(N, jnp.sqrt(2 * p.D) / p.tau)

    def drift(t: Array, y: Array, _: None) -> Array:
        return jnp.stack([velocity(p, y[0], sigma) + y[1], -y[1] / p.tau])

    def diffusion(t: Array, y: Array, _: None) -> lineax.AbstractLinearOperator:
        noise = jax.ShapeDtypeStruct((N,), y.dtype)
        return lineax.FunctionLinearOperator(lambda w: jnp.stack([0 * w, strength * w]), noise)

    path = diffrax.UnsafeBrownianPath((N,), path_key)
    times = dt * jnp.arange(steps + 1)
    solution = diffrax.diffeqsolve(
        diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, path)),
        diffrax.Heun(),
        t0=times[0],
        t1=times[-1],
        dt0=None,
        y0=jnp.stack([jnp.zeros(N), jnp.sqrt(p.D / p.tau) * jax.random.normal(start_key, (N,))]),
        stepsize_controller=diffrax.StepTo(times),
        saveat=diffrax.SaveAt(steps=True, fn=lambda t, y, _: jnp.abs(jnp.exp(1j * y[0]).mean())),
        adjoint=diffrax.ForwardMode(),
        max_steps=steps,
    )
    return solution.ys[steps // 2 :].mean()


def run(task: Task) -> np.ndarray:
    return over_the_grid(_trajectory, task, shared_noise=True)
