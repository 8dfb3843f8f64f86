"""The large-N threshold of the time steps as implemented, from their exact linear response.

Within a step the fields are evaluated at one or three stages. Their amplitudes, in the pair
Z and W = Z_m - m0 Z, obey a small linear system v = (A + K B) v; docs/schemes.md derives it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..dynamics.schemes import scheme_named
from ..errors import require_number
from ..model import Model
from .linear import onset, spin_moments
from .memory import correlation
from .numerics import (
    Function,
    bisect,
    epsilon,
    half_line_integral,
    implicit,
    over_fields,
    value_and_slope,
)

_DIRECT_TERMS = 256


class _Spins(NamedTuple):
    """The spins' stationary state and response under a scheme's flip rule."""

    m0: Array
    variance: Array
    memory: Array  # the factor on a deviation from m0 in a step; negative if spins overshoot
    log_memory: Array  # of its size, with the digits that a factor near 1 loses
    gain: Array  # change of the mean spin in a step, for each unit of field h


def _lagged_sum(G: Function, dt: Array, log_ratio: Array, alternate: Array | bool = False) -> Array:
    """Sum over j >= 0 of G((j + 1) dt) exp(j log_ratio), with signs (-1)^j if `alternate`."""

    def term(j: Array) -> Array:
        return G((j + 1) * dt) * jnp.exp(j * log_ratio)

    j = jnp.arange(_DIRECT_TERMS, dtype=float)
    head = (term(j) * jnp.where(alternate, 1 - 2 * (j % 2), 1)).sum()
    # The rest is smooth in j: Euler–Maclaurin, or Euler's rule for an alternating series.
    edge = jnp.asarray(_DIRECT_TERMS - 0.5, float)
    at_edge, slope = value_and_slope(term, edge)
    integral, _ = half_line_integral(lambda j: term(edge + j))
    return head + jnp.where(alternate, at_edge / 2, integral + slope / 24)


def _paper_spins(model: Model, dt: Array) -> _Spins:
    x = jnp.maximum(model.gamma * dt, 1e-15)

    def flips(y: Array) -> tuple[Array, Array]:
        """The probabilities that an up and a down spin flip, at beta h = y."""
        return -jnp.expm1(-x * jax.nn.sigmoid(-2 * y)), -jnp.expm1(-x * jax.nn.sigmoid(2 * y))

    def imbalance(y: Array) -> Array:
        up, down = flips(y)
        return y - model.beta * model.J * (down - up) / (down + up)

    top = lax.stop_gradient(jnp.abs(model.beta * model.J) + 1)
    ordered = value_and_slope(imbalance, 0 * top)[1] < 0
    root = lax.stop_gradient(bisect(lambda y: imbalance(y) > 0, 0 * top, top))
    y = implicit(lambda y: jnp.where(ordered, imbalance(y), y), jnp.where(ordered, root, 0))
    (up, down), (up_slope, down_slope) = jax.jvp(flips, (y,), (jnp.ones_like(y),))
    total = up + down
    gain = 2 * model.beta * (up * down_slope - down * up_slope) / total
    log_memory = jnp.log1p(jnp.maximum(jnp.where(total < 1, -total, total - 2), epsilon() - 1))
    return _Spins((down - up) / total, 4 * up * down / total**2, 1 - total, log_memory, gain)


System = Callable[[Array], Array]  # K -> A + K B


def _paper_system(model: Model, dt: Array) -> System:
    spins = _paper_spins(model, dt)
    # The trapezoid of an exact OU sequence diffuses like OU noise with other constants.
    coloured = model.tau > 0
    tau = jnp.where(coloured, model.tau, 1)
    memory = dt / 2 / jnp.tanh(dt / 2 / tau)

    def G(t: Array) -> Array:
        spread = memory / tau * (t + memory * jnp.expm1(-t / tau))
        return jnp.exp(-model.D * jnp.where(coloured, spread, t))

    def system(K: Array) -> Array:
        kept = spins.memory
        slow, fast = (
            _lagged_sum(G, dt, jnp.zeros(())),
            _lagged_sum(G, dt, spins.log_memory, kept < 0),
        )
        # Stages: the predictor, after the corrector (where Z is final), after the flips.
        Z_predicted, W_predicted, Z, W_drifted, W = jnp.eye(5)

        def heun(at_start: Array, at_predictor: Array, lagged: Array, kept: Array) -> Array:
            """A channel's amplitude at the predictor and after the corrector."""
            history = lagged * (at_start + kept * at_predictor)
            return dt / 4 * jnp.stack([history + G(dt) * at_start, history + at_predictor])

        Z_m, Z_m_predicted = spins.m0 * Z + W, spins.m0 * Z_predicted + W_predicted
        field = K * spins.gain / 2 * (spins.m0 * Z + W_drifted)
        push = model.mu * K
        slow_rows = heun(
            model.mu * model.lam * Z + push * spins.m0 * Z_m,
            model.mu * model.lam * Z_predicted + push * spins.m0 * Z_m_predicted,
            slow,
            jnp.ones(()),
        )
        fast_rows = push * spins.variance * heun(Z_m, Z_m_predicted, fast, kept)
        fast_rows += (fast * field)[None]
        flipped = kept * W_drifted + field
        return jnp.stack([slow_rows[0], fast_rows[0], slow_rows[1], fast_rows[1], flipped])

    return system


def _second_order_system(model: Model, dt: Array) -> System:
    m0, variance = spin_moments(model)

    def G(t: Array) -> Array:
        return correlation(t, model.D, model.tau)

    def spin_gain(span: Array) -> Array:
        x = jnp.maximum(model.gamma * span, 1e-15)
        return variance * (model.mu + model.beta * model.gamma) * span / 2 * -jnp.expm1(-x) / x

    def system(K: Array) -> Array:
        slow, fast = _lagged_sum(G, dt, jnp.zeros(())), _lagged_sum(G, dt, -model.gamma * dt)
        # One stage, the midpoint: earlier steps act on it in full, and its own step by half.
        Z, W = jnp.eye(2)
        Z_m = m0 * Z + W
        earlier = jnp.exp(-model.gamma * dt / 2) * fast * spin_gain(dt)
        rows = [
            (slow + 0.5) * dt / 2 * model.mu * (model.lam * Z + K * m0 * Z_m),
            (earlier + spin_gain(dt / 2)) * K * Z_m,
        ]
        return jnp.stack(rows)

    return system


_SYSTEMS = {"paper": _paper_system, "second_order": _second_order_system}


def _characteristic_polynomial(matrix: Array, x: Array) -> Array:
    """det(x - matrix) by Faddeev–LeVerrier, which has derivatives of every order at a root."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    value, product = jnp.ones_like(x), matrix
    for k in range(1, len(matrix) + 1):
        coefficient = -jnp.trace(product) / k
        value, product = value * x + coefficient, matrix @ (product + coefficient * identity)
    return value


@jax.jit(static_argnums=2)
@over_fields
def _step_bias(model: Model, dt: Array, scheme: str) -> Array:
    free, coupled = jax.vmap(_SYSTEMS[scheme](model, jnp.asarray(dt, float)))(jnp.arange(2.0))
    # The largest eigenvalue of (1 - A)^-1 B is the scheme's 1 / K_c.
    gains = jnp.linalg.solve(jnp.eye(len(free)) - free, coupled - free)
    largest = jnp.linalg.eigvals(lax.stop_gradient(gains)).real.max()
    largest = implicit(lambda x: _characteristic_polynomial(gains, x), largest)
    K_c = onset(model).K_c
    return jnp.where(K_c > 0, 1 / (largest * K_c) - 1, jnp.nan)


def step_bias(model: Model, dt: float | Array, scheme: str = "paper") -> Array:
    """K_c of the discrete scheme / K_c - 1, for large N. NaN where there is no threshold."""
    scheme_named(scheme)
    if not isinstance(dt, jax.core.Tracer):
        dt = require_number("dt", dt)
    return _step_bias(model, dt, scheme)
