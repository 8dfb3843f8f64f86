"""The switching rate gamma* that makes the threshold lowest."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...model import Model
from ..any_law import optimum as any_law
from ..any_law.evaluation import LawCode, evaluate_law
from ..memory import ornstein_uhlenbeck as ou
from ..memory.evaluation import evaluate, may_oscillate
from ..memory.model_kernel import closed_inverse, has_closed_form, kernel_of, white_rate
from ..memory.quadrature import Kernel
from ..memory.scope import linear_model, linear_model_or_law
from ..numerics.solvers import bisect, implicit, slope
from ..numerics.status import Status
from .characteristic_equation import is_mixed, spin_moments
from .critical_coupling import net_mobility, ou_onset, ou_rise, slope_of_response
from .optimal_rate_any_noise import best_rate, loop_at, rise
from .oscillating_onset import Point, crossing_at, instabilities


class ExistenceConditions(NamedTuple):
    r"""The result of `existence_conditions`, in the shape of the model's parameters.

    Attributes:
        slow_margin: $\beta M_0(0) - \mu M_1(0)$. If it is positive, slow switching lowers K_c.
        fast_margin: $\mu + \beta G'(0^+)$. If it is positive, fast switching raises K_c.
        satisfied: whether both are positive.

    Examples:
        >>> print(ik.theory.existence_conditions(ik.Model(tau=0)).fast_margin)
        -1.0
    """

    slow_margin: Array
    fast_margin: Array
    satisfied: Array


class Optimum(NamedTuple):
    """The result of `optimal_rate`. Each attribute has the shape of the model's parameters.

    Attributes:
        gamma: the best rate; 0 or inf unless `interior`.
        K_c: the threshold at that rate, or its limit.
        interior: whether the best rate is finite and above 0.

    Examples:
        >>> print(*ik.theory.optimal_rate(ik.Model(tau=0)))
        inf 1.0 False
    """

    gamma: Array
    K_c: Array
    interior: Array


def _initial_slope(G: Kernel) -> Array:
    """G'(0+), by Richardson extrapolation. Rounding spoils it as t -> 0, so it is taken where it
    changes least from one scale to the next, among times at which G is still near G(0)."""
    t = 2.0 ** jnp.arange(-110.0, 100)
    values, slopes = G(t), slope(G)(t)
    first = values[jnp.argmax(jnp.isfinite(values))]
    early = lax.cummax((jnp.abs(values - first) > 1e-2 * jnp.abs(first)).astype(int)) == 0
    limits = (8 * slopes[:-2] - 6 * slopes[1:-1] + slopes[2:]) / 3
    change = jnp.abs(jnp.diff(limits))
    variation = jnp.maximum(change[:-1], change[1:])
    usable = early[4:] & jnp.isfinite(variation)
    best = jnp.argmin(jnp.where(usable, variation, jnp.inf))
    # A cusp has no finite slope: there it grows steadily towards the earliest time.
    cusp = (jnp.abs(slopes[:16]) > 1.001 * jnp.abs(slopes[1:17])).all() & (slopes[:17] < 0).all()
    return jnp.where(cusp, -jnp.inf, jnp.where(usable.any(), limits[best], jnp.nan))


def _fast_margin(model: Model, G: Kernel | None) -> Array:
    if has_closed_form(model, G):
        initial = jnp.where(model.tau > 0, 0, -model.D) - white_rate(model)
    else:
        initial = _initial_slope(kernel_of(model, G))
    return model.mu + jnp.where(jnp.isinf(initial) & (model.beta == 0), 0, model.beta * initial)


def _existence_conditions(model: Model, G: Kernel | None) -> tuple[ExistenceConditions, Any]:
    rise, flags = slope_of_response(model, 0 * model.gamma, G)
    slow, fast = 2 * rise, _fast_margin(model, G)
    if has_closed_form(model, G):
        # Without noise M_1 outgrows M_0.
        noiseless = jnp.where(model.mu > 0, -jnp.inf, jnp.where(model.beta > 0, jnp.inf, 0))
        slow = jnp.where(model.D + white_rate(model) > 0, slow, noiseless)
    return ExistenceConditions(slow, fast, (slow > 0) & (fast > 0)), flags


def existence_conditions(model: Model, *, G: Kernel | None = None) -> ExistenceConditions:
    r"""The paper's two conditions, which together ensure an optimal rate if G > 0.

    $$\beta M_0(0) - \mu M_1(0) > 0, \qquad \mu + \beta G'(0^+) > 0$$

    Args:
        model: with any sources and the field h. Its parameters may be arrays, which broadcast.
        G: a correlation function of one time, written with `jax.numpy`. It replaces that of
            `model.D` and `model.tau`; those of the model's sources still multiply it.

    Returns:
        `ExistenceConditions`, with the two left-hand sides.

    Examples:
        >>> print(ik.theory.existence_conditions(ik.Model(tau=np.array([0, 1]))).satisfied)
        [False  True]
    """
    return evaluate(_existence_conditions, linear_model(model, "existence_conditions"), G=G)


def _ou_optimum(model: Model) -> tuple[Optimum, Array]:
    """Bisection on the sign of F', as F has at most one peak. The variable is (gamma + white rate)
    tau, in which the peak stays finite as tau -> 0."""
    fixed, zero = lax.stop_gradient(model), jnp.zeros(())
    mu, beta, D, tau, white = net_mobility(model), model.beta, model.D, model.tau, white_rate(model)
    lowest = white_rate(fixed) * fixed.tau
    rises = ou_rise(fixed, lowest)[0] > 0
    peaked = rises & (mu > 0)
    peak = bisect(lambda shift: ou_rise(fixed, shift)[0] <= 0, lowest, zero + 1e140)
    peak = jnp.where(peaked, peak, 1)
    shift = implicit(lambda x: jnp.where(peaked, ou_rise(model, x)[0], x - peak), peak)
    at_peak = (mu * tau + beta * shift) / (shift + tau * ou.damping(shift, D, tau)) / 2
    # As mu -> 0 the peak moves to infinity, and its height above the limit goes as mu^2.
    unbounded = (mu <= 0) & (beta > 0)
    at_limit = beta / 2 + jnp.where((D > 0) & (mu == 0), mu**2 * tau / (8 * beta * D), 0)

    m0, variance = spin_moments(model)
    frozen = ou_onset(model.replace(gamma=zero))
    through_mean = model.mu * m0**2 / (closed_inverse(model, zero) - model.mu * model.lam)
    gain = variance * jnp.where(peaked, at_peak, at_limit)
    gain += jnp.where(is_mixed(model, m0) & (D + white > 0), through_mean, 0)
    K_c = jnp.where((peaked | unbounded) & ~frozen.unstable_by_lam, 1 / gain, frozen.K_c)
    gamma = jnp.where(peaked, jnp.maximum(shift / tau - white, 0), jnp.where(unbounded, jnp.inf, 0))
    gamma = jnp.where(peaked & (peak >= 1e140), jnp.nan, gamma)
    return Optimum(gamma, K_c, peaked & (tau > 0)), Status.LAM.where(frozen.unstable_by_lam)


def _kernel_optimum(
    model: Model, G: Kernel | None, oscillating: bool, with_lam: bool
) -> tuple[Optimum, Array]:
    whole = kernel_of(model, G)
    best = best_rate(lax.stop_gradient(model), whole, oscillating)
    mixed = is_mixed(model, spin_moments(model)[0])

    def point(gamma: Array) -> Point:
        return crossing_at(whole, loop_at(model, gamma), best.frequency, mixed)

    gamma = implicit(
        lambda x: jnp.where(best.interior, rise(model, x, point(x)), x - best.gamma), best.gamma
    )
    gain = point(gamma).value.real
    unstable, decided = jnp.array(False), jnp.array(True)
    if with_lam:
        *_, unstable, decided = instabilities(
            whole, loop_at(model, gamma), oscillating, with_K=False, with_lam_c=False
        )
    certain = best.certain & jnp.isfinite(gain)
    # If mu + beta G'(0+) > 0, F nears its limit from above, so a peak exists but was missed.
    falls = (_fast_margin(model, G) > 1e-9 * model.mu) & (model.mu > 0)
    flat = certain & best.unbounded & falls & (best.frequency == 0)
    gamma = jnp.where(certain & ~flat, jnp.where(best.unbounded, jnp.inf, gamma), jnp.nan)
    K_c = jnp.where(certain & decided & ~unstable, 1 / jnp.maximum(gain, 0), jnp.nan)
    flags = Status.LAM.where(unstable) | Status.FLAT_OPTIMUM.where(flat)
    flags |= Status.RESONANCE.where(~(certain & decided) & ~unstable)
    return Optimum(gamma, K_c, best.interior & certain), flags


def _law_optimum(model: Model, law: LawCode) -> tuple[Optimum, Array]:
    found, flags = any_law.best_rate(model, law)
    return Optimum(*found), flags


def optimal_rate(model: Model, *, G: Kernel | None = None) -> Optimum:
    r"""The switching rate with the lowest threshold, by bisection. At an interior optimum,

    $$\frac{M_1(\gamma_*)}{M_0(\gamma_*)} = \frac{\beta}{\mu + \beta\gamma_*}.$$

    Its derivatives are those of this implicit equation. If G oscillates, the lowest onset decides.

    Args:
        model: with any sources and the field h, or with a `Law` that is symmetric under rotation.
            Its parameters may be arrays, which broadcast. `model.gamma` is not used.
        G: a correlation function of one time, written with `jax.numpy`. It replaces that of
            `model.D` and `model.tau`; those of the model's sources still multiply it.

    Returns:
        An `Optimum`.

    Examples:
        >>> best = ik.theory.optimal_rate(ik.Model(tau=1.5))
        >>> print(f"{best.gamma:.3f} {best.K_c:.5f}")
        1.024 0.87545
    """
    if (model := linear_model_or_law(model, "optimal_rate", G)).law:
        return evaluate_law(_law_optimum, model)
    if has_closed_form(model, G):
        return evaluate(_ou_optimum, model)
    with_lam = isinstance(model.lam, jax.core.Tracer) or bool(np.any(model.lam))
    oscillating = may_oscillate(model, G)
    return evaluate(_kernel_optimum, model, G=G, oscillating=oscillating, with_lam=with_lam)
