"""`Graph`: any source of a graph, with how it is read and normalised."""

import dataclasses
import functools
import os
from typing import Any

import jax

from .._support.paths import user_path
from .._support.waiting import waiting_for
from ..errors import InputError, require_choice
from .bonds import ROWS, Bonds, from_matrix, from_networkx, is_networkx
from .families import Family, Lattice
from .files import read_graph

NORMALIZATIONS = ("mean_degree", "degree")


def _bonds_of(source: Any, rows: str | None, name: str) -> Bonds:
    if isinstance(source, str | os.PathLike):
        return read_graph(user_path(source, "graph"), rows)
    return from_networkx(source, name) if is_networkx(source) else from_matrix(source, rows, name)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Graph:
    r"""A graph with options. `Model(graph=source)` is short for `Model(graph=Graph(source))`.

    Unit i feels its own $m$, $Z$ and $Z_m$: the sums over j of $W_{ij}$ times $\sigma_j$,
    $e^{i\theta_j}$ and their product. A matrix, a NetworkX graph or a file is copied at once.

    Args:
        source: a family from `ik.graphs`; a NetworkX graph, in which u -> v lets u act on v; a
            SciPy or NumPy matrix; the path of an edge list, or of a Matrix Market, GraphML or .npz
            file; or a function of (N, seed) that returns any of those but a family.
        normalize: W is the weights over their mean absolute row sum for "mean_degree", over each
            row's own for "degree", and as they are for None.
        rows: how an asymmetric matrix is read. With "targets", entry (i, j) is how j acts on i, and
            with "sources" how i acts on j. It makes an edge list directed, whose line "i j" is
            entry (i, j).

    Examples:
        >>> graph = ik.graphs.Graph([[0, 2], [0, 0]], normalize=None, rows="sources")
        >>> print(graph.weights().toarray())
        [[0. 0.]
         [2. 0.]]
    """

    source: Any
    normalize: str | None = "mean_degree"
    rows: str | None = None

    def __post_init__(self) -> None:
        for name, choices in (("normalize", NORMALIZATIONS), ("rows", ROWS)):
            if (value := getattr(self, name)) is not None:
                require_choice(name, value, choices)
        if isinstance(source := self.source, Graph):
            vars(self).update(source=source.source, rows=source.rows or self.rows)
        elif isinstance(source, type):
            raise InputError(f"graph is the class {source.__name__}: call it, to make a graph.")
        elif not (callable(source) or isinstance(source, Bonds)):
            with waiting_for("reading the graph"):
                vars(self).update(source=_bonds_of(source, self.rows, "the graph"))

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

    def with_degree(self, degree: float | None) -> "Graph":
        if degree is None:
            return self
        return Graph(dataclasses.replace(self.source, degree=degree), self.normalize)

    @functools.cached_property
    def name(self) -> str:
        """For results. With `normalize`, the degree and a function's graphs, it identifies W."""
        if isinstance(source := self.source, Bonds):
            return f"{source.size} nodes, {source.weights.nnz} weights, digest {source.digest()}"
        if self.is_function:
            return "a function"
        return type(source).__name__ if self.is_random else repr(source)

    def require_size(self, N: int) -> None:
        if isinstance(self.source, Family):
            self.source.require_size(N)
        elif self.size not in (None, N):
            raise InputError(f"N = {N}, but the graph has {self.size} nodes: leave N out.")

    def bonds(self, N: int, seed: int) -> Bonds:
        self.require_size(N)
        if isinstance(self.source, Bonds):
            return self.source
        if not self.is_function:
            return from_matrix(self.source(N, seed), "targets", f"{self.source} at N = {N}")
        name = f"the graph for N = {N} and seed = {seed}"
        try:
            drawn = self.source(N, seed)
        except Exception as error:
            raise InputError(
                f"{name} cannot be made ({type(error).__name__}: {error}): give a function of "
                "(N, seed) that returns a graph."
            ) from error
        if (found := _bonds_of(drawn, self.rows, name)).size != N:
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
        return source, self.normalize, self.is_function and self.rows

    def __eq__(self, other: object) -> bool:
        return self._identity == other._identity if isinstance(other, Graph) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        source = f"<{self.name}>" if self.size else repr(self.source)
        return f"Graph({source}, normalize={self.normalize!r})"


def in_node_order(state: Any, graph: Any) -> Any:
    """A Dataset whose units have the labels of a given graph's nodes, in the order of those."""
    units = getattr(state, "indexes", {}).get("unit")
    if units is None or not isinstance(bonds := getattr(graph, "source", None), Bonds):
        return state
    nodes = list(range(bonds.size)) if bonds.labels is None else bonds.labels.tolist()
    return state.sel(unit=nodes) if units.is_unique and set(units) == set(nodes) else state
