"""The paper's step on a graph, as it is printed, with a BCOO matrix. float32."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.sparse import BCOO

from ising_kuramoto_jax import Model
from ising_kuramoto_jax.graphs import Graph

from ..timing import Task


def _trajectories(p: Model, W: BCOO, key: Array, K: Array, steps: int, dt: float) -> Array:
    """Arrays have the units first, then the axes of K, along which they share their noise."""
    shape, shared = (W.shape[0], *K.shape), (W.shape[0], *[1] * K.ndim)

    def velocity(theta: Array, sigma: Array) -> Array:
        phasor = jnp.exp(1j * theta)
        pull = K * sigma * (W @ (sigma * phasor)) + p.lam * (W @ phasor)
        return p.mu * (pull * phasor.conj()).imag

    def step(state: tuple[Array, ...], key: Array) -> tuple[tuple[Array, ...], Array]:
        (theta, eta, sigma), (noise_key, flip_key) = state, jax.random.split(key)
        kept, normal = jnp.exp(-dt / p.tau), jax.random.normal(noise_key, shared)
        following = kept * eta + jnp.sqrt(p.D / p.tau * (1 - kept**2)) * normal
        first, noise = velocity(theta, sigma), dt / 2 * (eta + following)
        theta += dt / 2 * (first + velocity(theta + dt * first + noise, sigma)) + noise
        phasor = jnp.exp(1j * theta)
        h = p.J * (W @ sigma) + K * ((W @ (sigma * phasor)) * phasor.conj()).real
        rate = p.gamma / 2 * (1 - sigma * jnp.tanh(p.beta * h))
        flips = jax.random.uniform(flip_key, shared) < 1 - jnp.exp(-rate * dt)
        sigma = jnp.where(flips, -sigma, sigma)
        return (theta, following, sigma), jnp.abs((sigma * phasor).mean(0))

    keys = jax.random.split(key, steps + 1)
    eta = jnp.sqrt(p.D / p.tau) * jax.random.normal(keys[0], shared)
    series = jax.lax.scan(step, (jnp.zeros(shape), eta, jnp.ones(shape)), keys[1:])[1]
    return series[steps // 2 :].mean(0)


@jax.jit(static_argnums=(4, 6))
def _on_grid(p: Model, W: BCOO, keys: Array, K: Array, steps: int, dt: float, vmap: bool) -> Array:
    def of_seed(key: Array) -> Array:
        run = functools.partial(_trajectories, p, W, key, steps=steps, dt=dt)
        return jax.vmap(run)(K) if vmap else run(K)

    return jax.vmap(of_seed)(keys) if vmap else jax.lax.map(of_seed, keys)


@functools.cache
def _matrix(graph: Graph, N: int) -> BCOO:
    return BCOO.from_scipy_sparse(Graph(graph).weights(N).astype(np.float32))


def run(task: Task, vmap: bool = True) -> np.ndarray:
    """Without `vmap`, the points of a seed are the columns of one product, as they are for us."""
    W, keys = _matrix(task.model.graph, task.N), jax.random.split(jax.random.key(0), task.seeds)
    model = task.model.replace(graph=None)
    return np.asarray(_on_grid(model, W, keys, task.K, task.steps, task.dt, vmap)).T
