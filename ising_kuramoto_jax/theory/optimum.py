"""The switching rate gamma* that makes the threshold lowest."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from ..model import Model
from .linear import onset, response_at, spin_moments
from .memory import Kernel, compiled_for_kernel, inverse_susceptibility
from .numerics import bisect, epsilon, implicit, over_fields, slope, value_and_slope

_ASCENT_STEPS = 60


class ExistenceConditions(NamedTuple):
    """The paper's sufficient conditions for an interior optimum; each holds when positive."""

    slow_margin: Array  # beta M_0(0) - mu M_1(0): slow switching lowers K_c
    fast_margin: Array  # mu + beta G'(0+): fast switching raises it
    satisfied: Array  # both


class Optimum(NamedTuple):
    gamma: Array  # 0 or inf unless `interior`
    K_c: Array  # at that rate, or its limit
    interior: Array


@over_fields
def existence_conditions(model: Model, *, G: Kernel | None = None) -> ExistenceConditions:
    """Whether F rises at gamma = 0 and falls as gamma -> inf. `G` is as in `onset`."""
    zero = jnp.zeros_like(model.gamma)
    slow = 2 * slope(lambda gamma: response_at(gamma, model, G))(zero)
    if G is None:
        slow = jnp.where(model.D > 0, slow, -jnp.inf)
        initial_slope = jnp.where(model.tau > 0, 0, -model.D)
    else:
        initial_slope = slope(G)(zero + jnp.finfo(zero.dtype).tiny ** 0.5)
    fast = model.mu + model.beta * initial_slope
    return ExistenceConditions(slow, fast, (slow > 0) & (fast > 0))


def _ascend(model: Model, G: Kernel | None) -> tuple[Array, Array]:
    """The log of the rate at F's highest peak, and whether F has a peak."""
    rate = inverse_susceptibility(model, G)(jnp.zeros_like(model.gamma))

    def objective(log_gamma: Array) -> Array:
        return jnp.log(response_at(jnp.exp(log_gamma), model, G))

    # A general G may give several peaks. Far out, F is flat to rounding and shows false ones.
    reach = -0.6 * jnp.log(epsilon())
    grid = jnp.log(rate) + jnp.linspace(-reach, reach, 97)
    values, slopes = value_and_slope(objective, grid)
    clear = jnp.abs(slopes) > 16 * epsilon()
    rose = lax.cummax((clear & (slopes > 0)).astype(int))
    will_fall = lax.cummax((clear & (slopes < 0)).astype(int), reverse=True)
    peaks = (slopes[:-1] > 0) & (slopes[1:] <= 0) & (rose[:-1] > 0) & (will_fall[1:] > 0)
    best = jnp.argmax(jnp.where(peaks, values[:-1], -jnp.inf))
    low, high = grid[best], grid[best + 1]

    optimiser = optax.adam(optax.exponential_decay(0.1, 20, 0.3), b1=0.5, eps=1e-30)

    def climb(_: int, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        change, memory = optimiser.update(-slope(objective)(carry[0]), carry[1])
        return jnp.clip(optax.apply_updates(carry[0], change), low, high), memory

    near = lax.fori_loop(0, _ASCENT_STEPS, climb, (low, optimiser.init(low)))[0]

    def is_past(log_gamma: Array) -> Array:
        return slope(objective)(log_gamma) <= 0

    # F is flat at its peak, so the last digits come from the sign of F' alone.
    past = is_past(near)
    return bisect(is_past, jnp.where(past, low, near), jnp.where(past, near, high)), peaks.any()


@compiled_for_kernel
@over_fields
def _optimal_rate(model: Model, G: Kernel | None) -> Optimum:
    # D = 0 has its optimum at gamma = 0; any other D keeps the search finite.
    noiseless = (model.D == 0) & (G is None)
    searched = model.replace(D=jnp.where(noiseless, 1, model.D))

    def F(gamma: Array) -> Array:
        return response_at(gamma, searched, G)

    log_peak, found = lax.stop_gradient(_ascend(lax.stop_gradient(searched), G))
    peak = jnp.where(found, jnp.exp(log_peak), 1)
    at_zero, at_infinity = F(0 * peak), model.beta / 2
    floor = jnp.maximum(at_zero, at_infinity) * (1 - 8 * epsilon())
    interior = found & (F(peak) >= floor) & ~noiseless
    gamma = implicit(lambda rate: jnp.where(interior, slope(F)(rate), rate - peak), peak)
    unbounded = ~interior & (at_infinity > at_zero) & ~noiseless
    gamma = jnp.where(interior, gamma, 0)

    # On a magnetised background 1 / K_c is F times a constant plus a constant.
    K_c = onset(model.replace(gamma=gamma), G=G).K_c
    variance = spin_moments(model)[1]
    limit = 1 / (1 / K_c + variance * (at_infinity - at_zero))
    gamma = jnp.where(unbounded, jnp.inf, gamma)
    return Optimum(
        jnp.where(jnp.isnan(at_zero), jnp.nan, gamma), jnp.where(unbounded, limit, K_c), interior
    )


def optimal_rate(model: Model, *, G: Kernel | None = None) -> Optimum:
    """gamma*, where F(gamma) is largest, and the threshold there. `G` is as in `onset`.

    Found by gradient ascent and polished to full precision; differentiable in the parameters
    by the implicit function theorem. Without an interior optimum, gamma is 0 or inf.
    """
    return _optimal_rate(model, G)
