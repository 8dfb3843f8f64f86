"""Infinite-N theory: pure functions of a `Model` that go through jit, vmap and grad.

They compute in float64 and return the caller's precision. docs/theory.md derives each one.
"""

from .ascent import Ascent, ascend
from .branches import branches
from .diagram import phase_diagram
from .discrete import step_bias
from .evolution import Evolution, evolve
from .linear import (
    Onset,
    critical_coupling,
    magnetization,
    mode_ratio,
    onset,
    response,
    response_slope,
    white_noise_coupling,
)
from .memory import correlation, moment, susceptibility
from .optimum import ExistenceConditions, Optimum, existence_conditions, optimal_rate
from .spectrum import growth_rate, leading_root
from .stationary import StationaryState, stationary_state
from .variance import fluctuations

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
