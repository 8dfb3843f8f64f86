"""Cutting a Dataset into the curves of a figure."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ..analysis.cells import not_swept
from ..analysis.inputs import (
    as_dim,
    axis_of,
    checked_along,
    coupling_dim,
    differing,
    label_at,
    parameters_in,
)
from ..errors import InputError
from .style import literal, symbol


def families(data: xr.Dataset, name: str, *along: str) -> Iterator[tuple[int, str, xr.Dataset]]:
    """Each part of `name` over some dims that has data, with its number and label."""
    others = [str(dim) for dim in data[name].dims if dim not in along]
    # Sizes that are of different models must not pass for one.
    hidden = [p for p in differing(data, name, "N") if p != "K"]
    for number, index in enumerate(np.ndindex(*(data.sizes[dim] for dim in others))):
        place = dict(zip(others, index, strict=True))
        curve = data.isel(place)
        labels = {dim: label_at(data, dim, i) for dim, i in place.items()}
        labels |= {p: float(curve[p]) for p in hidden if curve[p].ndim == 0}
        words = (
            f"{symbol(dim)} = {f'{label:g}' if isinstance(label, float) else literal(label)}"
            for dim, label in labels.items()
        )
        if curve[name].notnull().any():
            yield number, ", ".join(words), curve.sortby(along[0])


def with_axis(
    ds: xr.Dataset, along: str | None = None, example: str = "K"
) -> tuple[xr.Dataset, str, str]:
    """The data with a dim to plot along, that dim, and the coordinate for the x axis.

    By default that is K, or else the first swept parameter.
    """
    if along is not None:
        ds = ds if axis_of(ds, checked_along(ds, along)) else as_dim(ds, along)
        if (axis := axis_of(ds, along)) is None:
            raise not_swept(along)
        return ds, axis, along
    known = parameters_in(ds)
    for name in () if coupling_dim(ds) or set(ds.dims) & set(known) else ("K", *known):
        ds = as_dim(ds, name)
    if axis := coupling_dim(ds):
        return ds, axis, "K"
    swept = [str(dim) for dim in ds.dims if dim in known]
    if not swept:
        raise InputError(f'no parameter is swept: add one, as in over={{"{example}": [...]}}.')
    return ds, swept[0], swept[0]


def single(ds: xr.Dataset, *dims: str) -> xr.Dataset:
    """Over just these dims, of which a scalar selection may have taken one."""
    for dim in set(ds.dims) - set(dims):
        if ds.sizes[dim] > 1:
            raise InputError(
                f"the Dataset holds several results along {dim}, and a figure shows one: select "
                f"it, as in .isel({{{dim!r}: 0}})."
            )
        ds = ds.isel({dim: 0})
    return ds.expand_dims([dim for dim in dims if dim not in ds.dims])
