"""The graphs in the directory of a run. A built-in family needs none, as its seed gives it."""

import contextlib
from pathlib import Path

import numpy as np
import xarray as xr

from ..errors import InputError
from ..graphs.bonds import Bonds, shared_nodes
from ..graphs.edges import Reading
from ..graphs.families import FAMILIES
from ..graphs.files import read_graph
from ..graphs.formats.matrix_files import stored_arrays
from ..graphs.graph import A_FUNCTION, ALL_TO_ALL
from ..request.graphs import RunGraphs
from .archives import set_aside
from .files import replacing

_FIXED, _DRAWN = "graph.npz", "graphs"


def _by_path(directory: Path, graphs: RunGraphs | None) -> dict[Path, Bonds]:
    if graphs is None or graphs.fixed:
        return {directory / _FIXED: graphs.fixed} if graphs and graphs.fixed else {}
    return {directory / _DRAWN / f"N{N}-seed{seed}.npz": b for (N, seed), b in graphs.drawn.items()}


def _stored(path: Path) -> Bonds | None:
    """None if it is missing or damaged."""
    with contextlib.suppress(InputError):
        return read_graph(path, Reading())
    return None


def changed_graphs(directory: Path, graphs: RunGraphs | None) -> list[str]:
    """In words: the first of a function's graphs that is not the stored one."""
    for path, bonds in _by_path(directory, graphs).items():
        if (stored := _stored(path)) and stored.digest() != bonds.digest():
            return [f"the graph is not the one in {path.relative_to(directory)}"]
    return []


def keep_graphs(directory: Path, graphs: RunGraphs | None) -> None:
    for path, bonds in _by_path(directory, graphs).items():
        if _stored(path) is None:
            set_aside(path)
            path.parent.mkdir(exist_ok=True)
            with replacing(path) as file:
                np.savez(file, **stored_arrays(bonds))


def with_stored_labels(ds: xr.Dataset, directory: Path | None) -> xr.Dataset:
    """With the labels that it lacks. Earlier releases left out those of all-to-all coupling and of
    the nodes 0 to N - 1, and the pieces in a `directory` have no nodes."""
    if "r_m" in ds and "scheme" in ds.attrs and "graph" not in (*ds.attrs, *ds.variables, *ds.dims):
        return ds.assign_coords(graph=ALL_TO_ALL)
    if "graph" not in ds.attrs or "unit" not in ds.dims or "unit" in ds.coords:
        return ds
    name, sizes = str(ds.attrs["graph"]), np.ravel(ds.coords.get("N", 0))
    if directory and not name.startswith(tuple(FAMILIES)):
        drawn = (path for N in sizes for path in (directory / _DRAWN).glob(f"N{N}-*.npz"))
        nodes = shared_nodes(filter(None, map(_stored, [directory / _FIXED, *drawn])))
    else:
        is_whole = name != A_FUNCTION and sizes.max() == ds.sizes["unit"]
        nodes = np.arange(ds.sizes["unit"]) if is_whole else None
    return ds if nodes is None else ds.assign_coords(unit=nodes)
