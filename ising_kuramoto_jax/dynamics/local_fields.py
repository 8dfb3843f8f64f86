"""Each unit's own m, Z and Z_m on a graph: sums over its neighbours.

Arrays have the units on their first axis. Where neighbours are gathered, a second one holds the
points of a sweep, so that one vector load fetches a neighbour for all of them.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..errors import InputError
from ..graphs.graph import Graph
from ..graphs.neighbour_table import Layout, NeighbourTable, Slots, table_of
from ..model import Model, graph_of, require_size
from .forces import MeanFields
from .fusion import boundary, form, stored
from .units import by_spin, cos_sin, spins_of, times_spin

Phasors = tuple[Array, Array]  # cos theta and sin theta
# From the values of the neighbours in a slot, and their order, to their sigma, e^(i theta) and
# product, and any further terms.
Terms = Callable[..., Sequence[Array]]
_LAST_SPIN_BIT, _FIRST_SPIN_BIT = 1, 2  # of `with_both_spins`; bit 0 is the spin itself


def beside(units: Array, values: Array) -> Array:
    """One value for each unit, shaped to meet its points."""
    return values if units.ndim == 1 else jnp.expand_dims(values, range(1, units.ndim))


def _rows(array: Array, index: Array) -> Array:
    axes = lax.GatherDimensionNumbers(tuple(range(1, array.ndim)), (0,), (0,))
    return lax.gather(array, index[:, None], axes, (1, *array.shape[1:]), mode="promise_in_bounds")


def _shifted(array: Array, offsets: tuple[int, ...]) -> list[Array]:
    """As slices of one copy with a halo, which vectorise where `roll` does not."""
    N, halo = len(array), max(map(abs, offsets))
    padded = stored(jnp.concatenate([array[N - halo :], array, array[:halo]]))
    return [padded[halo + offset : halo + offset + N] for offset in offsets]


def _total(terms: Any) -> Array:
    return functools.reduce(operator.add, terms)


def _weighted_sums(slots: Slots, values: Iterable[Any], terms_of: Terms) -> list[Array]:
    # Slot by slot, so that XLA makes one kernel of them and of whatever uses the sums.
    weighted = (
        [beside(term, weights) * term for term in terms_of(order, *others)]
        for others, weights, order in zip(values, slots.weights, slots.order, strict=True)
    )
    return [_total(terms) for terms in zip(*weighted, strict=True)]


def _neighbour_sums(table: NeighbourTable, arrays: Any, terms_of: Terms) -> list[Array]:
    if table.offsets:
        shifted = zip(*(_shifted(array, table.offsets) for array in arrays), strict=True)
        return _weighted_sums(table.first, shifted, terms_of)

    def gathered(slots: Slots) -> list[Array]:
        values = ([_rows(array, index) for array in arrays] for index in slots.neighbours)
        return _weighted_sums(slots, values, terms_of)

    if table.further is None:
        return gathered(table.first)
    further = gathered(table.further)
    for merge in table.merges:
        further = [_total(_rows(rows, index) for index in merge) for rows in boundary(further)]
    return list(map(operator.add, gathered(table.first), further))


def local_fields_of(table: NeighbourTable, sigma: Array, cos: Array, sin: Array) -> MeanFields:
    """From floats, and so differentiable."""
    terms = sigma, cos, sin, sigma * cos, sigma * sin
    return MeanFields(*_neighbour_sums(table, terms, lambda _, *others: others))


class Weights(NeighbourTable):
    """W, as a user's record gets it."""

    def __matmul__(self, values: Any) -> Array:
        values, N = jnp.asarray(values), self.first.weights.shape[-1]
        if values.shape[:1] != (N,):
            raise InputError(
                f"model.graph @ x has an x of shape {values.shape}: give the N = {N} units on its "
                "first axis."
            )
        return _neighbour_sums(self, [values], lambda _, others: [others])[0]


def with_both_spins(units: Array, old: Array, flips: Array) -> Array:
    """With a step's first and last spin in the phase's two lowest bits, 1e-8 radians at most."""
    first = old & 1
    last = first ^ flips.astype(units.dtype)
    cleared = units & ~(1 << _FIRST_SPIN_BIT | 1 << _LAST_SPIN_BIT)
    return cleared | first << _FIRST_SPIN_BIT | last << _LAST_SPIN_BIT


class Neighbours(NamedTuple):
    """A graph during one step."""

    table: NeighbourTable
    first: Any = None  # whether the EARLIER or the LATER of two neighbours flips first

    def fields(self, units: Array, phasors: Phasors, in_turn: bool = False) -> MeanFields:
        """`in_turn`, units are those of `with_both_spins`, and each sees the last spin of a
        neighbour that flips before it, and the first spin of any other."""
        return self.sums(units, phasors, in_turn, [], [])[0]

    def sums(
        self, units: Array, phasors: Phasors, in_turn: bool, up: list[Array], down: list[Array]
    ) -> tuple[MeanFields, list[Array]]:
        """The `fields`, and the sums of further terms, which are given for either spin."""
        # Fetching a phasor beats computing it only from a cache, and as a whole vector.
        fetches = form().in_cache and bool(units.ndim > 1 or self.table.offsets)
        arrays, structure = jax.tree.flatten((units, phasors * fetches, up, down))

        def terms_of(order: Array, *values: Array) -> list[Array]:
            others, fetched, up, down = jax.tree.unflatten(structure, values)
            cos, sin = fetched or cos_sin(others)
            if in_turn:
                bit = jnp.where(order == self.first, _LAST_SPIN_BIT, _FIRST_SPIN_BIT)
                others >>= beside(units, bit.astype(units.dtype))
            signed = times_spin(others, cos), times_spin(others, sin)
            further = (by_spin(others, *pair) for pair in zip(up, down, strict=True))
            return [spins_of(others), cos, sin, *signed, *further]

        sums, count = _neighbour_sums(self.table, arrays, terms_of), len(MeanFields._fields)
        return MeanFields(*sums[:count]), sums[count:]


def bond_products(local: MeanFields, sigma: Any, cos: Any, sin: Any) -> tuple[Any, Any, Any]:
    """What takes the place of m^2, r^2 and r_m^2 in each unit's energy."""
    composite = sigma * (local.x_m * cos + local.y_m * sin)
    return sigma * local.m, local.x * cos + local.y * sin, composite


def _table(graph: Graph, N: int, seed: int, dtype: Any) -> NeighbourTable:
    weights = graph.repeatable_bonds(N, seed).normalized(graph.normalize)
    return table_of(weights, Layout.of(weights), dtype)


_remembered_table = functools.lru_cache(maxsize=4)(_table)


def table_for(model: Model, N: int, dtype: Any, seed: int = 0) -> NeighbourTable | None:
    """For one population outside a run. A function may have been edited, so it is called anew."""
    require_size(model, N)
    if not isinstance(graph := graph_of(model), Graph):
        return graph
    return (_table if graph.is_function else _remembered_table)(graph, N, seed, dtype)
