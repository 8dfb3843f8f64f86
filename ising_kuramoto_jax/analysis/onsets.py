"""Where the linear theory puts a threshold, along any parameter."""

import jax
import numpy as np

from .. import theory
from .._support.jax_settings import on_host, quiet_theory
from ..errors import InputError
from ..model import Model
from ..theory.memory.model_kernel import has_closed_form

# A law, or a G without a closed form, takes up to a tenth of a second for each value.
_SCANNED, _SLOWLY_SCANNED = 256, 32
_NO_SHARE = 1e-9


def critical_couplings(model: Model, field: str = "K_c") -> np.ndarray:
    """NaN under a field that leaves no threshold."""
    try:
        with on_host():
            if model.law and field == "K_c":
                return np.asarray(theory.critical_coupling(model), float)
            return np.asarray(getattr(theory.onset(model), field), float)
    except InputError:
        return np.full(np.broadcast_shapes(*map(np.shape, jax.tree.leaves(model))), np.nan)


def _excess(models: Model, order: str) -> np.ndarray:
    """Above 0 where the order parameter grows."""
    K_c = critical_couplings(models)
    if order == "abs_m":
        # Spins feel J alone only while the phases are incoherent, and by the paper's law.
        is_alone = (K_c > models.K) & (models.h == 0) & (models.law is None)
        return np.where(is_alone, models.beta * models.J - 1, np.nan)
    if order == "r" and not np.any(models.K):
        return models.lam - critical_couplings(models, "lam_c")
    # By the paper's law, Z follows Z_m only on a magnetised background.
    follows = order == "r_m" or (
        np.all(critical_couplings(models, "mode_ratio") > _NO_SHARE)
        if models.law
        else np.all(np.asarray(theory.magnetization(models)) != 0)
    )
    return models.K - K_c if follows else np.nan * K_c


def threshold_among(model: Model, along: str, values: np.ndarray, order: str) -> float | None:
    """None unless the range of the values holds exactly one."""

    def crossed(low: float, high: float) -> tuple[np.ndarray, np.ndarray] | None:
        is_quick = has_closed_form(model) and not model.law
        fine = np.linspace(low, high, _SCANNED if is_quick else _SLOWLY_SCANNED)
        with quiet_theory():
            excess = _excess(model.replace(**{along: fine}), order)
            (changes,) = np.nonzero(np.isfinite(np.diff(excess)) & (np.diff(excess > 0) != 0))
        ends = changes[:1, None] + np.arange(2)
        return (fine[ends[0]], excess[ends[0]]) if changes.size == 1 else None

    if (rough := crossed(np.nanmin(values), np.nanmax(values))) is None:
        return None
    (low, high), (before, after) = crossed(*rough[0]) or rough
    return float(low + (high - low) * before / (before - after))
