"""`evolve`: the order parameters in time at infinite N, with dt and the modes refined as needed."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from ..._support.jax_settings import default_modes
from ..._support.waiting import waiting_for
from ..._support.xla import Effort
from ...drive import all_as_written, checked_drive
from ...dynamics.state import STARTS
from ...errors import InputError, require_choice, require_number, require_unmasked, warn
from ...model import Model, require_papers_law, with_values
from ..any_law.evaluation import law_code
from ..memory.scope import evolving_model
from ..numerics.adjoint import with_adjoint
from ..numerics.blas import one_blas_thread
from ..numerics.status import known_maximum, on_numpy
from .law_terms import rate_unit
from .runge_kutta import Origin, runs
from .stationary_density import Modes
from .stationary_state import StationaryState, checked_modes, origin_of, stationary_state
from .time_grid import CHUNK, Steps, as_called_by_evolve, edges, in_callers_precision, steps_between

_RESOLUTIONS = (Modes(18, 12), Modes(30, 21), Modes(54, 42), Modes(108, 96))
_FIRST_DT = 0.025
_MOST_STEPS = 2**19
# Steps times modes, in one attempt: about half a minute.
_MOST_WORK = 3e7
# Over all cases and runs: about a second, which full optimisation would not repay.
_LITTLE_WORK = 2e6


class Evolution(NamedTuple):
    """The result of `evolve`: in the shape of the model's parameters, and then over the times.

    Where not `converged`, all but `error` are NaN.

    Attributes:
        m: the magnetisation.
        r: the size of Z.
        r_m: the size of Z_m.
        Z: the complex Z.
        Z_m: the complex Z_m.
        flip_rate: the mean flip rate of a unit.
        heat_flow: the heat from one unit into the spins' bath, for each unit of time.
        error: the estimated error of m, Z and Z_m. That of the two rates is 10 gamma times this.
        converged: false from the first time at which `error` is above the tolerance.

    Examples:
        >>> print(ik.theory.evolve(ik.Model(), [0, 1], start="ordered").converged)
        [ True  True]
    """

    m: Array
    r: Array
    r_m: Array
    Z: Array
    Z_m: Array
    flip_rate: Array
    heat_flow: Array
    error: Array
    converged: Array


def _runs(*arguments: Any, **options: Any) -> list[Array]:
    return [runs(*arguments, **options)]


def _observed(cases: Any, steps: Steps, start: str, modes: Modes, code: tuple[str, ...]) -> Array:
    """`runs` of cases whose leaves have one shape, but for the last axis of an origin's fields."""
    work = cases[0].J.size * steps.active.sum() * CHUNK * np.prod(modes)
    effort = Effort.SOME if work <= _LITTLE_WORK else Effort.FULL
    options: Any = {"effort": effort, "start": start, "modes": modes, "code": code}
    function: Any = functools.partial(with_adjoint, _runs, **options)
    for _ in cases[0].J.shape:
        function = jax.vmap(function, (0, 0, 0, None))
    return function(*cases, steps)[0]


def _judged(
    observed: Array, places: Array, gamma: Array, origin: Any, floor: Array, tolerance: float
) -> list[Array]:
    """The `Evolution` by Richardson's extrapolation at these edges of the double steps; then its
    errors from the step and from the modes, as shares of what `floor` leaves of the tolerance."""
    fine, double, few = (observed[..., i, places * n, :7] for i, n in enumerate((2, 1, 1)))

    def distance(a: Array, b: Array) -> Array:
        x = lax.stop_gradient(jnp.abs(a - b))
        x = x.at[..., 1:5:2].set(jnp.hypot(x[..., 1:5:2], x[..., 2:5:2]))
        x = x.at[..., 5:].divide(10)
        return jnp.where(jnp.isnan(x), jnp.inf, x).max(-1)

    dt_growth = lax.stop_gradient(observed[..., 0, :, 7])
    too_long, invalid = (
        jnp.cumsum(x, -1)[..., 2 * places] > 0 for x in (dt_growth > 1, jnp.isnan(dt_growth))
    )
    of_step, of_modes = jnp.where(too_long, jnp.inf, distance(fine, double)), distance(double, few)
    if origin is not None:
        # Too few modes for the start would spoil all runs alike.
        first = observed[..., 0, 0, np.array([0, 1, 3])]
        missed = jnp.abs(first - origin[0]).max(-1) - 3 * origin[1]
        of_modes += lax.stop_gradient(jnp.maximum(missed, 0))[..., None]
    floor = jnp.where(invalid, jnp.inf, floor[..., None])
    error = jnp.nan_to_num(of_step + of_modes + floor, nan=jnp.inf, posinf=jnp.inf)
    converged = jnp.cumsum(~(error <= tolerance), axis=-1) == 0
    # The scheme is of third order.
    best = (fine + (fine - double) / 7) * jnp.where(converged, 1, jnp.nan)[..., None]
    m, x, y, x_m, y_m, flips, heat = jnp.moveaxis(best, -1, 0)
    Z, Z_m = lax.complex(x, y), lax.complex(x_m, y_m)
    flips, heat = (jnp.broadcast_to(gamma, m.shape) * x for x in (flips, heat))
    shares = [jnp.where(floor < tolerance, x / (tolerance - floor), 0) for x in (of_step, of_modes)]
    return [m, abs(Z), abs(Z_m), Z, Z_m, flips, heat, error, converged, *shares]


def _checked_times(times: ArrayLike) -> tuple[np.ndarray, float]:
    """The times in float64, and a lower bound on the last one that allows for rounding."""
    require_unmasked("times", times)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(times)):
        raise InputError("times is traced, and must be known: make it with NumPy, outside jit.")
    try:
        array = np.asarray(times)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or array.ndim != 1 or not array.size:
        raise InputError("times is not a list of numbers: give one such as np.linspace(0, 20, 81).")
    rounding = np.finfo(array.dtype if array.dtype.kind == "f" else float).eps
    array = np.array(all_as_written(array), float)
    if not np.isfinite(array).all() or array[0] < 0 or (np.diff(array) < 0).any():
        raise InputError("times are not finite and rising from 0 or later: the start is at t = 0.")
    return array, float(array[-1]) * (1 - 2 * float(rounding))


def _broadcast(value: Any, shape: tuple[int, ...]) -> Any:
    traced = isinstance(value, jax.core.Tracer)
    return (jnp if traced else np).broadcast_to(value, shape)


def _cases(model: Model, origin: Origin | None, disturbance: Any) -> Any:
    """Broadcast against each other."""
    model, origin, disturbance = in_callers_precision((model, origin, disturbance))
    shapes = [x.shape for x in jax.tree.leaves((model, origin and origin.model, disturbance))]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        listed = ", ".join(map(str, dict.fromkeys(filter(None, shapes))))
        raise InputError(f"the shapes {listed} do not broadcast: give arrays that do.") from None

    def broadcast(tree: Any, *axes: int) -> Any:
        return jax.tree.map(lambda x: _broadcast(x, shape + axes), tree)

    origin = origin and Origin(broadcast(origin.model), broadcast(origin.fields, 3))
    return broadcast(model), origin, broadcast(disturbance)


def _refined(
    dt: float, modes: Modes, end: float, errors: tuple[float, float], free: tuple[bool, bool]
) -> tuple[float, Modes] | None:
    """The next attempt, for errors of the step and the modes as shares of what is allowed."""
    of_step, of_modes = errors
    finer_dt, finer_modes = dt, modes
    if of_step > 0.5 and free[0]:
        finer_dt = dt / min(1.25 * (2 * of_step) ** (1 / 3), 4)
    # While the step is far off, the modes cannot be judged.
    if of_modes > 0.5 and free[1] and of_step < max(of_modes, 100):
        finer_modes = next((m for m in _RESOLUTIONS if m > modes), modes)
    affordable = end / min(_MOST_STEPS, _MOST_WORK / np.prod(finer_modes))
    finer_dt = max(finer_dt, affordable)
    if finer_dt > dt or (finer_modes == modes and finer_dt > dt / 1.2):
        return None
    return finer_dt, finer_modes


@waiting_for("integrating the kinetic equation")
@one_blas_thread()
@default_modes()
def evolve(
    model: Model,
    times: ArrayLike,
    *,
    start: str | StationaryState = "incoherent",
    drive: Mapping[str, Any] | None = None,
    disturbance: Any = None,
    tolerance: float = 1e-3,
    dt: float | None = None,
    modes: tuple[int, int] | None = None,
) -> Evolution:
    r"""The order parameters in time at infinite N, by implicit–explicit Runge–Kutta steps.

    $$\partial_t p_\sigma = -\partial_\theta [(v_\sigma + \eta) p_\sigma]
    + \frac1\tau \partial_\eta \left(\eta + \frac D\tau \partial_\eta\right) p_\sigma
    - w_\sigma p_\sigma + w_{-\sigma} p_{-\sigma}$$

    The terms are those of `stationary_state`. It is differentiable in the parameters and in a
    drive's values.

    Args:
        model: with any law and fields, and `White` sources. Its parameters may be arrays, which
            broadcast.
        times: rising, and not traced. The start is at t = 0, whether that is among them or not.
        start: "incoherent" or "ordered", as in `simulate`; a result of `stationary_state`, for any
            model; or "stationary", the state that the incoherent start settles in at the values of
            t = 0.
        drive: parameters as functions of time, as in `simulate`.
        disturbance: the size of the Z and Z_m that are added to the start, so that it can leave an
            unstable state. 1 / sqrt(N) mimics N units. Left out, it is 1e-6 (at most a hundredth of
            `tolerance`) and counts as error. It may be up to 0.75.
        tolerance: the largest error accepted.
        dt: the longest step. Left out, it falls from 0.025 as needed, but not inside jit.
        modes: the numbers of harmonics of theta and of Hermite modes. Left out, they rise from
            (18, 12) as needed, but not inside jit.

    Returns:
        An `Evolution`.

    Examples:
        >>> free = ik.theory.evolve(ik.Model(J=0, K=0), [0, 1], start="ordered")
        >>> print(f"{free.m[-1]:.3f} {free.r[-1]:.3f}")
        0.368 0.692
    """
    model = evolving_model(model)
    code = (law_code(model).key,) if model.law else ()
    times, last_time = _checked_times(times)
    protocols = as_called_by_evolve(checked_drive(drive, model), last_time)
    rounding = float(jnp.finfo(jnp.result_type(float)).eps)
    tolerance = require_number("tolerance", tolerance)
    if tolerance < 20 * rounding:
        raise InputError(
            f"tolerance = {tolerance:g} is lost in rounding: raise it, or use float64."
        )
    floor: Any = 4 * rounding
    if disturbance is None:
        disturbance = min(1e-6, tolerance / 100)
        floor += 3 * disturbance
    elif not isinstance(disturbance, jax.core.Tracer):
        disturbance = require_number("disturbance", disturbance, allow_zero=True)
        if disturbance > 0.75:
            raise InputError(f"disturbance = {disturbance:g} is too large: give at most 0.75.")
    free, end = (dt is None, modes is None), times[-1]
    dt = max(_FIRST_DT, 8 * end / _MOST_STEPS) if dt is None else require_number("dt", dt)
    if end / dt > 4 * _MOST_STEPS:
        raise InputError(f"dt = {dt:g} needs {end / dt:.1e} steps: raise it, or end sooner.")
    modes = _RESOLUTIONS[0] if modes is None else checked_modes(modes)

    held = with_values(model, {name: c.at(np.zeros(1))[0] for name, c in protocols.items()})
    held = in_callers_precision(held)
    state = start if isinstance(start, StationaryState) else None
    if state is not None:
        kind = "given"
    elif isinstance(start, str):
        kind = require_choice("start", start, (*STARTS, "stationary"))
    else:
        raise InputError(
            f'start is a {type(start).__name__}: give "incoherent", "ordered", "stationary" or a '
            "result of stationary_state."
        )
    if kind == "stationary":
        require_papers_law(model, 'start="stationary"', "start incoherent, and let it settle")
        state = stationary_state(held, start="incoherent", tolerance=tolerance / 4)
    cases = _cases(held, None if state is None else Origin(*origin_of(state)), disturbance)
    origin = None
    if state is not None:
        origin, floor = (cases[1].fields, cases[2]), floor + lax.stop_gradient(state.error)
        floor = jnp.where(state.converged, floor, jnp.inf)
    floor = _broadcast(floor, cases[2].shape)
    gamma = protocols["gamma"].at(times) if "gamma" in protocols else cases[0].gamma[..., None]
    gamma = in_callers_precision(rate_unit(cases[0].gamma)[..., None] if model.law else gamma)

    while True:
        ends = edges(times, protocols, dt)
        steps = steps_between(ends, protocols)
        observed = _observed(cases, steps, kind, modes, code)
        places = np.searchsorted(ends, times)
        judged = observed, places, gamma, origin, *in_callers_precision((floor, tolerance))
        effort = Effort.NONE if observed.size < _LITTLE_WORK else Effort.FULL
        parts = with_adjoint(_judged, *judged, effort=effort)
        result, shares = Evolution(*parts[:-2]), parts[-2:]
        if not known_maximum(~on_numpy(result.converged)):
            return result
        of_step, of_modes = (known_maximum(share) or 0 for share in shares)
        taken = min(dt, np.diff(ends).max(initial=0) / 2)
        finer = _refined(taken, modes, end, (of_step, of_modes), free)
        if finer is None:
            break
        dt, modes = finer
    _warn_of_miss(result, times, (of_step, of_modes), dt, modes)
    return result


def _warn_of_miss(
    result: Evolution, times: np.ndarray, shares: tuple[float, float], dt: float, modes: Modes
) -> None:
    if sum(shares) <= 1:
        warn(
            "the motion is NaN: a parameter is out of its range, a law's rate is negative or not "
            "finite, or the stationary start has not converged to within the tolerance. Keep rates "
            "at 0 or above, and give stationary_state more modes and a lower tolerance."
        )
        return
    remedy = "Lower dt" if shares[0] >= shares[1] else "Raise modes"
    missed = int(known_maximum((~on_numpy(result.converged)).sum(-1)) or 0)
    warn(
        f"the motion has not converged with dt={dt:.2g} and modes={tuple(modes)}, so it is NaN "
        f"from t = {times[-missed]:g} on. {remedy}, raise tolerance, or end sooner."
    )
