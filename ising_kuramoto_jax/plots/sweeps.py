"""Plots of simulations, over the theory that they should approach."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import analysis, theory
from ..analysis.bootstrap import coupling_dim, require_variables
from ..analysis.finite_size import pointwise
from ..errors import InputError, require_choice
from ..model import PARAMETERS, Model
from .style import COLOURS, REFERENCE, SYMBOLS, THEORY, drawing, plain_log_axis, points

_STATIONARY = {"r_m": "r_m", "r": "r", "abs_m": "m"}
_CURVE_POINTS = 40
_CURVE_TOLERANCE = 1e-4


def model_of(data: xr.Dataset, *ignored: str) -> Model | None:
    """The one model that the data are of, apart from some fields; None if they do not say."""
    names = [name for name in PARAMETERS if name not in ignored]
    if not all(name in data.coords and data[name].ndim == 0 for name in names):
        return None
    return Model(**{name: float(data[name]) for name in names})


def _threshold_of(data: xr.Dataset) -> float | None:
    model = model_of(data, "K")
    K_c = np.nan if model is None else float(theory.onset(model).K_c)
    return K_c if np.isfinite(K_c) else None


def _families(data: xr.Dataset, along: str) -> Iterator[tuple[int, str, xr.Dataset]]:
    """Each curve along one dim, with its number and label."""
    others = [str(dim) for dim in data.dims if dim != along]
    for number, index in enumerate(np.ndindex(*(data.sizes[dim] for dim in others))):
        curve = data.isel(dict(zip(others, index, strict=True))).sortby(along)
        label = ", ".join(f"{SYMBOLS.get(dim, dim)} = {curve[dim].item():g}" for dim in others)
        yield number, label, curve


def _along(ds: xr.Dataset) -> tuple[str, str]:
    """The dim to plot along, and the coordinate for the x axis."""
    if along := coupling_dim(ds):
        return along, "K"
    swept = [str(dim) for dim in ds.dims if dim in PARAMETERS]
    if not swept:
        raise InputError('no parameter is swept: add one, as in over={"K": [...]}.')
    return swept[0], swept[0]


def _draw(ax: Axes, data: xr.Dataset, name: str, **style: Any) -> None:
    """The curves of `name`, with intervals."""
    along, x = _along(data)
    for number, label, curve in _families(data, along):
        curve = curve.dropna(along, subset=[name])
        bounds = curve[f"{name}_low"], curve[f"{name}_high"]
        points(ax, number, curve[x], curve[name], *bounds, label=label or "simulation", **style)
    ax.set_xlabel(SYMBOLS[x])


def _mark_threshold(ax: Axes, ds: xr.Dataset) -> None:
    if coupling_dim(ds) and (K_c := _threshold_of(ds)) is not None:
        ax.axvline(K_c, label=rf"$K_\mathrm{{c}}$ = {K_c:.5f}", **REFERENCE)


def _infinite_size_curves(ax: Axes, data: xr.Dataset, name: str) -> None:
    along, x = _along(data)
    label: str | None = r"$N=\infty$"
    for _, _, curve in _families(data.isel(N=0, missing_dims="ignore"), along):
        model = model_of(curve, x)
        if model is None:
            return
        grid = np.linspace(float(curve[x].min()), float(curve[x].max()), _CURVE_POINTS)
        if x == "K" and (K_c := _threshold_of(curve)) is not None:
            # The onset is a square root.
            onset = K_c * (1 + np.linspace(0, 0.2, 8) ** 2)
            grid = np.union1d(grid, onset[(onset > grid[0]) & (onset < grid[-1])])
        values = [getattr(_solve(model.replace(**{x: value})), _STATIONARY[name]) for value in grid]
        ax.plot(grid, values, label=label, **THEORY)
        label = None


def _solve(model: Model) -> theory.StationaryState:
    """A point that does not converge is a gap in the curve, and no warning."""
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
        return theory.stationary_state(model, tolerance=_CURVE_TOLERANCE)


def order_parameter(ds: xr.Dataset, name: str = "r_m", *, ax: Axes | None = None) -> Figure:
    """Seed averages of a variable against K, or else the first swept parameter.

    For r_m, r and abs_m the infinite-N curve is drawn under the points.
    """
    require_variables(ds)
    require_choice("variable", name, [str(k) for k, v in ds.data_vars.items() if "seed" in v.dims])
    data = pointwise(ds, "mean", [name], lambda N, mean: mean)
    with drawing(ax) as (figure, ax):
        if name in _STATIONARY:
            _infinite_size_curves(ax, data, name)
        else:
            _mark_threshold(ax, ds)
        _draw(ax, data, "mean", linestyle="none" if name in _STATIONARY else "-")
        ax.set_ylabel(rf"$\langle${SYMBOLS.get(name, name)}$\rangle$".replace("$$", " "))
        ax.legend()
    return figure


def _scaled(ds: xr.Dataset) -> xr.Dataset:
    return pointwise(ds, "scaled", ["r_m"], lambda N, r_m: N**0.25 * r_m)


def crossing(ds: xr.Dataset, *, ax: Axes | None = None) -> Figure:
    """N^(1/4) r_m against K for each size, with the theoretical threshold."""
    with drawing(ax) as (figure, ax):
        _draw(ax, _scaled(ds), "scaled", linestyle="-")
        _mark_threshold(ax, ds)
        ax.set_ylabel(r"$N^{1/4}\langle r_m\rangle$")
        ax.legend()
    return figure


def collapse(ds: xr.Dataset, K_c: float | None = None, *, ax: Axes | None = None) -> Figure:
    """N^(1/4) r_m against N^(1/2) (K / K_c - 1). K_c is the theory's unless it is given."""
    data, along = _scaled(ds), coupling_dim(ds)
    if along is None:
        raise InputError('K is not swept: add it, as in over={"K": [...], "N": [...]}.')
    with drawing(ax) as (figure, ax):
        for number, label, curve in _families(data, along):
            threshold = K_c or _threshold_of(curve)
            if threshold is None:
                raise InputError("the data do not give a theoretical threshold: pass K_c.")
            x = np.sqrt(curve["N"]) * (curve["K"] / threshold - 1)
            points(
                ax,
                number,
                x,
                curve.scaled,
                curve.scaled_low,
                curve.scaled_high,
                label=label or None,
            )
        ax.set(xlabel=r"$N^{1/2}(K/K_\mathrm{c}-1)$", ylabel=r"$N^{1/4}\langle r_m\rangle$")
        if len(data.dims) > 1:
            ax.legend()
    return figure


def binder(ds: xr.Dataset, *, ax: Axes | None = None) -> Figure:
    """<r_m^4> / <r_m^2>^2 against K, with the mean-field value at threshold."""
    with drawing(ax) as (figure, ax):
        _draw(ax, analysis.moments(ds), "binder", linestyle="-")
        _mark_threshold(ax, ds)
        ax.axhline(np.pi / 2, label=r"$\pi/2$", **(REFERENCE | {"linestyle": ":"}))
        ax.set_ylabel(r"$\langle r_m^4\rangle/\langle r_m^2\rangle^2$")
        ax.legend()
    return figure


def threshold(crossings: xr.Dataset, *, ax: Axes | None = None) -> Figure:
    """The result of `analysis.crossing` against gamma (or another parameter), over K_c.

    Open markers have a valid fraction below 0.95.
    """
    if "K_cross" not in crossings:
        raise InputError("the Dataset has no K_cross: give the result of analysis.crossing.")
    x = "gamma" if "gamma" in crossings.dims else _along(crossings)[0]
    logarithmic = x == "gamma" and bool((crossings[x] > 0).all())
    spacing = np.geomspace if logarithmic else np.linspace
    grid = spacing(float(crossings[x].min()), float(crossings[x].max()), 200)
    with drawing(ax) as (figure, ax):
        for number, label, curve in _families(crossings, x):
            if (model := model_of(curve, "K", x)) is not None:
                colour = {"color": COLOURS[number % len(COLOURS)]}
                ax.plot(grid, theory.onset(model.replace(**{x: grid})).K_c, **(THEORY | colour))
            stable = curve.valid_fraction.values >= 0.95
            for chosen, style in (
                (stable, {"label": label or "crossing"}),
                (~stable, {"mfc": "white"}),
            ):
                part = curve.isel({x: chosen})
                points(ax, number, part[x], part.K_cross, part.low, part.high, **style)
        if logarithmic:
            plain_log_axis(ax.xaxis)
        sizes = ", ".join(map(str, crossings.attrs.get("sizes", ("N_1", "N_2"))))
        ax.set(xlabel=SYMBOLS[x], ylabel=rf"$K_\mathrm{{c}}$ and $K_\times({sizes})$")
        ax.legend()
    return figure


def time_series(
    ds: xr.Dataset, names: Sequence[str] = ("r_m", "r", "m"), *, ax: Axes | None = None
) -> Figure:
    """The result of `simulate`, with the infinite-N r_m."""
    if "time" not in ds.dims:
        raise InputError("the Dataset has no time: give the result of simulate.")
    with drawing(ax) as (figure, ax):
        for name, colour in zip(names, COLOURS, strict=False):
            require_choice(
                "variable", name, [str(k) for k, v in ds.data_vars.items() if "time" in v.dims]
            )
            ax.plot(ds.time, ds[name], color=colour, linewidth=0.8, label=SYMBOLS[name])
        if "r_m" in names and (model := model_of(ds)) is not None:
            ax.axhline(float(_solve(model).r_m), label=r"$r_m$, $N=\infty$", **REFERENCE)
        ax.set(xlabel="$t$", ylabel="order parameter")
        ax.legend()
    return figure
