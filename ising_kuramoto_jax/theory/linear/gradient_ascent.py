"""gamma* by gradient ascent on F: autodiff through chi gives the slope, and Optax the steps."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._support.arrays import lax, value_and_slope, xp
from ..._support.ranges import LARGEST, in_range
from ...compilation import UsersCode, code_key
from ...errors import InputError, require_integer
from ...model import Model, with_values
from ..any_law.evaluation import LawCode, compiled, evaluate_law
from ..any_law.optimum import Landscape
from ..memory.evaluation import evaluate, may_oscillate, numbers
from ..memory.model_kernel import has_closed_form
from ..memory.quadrature import Kernel
from ..memory.scope import linear_model_or_law
from ..numerics.float64 import in_float64
from ..numerics.solvers import Function, implicit, slope, values_only
from ..numerics.status import Status, known_maximum
from .critical_coupling import closed_onset, kernel_onset, response_of

# The distance to the peak in log gamma at which the ascent ends, and the curvature of log F below
# which rounding would hide that distance.
_TOLERANCE, _FLATTEST = 1e-8, 1e-8
# Of differences in log gamma, for a law.
_STEP = 0.01


class Ascent(NamedTuple):
    """The result of `ascend`, in the shape of the model's parameters.

    Attributes:
        gamma: the rate at the peak; NaN unless `converged`.
        K_c: the threshold at that rate; NaN unless `converged`.
        converged: whether the ascent has reached a peak at which the onset is steady.
        path: gamma from the start on, along a last axis of length `steps + 1`. It repeats the value
            at which the ascent ended.

    Examples:
        >>> print(f"{ik.theory.ascend(ik.Model(), start=0.2).path[0]:.1f}")
        0.2
    """

    gamma: Array
    K_c: Array
    converged: Array
    path: Array


def _update(
    loss: Function, optimizer: Any, x: Array, value: Array, slope: Array, state: Any
) -> Any:
    # A line search differentiates in reverse mode, which `in_float64` gives to any function.
    extras = {"value": value, "grad": slope, "value_fn": lambda x: in_float64(loss, x)}
    return optimizer.update(slope, state, x, **extras)


def _descend(
    expanded: Callable[[Array], Any],
    update: Callable[..., Any],
    start: tuple[Array, Any],
    steps: int,
    tolerance: float,
) -> Any:
    """The points that an optimizer visits from a point and its state, and whether the last is a
    minimum. `expanded` gives the loss with its first two derivatives."""

    def step(search: Any) -> Any:
        count, path, state, _, _ = search
        value, gradient, curvature = expanded(x := path[count])
        arrived = (curvature > _FLATTEST) & (xp.abs(gradient) < tolerance * curvature)
        change, state = update(x, value, gradient, state)
        moves = ~arrived & (xp.abs(x + change) < np.log(LARGEST)) & (count < steps)
        path = xp.where(moves & (xp.arange(steps + 1) > count), x + change, path)
        return count + 1, path, state, arrived, moves

    first = (0, xp.full(steps + 1, start[0]), start[1], False, True)
    _, path, _, arrived, _ = lax.while_loop(lambda search: search[-1], step, first)
    return lax.stop_gradient(path), arrived


def _ascend(
    model: Model, start: Array, optimizer: Any, steps: int, G: Kernel | None, oscillating: bool
) -> tuple[Ascent, Array]:
    def loss(log_gamma: Array) -> Array:
        return -jnp.log(response_of(with_values(model, {"gamma": jnp.exp(log_gamma)}), G)[0])

    def expanded(x: Array) -> tuple[Array, Array, Array]:
        return loss(x), *value_and_slope(slope(loss), x)

    update, first = functools.partial(_update, loss, optimizer), jnp.log(start)
    path, arrived = _descend(expanded, update, (first, optimizer.init(first)), steps, _TOLERANCE)
    # Derivatives in the parameters are those of the peak, and not of the steps that led there.
    gamma = jnp.exp(implicit(slope(loss), path[-1]))
    peak = with_values(model, {"gamma": gamma})
    if has_closed_form(model, G):
        onset, flags = closed_onset(peak)
    else:
        onset, flags = kernel_onset(peak, G, oscillating, with_lam_c=False)
    oscillates = arrived & (onset.frequency > 0)
    converged = arrived & ~oscillates
    flags = (flags & arrived) | Status.ASCENT.where(~arrived) | Status.PEAK.where(oscillates)
    gamma, K_c = (x * jnp.where(converged, 1, jnp.nan) for x in (gamma, onset.K_c))
    return Ascent(gamma, K_c, converged, jnp.exp(path)), flags


def _first_state(x: Array, optimizer: Any) -> Any:
    return optimizer.init(x)


def _update_by_law(model: Model, *now: Any, optimizer: Any, code_of_law: LawCode) -> Any:
    def loss(log_gamma: Array) -> Array:
        with values_only(False):
            return jnp.log(Landscape(model, code_of_law).thresholds(jnp.exp(log_gamma)[None])[0][0])

    return _update(loss, optimizer, *now)


def _ascend_by_law(
    model: Model, start: Array, optimizer: Any, steps: int, law: LawCode
) -> tuple[Ascent, Array]:
    """On 1 / K_c, by differences: its second derivative would take long to compile."""
    held, first = lax.stop_gradient((model, xp.log(start)))
    landscape, options = Landscape(held, law), {"law": law, "optimizer": optimizer}

    def expanded(x: Array) -> tuple[Array, Array, Array]:
        with values_only():
            values = landscape.thresholds(xp.exp(x + _STEP * np.arange(-1, 2)))[0]
        low, middle, high = xp.log(values)
        return middle, (high - low) / (2 * _STEP), (high - 2 * middle + low) / _STEP**2

    update = functools.partial(compiled, _update_by_law, held, code_of_law=law, **options)
    state = compiled(_first_state, first, **options)
    path, arrived = _descend(expanded, update, (first, state), steps, _STEP / 10)
    # A stencil around the end finds the peak itself, and gives it its derivatives.
    peak = Landscape(model, law).minimum_near(landscape.place(xp.exp(path[-1])), 2 * _STEP)
    converged = arrived & peak.is_precise() & ~peak.flags.any()
    flags = peak.flags | Status.ASCENT.where(~converged & ~peak.flags.any())
    gamma, K_c = (x * xp.where(converged, 1, xp.nan) for x in (landscape.gamma(peak.x), peak.K_c))
    return Ascent(gamma, K_c, converged, xp.exp(path)), flags


def _checked_optimizer(optimizer: Any) -> UsersCode:
    import optax  # it takes a second

    if optimizer is None:
        # F is flat to parts in a million near some peaks. Rprop uses only the sign of its slope.
        optimizer = optax.rprop(0.2, min_step_size=_TOLERANCE / 10, max_step_size=1.0)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(
            f"optimizer = {optimizer!r:.60} is not an Optax optimizer: give one such as "
            "optax.adam(0.1)."
        )
    optimizer = optax.with_extra_args_support(optimizer)

    def first_step(x: Array) -> Any:
        return optimizer.update(x, optimizer.init(x), x, value=x, grad=x, value_fn=jnp.sin)

    return UsersCode(optimizer, code_key(first_step, 0))


def ascend(
    model: Model,
    *,
    start: ArrayLike | None = None,
    optimizer: Any = None,
    G: Kernel | None = None,
    steps: int = 1000,
) -> Ascent:
    r"""The nearest peak of $F(\gamma) = (\mu + \beta\gamma)\,\chi_\gamma$, by gradient ascent.

    The optimizer minimises $-\log F$ over $\log\gamma$, until the peak is within 1e-8.
    For a law it minimises $\log K_c$. `optimal_rate` finds the best of all rates, 0 and infinity
    included.

    Args:
        model: with any sources and the field h, or with a `Law` that is symmetric under rotation.
            Its parameters may be arrays, which broadcast.
        start: the first gamma; by default the model's, or 1 if that is 0.
        optimizer: any Optax optimizer; by default Rprop.
        G: a correlation function of one time, written with `jax.numpy`. It replaces that of
            `model.D` and `model.tau`; those of the model's sources still multiply it.
        steps: the most iterations.

    Returns:
        An `Ascent`. Outside jit, one that has not converged also warns.

    Examples:
        >>> climb = ik.theory.ascend(ik.Model(), start=0.2)
        >>> print(f"{climb.gamma:.4f} {climb.converged}")
        1.8258 True
    """
    model = linear_model_or_law(model, "ascend", G)
    if start is None:
        start = model.gamma + (model.gamma == 0)
    start = in_range("start", numbers("start", start), signed=False)
    if known_maximum(start <= 0):
        raise InputError("start = 0 is not valid: the ascent is in log gamma, so give more than 0.")
    options: Any = {
        "optimizer": _checked_optimizer(optimizer),
        "steps": require_integer("steps", steps, 1, 10**5),
    }
    if model.law:
        return evaluate_law(_ascend_by_law, model, start, **options)
    return evaluate(_ascend, model, start, G=G, oscillating=may_oscillate(model, G), **options)
