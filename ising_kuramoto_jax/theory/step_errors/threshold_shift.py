"""The large-N threshold of the time steps as implemented, from their exact linear response.

Within a step the fields are evaluated at one or three stages. Their amplitudes, in the pair
Z and W = Z_m - m0 Z, obey a small linear system v = (A + K B) v; docs/schemes.md derives it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from ..._support.arrays import lax, value_and_slope, vmap, with_entry, xp
from ..._support.polynomials import polynomial
from ...dynamics.background import coth_excess, favoured_sign
from ...dynamics.schemes import scheme_named
from ...errors import require_number
from ...model import Model, given_fields
from ...noise.ornstein_uhlenbeck import phase_variance
from ..linear.characteristic_equation import is_mixed, spin_moments
from ..linear.critical_coupling import closed_onset, kernel_onset
from ..memory import ornstein_uhlenbeck as ou
from ..memory.evaluation import evaluate, may_oscillate
from ..memory.model_kernel import has_closed_form, times_sources, white_rate
from ..memory.scope import linear_model
from ..numerics.solvers import EPSILON, Function, bisect, eigenvalues, implicit
from ..numerics.status import Status
from .past_steps import decreasing_sum, turning_sum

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
    """The free phase under a scheme, with the model's own noise alone."""

    G: Function
    rate: Array  # roughly that at which G falls


class _Past(NamedTuple):
    """How earlier steps act on a mode that each step multiplies by z."""

    delay: Any  # 1 / z
    last: Array  # G(dt) / z
    fast: Array  # the sum over j >= 1 of G(j dt) memory^(j - 1) / z^j, with the spins' memory
    inverse_sum: Array  # 1 / (1 + S_0), for that sum without it


def _mean_decay(x: Array) -> Array:
    """(1 - e^-x) / x."""
    return xp.where(x < 0.1, polynomial(_RELAXATION_SERIES, x), -xp.expm1(-x) / x)


def _paper_spins(model: Model, dt: Array) -> _Spins:
    x, beta_h = model.gamma * dt, model.beta * model.h * favoured_sign(model)

    def flips(y: Array) -> Array:
        """The probabilities that an up and a down spin flip, at beta h = y, over gamma dt."""
        # Logistic functions, in a form that has a slope however large y is.
        signed = xp.stack([-2 * y, 2 * y])
        small = xp.exp(xp.where(signed > 0, -signed, signed))
        shares = xp.where(signed > 0, 1, small) / (1 + small)
        return shares * _mean_decay(x * shares)

    def residual(y: Array) -> Array:
        up, down = flips(y)
        return y - model.beta * model.J * (down - up) / (down + up) - beta_h

    top = lax.stop_gradient(xp.abs(model.beta * model.J) + beta_h + 1)
    spontaneous = value_and_slope(residual, 0 * top)[1] < 0
    ordered = spontaneous | (beta_h > 0)
    # Below 1e-8 the sign of the residual is rounding.
    ends = 0 * top + 1e-8 * spontaneous, top
    root = lax.cond(ordered, lambda: bisect(lambda y: residual(y) > 0, *ends), lambda: 0 * top)
    moves = ordered | ("h" in given_fields(model))
    y = implicit(lambda y: xp.where(moves, residual(y), y), root)
    (up, down), (up_slope, down_slope) = value_and_slope(flips, y)
    total = up + down
    gain = 2 * model.beta * x * (up * down_slope - down * up_slope) / total
    flipped = x * total
    shortfall = xp.where(flipped < 1, -flipped, flipped - 2)
    log_memory = xp.log1p(xp.maximum(shortfall, EPSILON - 1))
    m0 = xp.where(moves, (down - up) / total, 0)
    return _Spins(m0, 4 * up * down / total**2, 1 - flipped, log_memory, gain)


def _paper_memory(model: Model, dt: Array) -> _Memory:
    """The trapezoid of an exact OU sequence diffuses like OU noise with a longer tau."""
    tau = model.tau
    excess = xp.where(tau > 0, coth_excess(dt / 2 / tau), 0)
    D = (model.D + _FAINTEST_NOISE) * (1 + excess)

    def G(t: Array) -> Array:
        lag = xp.where(tau > 0, tau * excess * xp.expm1(-t / tau), 0)
        return xp.exp(-D * (phase_variance(t, tau) + lag))

    return _Memory(G, ou.decay_rate(D, tau))


# A and B. The last unknown, `history`, is (1 + S_0) times the torque on Z. Its equation is
# divided by that sum, which is infinite without noise, and multiplied by dt for sound pivots.
System = tuple[Array, Array]


def _paper_system(model: Model, dt: Array, spins: _Spins, before: _Past) -> System:
    m0, kept, fast, inverse_sum = spins.m0, spins.memory, before.fast, before.inverse_sum
    # Stages: the predictor, after the corrector (where Z is final), after the flips.
    Z_predicted, W_predicted, Z, W_drifted, W, history = xp.eye(6)
    Z_m, Z_m_predicted = m0 * Z + W, m0 * Z_predicted + W_predicted
    none = xp.zeros(6)

    def heun(at_start: Array, at_predictor: Array, earlier: Array) -> Array:
        """A channel's amplitude at the predictor and after the corrector."""
        return dt / 4 * xp.stack([earlier + before.last * at_start, earlier + at_predictor])

    def rows(at_start: Array, at_predictor: Array, past: Array, W_rows: Array) -> Array:
        torque = at_start + at_predictor
        Z_rows = heun(at_start, at_predictor, past - torque)
        closure = dt * (torque - inverse_sum * past)
        return xp.stack([Z_rows[0], W_rows[0], Z_rows[1], W_rows[1], W_rows[2], closure])

    lam = xp.where(is_mixed(model, m0), model.mu * model.lam, 0)
    free = rows(lam * Z, lam * Z_predicted, history, xp.stack([none, none, kept * W_drifted]))
    field = spins.gain / 2 * (m0 * Z + W_drifted)
    drifted = heun(Z_m, Z_m_predicted, fast * (Z_m + kept * Z_m_predicted))
    W_rows = xp.vstack([model.mu * spins.variance * drifted + (fast * field)[None], field])
    return free, rows(model.mu * m0 * Z_m, model.mu * m0 * Z_m_predicted, none, W_rows)


def _second_order_spins(model: Model, dt: Array) -> _Spins:
    (m0, variance), x = spin_moments(model), model.gamma * dt
    return _Spins(m0, variance, xp.exp(-x), -x, -model.beta * variance * xp.expm1(-x))


def _second_order_memory(model: Model, _: Array) -> _Memory:
    D = model.D + _FAINTEST_NOISE
    return _Memory(lambda t: xp.exp(-D * phase_variance(t, model.tau)), ou.decay_rate(D, model.tau))


def _second_order_system(model: Model, dt: Array, spins: _Spins, before: _Past) -> System:
    m0, variance, x = spins.m0, spins.variance, model.gamma * dt
    # One stage, the midpoint: earlier steps act on it in full, and its own step by half, in the
    # fields of the last midpoint.
    Z, W, history = xp.eye(3)
    Z_m, none = m0 * Z + W, xp.zeros(3)
    share = xp.exp(-x / 2) * before.fast * _mean_decay(x) + before.delay * _mean_decay(x / 2) / 2
    spin_gain = variance * (model.mu + model.beta * model.gamma) * dt / 2 * share

    def rows(torque: Array, past: Array, W_row: Array) -> Array:
        closure = dt * (torque - before.inverse_sum * past)
        return xp.stack([dt / 2 * (past - torque * (1 - before.delay / 2)), W_row, closure])

    lam = xp.where(is_mixed(model, m0), model.mu * model.lam, 0)
    return rows(lam * Z, history, none), rows(model.mu * m0 * Z_m, none, spin_gain * Z_m)


_SCHEMES = {
    "paper": (_paper_spins, _paper_memory, _paper_system),
    "second_order": (_second_order_spins, _second_order_memory, _second_order_system),
}


def _characteristic_polynomial(matrix: Array, x: Array) -> Array:
    """det(x - matrix) by Faddeev–LeVerrier, which has derivatives of every order at a root."""
    identity = xp.eye(len(matrix), dtype=matrix.dtype)
    value, product = xp.ones_like(x), matrix
    for k in range(1, len(matrix) + 1):
        coefficient = -xp.trace(product) / k
        value, product = value * x + coefficient, matrix @ (product + coefficient * identity)
    return value


def _gain(system: System, K_c: Array, oscillates: Array | bool) -> tuple[Array, Array]:
    """The model's K_c over the scheme's, and whether lam alone leaves the scheme stable."""
    free, coupled = system
    amplitudes = with_entry(xp.eye(len(free)), (-1, -1), 0)
    # The largest eigenvalue of (1 - A)^-1 B is the scheme's 1 / K_c.
    gains = xp.linalg.solve(amplitudes - free, coupled)[:-1, :-1] * K_c
    values = eigenvalues(lax.stop_gradient(gains))
    largest = xp.where(oscillates, values[xp.abs(values - 1).argmin()], values.real.max())
    largest = largest if xp.iscomplexobj(gains) else largest.real
    stable = oscillates | (xp.linalg.det(lax.stop_gradient(amplitudes - free)).real > 0)
    return implicit(lambda x: _characteristic_polynomial(gains, x), largest), stable


def _where_real(gain: Callable[[Array], tuple[Array, Array]], angle: Array) -> tuple[Array, Array]:
    """`gain` at the angle next to this one at which it is real, by the secant method."""

    def improve(state: Any) -> Any:
        left, here, moved, slope, (before, _) = state
        found, settled = gain(here), xp.abs(moved) <= 1e-8 * angle
        # Once the steps are down to rounding, a fixed slope lets the derivatives converge too.
        slope = xp.where(settled, slope, lax.stop_gradient((found[0] - before).imag / moved))
        change = xp.where(slope == 0, 1e-4 * angle, -found[0].imag / slope)
        left = xp.where(settled & (slope != 0), xp.minimum(left - 1, 1), left - 1)
        return left, here + change, change, slope, found

    start = (
        xp.where(angle > 0, 16, 1),
        angle,
        0 * angle,
        0 * angle,
        (0j * angle, xp.array(True)),
    )
    value, stable = lax.while_loop(lambda state: state[0] > 0, improve, start)[-1]
    return xp.where(xp.abs(value.imag) < 1e-8, value.real, xp.nan), stable


def _step_bias(model: Model, dt: Array, scheme: str, oscillating: bool) -> tuple[Array, Array]:
    spins_of, memory_of, system_of = _SCHEMES[scheme]
    spins, own = spins_of(model, dt), memory_of(model, dt)
    G, noiseless = times_sources(own.G, model), model.D + white_rate(model) == 0
    idle = ~is_mixed(model, spins.m0)
    if has_closed_form(model):
        found, flags = closed_onset(model)
        idle |= noiseless & ((model.mu == 0) | (spins.m0 == 0))
    else:
        found, flags = kernel_onset(model, None, oscillating, with_lam_c=False)
    # Of Z and of W. Where Z takes no part, a ratio of 0 keeps its unused sum finite.
    ratios = xp.stack([xp.where(idle, 0.0, 1.0), spins.memory])
    log_sizes = xp.stack([xp.where(idle, -1.0, 0.0), spins.log_memory])

    def gain(angle: Array | None) -> tuple[Array, Array]:
        """For a mode that turns by `angle` in a step, if it turns."""
        if has_closed_form(model):
            rate = own.rate + white_rate(model)
            sums = vmap(functools.partial(decreasing_sum, G, rate, dt))(ratios, log_sizes)
        else:
            sums = lax.map(lambda x: turning_sum(G, dt, x[0], x[1], angle), (ratios, log_sizes))
        # With D = mu = 0, `ou_onset` sets chi_0 = 1. The same here cancels in the bias.
        inverse_sum = xp.where(idle, 1 / (2 / dt + 0.5), 1 / (1 + sums[0]))
        delay = 1.0 if angle is None else xp.exp(-1j * angle)
        past = _Past(delay, G(dt) * delay, sums[1], inverse_sum)
        oscillates = angle is not None and found.frequency > 0
        return _gain(system_of(model, dt, spins, past), found.K_c, oscillates)

    largest, stable = _where_real(gain, found.frequency * dt) if oscillating else gain(None)
    # Near 0 the eigenvalues are degenerate, which magnifies their rounding to this.
    bias = xp.where(largest <= 1e-7, xp.inf, 1 / largest - 1)
    # Near lam_c the step itself can let lam order the phases, at K = 0.
    lost = xp.isnan(largest) & (not has_closed_form(model))
    bias = xp.where(stable | lost, bias, -1)
    exists = (found.K_c > 0) & xp.isfinite(found.K_c)
    flags |= Status.NO_THRESHOLD.where(~exists & ~flags.any())
    flags |= Status.STEP.where(exists & lost)
    return xp.where(exists, bias, xp.nan), flags


def step_bias(model: Model, dt: float | Array, scheme: str = "paper") -> Array:
    """The relative shift of the threshold by a time step at large N: $K_c(dt) / K_c - 1$.

    It follows from the exact linear response of the step, for the mode that `onset` finds.

    Args:
        model: with any sources and the field h. Its parameters may be arrays, which broadcast.
        dt: the time step.
        scheme: "paper" or "second_order".

    Returns:
        The shift for each model. NaN, with a warning outside jit, where there is no threshold, or
        it is not certain. It is -1 if the step lets lam order the phases at K = 0, and infinite
        if the step has no threshold below 1e7 K_c.

    Examples:
        >>> print(f"{ik.theory.step_bias(ik.Model(gamma=8), 0.05, 'paper'):+.2%}")
        +9.36%
    """
    scheme_named(scheme)
    if not isinstance(dt, jax.core.Tracer):
        dt = require_number("dt", dt)
    model = linear_model(model, "step_bias")
    options: Any = {"scheme": scheme, "oscillating": may_oscillate(model)}
    return evaluate(_step_bias, model, dt, numpy_cases=int(has_closed_form(model)), **options)
