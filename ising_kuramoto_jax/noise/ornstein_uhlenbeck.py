"""Ornstein–Uhlenbeck noise, tau d eta / dt = -eta + sqrt(2 D) xi, over a finite time."""

import math
from typing import Any, NamedTuple

from jax import Array

from .._support.arrays import xp
from .._support.polynomials import polynomial

# Below this D / tau leaves float32, and the noise is white on every time scale of a run.
_SHORTEST_TAU = 1e-20
_LOG_SERIES = tuple(1 / power for power in range(3, 30))
# (y - 1 + e^-y) / y^2 in y.
_BALLISTIC_SERIES = tuple((-1) ** n / math.factorial(n + 2) for n in range(14))


def phase_variance(t: Array, tau: Array) -> Array:
    """The variance of a free phase over 2 D: t - tau (1 - e^(-t / tau)). G is exp(-D times it)."""
    y = xp.divide(t, tau)
    early = t * y * polynomial(_BALLISTIC_SERIES, y)
    coloured = xp.where(y < 0.5, early, t + tau * xp.expm1(-y))
    return xp.where(t < 700 * tau, coloured, t - tau * (t > 0))


class Transition(NamedTuple):
    """Mean and covariance of (increment, eta') given eta."""

    carried: Array
    decay: Array
    increment_variance: Array
    covariance: Array
    eta_variance: Array


def _colour(noise: Any) -> tuple[Array, Array]:
    """Whether the noise is coloured, and a tau that is safe to divide by."""
    coloured = xp.asarray(noise.tau > _SHORTEST_TAU)
    return coloured, xp.where(coloured, noise.tau, 1)


def stationary_deviation(noise: Any) -> Array:
    """The root of <eta^2> = D / tau. White noise has no state, and its eta is 0."""
    coloured, tau = _colour(noise)
    return xp.where(coloured, xp.sqrt(noise.D) / xp.sqrt(tau), 0)


def transition(noise: Any, dt: Array, *, exact_integral: bool) -> Transition:
    """For anything that has a D and a tau."""
    coloured, tau = _colour(noise)
    decay = -xp.expm1(-dt / tau)
    eta_variance = noise.D / tau * decay * (2 - decay)
    if exact_integral:
        # dt / tau - decay - decay^2 / 2 cancels to third order; its series does not.
        series = decay**3 * polynomial(_LOG_SERIES, decay)
        excess = xp.where(decay < 0.25, tau * series, dt - tau * decay * (1 + decay / 2))
        moments = (tau * decay, decay, 2 * noise.D * excess, noise.D * decay**2, eta_variance)
    else:
        half = dt / 2
        covariance = half * eta_variance
        moments = (half * (2 - decay), decay, half * covariance, covariance, eta_variance)
    white = (0, 1, 2 * noise.D * dt, 0, 0)
    return Transition(*(xp.where(coloured, a, b) for a, b in zip(moments, white, strict=True)))


def root(variance: Array) -> Array:
    """A square root whose gradient is finite at 0."""
    return xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1)), 0)
