"""The large-N threshold of the time steps as implemented, from their exact linear response.

Within a step the fields are evaluated at one or three stages. Their amplitudes, in the pair
Z and W = Z_m - m0 Z, obey a small linear system v = (A + K B) v; docs/schemes.md derives it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..dynamics.background import coth_excess
from ..dynamics.schemes import scheme_named
from ..errors import require_number
from ..model import Model
from ..noise.ornstein_uhlenbeck import spread
from ..polynomials import polynomial
from . import ornstein_uhlenbeck as ou
from .channels import spin_moments
from .doubts import Doubt
from .evaluation import checked_model, evaluate
from .linear import ou_onset
from .numerics import EPSILON, Function, bisect, implicit, log_trapezoid, value_and_slope

_DIRECT_TERMS = 256
# Added to D, it keeps the sum over past steps finite, and its reciprocal differentiable at D = 0.
_FAINTEST_NOISE = 1e-100
# (1 - e^-x) / x in x.
_RELAXATION_SERIES = tuple((-1) ** n / math.factorial(n + 1) for n in range(10))


class _Spins(NamedTuple):
    """The spins' stationary state and response under a scheme's flip rule."""

    m0: Array
    variance: Array
    memory: Array  # the factor on a deviation from m0 in a step; negative if spins overshoot
    log_memory: Array  # of its size, with the digits that a factor near 1 loses
    gain: Array  # change of the mean spin in a step, for each unit of field h


class _Memory(NamedTuple):
    """The free phase under a scheme."""

    G: Function
    rate: Array  # roughly that at which G falls


def _mean_decay(x: Array) -> Array:
    """(1 - e^-x) / x."""
    return jnp.where(x < 0.1, polynomial(_RELAXATION_SERIES, x), -jnp.expm1(-x) / x)


def _lagged_sum(memory: _Memory, dt: Array, ratio: Array, log_size: Array) -> Array:
    """Sum over j >= 0 of G((j + 1) dt) ratio^j, given log |ratio| too."""

    def term(j: Array) -> Array:
        return memory.G((j + 1) * dt) * jnp.exp(j * log_size)

    j = jnp.arange(2.0, _DIRECT_TERMS)
    # The logarithm has no derivative where the ratio passes 0, but the first terms have.
    head = memory.G(dt) + memory.G(2 * dt) * ratio
    head += (term(j) * jnp.where(ratio < 0, 1 - 2 * (j % 2), 1)).sum()
    # The rest is smooth in j: Euler–Maclaurin, or Euler's rule for an alternating series.
    edge = jnp.asarray(_DIRECT_TERMS - 0.5, float)
    at_edge, slope = value_and_slope(term, edge)
    bend = term(edge + 1) - 2 * at_edge + term(edge - 1)
    length = 1 / (memory.rate * dt - log_size)
    integral, _ = log_trapezoid(lambda j: term(edge + j), 1e-18 * length, 1e3 * length, 768)
    return head + jnp.where(ratio < 0, at_edge / 2 - bend / 16, integral + slope / 24)


def _forgetting(model: Model, m0: Array, memory: _Memory, dt: Array) -> Array:
    """1 / (1 + S_0), or a stand-in where Z takes no part in the onset."""
    total = _lagged_sum(memory, dt, jnp.ones(()), jnp.zeros(()))
    # With D = mu = 0, `ou_onset` lets chi_0 = 1 stand in. The same here cancels in the bias.
    idle = (m0 == 0) | ((model.D == 0) & (model.mu == 0))
    return jnp.where(idle, 1 / (2 / dt + 0.5), 1 / (1 + total))


def _paper_spins(model: Model, dt: Array) -> _Spins:
    x = model.gamma * dt

    def flips(y: Array) -> tuple[Array, Array]:
        """The probabilities that an up and a down spin flip, at beta h = y, over gamma dt."""
        up, down = jax.nn.sigmoid(-2 * y), jax.nn.sigmoid(2 * y)
        return up * _mean_decay(x * up), down * _mean_decay(x * down)

    def imbalance(y: Array) -> Array:
        up, down = flips(y)
        return y - model.beta * model.J * (down - up) / (down + up)

    top = lax.stop_gradient(jnp.abs(model.beta * model.J) + 1)
    ordered = value_and_slope(imbalance, 0 * top)[1] < 0
    # Below 1e-8 the sign of the imbalance is rounding.
    root = bisect(lambda y: imbalance(y) > 0, 0 * top + 1e-8, top)
    y = implicit(lambda y: jnp.where(ordered, imbalance(y), y), jnp.where(ordered, root, 0))
    (up, down), (up_slope, down_slope) = jax.jvp(flips, (y,), (jnp.ones_like(y),))
    total = up + down
    gain = 2 * model.beta * x * (up * down_slope - down * up_slope) / total
    flipped = x * total
    shortfall = jnp.where(flipped < 1, -flipped, flipped - 2)
    log_memory = jnp.log1p(jnp.maximum(shortfall, EPSILON - 1))
    m0 = jnp.where(ordered, (down - up) / total, 0)
    return _Spins(m0, 4 * up * down / total**2, 1 - flipped, log_memory, gain)


def _paper_memory(model: Model, dt: Array) -> _Memory:
    """The trapezoid of an exact OU sequence diffuses like OU noise with a longer tau."""
    tau = model.tau
    excess = jnp.where(tau > 0, coth_excess(dt / 2 / tau), 0)
    D = (model.D + _FAINTEST_NOISE) * (1 + excess)

    def G(t: Array) -> Array:
        lag = jnp.where(tau > 0, tau * excess * jnp.expm1(-t / tau), 0)
        return jnp.exp(-D * (spread(t, tau) + lag))

    return _Memory(G, ou.decay_rate(D, tau))


# A and B. The last unknown is Z's history h = (1 + S_0) u, for the torque u. Its equation is
# divided by that sum, which is infinite without noise, and multiplied by dt for sound pivots.
System = tuple[Array, Array]


def _paper_system(model: Model, dt: Array) -> System:
    spins, memory = _paper_spins(model, dt), _paper_memory(model, dt)
    m0, kept = spins.m0, spins.memory
    fast = _lagged_sum(memory, dt, kept, spins.log_memory)
    forgetting = _forgetting(model, m0, memory, dt)
    # Stages: the predictor, after the corrector (where Z is final), after the flips.
    Z_predicted, W_predicted, Z, W_drifted, W, history = jnp.eye(6)
    Z_m, Z_m_predicted = m0 * Z + W, m0 * Z_predicted + W_predicted
    none = jnp.zeros(6)

    def heun(at_start: Array, at_predictor: Array, earlier: Array) -> Array:
        """A channel's amplitude at the predictor and after the corrector."""
        return dt / 4 * jnp.stack([earlier + memory.G(dt) * at_start, earlier + at_predictor])

    def rows(at_start: Array, at_predictor: Array, past: Array, W_rows: Array) -> Array:
        torque = at_start + at_predictor
        Z_rows = heun(at_start, at_predictor, past - torque)
        closure = dt * (torque - forgetting * past)
        return jnp.stack([Z_rows[0], W_rows[0], Z_rows[1], W_rows[1], W_rows[2], closure])

    lam = jnp.where(m0 > 0, model.mu * model.lam, 0)
    free = rows(lam * Z, lam * Z_predicted, history, jnp.stack([none, none, kept * W_drifted]))
    field = spins.gain / 2 * (m0 * Z + W_drifted)
    pushed = heun(Z_m, Z_m_predicted, fast * (Z_m + kept * Z_m_predicted))
    W_rows = jnp.vstack([model.mu * spins.variance * pushed + (fast * field)[None], field])
    return free, rows(model.mu * m0 * Z_m, model.mu * m0 * Z_m_predicted, none, W_rows)


def _second_order_system(model: Model, dt: Array) -> System:
    m0, variance = spin_moments(model)
    D, x = model.D + _FAINTEST_NOISE, model.gamma * dt
    memory = _Memory(lambda t: jnp.exp(-D * spread(t, model.tau)), ou.decay_rate(D, model.tau))
    fast = _lagged_sum(memory, dt, jnp.exp(-x), -x)
    # One stage, the midpoint: earlier steps act on it in full, and its own step by half.
    Z, W, history = jnp.eye(3)
    Z_m, none = m0 * Z + W, jnp.zeros(3)
    share = jnp.exp(-x / 2) * fast * _mean_decay(x) + _mean_decay(x / 2) / 2
    spin_gain = variance * (model.mu + model.beta * model.gamma) * dt / 2 * share

    def rows(torque: Array, past: Array, W_row: Array) -> Array:
        closure = dt * (torque - _forgetting(model, m0, memory, dt) * past)
        return jnp.stack([dt / 2 * (past - torque / 2), W_row, closure])

    lam = jnp.where(m0 > 0, model.mu * model.lam, 0)
    return rows(lam * Z, history, none), rows(model.mu * m0 * Z_m, none, spin_gain * Z_m)


_SYSTEMS = {"paper": _paper_system, "second_order": _second_order_system}


def _characteristic_polynomial(matrix: Array, x: Array) -> Array:
    """det(x - matrix) by Faddeev–LeVerrier, which has derivatives of every order at a root."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    value, product = jnp.ones_like(x), matrix
    for k in range(1, len(matrix) + 1):
        coefficient = -jnp.trace(product) / k
        value, product = value * x + coefficient, matrix @ (product + coefficient * identity)
    return value


def _step_bias(model: Model, dt: Array, scheme: str) -> tuple[Array, Array]:
    free, coupled = _SYSTEMS[scheme](model, dt)
    found = ou_onset(model)
    exists = (found.K_c > 0) & jnp.isfinite(found.K_c)
    # The largest eigenvalue of (1 - A)^-1 B is the scheme's 1 / K_c.
    amplitudes = jnp.eye(len(free)).at[-1, -1].set(0)
    gains = jnp.linalg.solve(amplitudes - free, coupled)[:-1, :-1] * found.K_c
    largest = jnp.linalg.eigvals(lax.stop_gradient(gains)).real.max()
    largest = implicit(lambda x: _characteristic_polynomial(gains, x), largest)
    bias = jnp.where(largest <= 0, jnp.inf, 1 / largest - 1)
    # Near lam_c the step itself can let lam order the phases, at K = 0.
    bias = jnp.where(jnp.linalg.det(lax.stop_gradient(amplitudes - free)) > 0, bias, -1)
    flags = Doubt.LAM.where(found.unstable_by_lam)
    flags |= Doubt.NO_THRESHOLD.where(~exists & ~found.unstable_by_lam)
    return jnp.where(exists, bias, jnp.nan), flags


def step_bias(model: Model, dt: float | Array, scheme: str = "paper") -> Array:
    """K_c of the discrete scheme / K_c - 1, for large N.

    NaN, with a warning outside jit, where there is no threshold.
    """
    scheme_named(scheme)
    if not isinstance(dt, jax.core.Tracer):
        dt = require_number("dt", dt)
    return evaluate(_step_bias, checked_model(model), dt, scheme=scheme)
