"""How far each unit has turned, which its phase forgets. Only a run that asks for it counts."""

import math
from typing import Any

from jax import Array

from .fusion import stored, stored_as_one
from .law_couplings import AnyCouplings, LawCouplings
from .local_fields import beside
from .population import Population
from .units import turns_of

FREQUENCY = "frequency"


def counting_flight(population: Population, turns: Array) -> tuple[Population, Array]:
    """With the turns that the noise gives its units; and those turns."""
    if population.turning is None:
        return population, turns
    turns = stored(turns)
    total = population.turning + beside(population.units, turns).astype(float)
    return population._replace(turning=total), turns


def counting_drift(
    population: Population, start: Array, end: Array, drift: Any, couplings: AnyCouplings
) -> tuple[Population, Array]:
    """With the turns of the drift that has taken the units from `start` to `end`; and `end`."""
    if population.turning is None:
        return population, end
    if isinstance(couplings, LawCouplings):
        # A law may make many turns in a step. Its drift is in half radians.
        end, drift = stored_as_one(end, drift)
        turns = drift * (1 / math.tau / 2)
    else:
        # The paper's drift makes less than half a turn in any stable step, so the phases tell.
        end = stored(end)
        turns = turns_of((end | 1) - (start | 1))
    return population._replace(turning=population.turning + turns.astype(float)), end
