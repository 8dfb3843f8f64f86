"""Pure functions on one population: state, noise, step schemes and observables."""

from .state import State, energy, init, observe
from .stepping import step

__all__ = ["State", "energy", "init", "observe", "step"]
