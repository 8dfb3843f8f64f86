"""A user's Dataset, after any selecting and joining, in the form that the estimators take."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError, require_choice
from ..model import FIELDS, PARAMETERS, Model
from ..noise.sources import KINDS
from ..readers.flat_names import NAMES, VARIANTS, model_from, parameters_of_law
from .graph_labels import graphs_in, with_graph_kept
from .law_labels import has_law_of, laws_named

_OTHER_DIMS = ("K_relative", "N", "seed")
# Wide enough for a number that has been through float32.
_SAME_NUMBER = 1e-6


def coupling_dim(ds: xr.Dataset) -> str | None:
    return next((dim for dim in ("K_relative", "K") if dim in ds.dims), None)


def axis_of(ds: xr.Dataset, along: str) -> str | None:
    """The dim along which a parameter is swept."""
    return coupling_dim(ds) if along == "K" else along if along in ds.dims else None


def _noise_kinds(data: xr.Dataset | xr.DataArray) -> set[str]:
    listed = map(str, np.ravel(data.coords.get("noise", [])))
    return {kind.lower() for text in listed for kind in text.split(", ")}


def variants_in(data: xr.Dataset | xr.DataArray, label: str) -> list[str]:
    """The texts of one of the VARIANTS. After a join, attrs are those of the first run alone."""
    texts = data.coords[label].values if label in data.coords else data.attrs.get(label, [])
    return sorted(set(map(str, np.ravel(texts))) - {"nan"})


def parameters_in(data: xr.Dataset | xr.DataArray) -> list[str]:
    """The model's eight, and the fields, the other parameters and the degree that the data have."""
    held = [str(name) for name in (*getattr(data, "variables", data.coords), *data.dims)]
    own = [rf"{re.escape(kind)}\d*_\w+" for kind in _noise_kinds(data) - KINDS.keys()]
    own += ["degree"] * bool(graphs_in(data))
    own += [name for law in variants_in(data, "law") for name in parameters_of_law(law)]
    more = [
        n for n in held if n in NAMES or (n in data.coords and any(re.fullmatch(p, n) for p in own))
    ]
    return list(dict.fromkeys((*PARAMETERS, *more)))


def checked_along(ds: xr.Dataset, along: str) -> str:
    return require_choice("parameter", along, parameters_in(ds))


def require_dataset(ds: Any, source: str, *names: str) -> None:
    """Refuses anything but a Dataset with these variables and some data. `source` makes one."""
    if not isinstance(ds, xr.Dataset):
        raise InputError(f"this is a {type(ds).__name__}: give the Dataset from {source}.")
    for name in names:
        if name not in ds.variables:
            raise InputError(f"the Dataset has no {name}: give the result of {source}.")
    for dim, size in ds.sizes.items():
        if size == 0:
            raise InputError(
                f"the Dataset is empty along {dim}: select values that it has. A slice must run "
                "in the order of the labels."
            )


def label_at(ds: xr.Dataset, dim: Hashable, position: int) -> int | float | str:
    """A dim's label as a plain number or text; the position if it has none."""
    label = ds.get_index(dim)[position]
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, int | float) else str(label)


def whole_sizes(sizes: Any) -> np.ndarray:
    """Sizes as integers, without the rounding error of `np.geomspace` or float32."""
    values = np.asarray(sizes)
    if values.dtype.kind in "iuf" and ((values > 0) & (values < 2**62)).all():
        whole = np.rint(values.astype(float))
        if (np.abs(values - whole) <= np.minimum(_SAME_NUMBER * whole, 0.01)).all():
            return whole.astype(np.int64)
    raise InputError(f"N = {values.tolist()!r} is not valid: give whole numbers from 1 up.")


def as_dim(ds: xr.Dataset, name: str) -> xr.Dataset:
    """With `name` in place of a dim of the user's own, if runs that differ in it were joined."""
    if name in ds.variables and name not in ds.dims and ds[name].ndim == 1:
        (dim,) = ds[name].dims
        # Runs that differ in several parameters are a sweep of none. K follows the others.
        known = parameters_in(ds)
        rivals = [p for p in known if p not in (name, "K") and p in ds and dim in ds[p].dims]
        if dim in (*known, *_OTHER_DIMS, "time") or (name in known and rivals):
            return ds
        if name == "seed" or np.unique(ds[name]).size == ds.sizes[dim]:
            return ds.swap_dims({dim: name})
    return ds


def checked_sweep(ds: xr.Dataset, *variables: str) -> xr.Dataset:
    """With a seed dim, whole sizes, and every parameter as a coordinate."""
    require_dataset(ds, "a sweep or a table", *variables, "N")
    labels = [name for name in (*PARAMETERS, *FIELDS, *_OTHER_DIMS) if name in ds.data_vars]
    ds = with_graph_kept(as_dim(ds.set_coords(labels), "seed"), "seed")
    if "seed" in ds.coords and ds["seed"].ndim == 0:
        ds = ds.expand_dims("seed")
    if "seed" not in ds.dims or any("seed" not in ds[name].dims for name in variables):
        raise InputError("the Dataset has no seed dimension: give it before averaging over seeds.")
    if "K_relative" in ds.dims and "K" not in ds.coords:
        raise InputError("the Dataset has K_relative but has lost K: keep that coordinate.")
    for dim in set(ds.dims) & set(parameters_in(ds)) - set(ds.coords):
        raise InputError(f"the dim {dim} has no labels: give its values with assign_coords.")
    return ds.assign_coords(N=(ds["N"].dims, whole_sizes(ds["N"].values)))


def driven_in(ds: xr.Dataset) -> list[str]:
    return [name for name in parameters_in(ds) if name in ds.coords and "time" in ds[name].dims]


def time_averages(ds: xr.Dataset) -> xr.Dataset:
    """The time averages of a sweep's series. Other Datasets are returned unchanged."""
    if "time" not in ds.dims or "every" not in ds.attrs:
        return ds
    if driven := driven_in(ds):
        raise InputError(
            f"{driven[0]} is driven, so the run has no stationary average: select a time, or use "
            "plots.time_series or plots.hysteresis."
        )
    if ds.attrs["every"] == "listed":
        raise InputError(
            "the series is at listed times, whose mean need not be a time average: select a time, "
            'or give ds.mean("time") if it is one.'
        )
    return ds.map(lambda x: x.mean("time") if "time" in x.dims else x, keep_attrs=True)


def _extremes(
    ds: xr.Dataset, name: str, present: xr.DataArray, dim: Hashable
) -> tuple[xr.Variable, xr.Variable, np.ndarray]:
    """A coordinate's least and greatest value along a dim, among the data; and if they differ."""
    values = ds[name].variable.astype(float)
    used = present.variable.any([other for other in present.dims if other not in values.dims])
    values = values.where(used)
    low, high = values.reduce(np.fmin.reduce, dim), values.reduce(np.fmax.reduce, dim)
    return low, high, (high - low > _SAME_NUMBER * abs(high)).values


def differing(ds: xr.Dataset, variable: str, dim: Hashable) -> list[str]:
    """The parameters that change along a dim."""
    names = [name for name in parameters_in(ds) if name in ds.coords and dim in ds[name].dims]
    return [name for name in names if _extremes(ds, name, ds[variable].notnull(), dim)[2].any()]


def one_model(ds: xr.Dataset, variable: str, *dims: Hashable) -> xr.Dataset:
    """Refuses data whose model changes along the dims, and takes them off its coordinates.

    Along N it is the parameters that must agree, along K the other ones, and along seed N too.
    """
    present = ds[variable].notnull()
    for dim in dims:
        for label in (label for label in VARIANTS if label in ds.coords and dim in ds[label].dims):
            if ds[label].ndim > 1 or len(texts := np.unique(ds[label].astype(str))) > 1:
                raise InputError(
                    f"the models may differ along {dim} in their {label}: select the runs of one "
                    "model, or join different models along a new dim."
                )
            ds = ds.assign_coords({label: texts[0]})
        for name in (*parameters_in(ds), "N"):
            swept = name == dim or (name, dim) == ("K", "K_relative")
            if swept or name not in ds.coords or dim not in ds[name].dims:
                continue
            low, high, differs = _extremes(ds, name, present, dim)
            if differs.any():
                raise InputError(
                    f"the models differ along {dim}: {name} is {low.values[differs][0]:.7g} in one "
                    f"run and {high.values[differs][0]:.7g} in another. Select the runs of one "
                    "model, or join different models along a new dim."
                )
            ds = ds.assign_coords({name: high.fillna(1).astype(int) if name == "N" else high})
    return ds


def model_of(data: xr.Dataset | xr.DataArray, *ignored: str) -> Model | None:
    """The one model that the data are of, apart from some parameters. None if they do not say, or
    if the theory does not cover it."""
    laws, is_uneven = variants_in(data, "law"), variants_in(data, "per_unit") or graphs_in(data)
    if is_uneven or len(laws) > 1 or _noise_kinds(data) - KINDS.keys():
        return None
    parameters, known = {}, parameters_in(data)
    for name in (name for name in known if name not in ignored):
        values = np.ravel(data.coords.get(name, np.nan)).astype(float)
        values = values[np.isfinite(values)]
        if not values.size or np.ptp(values) > _SAME_NUMBER * abs(values[0]):
            return None
        parameters[name] = values[0]
    for law in laws_named(laws[0]) if laws else [None]:
        try:
            model = model_from(parameters, ignored, law)
        except InputError:  # a source has lost a coordinate
            return None
        kinds = {type(source).__name__.lower() for source in model.noise}
        as_run = model.replace(**{name: 1.0 for name in FIELDS if name in known})
        if _noise_kinds(data) <= kinds and (law is None or has_law_of(as_run, data)):
            return model
    return None
