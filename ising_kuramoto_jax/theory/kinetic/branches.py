"""Branches of stationary states in K, by pseudo-arclength continuation, with their stability."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from ..._support.arrays import value_and_jacobian, with_entry
from ..._support.jax_settings import default_modes, quiet_theory
from ..._support.waiting import waiting_for
from ...errors import InputError, require_number, warn
from ...model import Model, scalar_parameters, with_values
from ..linear.critical_coupling import magnetization, onset
from ..memory.evaluation import numpy_result
from ..memory.model_kernel import white_rate
from ..memory.scope import symmetric_model
from ..numerics.blas import one_blas_thread
from .stationary_density import Modes, coarser, linearisation, residual
from .stationary_state import RESOLUTIONS

if TYPE_CHECKING:
    import xarray as xr

# Each kind of state, and which of (m, Z, Z_m) it has. Any two of them induce the third.
PHASES = {
    "incoherent": (False, False, False),
    "magnetised": (True, False, False),
    "composite": (False, False, True),
    "mixed": (True, True, True),
    "synchronised": (False, True, False),
}
_STABILITY_MODES = (Modes(8, 10), Modes(12, 16), Modes(18, 24), Modes(27, 36))
_MODES, _ROUGH_MODES, _ROUGH_ERROR = coarser(RESOLUTIONS[0]), Modes(6, 8), 1e-3
_SEED_COUPLINGS = 13
_LARGEST_ERROR = 1e-4


def _residual(model: Model, point: Array, modes: Modes) -> Array:
    """The residual at the point (m, Z, Z_m, K)."""
    return residual(with_values(model, {"K": point[3]}), point[:3], modes)


def _residual_at(model: Model, point: np.ndarray, modes: Modes) -> np.ndarray:
    return numpy_result(_residual, model, point, modes=modes)


def _equations(model: Model, point: Array, modes: Modes, unknowns: Any) -> tuple[Array, Array]:
    """With the Jacobian in these unknowns."""
    return value_and_jacobian(
        lambda x: _residual(model, with_entry(point, unknowns, x), modes), point[unknowns]
    )


class _Follower:
    """Follows the states of one kind. Its other fields stay exactly 0."""

    def __init__(self, model: Model, phase: str, span: tuple[float, float], spacing: float) -> None:
        self.model, self.span, self.spacing = model, span, spacing
        self.fields = np.flatnonzero(PHASES[phase])
        self.unknowns = np.append(self.fields, 3)

    def equations(self, point: np.ndarray, modes: Modes = _MODES) -> tuple[np.ndarray, np.ndarray]:
        value, jacobian = numpy_result(
            _equations, self.model, point, modes=modes, unknowns=self.unknowns
        )
        return value[self.fields], jacobian[self.fields]

    def correct(
        self, point: np.ndarray, normal: np.ndarray, modes: Modes = _MODES
    ) -> np.ndarray | None:
        """The state in the plane through `point` with this normal, if Newton's method finds one."""
        point = point.copy()
        for _ in range(15):
            value, jacobian = self.equations(point, modes)
            matrix = np.vstack([jacobian, normal[self.unknowns]])
            if not np.isfinite(matrix).all():
                return None
            change = np.linalg.lstsq(matrix, np.append(value, 0), rcond=None)[0]
            point[self.unknowns] -= change / max(1, 4 * np.abs(change).max())
            if np.abs(change).max() < 1e-9:
                return point if (np.abs(point[self.fields]) > 1e-5).all() else None
        return None

    def walk(self, point: np.ndarray, direction: np.ndarray) -> Iterator[np.ndarray]:
        """States from `point` on, until K leaves its range or the branch joins another."""
        origin, length = point, self.spacing
        for count in range(5000):
            tangent = np.zeros(4)
            square = np.vstack([self.equations(point)[1], np.zeros(len(self.unknowns))])
            tangent[self.unknowns] = np.linalg.svd(square)[2][-1]
            direction = tangent if tangent @ direction >= 0 else -tangent
            guess, normal = point + length * direction, direction
            edge = np.clip(guess[3], *self.span)
            if at_edge := edge != guess[3]:
                guess, normal = point + (edge - point[3]) / direction[3] * direction, np.eye(4)[3]
            found = self.correct(guess, normal)
            if (
                found is None
                or (found * point)[self.fields].min(initial=1) <= 0
                or np.linalg.norm(found - guess) > 0.3 * length
            ):
                length /= 2
                if length < self.spacing / 16:
                    return
                continue
            if np.linalg.norm(found - point) > 1e-9:
                yield found
            if at_edge or (count > 8 and np.linalg.norm(found - origin) < length / 2):
                return
            point, length = found, min(1.5 * length, self.spacing)

    def trace(self, guesses: list[np.ndarray]) -> Iterator[np.ndarray]:
        """Each distinct branch that one of the guesses leads to."""
        along_K, seen = np.eye(4)[3], np.full((1, 4), np.inf)

        def is_new(seed: np.ndarray | None) -> bool:
            if seed is None:
                return False
            return np.linalg.norm(seen - _up_to_symmetry(seed), axis=1).min() >= self.spacing

        own = np.isin(range(4), self.unknowns)
        for guess in map(np.array, dict.fromkeys(tuple(np.where(own, x, 0)) for x in guesses)):
            # Most guesses lead to nothing new, which few modes can tell if they resolve it.
            rough, fine = (_residual_at(self.model, guess, m) for m in (_ROUGH_MODES, _MODES))
            is_resolved = np.abs(rough - fine).max() < _ROUGH_ERROR
            if is_resolved and not is_new(self.correct(guess, along_K, _ROUGH_MODES)):
                continue
            if (seed := self.correct(guess, along_K)) is None or not is_new(seed):
                continue
            heading = along_K + 1e-9 * np.sign(seed)
            behind = list(self.walk(seed, -heading))
            branch = np.array([*reversed(behind), seed, *self.walk(seed, heading)])
            seen = np.vstack([seen, _up_to_symmetry(branch)])
            yield branch


def _up_to_symmetry(points: np.ndarray) -> np.ndarray:
    return np.concatenate([np.abs(points[..., :3]), points[..., 3:]], axis=-1)


def _guesses(model: Model, span: tuple[float, float]) -> list[np.ndarray]:
    m0 = float(magnetization(model))
    starts = ([1, 1, 1], [0.5, 0.5, 0.5], [0.2, 0.5, 0.2], [0.2, 0.2, 0.5], [m0, 0.1, 0.1])
    grid = [np.array([*start, K]) for start in starts for K in np.linspace(*span, _SEED_COUPLINGS)]
    # A branch born at the threshold may be shorter than the spacing of that grid.
    found = onset(model)
    K_c, ratio = float(found.K_c), float(found.mode_ratio)
    near = [np.array([m0, 0.1 * ratio, 0.1, K_c * (1 + gap)]) for gap in (0.003, -0.003)]
    return grid + [guess for guess in near if span[0] <= guess[3] <= span[1]]


def _error(model: Model, point: np.ndarray, modes: Modes) -> float:
    return float(np.abs(_residual_at(model, point, modes)).max())


def _growth_rate(model: Model, point: np.ndarray) -> float:
    """The largest real part among the eigenvalues, the free rotation aside."""
    resolved = (m for m in _STABILITY_MODES if _error(model, point, m) < _LARGEST_ERROR)
    modes = next(resolved, None)
    if modes is None:
        return np.nan
    modes = modes if model.tau * model.D > 0 else modes._replace(hermite=1)
    matrices = numpy_result(linearisation, model.replace(K=point[3]), point[:3], modes=modes)
    even, odd = (np.linalg.eigvals(matrix) for matrix in matrices)
    if point[1:3].any():
        odd = np.delete(odd, np.abs(odd).argmin())
    return max(even.real.max(), odd.real.max())


@one_blas_thread()
@waiting_for("following the branches")
@default_modes()
def branches(model: Model, K: tuple[float, float], *, spacing: float = 0.04) -> "xr.Dataset":
    """The stationary states over a range of K, stable or not, by pseudo-arclength continuation.

    Their stability comes from the eigenvalues of the linearised kinetic equation.

    Args:
        model: each parameter one number, with no field and only `White` sources. It needs
            gamma > 0 and some noise.
        K: the range, as (lowest, highest).
        spacing: the largest distance between neighbouring points in (m, r, r_m, K).

    Returns:
        A Dataset over "point", in order along each branch: `branch` (its number), `phase`, `K`,
        `r_m`, `r`, `m`, `growth_rate`, `stable`, and `error`, the self-consistency left over with
        more modes. Points with an error above 1e-4 are NaN, with a warning.

    Examples:
        >>> states = ik.theory.branches(ik.Model(), K=(1.0, 1.1), spacing=0.1)
        >>> print(np.unique(states.phase[states.stable]))
        ['composite']
    """
    import xarray as xr  # the rest of the theory does not wait for it

    model = symmetric_model(model, "branches")
    parameters = scalar_parameters(model)
    model, spacing = with_values(model, parameters), require_number("spacing", spacing)
    if np.shape(K) != (2,) or not -np.inf < K[0] < K[1] < np.inf:
        raise InputError(f"K = {K!r} is not a range: give (lowest, highest), such as (0.8, 1.5).")
    if model.gamma == 0 or model.D + white_rate(model) == 0:
        raise InputError("gamma = 0 or D = 0 leaves a continuum of states: give values above 0.")
    span = (float(K[0]), float(K[1]))
    # Turning points need float64, and nothing but NumPy arrays leaves this block.
    with quiet_theory():
        guesses = _guesses(model, span)
        followers = {phase: _Follower(model, phase, span, spacing) for phase in PHASES}
        found = [(phase, b) for phase, one in followers.items() for b in one.trace(guesses)]
        points = np.concatenate([branch for _, branch in found])
        error = np.array([_error(model, point, RESOLUTIONS[0]) for point in points])
        rate = np.array([_growth_rate(model, point) for point in points])
    resolved = (error <= _LARGEST_ERROR) & np.isfinite(rate)
    if not resolved.all():
        warn(
            f"{np.sum(~resolved)} points are too sharply ordered to resolve and are NaN. "
            "Narrow the range of K, or use stationary_state there."
        )
    lengths = [len(branch) for _, branch in found]
    m, r, r_m = np.where(resolved, np.abs(points[:, :3]).T, np.nan)
    columns = {
        "branch": np.repeat(np.arange(len(found)), lengths),
        "phase": np.repeat([phase for phase, _ in found], lengths),
        "K": points[:, 3],
        "r_m": r_m,
        "r": r,
        "m": m,
        "growth_rate": rate,
        "stable": rate < 0,
        "error": error,
    }
    del parameters["K"]
    return xr.Dataset({name: ("point", v) for name, v in columns.items()}, attrs=parameters)
