"""The stationary state at infinite N: the fields that their own stationary density produces."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._support.arrays import lax, value_and_jacobian, with_entry, xp
from ..._support.jax_settings import default_modes
from ..._support.parametrised import unchecked
from ..._support.tuples import WithExtra
from ...dynamics.background import magnetization
from ...dynamics.state import STARTS
from ...errors import InputError, require_choice, require_integer, require_number, warn
from ...model import FIELDS, PARAMETERS, Model, unchecked_model, with_values
from ...noise import White
from ..memory.evaluation import evaluate_quietly, runs_in_numpy
from ..memory.model_kernel import white_rate
from ..memory.scope import kinetic_model
from ..numerics.blas import one_blas_thread
from ..numerics.solvers import EPSILON, implicit, relaxation_step
from ..numerics.status import Status, known_maximum, on_numpy
from .stationary_density import (
    Modes,
    coarser,
    residual,
    sector_densities,
    stationary_profile,
    transverse_gains,
)

RESOLUTIONS = (Modes(24, 36), Modes(42, 144), Modes(72, 360))
_DENSITY_POINTS = 256
_NUMPY_WORK = 300_000
_TRANSVERSE_MARGIN = 1e-4
# In a field, a state that is only weakly unstable still turns fully away.
_PINNED_MARGIN = 1e-8
# What the symmetries do to (m, Z, Z_m), and so to (h, h_z, h_m).
_SPIN_FLIP, _HALF_TURN, _BOTH = np.array([[-1.0, 1, -1], [1, -1, -1], [-1, -1, 1]])
_TURNS_AWAY = (
    "the stationary state along the field is unstable, because Z or Z_m turns away from the "
    "field, so the result is NaN. Follow it with theory.evolve, or simulate these parameters."
)


class _Stationary(NamedTuple):
    r_m: Array
    r: Array
    m: Array
    theta: Array
    density_up: Array
    density_down: Array
    error: Array
    converged: Array


class StationaryState(WithExtra, _Stationary, extra="_origin"):
    """The result of `stationary_state`, in the shape of the model's parameters.

    Unless `converged`, the order parameters and the densities are NaN. It unpacks into the first
    eight attributes, and remembers its model, so that `evolve` can start from it.

    Attributes:
        r_m: the size of Z_m.
        r: the size of Z.
        m: the magnetisation.
        theta: a grid on [0, 2 pi) along a last axis, measured from h_z and h_m, or else from the
            phase of Z_m.
        density_up: the density of the up spins' phases on that grid. Its integral is (1 + m) / 2.
        density_down: the same for the down spins.
        error: the estimated error of `r_m`, `r` and `m`.
        converged: whether that is within the tolerance, and the state is stable.
        Z: the real, signed Z.
        Z_m: the real, signed Z_m.

    Examples:
        >>> ik.theory.stationary_state(ik.Model(K=1.3)).density_up.shape
        (256,)
    """

    # Along the last axis: m, Z, Z_m, the parameters, the fields, and the white noise.
    _origin: Any

    @property
    def Z(self) -> Array:
        return origin_of(self)[1][..., 1]

    @property
    def Z_m(self) -> Array:
        return origin_of(self)[1][..., 2]


def origin_of(state: StationaryState) -> tuple[Model, Array]:
    """Its model, and its (m, Z, Z_m) along the last axis."""
    if state._origin is None:
        raise InputError(
            "this StationaryState was put together from its fields, and does not know its model: "
            "give one as stationary_state returns it."
        )
    *values, white = xp.moveaxis(state._origin[..., 3:], -1, 0)
    model = unchecked_model(values[: len(PARAMETERS)])
    vars(model)["noise"] = (unchecked(White, [white]),)
    fields = dict(zip(FIELDS, values[len(PARAMETERS) :], strict=True))
    return with_values(model, fields), state._origin[..., :3]


def _relax(model: Model, fields: Array, modes: Modes, tolerance: float) -> tuple[Array, Array]:
    """Pseudo-transient continuation to a stable solution. Returns the fields, and a bound on their
    distance from it."""

    def move(search: Any) -> Any:
        fields = search[0]
        value, jacobian = value_and_jacobian(lambda x: residual(model, x, modes), fields)
        change, length, growth = relaxation_step(value, jacobian, xp.abs(value).max() + 8 * EPSILON)
        return fields + change, length, search[2] + 1, growth

    fields, length, _, growth = lax.while_loop(
        lambda search: (search[1] > tolerance / 10) & (search[2] < 80),
        move,
        (fields, xp.asarray(xp.inf, float), xp.array(0), xp.zeros(())),
    )
    # A symmetric start stays symmetric even if that is unstable, with the true state this far off.
    return fields, length + xp.sqrt(growth)


def _external(model: Model) -> Array:
    return xp.array([getattr(model, name) for name in FIELDS], float)


def _canonical(model: Model, fields: Array, tolerance: float) -> Array:
    """Exact zeros in place of residue, and the copy with m >= 0, then Z_m >= 0, then Z >= 0, as
    far as the external fields leave a choice."""
    external = _external(model)
    signs = np.array([np.ones(3), _SPIN_FLIP, _HALF_TURN, _BOTH])
    allowed = (signs * external[None] == external[None]).all(1)
    may_vanish = (allowed[:, None] & (signs < 0)).any(0)
    fields = xp.where(may_vanish & (xp.abs(fields) < tolerance / 2), 0, fields)
    rank = xp.sign(signs * fields[None]) @ np.array([4.0, 1, 2])
    return xp.asarray(signs)[xp.where(allowed, rank, -xp.inf).argmax()] * fields


def _first_guess(model: Model, start: str) -> Array:
    if start == "ordered":
        return xp.ones(3)
    # A field, however weak, decides which way order grows.
    nudge = xp.where(_external(model) < 0, -0.01, 0.01)
    m0 = magnetization(model)
    return with_entry(nudge, 0, m0 + xp.where(m0 == 0, nudge[0], 0.01 * xp.sign(m0)))


def _settled(model: Model, guess: Array, modes: Modes, tolerance: float) -> Array:
    """`_relax`; repeated from theta + pi if h_z Z + h_m Z_m ends up negative."""

    def is_opposed(fields: Array) -> Array:
        return _external(model)[1:] @ fields[1:] < 0

    def again(search: Any) -> Any:
        return _relax(model, search[0] * _HALF_TURN, modes, tolerance)[0], search[1] + 1

    return lax.while_loop(
        lambda search: (search[1] == 0) | ((search[1] == 1) & is_opposed(search[0])),
        again,
        (guess * _HALF_TURN, 0),
    )[0]


def _is_transversely_unstable(model: Model, fields: Array, modes: Modes, settled: Array) -> Array:
    """Whether the state is unstable to one that is not even in theta."""
    pinned = _external(model)[1:].any()
    may_turn = settled & (pinned | (xp.any(fields[1:] != 0) & (model.K * model.lam != 0)))
    modes = modes if {"h_z", "h_m"} & vars(model).keys() else coarser(modes)
    gains = lax.cond(
        may_turn, lambda: transverse_gains(model, fields, modes), lambda: xp.zeros((2, 2))
    )
    mean = xp.trace(gains) / 2
    gap = (gains[0, 0] - mean) ** 2 + gains[0, 1] * gains[1, 0]
    largest = mean + xp.sqrt(xp.maximum(gap, 0))
    return xp.where(pinned, largest > 1 + _PINNED_MARGIN, 2 * mean - 1 > 1 + _TRANSVERSE_MARGIN)


def _solve(model: Model, tolerance: float, start: str, modes: Modes) -> tuple[StationaryState, Any]:
    fixed = lax.stop_gradient(model)
    rough = _settled(fixed, _first_guess(fixed, start), coarser(modes), tolerance)
    rough = _canonical(fixed, rough, tolerance)
    fields, unsettled = _relax(fixed, rough, modes, tolerance)
    fields = _canonical(fixed, fields, tolerance)
    error = xp.abs(fields - rough).max() + unsettled
    transverse = _is_transversely_unstable(fixed, fields, modes, error <= tolerance)
    converged = (error <= tolerance) & ~transverse
    validity = xp.where(converged, 1, xp.nan)
    fields = implicit(lambda x: residual(model, x, modes), fields)
    theta = xp.linspace(0, math.tau, _DENSITY_POINTS, endpoint=False)
    up, down = sector_densities(stationary_profile(model, fields, modes) * validity, theta)
    m, (r, r_m) = fields[0] * validity, xp.abs(fields[1:]) * validity
    values = [*(getattr(model, name) for name in (*PARAMETERS, *FIELDS)), white_rate(model)]
    origin = xp.concatenate([fields * validity, xp.array(values, float)])
    state = StationaryState._with_extra(r_m, r, m, theta, up, down, error, converged, origin)
    return state, Status.TRANSVERSE.where(transverse)


@default_modes()
def stationary_state(
    model: Model,
    *,
    start: str = "ordered",
    modes: tuple[int, int] | None = None,
    tolerance: float | None = None,
) -> StationaryState:
    r"""The stationary state at infinite N, ordered or not. It is differentiable in the parameters.

    The density $p_\sigma(\theta, \eta)$ solves the kinetic equation, with the drift $v_\sigma$ and
    the flip rate $w_\sigma$ of its own mean fields:

    $$0 = -\partial_\theta [(v_\sigma + \eta) p_\sigma]
    + \frac1\tau \partial_\eta \left(\eta + \frac D\tau \partial_\eta\right) p_\sigma
    - w_\sigma p_\sigma + w_{-\sigma} p_{-\sigma}$$

    `White` sources add their D times $\partial_\theta^2 p_\sigma$. The method is a matrix
    continued fraction, with pseudo-transient continuation for the fields.

    Args:
        model: with any fields, and `White` sources. Its parameters may be arrays, which broadcast.
        start: where states coexist, the one reached from full order ("ordered") or from the
            slightly disturbed incoherent state ("incoherent"). `branches` shows them all.
        modes: the numbers of harmonics of theta and of Hermite modes. Left out, they rise from
            (24, 36) to (72, 360) as needed; inside jit they stay at the first.
        tolerance: the largest error accepted; 1e-6 in float64 and 1e-3 in float32.

    Returns:
        A `StationaryState`. m, Z and Z_m have the signs that the fields give them; where those
        leave a choice, m >= 0 and then Z_m >= 0.

    Examples:
        >>> model = ik.Model(J=0.8, K=1.4, D=0.5, tau=0)
        >>> print(f"{ik.theory.stationary_state(model).r_m:.3f}")
        0.683
    """
    model = kinetic_model(model, "stationary_state")
    require_choice("start", start, STARTS)
    if tolerance is None:
        tolerance = 1e-6 if xp.result_type(float) == xp.float64 else 1e-3
    tolerance = require_number("tolerance", tolerance)
    for resolution in RESOLUTIONS if modes is None else (checked_modes(modes),):
        # Under vmap, two batches of LAPACK calls at once could deadlock XLA's threads.
        options: Any = {"start": start, "modes": resolution, "in_turn": True}
        # With many modes, a solution takes longer than compiling it does.
        options["numpy_cases"] = _NUMPY_WORK // (resolution.harmonics**2 * resolution.hermite)
        with one_blas_thread(not runs_in_numpy(model, options["numpy_cases"])):
            state, flags = evaluate_quietly(_solve, model, tolerance, **options)
        transverse = on_numpy(flags)[..., list(Status).index(Status.TRANSVERSE)]
        if not known_maximum(~on_numpy(state.converged) & ~transverse):
            if known_maximum(transverse):
                warn(
                    _TURNS_AWAY if {"h_z", "h_m"} & vars(model).keys() else Status.TRANSVERSE.value
                )
            return state
        error = np.nan_to_num(known_maximum(state.error) or 0, nan=np.inf, posinf=np.inf)
        # From this far off, the last resolution would take a minute to fail too.
        if resolution == RESOLUTIONS[1] and error >= 0.01:
            break
    warn(
        f"the stationary state has not converged with modes={tuple(resolution)} (estimated error "
        f"{error:.1e}), so it is NaN. Raise modes or tolerance; there must be noise."
    )
    return state


def checked_modes(modes: tuple[int, int]) -> Modes:
    if np.shape(modes) != (2,):
        raise InputError(f"modes = {modes!r} is not valid: give a pair such as (24, 36).")
    return Modes(*(require_integer("modes", count, 3, 1024) for count in modes))
