"""The nonlinear stationary state at infinite N."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._support.jax_settings import default_modes
from ...dynamics.background import magnetization
from ...dynamics.state import STARTS
from ...errors import InputError, require_choice, require_integer, require_number, warn
from ...model import FIELDS, PARAMETERS, Model, honoured, unchecked_model, with_values
from ...noise import White
from ...noise.source import unchecked_source
from ..memory.evaluation import evaluate_quietly
from ..numerics.solvers import EPSILON, eigenvalues, implicit, one_blas_thread
from ..numerics.status import Doubt, known_maximum, on_numpy
from .stationary_density import (
    Modes,
    coarser,
    imbalance,
    sector_densities,
    stationary_profile,
    tilt_gains,
    white_intensity,
)

RESOLUTIONS = (Modes(24, 36), Modes(42, 144), Modes(72, 360))
_DENSITY_POINTS = 256
_LONGEST_MOVE = 0.25
_TILT_MARGIN = 1e-4
# A weak field turns a state slowly, but all the way.
_PINNED_TILT_MARGIN = 1e-8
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
    theta: Array  # a grid on [0, 2 pi), measured from h_z and h_m, or else from the phase of Z_m
    density_up: Array  # integrates to (1 + m) / 2
    density_down: Array
    error: Array  # estimated error of r_m, r and m
    converged: Array


class StationaryState(_Stationary):
    """Unless `converged`, the order parameters and densities are NaN.

    Beside its eight fields it has `Z` and `Z_m`, which are real and signed, and it remembers its
    model, so that `evolve` can start from it.
    """

    # Along the last axis: m, Z, Z_m, the parameters, the fields, and the white noise.
    _origin: Any = None

    @property
    def Z(self) -> Array:
        return origin_of(self)[1][..., 1]

    @property
    def Z_m(self) -> Array:
        return origin_of(self)[1][..., 2]


def _remembering(*values: Any) -> StationaryState:
    state = StationaryState(*values[:-1])
    state._origin = values[-1]
    return state


jax.tree_util.register_pytree_with_keys(
    StationaryState,
    lambda state: (
        [(jax.tree_util.GetAttrKey(n), getattr(state, n)) for n in (*state._fields, "_origin")],
        None,
    ),
    lambda _, values: _remembering(*values),
)


def origin_of(state: StationaryState) -> tuple[Model, Array]:
    """Its model, and its (m, Z, Z_m) along the last axis."""
    if state._origin is None:
        raise InputError(
            "this StationaryState was put together from its fields, and does not know its model: "
            "give one as stationary_state returns it."
        )
    *values, white = jnp.moveaxis(state._origin[..., 3:], -1, 0)
    model = unchecked_model(values[: len(PARAMETERS)])
    vars(model)["noise"] = (unchecked_source(White, [white]),)
    fields = dict(zip(FIELDS, values[len(PARAMETERS) :], strict=True))
    return with_values(model, fields), state._origin[..., :3]


def _relax(model: Model, fields: Array, modes: Modes, tolerance: float) -> tuple[Array, Array]:
    """Follow d fields / dt = imbalance with implicit steps that grow into Newton's.

    Plain Newton would settle on unstable states too. Returns the fields and a bound on
    what is left to move.
    """

    def move(search: Any) -> Any:
        fields = search[0]
        value, linear = jax.linearize(lambda x: imbalance(model, x, modes), fields)
        jacobian = jax.vmap(linear, out_axes=1)(jnp.eye(3))
        repulsion = jnp.maximum(eigenvalues(jacobian).real.max(), 0)
        damping = 2 * repulsion + jnp.abs(value).max() + 8 * EPSILON
        change = jnp.linalg.solve(damping * jnp.eye(3) - jacobian, value)
        length = jnp.abs(change).max()
        fields += change / jnp.maximum(1, length / _LONGEST_MOVE)
        return fields, length, search[2] + 1, repulsion

    fields, length, _, repulsion = lax.while_loop(
        lambda search: (search[1] > tolerance / 10) & (search[2] < 80),
        move,
        (fields, jnp.asarray(jnp.inf, float), jnp.array(0), jnp.zeros(())),
    )
    # A symmetric start stays symmetric even if that is unstable, with the true state this far off.
    return fields, length + jnp.sqrt(repulsion)


def _external(model: Model) -> Array:
    return jnp.array([getattr(model, name) for name in FIELDS], float)


def _canonical(model: Model, fields: Array, tolerance: float) -> Array:
    """Exact zeros in place of residue, and the copy with m >= 0, then Z_m >= 0, then Z >= 0, as
    far as the external fields leave a choice."""
    external = _external(model)
    signs = np.array([np.ones(3), _SPIN_FLIP, _HALF_TURN, _BOTH])
    allowed = (signs * external[None] == external[None]).all(1)
    may_vanish = (allowed[:, None] & (signs < 0)).any(0)
    fields = jnp.where(may_vanish & (jnp.abs(fields) < tolerance / 2), 0, fields)
    rank = jnp.sign(signs * fields[None]) @ np.array([4.0, 1, 2])
    return jnp.asarray(signs)[jnp.where(allowed, rank, -jnp.inf).argmax()] * fields


def _first_guess(model: Model, start: str) -> Array:
    if start == "ordered":
        return jnp.ones(3)
    # A field, however weak, decides which way order grows.
    nudge = jnp.where(_external(model) < 0, -0.01, 0.01)
    m0 = magnetization(model)
    return nudge.at[0].set(m0 + jnp.where(m0 == 0, nudge[0], 0.01 * jnp.sign(m0)))


def _settled(model: Model, guess: Array, modes: Modes, tolerance: float) -> Array:
    """`_relax`, and again after half a turn if that ends against the field, as a compass would."""

    def is_opposed(fields: Array) -> Array:
        return _external(model)[1:] @ fields[1:] < 0

    def again(search: Any) -> Any:
        return _relax(model, search[0] * _HALF_TURN, modes, tolerance)[0], search[1] + 1

    return lax.while_loop(
        lambda search: (search[1] == 0) | ((search[1] == 1) & is_opposed(search[0])),
        again,
        (guess * _HALF_TURN, 0),
    )[0]


def _tilts(model: Model, fields: Array, modes: Modes, settled: Array) -> Array:
    """Whether the state is unstable to one that is not even in theta."""
    pinned = _external(model)[1:].any()
    may_tilt = settled & (pinned | (jnp.any(fields[1:] != 0) & (model.K * model.lam != 0)))
    modes = modes if {"h_z", "h_m"} & vars(model).keys() else coarser(modes)
    gains = lax.cond(may_tilt, lambda: tilt_gains(model, fields, modes), lambda: jnp.zeros((2, 2)))
    mean = jnp.trace(gains) / 2
    gap = (gains[0, 0] - mean) ** 2 + gains[0, 1] * gains[1, 0]
    largest = mean + jnp.sqrt(jnp.maximum(gap, 0))
    return jnp.where(pinned, largest > 1 + _PINNED_TILT_MARGIN, 2 * mean - 1 > 1 + _TILT_MARGIN)


def _solve(model: Model, tolerance: float, start: str, modes: Modes) -> tuple[StationaryState, Any]:
    fixed = lax.stop_gradient(model)
    rough = _settled(fixed, _first_guess(fixed, start), coarser(modes), tolerance)
    rough = _canonical(fixed, rough, tolerance)
    fields, unsettled = _relax(fixed, rough, modes, tolerance)
    fields = _canonical(fixed, fields, tolerance)
    error = jnp.abs(fields - rough).max() + unsettled
    tilts = _tilts(fixed, fields, modes, error <= tolerance)
    converged = (error <= tolerance) & ~tilts
    validity = jnp.where(converged, 1, jnp.nan)
    fields = implicit(lambda x: imbalance(model, x, modes), fields)
    theta = jnp.linspace(0, math.tau, _DENSITY_POINTS, endpoint=False)
    up, down = sector_densities(stationary_profile(model, fields, modes) * validity, theta)
    m, (r, r_m) = fields[0] * validity, jnp.abs(fields[1:]) * validity
    values = [*(getattr(model, name) for name in (*PARAMETERS, *FIELDS)), white_intensity(model)]
    origin = jnp.concatenate([fields * validity, jnp.array(values, float)])
    state = _remembering(r_m, r, m, theta, up, down, error, converged, origin)
    return state, Doubt.TILT.where(tilts)


@one_blas_thread()
@default_modes()
def stationary_state(
    model: Model,
    *,
    start: str = "ordered",
    modes: tuple[int, int] | None = None,
    tolerance: float | None = None,
) -> StationaryState:
    """The stationary state of the kinetic equation, differentiable in the parameters.

    It takes external fields and White sources. m, Z and Z_m have the signs that the fields give
    them; where those leave a choice, m >= 0 and then Z_m >= 0.

    Args:
        start: where states coexist, the one reached from full order ("ordered") or from
            the slightly disturbed incoherent state ("incoherent"). `branches` shows them all.
        modes: the numbers of harmonics of theta and of Hermite modes. Left out, they rise from
            (24, 36) to (72, 360) as needed; inside jit they stay at the first.
        tolerance: the largest error accepted; 1e-6 in float64 and 1e-3 in float32.
    """
    model = honoured(model, "stationary_state", fields=FIELDS, sources=(White,))
    require_choice("start", start, STARTS)
    if tolerance is None:
        tolerance = 1e-6 if jnp.result_type(float) == jnp.float64 else 1e-3
    tolerance = require_number("tolerance", tolerance)
    for resolution in RESOLUTIONS if modes is None else (checked_modes(modes),):
        # Under vmap, two batches of LAPACK calls at once could deadlock XLA's threads.
        state, flags = evaluate_quietly(
            _solve, model, tolerance, in_turn=True, start=start, modes=resolution
        )
        tilts = on_numpy(flags)[..., list(Doubt).index(Doubt.TILT)]
        if not known_maximum(~on_numpy(state.converged) & ~tilts):
            if known_maximum(tilts):
                warn(_TURNS_AWAY if {"h_z", "h_m"} & vars(model).keys() else Doubt.TILT.value)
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
