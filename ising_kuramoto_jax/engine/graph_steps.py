"""The steps of a chunk on a graph.

Where neighbours are gathered, the points of a group stand on the last axis of its units during a
chunk, and meet their couplings by broadcasting: `vmap` would move them to the front, where a
neighbour takes a load for each.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..dynamics.draws import Stream, draw
from ..dynamics.fields import mean_over_units, phasors_of
from ..dynamics.fusion import boundary, stored
from ..dynamics.local_fields import Neighbours, beside
from ..dynamics.observables import unit_energies
from ..dynamics.population import Coefficients, Midpoint, Population
from ..dynamics.units import spins_of
from ..model import Model
from .axes import OF_GROUP, OF_POINT, POPULATION, Axes, of_model, over_batch
from .steps import Steps, row


def _bond_energy(model: Model, couplings: Any, units: Array) -> Array:
    # Gathers that it shared with the step would each be written to memory.
    phasors, graph = phasors_of(units), couplings.neighbours
    felt = (graph if graph.table.offsets else boundary(graph)).fields(units, phasors)
    values = {name: beside(units, x) for name, x in getattr(couplings, "values", {}).items()}
    return mean_over_units(stored(unit_energies(model, values, felt, spins_of(units), *phasors)))


class GraphSteps(Steps):
    """Each step also notes the energy of the bonds, which the mean fields do not give."""

    @property
    def _points_last(self) -> bool:
        return self._program.points > 1 and not self._graph.offsets

    def _with_points_moved(self, population: Population, source: int, target: int) -> Population:
        if not self._points_last:
            return population

        def moved(values: Array) -> Array:
            if self._program.for_cpu:
                return jnp.moveaxis(values, source, target)
            # Point by point. Given a transpose, XLA leaves a GPU's memory as it is, and transposes
            # each array of neighbours in every step.
            return jnp.stack(jnp.unstack(values, axis=source), target)

        units, turning = jax.tree.map(moved, (population.units, population.turning))
        return population._replace(units=units, turning=turning)

    def as_stored(self, population: Population) -> Population:
        return self._with_points_moved(population, -1, -2)

    def ready(self, population: Population) -> Population:
        return self._with_points_moved(population, -2, -1)

    def _on_graph(
        self, function: Callable[..., Any], rows: Array, index: Any, takes: list[Axes], gives: Any
    ) -> Callable[..., Any]:
        """`function(couplings, coefficients, *arguments)` over the batch, as a function of those
        arguments. The couplings have the graph, and who flips first in this step."""
        first = (row(self._chunk.counters, index)[0] & 1).astype(jnp.int8)

        def with_graph(table: Any, couplings: Any, *others: Any) -> Any:
            return function(couplings._replace(neighbours=Neighbours(table, first)), *others)

        takes = [self._graph_axes, self._couplings_axes, OF_GROUP, *takes]
        mapped = over_batch(self._program, with_graph, takes, gives, points=not self._points_last)
        mapped = jax.numpy_rank_promotion("allow")(mapped)
        return functools.partial(mapped, self._graph, *self._at(rows, index))

    def begin(self, index: Array, population: Population) -> tuple[Population, Any, Any]:
        program, counter = self._program, row(self._chunk.counters, index)

        def begin(couplings: Any, c: Coefficients, before: Any, key: Array, model: Model) -> Any:
            draws = draw(Stream(key, counter), program.N, program.dtype)
            after, midpoint = self._scheme.begin(before, couplings, c, draws)
            energy = _bond_energy(model, couplings, (midpoint or after).units)
            return after, midpoint and midpoint._replace(foresight=None), energy

        model = self._observed(index)
        takes = [POPULATION, OF_GROUP, of_model(model)]
        gives = [POPULATION, self._midpoint_axes, OF_POINT]
        return self._on_graph(begin, self.rows, index, takes, gives)(population, self._keys, model)

    def finish(
        self, rows: Array, index: Any, population: Population, midpoint: Midpoint | None
    ) -> Population:
        def finish(couplings: Any, c: Coefficients, now: Population, midpoint: Any) -> Any:
            return self._scheme.finish(now, midpoint, couplings, c)

        takes = [POPULATION, self._midpoint_axes]
        return self._on_graph(finish, rows, index, takes, POPULATION)(population, midpoint)
