"""A graph as a checked sparse matrix, with the labels of its nodes."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy

from .._support import host
from .._support.digests import digest
from .._support.node_labels import as_labels, node_order
from .._support.ranges import LARGEST
from ..errors import InputError, require_unmasked

ROWS = ("targets", "sources")
# At the peak of drawing a graph or of making its table: for each node, and each nonzero weight.
_NODE_BYTES, _ENTRY_BYTES = 60, 50
_LARGEST_INDEX = 2**31 - 1


class Bonds(NamedTuple):
    weights: Any  # a CSR array in canonical form. Entry (i, j) is how j acts on i
    labels: np.ndarray | None = None  # None for 0, 1, 2, ...

    @property
    def size(self) -> int:
        return self.weights.shape[0]

    @property
    def nodes(self) -> np.ndarray:
        return np.arange(self.size) if self.labels is None else self.labels

    def digest(self) -> str:
        return digest(self.weights.indptr, self.weights.indices, self.weights.data)

    def normalized(self, normalize: str | None) -> Any:
        """W."""
        weights = self.weights
        if normalize is None:
            return weights
        sums = abs(weights).sum(axis=1)
        over = sums.repeat(np.diff(weights.indptr)) if normalize == "degree" else sums.mean()
        return type(weights)((weights.data / over, weights.indices, weights.indptr), weights.shape)


def making_bytes(nodes: float, entries: float) -> float:
    return _NODE_BYTES * nodes + _ENTRY_BYTES * entries


def require_room(nodes: float, entries: float) -> None:
    needed, free = making_bytes(nodes, entries), host.free_bytes()
    what = f"a graph of {nodes:,.0f} nodes and about {entries / 2:,.0f} edges"
    if needed > free:
        raise InputError(
            f"{what} needs {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are free: "
            "use a smaller one, or more memory."
        )
    if max(nodes, entries) > _LARGEST_INDEX:
        raise InputError(f"{what} is more than an array can index: use a smaller one.")


def sparse_matrix(N: int, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Any:
    """Repeated entries add up."""
    places = rows.astype(np.int32, copy=False), columns.astype(np.int32, copy=False)
    return scipy.sparse.coo_array((values, places), shape=(N, N)).tocsr()


def undirected(N: int, first: np.ndarray, second: np.ndarray) -> Any:
    """The matrix of these edges, which have no loops."""
    half = sparse_matrix(N, first, second, np.ones(len(first)))
    return half + half.T


def shared_nodes(graphs: Iterable[Bonds]) -> np.ndarray | None:
    """Those of the largest. None unless every other has the first of these, in the same order."""
    longest = None
    for nodes in (graph.nodes for graph in graphs):
        fewer, longest = sorted((nodes, nodes if longest is None else longest), key=len)
        if not np.array_equal(fewer, longest[: len(fewer)]):
            return None
    return longest


def _of_frame(frame: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The values of a square DataFrame with the columns in the order of the rows, and the nodes."""
    rows, columns = as_labels(frame.index), as_labels(frame.columns)
    if not np.isin(rows.astype(str), columns.astype(str)).any():
        # One axis has names, and pandas has counted the other.
        for counted, named in ((rows, columns), (columns, rows)):
            if np.array_equal(counted, np.arange(len(frame))):
                return frame.to_numpy(), named
    return frame.to_numpy()[:, node_order(columns, rows, f"the columns of {name}")], rows


def _square(source: Any, name: str) -> Any:
    require_unmasked(name, source)
    try:
        matrix = source if scipy.sparse.issparse(source) else np.asarray(source)
    except (TypeError, ValueError):
        matrix = np.asarray(None)
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise InputError(
            f"{name} is a {type(source).__name__} that is no matrix of real numbers: give one, or "
            "a family from ik.graphs, a NetworkX graph, a file's path or a function of (N, seed)."
        )
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"{name} has the shape {matrix.shape}: give a square matrix of weights. "
            "networkx.Graph(list(edges)) makes a graph of pairs of nodes."
        )
    return matrix


def from_matrix(
    source: Any, rows: str | None, name: str, labels: Any = None, has_room: bool = False
) -> Bonds:
    """A copy, so that a later change to the user's matrix changes no model."""
    matrix = _square(source, name)
    if hasattr(frame := source.to_pandas() if hasattr(source, "dims") else source, "iloc"):
        matrix, labels = _of_frame(frame, name)
    if labels is not None and np.array_equal(labels, np.arange(len(labels))):
        labels = None
    is_dense = isinstance(matrix, np.ndarray)
    if not has_room:
        require_room(matrix.shape[0], int(np.count_nonzero(matrix)) if is_dense else matrix.nnz)
    if is_dense:
        i, j = np.nonzero(matrix)
        weights = sparse_matrix(len(matrix), i, j, matrix[i, j].astype(float))
    else:
        weights = scipy.sparse.csr_array(matrix.astype(float))
        weights.sum_duplicates()
        weights.eliminate_zeros()
    if (invalid := np.flatnonzero(~(np.abs(weights.data) <= LARGEST))).size:
        ends = np.searchsorted(weights.indptr, invalid[0], "right") - 1, weights.indices[invalid[0]]
        first, second = ends if labels is None else (labels[end] for end in ends)
        raise InputError(
            f"{name} has the weight {weights.data[invalid[0]]} between the nodes {first} and "
            f"{second}: give finite weights, of a size up to {LARGEST:g}."
        )
    if not weights.nnz:
        raise InputError(f"{name} has no edges: add some. For free units, set J = K = lam = 0.")
    # A matrix that is symmetric but for rounding reads alike both ways.
    if rows is None and abs(weights - weights.T).max() > 1e-6 * np.abs(weights.data).max():
        raise InputError(
            f"{name} is not symmetric, so say which way it is read: ik.graphs.Graph(..., "
            'rows="targets") if entry (i, j) is how j acts on i, or rows="sources" if i acts on j, '
            "as in NetworkX."
        )
    weights = weights.T.tocsr() if rows == "sources" else weights
    indices, starts = (x.astype(np.int32, copy=False) for x in (weights.indices, weights.indptr))
    return Bonds(scipy.sparse.csr_array((weights.data, indices, starts), weights.shape), labels)
