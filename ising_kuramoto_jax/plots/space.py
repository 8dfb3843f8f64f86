"""Plots of order in space, and node by node."""

import math
from collections.abc import Iterator

import numpy as np
import scipy
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._support.locks import one_at_a_time
from .._support.waiting import waiting_for
from ..analysis.finite_size import independent_seeds
from ..analysis.inputs import require_dataset
from ..errors import InputError, require_choice
from ..request.settings import NODE_DEGREE
from .curves import families
from .style import drawing, legend, literal, plain_log_axis, points, symbol

_MOST_CURVES = 24
# Each with its dim, and the labels of the two axes.
_IN_SPACE = {
    "correlation": ("distance", "distance $d$", "$C(d)$"),
    "structure_factor": ("k", "$k$", "$S(k)$"),
}


def _curves(
    ds: xr.Dataset, name: str, order: str, dim: str
) -> Iterator[tuple[int, str, xr.DataArray]]:
    """Each with its number and label, and its values over (seed, dim)."""
    if "seed" in ds.dims and "seed" in getattr(ds.get("r_m"), "dims", ()):
        ds = independent_seeds(ds, "r_m")
        others = [other for other in ds["r_m"].dims if other not in ds[name].dims]
        ds = ds.assign({name: ds[name].where(ds["r_m"].notnull().any(others))})
    ds = ds[[name]]
    if "order" in ds.dims:
        ds = ds.sel(order=require_choice("order", order, ds["order"].values.tolist()))
    if "seed" not in ds.dims:
        ds = ds.expand_dims("seed")
    apart = {str(other): n for other, n in ds.sizes.items() if other not in (dim, "seed")}
    if math.prod(apart.values()) > _MOST_CURVES:
        longest = max(apart, key=lambda other: apart[other])
        raise InputError(
            f"{name} would have {math.prod(apart.values())} curves: select up to {_MOST_CURVES}, "
            f"as in ds.isel({longest}=[0, -1])"
            + (', or give ds.mean("time").' if "time" in apart else ".")
        )
    for number, label, curve in families(ds, name, dim, "seed"):
        yield number, label, curve[name].transpose("seed", dim)


def _draw_means(ax: Axes, number: int, label: str, x: np.ndarray, values: np.ndarray) -> None:
    """Over the seeds of (seed, x) that have a value, with Student's 95% interval."""
    is_held = np.isfinite(values).any(axis=0)
    x, values = x[is_held], values[:, is_held]
    count, mean = np.isfinite(values).sum(axis=0), np.nanmean(values, axis=0)
    freedom = np.where(count > 1, count - 1, np.nan)
    error = np.sqrt(np.nansum((values - mean) ** 2, axis=0) / (count * freedom))
    margin = error * scipy.special.stdtrit(freedom, 0.975)
    points(ax, number, x, mean, mean - margin, mean + margin, label=label or None, linestyle="-")


def _label(text: str, ds: xr.Dataset, name: str, order: str) -> str:
    if "order" not in ds[name].coords:
        return text
    return f"{text}, for {symbol(order if 'order' in ds[name].dims else ds['order'].item())}"


@waiting_for("drawing")
@one_at_a_time()
def correlation(
    ds: xr.Dataset, name: str | None = None, *, order: str = "r_m", ax: Axes | None = None
) -> Figure:
    """The correlation function against the distance, or the structure factor against k.

    Each point of a sweep, and each time of a series, is a curve of means over the seeds, with 95%
    intervals. The structure factor has a logarithmic y axis.

    Args:
        ds: the result of `ik.sweep` or `ik.simulate` on a lattice, with that record.
        name: "correlation" or "structure_factor"; by default the first of these that it has.
        order: "r_m", "r" or "abs_m".
        ax: the Matplotlib axes to draw into; by default those of a new figure.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> model = ik.Model(K=3, graph=ik.graphs.Lattice(dim=2))
        >>> run = ik.simulate(model, 16**2, 4, every=[0, 1, 4], record="correlation")
        >>> figure = ik.plots.correlation(run)
    """
    require_dataset(ds, "a sweep or of simulate")
    name = name or next((known for known in _IN_SPACE if known in ds), "correlation")
    dim, x_label, y_label = _IN_SPACE[require_choice("variable", name, _IN_SPACE)]
    if name not in ds or dim not in ds[name].dims:
        raise InputError(f'the Dataset has no {name} over {dim}: add record=["{name}"] to the run.')
    curves = list(_curves(ds, name, order, dim))
    with drawing(ax) as (figure, ax):
        for number, label, curve in curves:
            _draw_means(ax, number, label, curve[dim].values, curve.values)
        if name == "structure_factor":
            ax.set_yscale("log")
        ax.set(xlabel=x_label, ylabel=_label(y_label, ds, name, order))
        legend(ax)
    return figure


def _class_means(curve: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The degrees, and over (seed, degree) the mean of the nodes that have each."""
    degrees, values = curve[NODE_DEGREE].variable.set_dims(curve.sizes).values, curve.values
    seeds, units = np.nonzero(np.isfinite(degrees + values))
    distinct, classes = np.unique(degrees[seeds, units], return_inverse=True)
    sums, counts = np.zeros((2, len(values), len(distinct)))
    np.add.at(sums, (seeds, classes), values[seeds, units])
    np.add.at(counts, (seeds, classes), 1)
    return distinct, sums / np.where(counts, counts, np.nan)


@waiting_for("drawing")
@one_at_a_time()
def by_degree(
    ds: xr.Dataset, name: str = "local_order", *, order: str = "r_m", ax: Axes | None = None
) -> Figure:
    """The mean of a variable over the nodes of each degree, against that degree.

    Each point of a sweep, and each time of a series, is a curve. Its 95% intervals are over the
    seeds, so a degree that only one seed's graph has gets none.

    Args:
        ds: the result of `ik.sweep` or `ik.simulate` on a graph, with the record "local_order" or
            "frequency", which bring the coordinate `node_degree`.
        name: any variable over "unit".
        order: "r_m", "r" or "abs_m", for a variable that has that dim.
        ax: the Matplotlib axes to draw into; by default those of a new figure.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> model = ik.Model(K=2, graph=ik.graphs.ErdosRenyi(degree=4))
        >>> run = ik.simulate(model, 100, 4, every=[4], record="local_order")
        >>> figure = ik.plots.by_degree(run)
    """
    require_dataset(ds, "a sweep or of simulate")
    if NODE_DEGREE not in ds.coords:
        raise InputError(
            f'the Dataset has no {NODE_DEGREE}: run on a graph, with record=["local_order"] or '
            '["frequency"]. A mean over the seeds of a random graph drops it.'
        )
    require_choice("variable", name, [str(n) for n, x in ds.data_vars.items() if "unit" in x.dims])
    curves = list(_curves(ds, name, order, "unit"))
    with drawing(ax) as (figure, ax):
        for number, label, curve in curves:
            _draw_means(ax, number, label, *_class_means(curve))
        if 0 < 10 * ds[NODE_DEGREE].min() <= ds[NODE_DEGREE].max():
            plain_log_axis(ax.xaxis)
        else:
            ax.locator_params("x", integer=True)
        ax.set(xlabel="degree", ylabel=_label(literal(name.replace("_", " ")), ds, name, order))
        legend(ax)
    return figure
