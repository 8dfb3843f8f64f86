"""A graph as dense arrays of neighbours, whose size follows its edges and not its largest degree.

Every node has the same number of slots. The further neighbours of a hub fill rows of their own,
which a tree merges, four at a time. So a sum over neighbours only gathers: it needs no scatter,
which a GPU would add up in any order, and it stays accurate in float32 at any degree.

A matrix with few diagonals, such as a lattice's, is kept by those, and needs no gather either.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

_MOST_SLOTS, _FAN_IN = 32, 4
# In slots of a node, measured on a CPU: to add the merged rows to each node, for a slot of such a
# row, and for the further kernels.
_MERGE_COST, _ROW_SLOT_COST, _KERNEL_COST = 1.5, 2.5, 3000
# Shifting an array costs under half of what gathering it does.
_DIAGONALS_PER_NEIGHBOUR = 2
EARLIER, LATER, ITSELF = 0, 1, 2


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Offsets:
    """Slot k of node i holds the node (i + values[k]) mod N."""

    values: tuple[int, ...]


class Slots(NamedTuple):
    """Each has the axes (slot, row). An empty slot has the weight 0."""

    neighbours: Any  # or their `Offsets`
    weights: Any
    order: Any  # whether the neighbour's number is EARLIER or LATER than the node's, or ITSELF


class NeighbourTable(NamedTuple):
    first: Slots  # a row for each node
    further: Slots | None
    # Which rows of the level before each row adds up. Each level ends in an empty row, but the
    # last, which has a row for each node.
    merges: tuple[Any, ...]
    loops: Any  # the diagonal of W, unless it is 0

    @property
    def offsets(self) -> tuple[int, ...]:
        neighbours = self.first.neighbours
        return neighbours.values if isinstance(neighbours, Offsets) else ()


class Layout(NamedTuple):
    """The shapes of a table. Graphs with one layout share a batch and a compiled program."""

    slots: int
    rows: tuple[int, ...] = ()  # of `further`, and of each merge but the last
    has_loops: bool = False
    offsets: tuple[int, ...] = ()  # of the diagonals, if the table is kept by those

    @property
    def further_slots(self) -> int:
        return max(self.slots, _FAN_IN)

    def _further_rows(self, degrees: np.ndarray) -> np.ndarray:
        return -(-np.maximum(degrees - self.slots, 0) // self.further_slots)

    @classmethod
    def of(cls, weights: Any, is_alone: bool = True, spare: bool = False) -> "Layout":
        """The cheapest. Unless the graph `is_alone`, the layout can be enlarged for others; with
        room to `spare`, nearly every graph of its family fits it as it is."""
        if is_alone and (offsets := _few_offsets(weights)):
            return cls(len(offsets), (), 0 in offsets, offsets)
        degrees, nodes = np.unique(np.diff(weights.indptr), return_counts=True)

        def cost(layout: Layout) -> float:
            rows = layout._further_rows(degrees) @ nodes
            merging = _MERGE_COST * nodes.sum() + _KERNEL_COST if rows else 0
            filled = _ROW_SLOT_COST * layout.further_slots * rows
            return layout.slots * nodes.sum() + merging + filled

        best = min(map(cls, range(1, _MOST_SLOTS + 1)), key=cost)
        return best.holding(weights, spare and len(degrees) > 1)

    def holding(self, weights: Any, spare: bool = False) -> "Layout":
        """Enlarged, if this graph needs that."""
        if self.offsets:
            return self
        degrees, rows = np.diff(weights.indptr), list[int]()
        counts = self._further_rows(np.append(degrees, 2 * degrees.max() * spare))
        most = 2 * counts.any()
        while most > 1 or (most and len(rows) < len(self.rows)):
            total, most = int(counts.sum()), counts.max()
            rows.append(total + 1 + spare * math.ceil(0.05 * total + 5 * total**0.5))
            counts = -(-counts // _FAN_IN)
        # Levels that an earlier graph did not need pass its rows on as they are.
        held = [*self.rows, *self.rows[-1:] * len(rows)] or rows
        rows = list(map(max, rows, held)) or list(self.rows)
        return Layout(self.slots, tuple(rows), self.has_loops or bool(weights.diagonal().any()))


def _few_offsets(weights: Any) -> tuple[int, ...]:
    """Of the cyclic diagonals, within N / 2 of 0; or none, if they are too many."""
    N = weights.shape[0]
    is_used = np.zeros(N, bool)
    is_used[weights.indices - np.arange(N, dtype=np.int32).repeat(np.diff(weights.indptr))] = True
    if is_used.sum() > min(_DIAGONALS_PER_NEIGHBOUR * weights.nnz / N, _MOST_SLOTS):
        return ()
    return tuple(((np.flatnonzero(is_used) + N // 2) % N - N // 2).tolist())


def _order(neighbours: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    return np.select([neighbours < nodes, neighbours > nodes], [EARLIER, LATER], ITSELF)


def _diagonals(weights: Any, offsets: tuple[int, ...], dtype: Any) -> Slots:
    nodes = np.arange(N := weights.shape[0])
    values = [weights[nodes, (nodes + offset) % N].astype(dtype) for offset in offsets]
    orders = [_order((nodes + offset) % N, nodes).astype(np.int8) for offset in offsets]
    return Slots(Offsets(offsets), np.stack(values), np.stack(orders))


def _cut(starts: np.ndarray, counts: np.ndarray, width: int) -> tuple[np.ndarray, ...]:
    """Each node's range of places, in rows: their starts, ends and nodes, and each node's count."""
    rows = -(-counts // width)
    nodes = np.arange(len(rows)).repeat(rows)
    within = np.arange(len(nodes)) - (rows.cumsum() - rows)[nodes]
    return starts[nodes] + width * within, (starts + counts)[nodes], nodes, rows


def _slots(weights: Any, ranges: Sequence[np.ndarray], shape: tuple[int, int], dtype: Any) -> Slots:
    starts, ends, nodes = ranges
    slots = Slots(*(np.zeros(shape, kind) for kind in (np.int32, dtype, np.int8)))
    for slot, (neighbours, values, order) in enumerate(zip(*slots, strict=True)):
        (rows,) = np.nonzero(starts + slot < ends)
        places = starts[rows] + slot
        neighbours[rows], values[rows] = (found := weights.indices[places]), weights.data[places]
        order[rows] = _order(found, nodes[rows])
    return slots


def table_of(weights: Any, layout: Layout, dtype: Any) -> NeighbourTable:
    N, starts, ends = weights.shape[0], weights.indptr[:-1], weights.indptr[1:]
    loops = weights.diagonal().astype(dtype) if layout.has_loops else None
    if layout.offsets:
        return NeighbourTable(_diagonals(weights, layout.offsets, dtype), None, (), loops)
    first = _slots(weights, (starts, ends, np.arange(N)), (layout.slots, N), dtype)
    if not layout.rows:
        return NeighbourTable(first, None, (), loops)
    left, width = np.maximum(ends - starts - layout.slots, 0), layout.further_slots
    *ranges, counts = _cut(starts + layout.slots, left, width)
    further, merges = _slots(weights, ranges, (width, layout.rows[0]), dtype), []
    for before, rows in zip(layout.rows, layout.rows[1:], strict=False):
        starts, ends, _, counts = _cut(counts.cumsum() - counts, counts, _FAN_IN)
        places = starts + np.arange(_FAN_IN)[:, None]
        merges.append(np.full((_FAN_IN, rows), before - 1, np.int32))
        merges[-1][:, : len(starts)] = np.where(places < ends, places, before - 1)
    last = np.where(counts, counts.cumsum() - 1, layout.rows[-1] - 1).astype(np.int32)
    return NeighbourTable(first, further, (*merges, last[None]), loops)


def degrees_of(table: NeighbourTable) -> np.ndarray:
    """How many nodes act on each node, also for `stacked` tables."""
    degrees = np.count_nonzero(table.first.weights, axis=-2)
    if table.further is None:
        return degrees
    further = np.count_nonzero(table.further.weights, axis=-2)
    for merge in table.merges:
        further = np.take_along_axis(further[..., None, :], merge, -1).sum(-2)
    return degrees + further


def stacked(tables: Sequence[NeighbourTable]) -> NeighbourTable:
    """On a new first axis."""
    return jax.tree.map(lambda *arrays: np.stack(arrays), *tables)
