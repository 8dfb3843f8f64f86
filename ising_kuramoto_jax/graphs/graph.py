"""`Graph`: any source of a graph, with how it is read and normalised."""

import dataclasses
import functools
import os
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from .._support.paths import user_path
from .._support.waiting import waiting_for
from ..errors import InputError, require_choice, require_integer
from .bonds import ROWS, Bonds, from_matrix, shared_nodes
from .edges import Reading, from_networkx, is_networkx
from .families import Family, Lattice
from .files import FORMATS, read_graph

NORMALIZATIONS = ("mean_degree", "degree")
# The names in results of no graph, and of any function's.
ALL_TO_ALL, A_FUNCTION = "all-to-all", "a function"


def _bonds_of(source: Any, reading: Reading, name: str) -> Bonds:
    if isinstance(source, str | os.PathLike):
        bonds = read_graph(user_path(source, "graph"), reading)
    elif is_networkx(source):
        reading.require_only(name, "from NetworkX", "weight")
        bonds = from_networkx(source, reading.weight, name)
    else:
        reading.require_only(name, "a matrix")
        bonds = from_matrix(source, reading.rows, name)
    if reading.weight is False:
        bonds.weights.data[:] = 1
    return bonds


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Graph:
    r"""A graph with options. `Model(graph=source)` is short for `Model(graph=Graph(source))`.

    Unit i feels its own $m$, $Z$ and $Z_m$: the sums over j of $W_{ij}$ times $\sigma_j$,
    $e^{i\theta_j}$ and their product. A matrix, a NetworkX graph or a file is copied at once.

    Args:
        source: a family from `ik.graphs`; a NetworkX graph, in which u -> v lets u act on v; a
            SciPy or NumPy matrix, or a DataFrame; the path of a file; or a function of (N, seed)
            that returns any of those but a family. A file is an edge list, an adjacency list, a
            matrix as text, or in the format of KONECT, Pajek, GraphML, GEXF, GML, Matrix Market,
            MATLAB or NumPy, perhaps under gzip, bzip2 or xz.
        normalize: W is the weights over their mean absolute row sum for "mean_degree", over each
            row's own for "degree", and as they are for None.
        rows: how an asymmetric matrix is read. With "targets", entry (i, j) is how j acts on i, and
            with "sources" how i acts on j. It makes an edge list directed, whose line "i j" is
            entry (i, j).
        format: "edge_list", "adjacency_list" or "matrix", for a table that could be several.
        weight: the edges' attribute or column that is the weight, by its name, or a column by its
            number from 1. False makes every weight 1.
        variable: the name of the matrix, in a .mat or .npz file that holds several.

    Examples:
        >>> graph = ik.graphs.Graph([[0, 2], [0, 0]], normalize=None, rows="sources")
        >>> print(graph.weights().toarray())
        [[0. 0.]
         [2. 0.]]
        >>> import networkx as nx
        >>> roads = nx.Graph([("mill", "farm", {"lanes": 2, "km": 7.5})])
        >>> graph = ik.graphs.Graph(roads, normalize=None, weight="lanes")
        >>> print(graph.nodes, graph.weights()[0, 1])
        ['mill', 'farm'] 2.0
    """

    source: Any
    normalize: str | None = "mean_degree"
    rows: str | None = None
    _: dataclasses.KW_ONLY
    format: str | None = None
    weight: str | int | None = None
    variable: str | None = None

    def __post_init__(self) -> None:
        for name, choices in (("normalize", NORMALIZATIONS), ("rows", ROWS), ("format", FORMATS)):
            if (value := getattr(self, name)) is not None:
                require_choice(name, value, choices)
        if not (isinstance(self.weight, str | None) or self.weight is False):
            vars(self).update(weight=require_integer("weight", self.weight, 1, 10**6))
        if not isinstance(self.variable, str | None):
            raise InputError(f"variable = {self.variable!r} is not valid: give a name.")
        if isinstance(source := self.source, Graph | Family):
            if self._reading._replace(rows=None) != Reading():
                raise InputError(
                    "format, weight and variable do not apply to a family, or to a Graph that is "
                    "already read: give them with its file or its NetworkX graph."
                )
            if isinstance(source, Graph):
                vars(self).update(source._reading._asdict(), rows=source.rows or self.rows)
                vars(self).update(source=source.source)
        elif isinstance(source, type):
            raise InputError(f"graph is the class {source.__name__}: call it, to make a graph.")
        elif not (callable(source) or isinstance(source, Bonds)):
            with waiting_for("reading the graph"):
                vars(self).update(source=_bonds_of(source, self._reading, "the graph"))

    @property
    def _reading(self) -> Reading:
        return Reading(self.rows, self.format, self.weight, self.variable)

    @property
    def nodes(self) -> list[int] | list[str]:
        """The labels, as whole numbers or as text, in the order of the units and of W's rows."""
        if self.size is None:
            raise InputError(
                f"{self.name} has any size, and so no nodes yet. A family's are 0 to N - 1; for a "
                "function's, give Graph what it returns."
            )
        return self.source.nodes.tolist()

    def shared_nodes(self, N: int, seeds: Iterable[int]) -> np.ndarray:
        """For labelled data, which has one order for the graphs of all these seeds."""
        if not self.is_function:
            return self.source.nodes if self.size else np.arange(N)
        if (nodes := shared_nodes(self.bonds(N, seed) for seed in seeds)) is None:
            raise InputError(
                "the graph's function gives other nodes, or another order of them, for each seed, "
                "so labelled data cannot be matched: add the nodes in one order, before the edges."
            )
        return nodes

    def weights(self, N: int | None = None, seed: int = 0) -> Any:
        """W as a SciPy sparse array. A family or a function needs N, and a run's `graph_seed`."""
        if N is None and self.size is None:
            raise InputError(f"{self.name} has any size: give N.")
        return self.bonds(N or self.size or 0, seed).normalized(self.normalize).copy()

    @property
    def size(self) -> int | None:
        return self.source.size if isinstance(self.source, Bonds) else None

    @property
    def is_function(self) -> bool:
        return not isinstance(self.source, Bonds | Family)

    @property
    def is_random(self) -> bool:
        return not isinstance(self.source, Bonds | Lattice)

    @property
    def degree(self) -> float | None:
        """Of a family that can be swept in it."""
        return self.source.degree if self.is_random and not self.is_function else None

    def expected_degree(self, swept: float | None) -> float:
        """The mean degree, as far as it is known before a graph is drawn."""
        if isinstance(self.source, Bonds):
            return self.source.weights.nnz / self.source.size
        return swept or getattr(self.source, "degree", 1)

    def with_degree(self, degree: float | None) -> "Graph":
        if degree is None:
            return self
        return Graph(dataclasses.replace(self.source, degree=degree), self.normalize)

    @functools.cached_property
    def name(self) -> str:
        """For results. With `normalize`, the degree and a function's graphs, it identifies W."""
        if isinstance(source := self.source, Bonds):
            return f"{source.size} nodes, {source.weights.nnz} weights, digest {source.digest()}"
        return A_FUNCTION if self.is_function else source._name

    def require_size(self, N: int) -> None:
        if isinstance(self.source, Family):
            self.source.require_size(N)
        elif self.size not in (None, N):
            raise InputError(f"N = {N}, but the graph has {self.size} nodes: leave N out.")

    def bonds(self, N: int, seed: int, has_room: bool = False) -> Bonds:
        """A run `has_room` for a family's graph from its admission on. Later the memory that it
        would reuse no longer looks free."""
        self.require_size(N)
        if isinstance(self.source, Bonds):
            return self.source
        if not self.is_function:
            matrix = self.source._drawn(N, seed) if has_room else self.source(N, seed)
            return from_matrix(matrix, "targets", f"{self.source} at N = {N}", has_room=True)
        name = f"the graph for N = {N} and seed = {seed}"
        try:
            drawn = self.source(N, seed)
        except Exception as error:
            raise InputError(
                f"{name} cannot be made ({type(error).__name__}: {error}): give a function of "
                "(N, seed) that returns a graph."
            ) from error
        if (found := _bonds_of(drawn, self._reading, name)).size != N:
            raise InputError(f"{name} has {found.size} nodes: return one with N nodes.")
        return found

    def repeatable_bonds(self, N: int, seed: int) -> Bonds:
        found = self.bonds(N, seed)
        if self.is_function and self.bonds(N, seed).digest() != found.digest():
            raise InputError(
                "the graph's function gives another graph at each call: draw its random numbers "
                "from its argument seed."
            )
        return found

    @property
    def _identity(self) -> tuple[Any, ...]:
        source = self.name if self.size else self.source
        return source, self.normalize, self.is_function and self._reading

    def __eq__(self, other: object) -> bool:
        return self._identity == other._identity if isinstance(other, Graph) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        source = f"<{self.name}>" if self.size else repr(self.source)
        return f"Graph({source}, normalize={self.normalize!r})"
