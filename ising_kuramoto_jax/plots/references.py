"""The infinite-N values that plots draw under the data. Theory that fails leaves a gap."""

import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from .. import theory
from ..analysis.inputs import model_of
from ..analysis.onsets import critical_couplings, threshold_among
from ..compilation import remembered_on_disk
from ..errors import warn
from ..model import Model
from ..theory.any_law.evaluation import law_code
from ..theory.any_law.threshold import noise_rate
from ..theory.kinetic.stationary_state import RESOLUTIONS
from ..theory.memory.model_kernel import white_rate
from .motion import if_possible

# The field of the stationary state that each observable tends to.
STATIONARY = {"r_m": "r_m", "r": "r", "abs_m": "m"}
# Thinner than a line.
_TOLERANCE = 2e-3
# Enough for most states, in a tenth of the time.
_FIRST_MODES = (9, 12)
# The solver's own finer resolutions take up to minutes a point. This one serves long tau, and is
# worth its compilation only after a near miss.
_FINER_MODES, _NEAR_MISS = (27, 108), 0.03
# For a law: how many decay times of G a state gets to settle, and the steps that are tried.
_SETTLING, _STEPS = 60, (0.08, 0.025)
_MOST_FAILURES = 2
_MOST_SECONDS = 20


def threshold_of(data: xr.Dataset, along: str = "K", order: str = "r_m") -> float | None:
    """The linear one. Along any other parameter than K, only if the data span it, once."""
    if (model := model_of(data, along)) is None:
        return None
    if (along, order) == ("K", "r_m"):
        return float(K_c) if np.isfinite(K_c := critical_couplings(model)) else None
    return threshold_among(model, along, data[along].values, order)


@remembered_on_disk
def _stationary_value(model: Model, field: str) -> float:
    with if_possible():
        state = theory.stationary_state(model, modes=_FIRST_MODES, tolerance=_TOLERANCE)
        if not float(state.error) <= _TOLERANCE / 4:
            state = theory.stationary_state(model, modes=RESOLUTIONS[0], tolerance=_TOLERANCE)
        if _TOLERANCE < float(state.error) < _NEAR_MISS:
            state = theory.stationary_state(model, modes=_FINER_MODES, tolerance=_TOLERANCE)
        return abs(float(getattr(state, field)))
    return np.nan


@remembered_on_disk
def _settled_value(model: Model, field: str, _code: str) -> float:
    """A law's state may keep moving, so this is a late time average, if that has stopped changing.

    The `_code` of the law tells the cache of an edit.
    """
    times = np.r_[0.1, np.linspace(0.5, 1, 200)] * _SETTLING / float(noise_rate(model))
    # A state that rotates gathers an error in its angle, so its size is judged by the early error.
    options: Any = {"start": "ordered", "disturbance": 0.01, "tolerance": 50 * _TOLERANCE}
    with if_possible():
        for dt in _STEPS:
            motion = jax.device_get(theory.evolve(model, times, dt=dt, **options))
            if motion.converged.all() and motion.error[0] <= 2 * _TOLERANCE:
                # The window keeps an oscillation out of the two averages.
                halves = np.abs(getattr(motion, field)[1:]).reshape(2, -1)
                earlier, later = np.average(halves, 1, np.hanning(halves.shape[1]))
                return float(later) if abs(later - earlier) <= _TOLERANCE else np.nan
    return np.nan


class StationaryValues:
    """An observable at infinite N, for as many models as one figure has time for."""

    def __init__(self, observable: str) -> None:
        self._field, self._deadline, self._late = STATIONARY[observable], np.inf, False

    def at(self, model: Model) -> float:
        if model.D + white_rate(model) == 0 or self._late:
            return np.nan
        if time.monotonic() > self._deadline:
            self._late = True
            warn(
                "the infinite-N theory is slow here, so part of it is not drawn: plot fewer models."
            )
            return np.nan
        if model.law:
            value = _settled_value(model, self._field, law_code(model).key)
        else:
            value = _stationary_value(model, self._field)
        # The clock starts once the solver has run.
        self._deadline = min(self._deadline, time.monotonic() + _MOST_SECONDS)
        return value

    def along(self, models: Sequence[Model]) -> np.ndarray:
        """Failures are slow and come in stretches, so go in from each end until they begin."""
        values: dict[int, float] = {}
        for order in (range(len(models)), reversed(range(len(models)))):
            failures = 0
            for index in order:
                if index in values or failures == _MOST_FAILURES:
                    break
                values[index] = self.at(models[index])
                failures = failures + 1 if np.isnan(values[index]) else 0
        return np.array([values.get(index, np.nan) for index in range(len(models))])
