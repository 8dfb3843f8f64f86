"""Whether a model has ordered states below its linear threshold, at infinite N.

With the field h = K Re Z_m held, m and Z settle quickly, and the state is a stationary one of the
model at K = h / Re Z_m. Raising h thus traces the branch, unstable parts included, in a small
part of the time that `theory.branches` needs.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ..._support.jax_settings import quiet_theory
from ..._support.waiting import waiting_for
from ...compilation import remembered_on_disk
from ...model import Model
from ..linear.critical_coupling import magnetization, onset
from ..memory.evaluation import numpy_result
from .stationary_density import Modes, residual

_ROUGH, _FINE = Modes(8, 24), Modes(20, 96)
# In units of K_c. As Z_m < 1, a stronger field belongs to a K above it.
_FIELDS = np.linspace(0.05, 0.95, 13)
_WEAK_FIELD = 1e-4
# Of K / K_c: a smaller hysteresis is not resolved.
_NARROWEST = 1e-3


class Hysteresis(NamedTuple):
    """Ordered states exist from about `lowest_K` up. The onset is continuous if that is K_c."""

    lowest_K: float
    K_c: float


def _coupling(model: Model, field: float, modes: Modes, m: float = 0.9) -> float:
    """The K of the state that has this field, sought from order; NaN if none is found."""
    held = model.replace(K=field)

    def held_residual(m_and_Z: np.ndarray) -> np.ndarray:
        return numpy_result(residual, held, np.append(m_and_Z, 1.0), modes=modes)

    guess = np.array([m, 0.9])
    for _ in range(4):
        guess = np.clip(guess + 0.7 * held_residual(guess)[:2], -1, 1)
    # Shifted, as the solver's tolerance is relative, and would never be met at m = Z = 0.
    found = scipy.optimize.root(
        lambda x: held_residual(x - 2)[:2], guess + 2, options={"maxfev": 40}
    )
    *left, Z_m = held_residual(found.x - 2) + np.array([0, 0, 1])
    return field / Z_m if np.abs(left).max() < 1e-7 and 0 < Z_m <= 1 else np.nan


@remembered_on_disk
def hysteresis(model: Model) -> Hysteresis | None:
    """None if the theory cannot tell. `model.K` is not used."""
    if model.D == 0:
        return None
    with quiet_theory(), waiting_for("checking that the onset is continuous"):
        linear = onset(model)
        K_c = float(linear.K_c)
        if linear.unstable_by_lam and float(magnetization(model)) == 0:
            # Z is ordered already, and Z_m may still have a threshold.
            K_c = _coupling(model, _WEAK_FIELD, _FINE, m=0)
        if not 0 < K_c < 1e6:
            return None
        rough = np.array([_coupling(model, K_c * field, _ROUGH) for field in _FIELDS]) / K_c
        if not (rough < 1 - _NARROWEST).any():
            return Hysteresis(K_c, K_c) if np.isfinite(rough).mean() > 0.75 else None
        lowest = np.nanargmin(rough)
        fine = _coupling(model, K_c * _FIELDS[lowest], _FINE) / K_c
    # Too few modes can bend a branch back.
    return Hysteresis(fine * K_c, K_c) if abs(fine - rough[lowest]) < (1 - fine) / 2 else None
