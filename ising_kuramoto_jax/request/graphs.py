"""The graphs of a run: one for each N, degree and seed."""

import copy
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support.waiting import waiting_for
from ..graphs.bonds import Bonds, shared_nodes
from ..graphs.graph import Graph
from ..graphs.neighbour_table import Layout, NeighbourTable, stacked, table_of

_SEEDS = 2**31
# 2^32 over the golden ratio, which keeps the graphs of runs with small seeds far apart.
_STRIDE = 0x9E3779B9


def first_graph_seed(seed: int) -> int:
    return (seed + seed // _SEEDS) * _STRIDE % _SEEDS


def graph_seeds(first: int, replicas: Any) -> np.ndarray:
    return (first + np.asarray(replicas, np.int64)) % _SEEDS


class Strengths(NamedTuple):
    """Of the nodes' absolute row sums of W, which set how fast a unit can move. By default those
    of all-to-all coupling."""

    typical: float = 1  # their root mean square
    largest: float = 1
    neighbours: float = np.inf  # how many share a row sum, in effect

    @classmethod
    def of(cls, weights: Any) -> "Strengths":
        sums, squares = abs(weights).sum(axis=1), (weights.data**2).sum()
        return cls(np.sqrt(np.mean(sums**2)), sums.max(), (sums**2).sum() / squares)


class RunGraphs:
    """A user's function is called here for every graph, so it need not travel, and a later edit
    changes no run. The built-in families are drawn where their batch runs."""

    @waiting_for("making the graphs")
    def __init__(
        self,
        graph: Graph,
        sizes: Sequence[int],
        degrees: Sequence[Any],
        seeds: int,
        first: int,
        layouts: dict[tuple[int, Any], Layout] | None = None,
    ) -> None:
        self.is_random, self._normalize, self._first = graph.is_random, graph.normalize, first
        self._graph = None if graph.is_function else graph
        self.drawn: dict[tuple[int, int], Bonds] = {}  # by N and the graph's seed
        self._latest: tuple[Any, Any] = None, None
        for N, seed in itertools.product(sizes, self._seeds(range(seeds * graph.is_function))):
            self.drawn[N, seed] = (graph.bonds if self.drawn else graph.repeatable_bonds)(N, seed)
        self._layouts = {} if layouts is None else layouts
        strengths, self.mean_degree = [], 0.0
        for N, degree in itertools.product(sizes, degrees):
            for seed in self._seeds(range(seeds if graph.is_function else 1)):
                weights = self._weights(N, degree, seed)
                known = self._layouts.get((N, degree))
                self._layouts[N, degree] = (
                    known.holding(weights)
                    if known
                    else Layout.of(weights, not graph.is_random, graph.degree is not None)
                )
                strengths.append(Strengths.of(weights))
                self.mean_degree = max(self.mean_degree, weights.nnz / N)
        self.strengths = Strengths(*np.max(strengths, axis=0).tolist())

    def _seeds(self, replicas: Any) -> list[int]:
        return graph_seeds(self._first, replicas).tolist()

    @property
    def fixed(self) -> Bonds | None:
        return self._graph.source if self._graph and self._graph.size else None

    def nodes(self, N: int) -> np.ndarray | None:
        """None if a function's graphs differ in them."""
        return self._graph.shared_nodes(N, ()) if self._graph else shared_nodes(self.drawn.values())

    def _weights(self, N: int, degree: float | None, seed: int) -> Any:
        key, weights = self._latest
        if key != (N, degree, seed):
            graph = self._graph and self._graph.with_degree(degree)
            bonds = graph.bonds(N, seed, has_room=True) if graph else self.drawn[N, seed]
            self._latest = (N, degree, seed), (weights := bonds.normalized(self._normalize))
        return weights

    def table(
        self, N: int, degree: float | None, replicas: list[int], dtype: str
    ) -> NeighbourTable:
        """Over the replicas, if there are several and their graphs differ."""
        seeds, layout = self._seeds(replicas if self.is_random else [0]), self._layouts[N, degree]
        weights = {seed: self._weights(N, degree, seed) for seed in dict.fromkeys(seeds)}
        for matrix in weights.values():
            layout = layout.holding(matrix)
        tables = {seed: table_of(matrix, layout, dtype) for seed, matrix in weights.items()}
        return stacked([tables[seed] for seed in seeds]) if len(seeds) > 1 else tables[seeds[0]]

    def only(self, N: int, replicas: list[int]) -> "RunGraphs":
        """What a worker needs for one batch."""
        lean, keys = copy.copy(self), [(N, seed) for seed in self._seeds(replicas)]
        lean.drawn = {key: self.drawn[key] for key in keys if key in self.drawn}
        lean._latest = None, None
        return lean
