"""gamma* by gradient ascent on F: autodiff through chi gives the slope, and Optax the steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..._support.arrays import value_and_slope
from ..._support.ranges import LARGEST, in_range
from ...compilation import UsersCode, code_key
from ...errors import InputError, require_integer
from ...model import Model, with_values
from ..memory.evaluation import evaluate, may_oscillate, numbers
from ..memory.model_kernel import has_closed_form
from ..memory.quadrature import Kernel
from ..memory.scope import linear_model
from ..numerics.float64 import in_float64
from ..numerics.solvers import implicit, slope
from ..numerics.status import Status, known_maximum
from .critical_coupling import closed_onset, kernel_onset, response_of

# The distance to the peak in log gamma at which the ascent ends, and the curvature of log F below
# which rounding would hide that distance.
_TOLERANCE, _FLATTEST = 1e-8, 1e-8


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


def _descend(loss: Callable[[Array], Array], start: Array, optimizer: Any, steps: int) -> Any:
    """The points that the optimizer visits, and whether the last is a minimum."""

    def step(search: Any) -> Any:
        count, path, state, _, _ = search
        x = path[count]
        value, (gradient, curvature) = loss(x), value_and_slope(slope(loss), x)
        arrived = (curvature > _FLATTEST) & (jnp.abs(gradient) < _TOLERANCE * curvature)
        # A line search differentiates in reverse mode, which `in_float64` gives to any function.
        extras = {"value": value, "grad": gradient, "value_fn": lambda x: in_float64(loss, x)}
        change, state = optimizer.update(gradient, state, x, **extras)
        moves = ~arrived & (jnp.abs(x + change) < np.log(LARGEST)) & (count < steps)
        path = jnp.where(moves & (jnp.arange(steps + 1) > count), x + change, path)
        return count + 1, path, state, arrived, moves

    first = (0, jnp.full(steps + 1, start), optimizer.init(start), False, True)
    _, path, _, arrived, _ = lax.while_loop(lambda search: search[-1], step, first)
    return lax.stop_gradient(path), arrived


def _ascend(
    model: Model, start: Array, optimizer: Any, steps: int, G: Kernel | None, oscillating: bool
) -> tuple[Ascent, Array]:
    def loss(log_gamma: Array) -> Array:
        return -jnp.log(response_of(with_values(model, {"gamma": jnp.exp(log_gamma)}), G)[0])

    path, arrived = _descend(loss, jnp.log(start), optimizer, steps)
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
    `optimal_rate` finds the best of all rates, 0 and infinity included.

    Args:
        model: with any sources and the field h. Its parameters may be arrays, which broadcast.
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
    model = linear_model(model, "ascend")
    if start is None:
        start = model.gamma + (model.gamma == 0)
    start = in_range("start", numbers("start", start), signed=False)
    if known_maximum(start <= 0):
        raise InputError("start = 0 is not valid: the ascent is in log gamma, so give more than 0.")
    options: Any = {
        "optimizer": _checked_optimizer(optimizer),
        "oscillating": may_oscillate(model, G),
    }
    steps = require_integer("steps", steps, 1, 10**5)
    return evaluate(_ascend, model, start, steps=steps, G=G, **options)
