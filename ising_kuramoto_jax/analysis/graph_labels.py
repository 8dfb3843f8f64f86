"""What a Dataset says of its graph, and so of the exponents that hold."""

import re
from collections.abc import Collection

import numpy as np
import xarray as xr

from ..errors import InputError
from ..graphs.families import FAMILIES, lattice_named
from ..graphs.graph import ALL_TO_ALL

Data = xr.Dataset | xr.DataArray
# Above it, a lattice has the exponents of all-to-all coupling.
_UPPER_CRITICAL_DIM = 4
_LOCALLY_TREES = ("RandomRegular", "ErdosRenyi")


def _names_in(data: Data) -> set[str]:
    held = getattr(data, "variables", data.coords)
    # After a join, attrs are those of the first run alone.
    names = held["graph"] if "graph" in held else ["a graph"] * ("graph" in data.attrs)
    return set(map(str, np.ravel(names))) - {"nan"}


def graphs_in(data: Data) -> list[str]:
    """Their names; none for all-to-all coupling."""
    return sorted(_names_in(data) - {ALL_TO_ALL})


def _dim(name: str) -> int | None:
    found = re.match(r"Lattice\(dim=(\d+)", name)
    return int(found[1]) if found else getattr(lattice_named(name), "dim", None)


def lattice_dim(data: Data) -> int | None:
    """None unless all the data are of lattices of one dimension."""
    dims = set(map(_dim, graphs_in(data)))
    return dims.pop() if len(dims) == 1 else None


def has_mean_field_exponents(data: Data) -> bool:
    return all(
        name in _LOCALLY_TREES or ((_dim(name) or 0) > _UPPER_CRITICAL_DIM and "True" in name)
        for name in graphs_in(data)
    )


def require_mean_field_exponents(data: Data, user: str, remedy: str) -> None:
    if not has_mean_field_exponents(data):
        raise InputError(
            f"{user} assumes mean-field exponents, which need not hold on this graph "
            f"({graphs_in(data)[0]}): use {remedy}."
        )


def one_name(names: Collection[str]) -> str:
    """For the graphs of one curve. Only graphs that were given one by one may differ."""
    if len(names) > 1 and any(name.startswith((ALL_TO_ALL, *FAMILIES)) for name in names):
        raise InputError(
            f"the data mix the graphs {' and '.join(sorted(names))}: select one, or join them "
            "along a new dim."
        )
    return min(names) if len(names) == 1 else "several graphs"


def with_graph_kept(ds: xr.Dataset, *dims: str) -> xr.Dataset:
    """With a coordinate `graph`, if there is one, that outlasts these dims."""
    if "graph" in ds.variables and not set(ds["graph"].dims) & set(dims):
        return ds.set_coords("graph")
    return ds.assign_coords(graph=one_name(names)) if (names := _names_in(ds)) else ds
