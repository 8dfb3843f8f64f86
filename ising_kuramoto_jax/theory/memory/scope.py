"""The parameters and sources that each part of the theory takes. It refuses any other by name.

The names are spelt out, so that a parameter that `Model` gains is refused until it is added here.
"""

from ...model import Model, require_supported
from ...noise import Source, White

_PAPERS = ("J", "K", "lam", "beta", "gamma", "D", "tau", "mu")
_WITH_FIELDS = (*_PAPERS, "h", "h_z", "h_m")


def linear_model(model: Model, function: str) -> Model:
    """h_z and h_m order the phases, and leave no incoherent state to linearise about."""
    return require_supported(model, f"theory.{function}", (*_PAPERS, "h"), (Source,))


def kinetic_model(model: Model, function: str) -> Model:
    """Only White sources: any other would add a state variable to the kinetic equation."""
    return require_supported(model, function, _WITH_FIELDS, (White,))


def symmetric_model(model: Model, function: str) -> Model:
    """Phases are named by the symmetries that they break, and a field breaks one already."""
    return require_supported(model, function, _PAPERS, (White,))


def stepped_model(model: Model) -> Model:
    return require_supported(model, "the choice of dt", _WITH_FIELDS, (Source,))
