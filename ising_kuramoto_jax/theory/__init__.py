"""The theory at infinite N, as pure functions of a `Model`.

All but `branches` and `phase_diagram` go through jit, vmap and grad. They compute in float64, and
return the caller's precision.
"""

import sys

from .kinetic.branches import branches
from .kinetic.evolve import Evolution, evolve
from .kinetic.phase_diagram import phase_diagram
from .kinetic.stationary_state import StationaryState, stationary_state
from .linear.critical_coupling import (
    Onset,
    critical_coupling,
    magnetization,
    mode_ratio,
    onset,
    response,
    response_slope,
    white_noise_coupling,
)
from .linear.fluctuations import fluctuations
from .linear.gradient_ascent import Ascent, ascend
from .linear.growth_rate import growth_rate, leading_root
from .linear.optimal_rate import ExistenceConditions, Optimum, existence_conditions, optimal_rate
from .memory.susceptibility import correlation, moment, susceptibility
from .step_errors.threshold_shift import step_bias

__all__ = [
    "Ascent",
    "Evolution",
    "ExistenceConditions",
    "Onset",
    "Optimum",
    "StationaryState",
    "ascend",
    "branches",
    "correlation",
    "critical_coupling",
    "evolve",
    "existence_conditions",
    "fluctuations",
    "growth_rate",
    "leading_root",
    "magnetization",
    "mode_ratio",
    "moment",
    "onset",
    "optimal_rate",
    "phase_diagram",
    "response",
    "response_slope",
    "stationary_state",
    "step_bias",
    "susceptibility",
    "white_noise_coupling",
]

# Pickles of release 0.2 look for the result types in modules of these names.
for _former in ("evolution", "optimum", "stationary"):
    sys.modules[f"{__name__}.{_former}"] = sys.modules[__name__]
