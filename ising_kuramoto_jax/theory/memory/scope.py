"""The parameters and sources that each part of the theory takes. It refuses any other by name.

The names are spelt out, so that a parameter that `Model` gains is refused until it is added here.
"""

from typing import Any

from ...errors import InputError
from ...model import Model, require_supported
from ...noise import Lorentzian, Source, White

_PAPERS = ("J", "K", "lam", "beta", "gamma", "D", "tau", "mu")
_WITH_FIELDS = (*_PAPERS, "h", "h_z", "h_m")
_IN_TIME = "follow it in time with theory.evolve"


def linear_model(model: Model, function: str) -> Model:
    """h_z and h_m order the phases, and leave no incoherent state to linearise about."""
    remedy = "use theory.onset or theory.optimal_rate, or simulate it with ik.sweep"
    return require_supported(model, f"theory.{function}", (*_PAPERS, "h"), (Source,), remedy)


def linear_model_or_law(model: Model, function: str, G: Any = None) -> Model:
    """A law's higher harmonics and turning spins feel more of a noise than its G says."""
    if not getattr(model, "law", None):
        return linear_model(model, function)
    user = f"theory.{function} with a law"
    if G is not None:
        raise InputError(f"{user} cannot honour G: give the noise by D, tau, White and Lorentzian.")
    return require_supported(model, user, (*_PAPERS, "h", "law"), (White, Lorentzian))


def kinetic_model(model: Model, function: str) -> Model:
    """Only White sources: any other would add a state variable to the kinetic equation."""
    return require_supported(model, function, _WITH_FIELDS, (White,), _IN_TIME)


def evolving_model(model: Model) -> Model:
    return require_supported(model, "evolve", (*_WITH_FIELDS, "law"), (White,))


def symmetric_model(model: Model, function: str) -> Model:
    """Phases are named by the symmetries that they break, and a field breaks one already."""
    return require_supported(model, function, _PAPERS, (White,), _IN_TIME)


def stepped_model(model: Model) -> Model:
    return require_supported(model, "the choice of dt", _WITH_FIELDS, (Source,))
