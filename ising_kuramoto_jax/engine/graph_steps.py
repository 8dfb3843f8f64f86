"""The steps of a chunk on a graph.

During a chunk the points of a group stand on the last axis of its units, and meet their couplings
by broadcasting: `vmap` would move them to the front, where a neighbour takes a load for each.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..dynamics.draws import Stream, draw
from ..dynamics.fields import Couplings, phasors_of
from ..dynamics.fusion import stored
from ..dynamics.local_fields import Neighbours, bond_products
from ..dynamics.observables import energy_per_unit
from ..dynamics.schemes import Coefficients, Midpoint, Population
from ..dynamics.units import spins_of
from ..model import Model
from .steps import COUPLING_AXES, Steps, row


def _bond_energy(model: Model, graph: Neighbours, units: Array) -> Array:
    phasors = phasors_of(units)
    spins, phases, both = bond_products(graph.fields(units, phasors), spins_of(units), *phasors)
    return stored(energy_per_unit(model, spins, phases, both)).mean(0)


class GraphSteps(Steps):
    """Each step also notes the energy of the bonds, which the mean fields do not give."""

    note_shape = ()

    def as_stored(self, population: Population) -> Population:
        units = population.units
        return population._replace(
            units=jnp.swapaxes(units, -1, -2) if self._program.points > 1 else units
        )

    def _for_groups(
        self, function: Callable[..., Any], rows: Array, index: Any, *arguments: Any
    ) -> Any:
        """`function(couplings, coefficients, *arguments)` of each group."""
        first = (row(self._chunk.counters, index)[0] & 1).astype(jnp.int8)

        def with_graph(table: Any, couplings: Couplings, *others: Any) -> Any:
            return function(couplings._replace(neighbours=Neighbours(table, first)), *others)

        axes = self._graph_axis, COUPLING_AXES, 0, *[0] * len(arguments)
        with jax.numpy_rank_promotion("allow"):
            mapped = self._program.over_groups(with_graph, axes)
            return mapped(self._graph, *self._at(rows, index), *arguments)

    def ready(self, population: Population) -> Population:
        # Swapping the axes is its own inverse.
        return self.as_stored(population)

    def begin(self, index: Array, population: Population) -> tuple[Population, Any, Any]:
        program, counter = self._program, row(self._chunk.counters, index)

        def begin(couplings: Any, c: Coefficients, group: Any, key: Array, model: Model) -> Any:
            draws = draw(Stream(key, counter), program.N, program.dtype)
            group, midpoint = self._scheme.begin(group, couplings, c, draws)
            energy = _bond_energy(model, couplings.neighbours, (midpoint or group).units)
            return group, midpoint and midpoint._replace(foresight=None), energy

        return self._for_groups(
            begin, self.rows, index, population, self._keys, self._observed(index)
        )

    def finish(
        self, rows: Array, index: Any, population: Population, midpoint: Midpoint | None
    ) -> Population:
        def finish(couplings: Couplings, c: Coefficients, *begun: Any) -> Population:
            return self._scheme.finish(*begun, couplings, c)  # type: ignore[call-arg]

        return self._for_groups(finish, rows, index, population, midpoint)
