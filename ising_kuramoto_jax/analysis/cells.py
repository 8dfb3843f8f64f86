"""A Dataset as the curves over one parameter that the finite-size estimators compare."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..errors import InputError, warn
from .ansatz import Objection, objection, objection_on_graph
from .bootstrap import Bootstrap, Curve
from .graph_labels import graphs_in, with_graph_kept
from .inputs import (
    as_dim,
    axis_of,
    checked_along,
    checked_sweep,
    model_of,
    one_model,
    variants_in,
    whole_sizes,
)
from .orders import ORDERS, Order
from .repeats import REPEATED, without_repeats


class Cell(NamedTuple):
    curves: list[Curve]  # in rising N
    objection: Objection
    has_repeats: bool
    hint: str
    labels: xr.DataArray  # whose coordinates are the cell's

    @property
    def seeds(self) -> int:
        """The fewest of any size."""
        return min(curve.seeds for curve in self.curves)

    @property
    def advice(self) -> list[str]:
        return [self.objection.advice, REPEATED if self.has_repeats else "", self.hint]


def sentences(*advice: str) -> str:
    """Each piece of advice once."""
    return " ".join(dict.fromkeys(filter(None, advice)))


def sizes_with_data(ds: xr.Dataset, name: str = "r_m") -> list[int]:
    used = ds[name].notnull().any([dim for dim in ds[name].dims if dim not in ds["N"].dims])
    return np.unique(ds["N"].values[used.transpose(*ds["N"].dims).values]).tolist()


def with_scaling_dims(ds: xr.Dataset, along: str = "K", name: str = "r_m") -> xr.Dataset:
    """With N and `along` as dims, if runs that differ in them were joined."""
    ds = as_dim(checked_sweep(ds, name), "N")
    return ds if axis_of(ds, checked_along(ds, along)) else as_dim(ds, along)


def not_swept(along: str) -> InputError:
    return InputError(
        f'{along} is not swept: add it, as in over={{"{along}": [...], "N": [...]}}, or name the '
        "swept parameter with along=."
    )


def _chosen_sizes(
    ds: xr.Dataset, name: str, sizes: Sequence[int] | None, fewest: int, most: int | None
) -> list[int]:
    """In rising order; by default the `most` largest."""
    held = ds["N"].values.tolist()
    if sizes is None:
        with_data = sizes_with_data(ds, name)
        chosen = (with_data if len(with_data) >= fewest else sorted(set(held)))[-(most or 0) :]
    else:
        chosen = np.unique(whole_sizes(sizes)).tolist()
    for N in chosen:
        if N not in held:
            raise InputError(f"N = {N} is not in the data: choose from {held}.")
        if held.count(N) > 1:
            raise InputError(f"N = {N} is in the data twice: join runs of one size along seed.")
    if not fewest <= len(chosen) <= (most or len(chosen)):
        needed = f"{fewest}" if most == fewest else f"at least {fewest}"
        raise InputError(
            f"this needs {needed} different sizes N, and has {chosen}: choose or run others."
        )
    return chosen


def _other_order(ds: xr.Dataset, name: str) -> str:
    """Advice, if this order parameter stays at the size of fluctuations, and another does not."""
    largest = ds.isel(N=-1)
    peaks = {n: float(largest[n].mean("seed").max()) for n in ORDERS if n in ds}
    strongest = max(peaks, key=peaks.__getitem__)
    if peaks[name] < 2.5 / float(largest["N"]) ** 0.5 and peaks[strongest] > 3 * peaks[name]:
        return (
            f'{name} does not order here, but {strongest} does: for that, pass order="{strongest}".'
        )
    return ""


class Cells:
    """One Cell for each value of the dims but N, `along` and seed, in the order of `template`."""

    def __init__(
        self,
        ds: xr.Dataset,
        bootstrap: Bootstrap,
        sizes: Sequence[int] | None,
        fewest: int,
        most: int | None = None,
        along: str = "K",
        order: Order = ORDERS["r_m"],
    ) -> None:
        self.along, self.order, name = along, order, order.name
        ds = with_scaling_dims(ds, along, name)
        if (axis := axis_of(ds, along)) is None:
            raise not_swept(along)
        ds = one_model(ds, name, "seed")
        if "N" not in ds.dims and ds["N"].ndim:
            raise InputError(f"N changes along {ds['N'].dims[0]}: join the sizes along N.")
        ds = ds if "N" in ds.dims else ds.expand_dims("N")
        self.sizes = _chosen_sizes(ds, name, sizes, fewest, most)
        ds = ds.isel(N=[ds["N"].values.tolist().index(N) for N in self.sizes])
        ds = with_graph_kept(ds, "N", axis)
        ds, repeated = without_repeats(one_model(ds, name, "N", axis), name, along=along)
        data, own = ds[name].transpose(..., "N", axis, "seed"), ("N", axis, "seed")
        self.template = data.isel(dict.fromkeys(own, 0), drop=True).drop_vars(
            [label for label, coordinate in data.coords.items() if set(coordinate.dims) & set(own)],
            errors="ignore",
        )
        couplings = {dim: data.sizes[dim] for dim in (*self.template.dims, axis)}
        self._K = ds[along].variable.set_dims(couplings).values.astype(float)
        names = list(itertools.takewhile(ds.data_vars.__contains__, order.moments))
        self._moments = [ds[name].variable.set_dims(data.sizes).values for name in names]
        self._repeated = repeated.any(own).transpose(*self.template.dims).values
        self._bootstrap, self._hint = bootstrap, _other_order(ds, name)

    def __iter__(self) -> Iterator[Cell]:
        """Yields each Cell. Warns once if an onset is discontinuous, so N^(-1/4) scaling fails."""
        warned = False
        for index in np.ndindex(self.template.shape):
            curves = [
                self._bootstrap.curve(
                    N, self._K[index], *(m[index][i] for m in self._moments), along=self.along
                )
                for i, N in enumerate(self.sizes)
            ]
            labels = self.template[index]
            if graphs_in(self.template):
                found = objection_on_graph(curves, self.order)
            else:
                # The theory of a law does not say whether its onset is continuous.
                model = None if variants_in(labels, "law") else model_of(labels, self.along)
                found = objection(model, curves, self.along, self.order)
            # Fluctuations that follow another order parameter look like bursts.
            found = Objection() if self._hint and not found.certain else found
            if found.advice and not warned:
                warn(found.advice)
                warned = True
            yield Cell(curves, found, bool(self._repeated[index]), self._hint, labels)
