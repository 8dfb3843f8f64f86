"""Plots of simulations, over the theory that they should approach."""

import contextlib
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import analysis
from .._support.locks import one_at_a_time
from .._support.waiting import waiting_for
from ..analysis.bootstrap import Bootstrap
from ..analysis.cells import Cells, with_scaling_dims
from ..analysis.collapse import BKT
from ..analysis.finite_size import independent_seeds, pointwise
from ..analysis.graph_labels import (
    graphs_in,
    has_mean_field_exponents,
    lattice_dim,
    require_mean_field_exponents,
)
from ..analysis.inputs import (
    axis_of,
    checked_sweep,
    differing,
    model_of,
    require_dataset,
    time_averages,
)
from ..analysis.onsets import critical_couplings
from ..analysis.orders import Order, order_named
from ..errors import InputError, as_written, require_choice, require_number, warn
from ..model import Model
from .curves import families, with_axis
from .references import STATIONARY, StationaryValues, threshold_of
from .style import (
    COLOURS,
    REFERENCE,
    SYMBOLS,
    THEORY,
    drawing,
    legend,
    literal,
    plain_log_axis,
    points,
    symbol,
)

_CURVE_POINTS, _CURVE_POINTS_OF_LAW = 40, 16


def _inner(name: str) -> str:
    return SYMBOLS[name].strip("$")


def _draw(ax: Axes, data: xr.Dataset, name: str, along: str | None, **style: Any) -> None:
    """The curves of `name`, with intervals."""
    data, axis, x = with_axis(data, along)
    for number, label, curve in families(data, name, axis):
        curve = curve.dropna(axis, subset=[name])
        bounds = curve[f"{name}_low"], curve[f"{name}_high"]
        points(ax, number, curve[x], curve[name], *bounds, label=label or "simulation", **style)
    ax.set_xlabel(symbol(x))


def _critical(name: str) -> str:
    if name not in SYMBOLS:
        return f"critical {literal(name)}"
    base, _, index = _inner(name).partition("_")
    return rf"${base}_{{{index},\mathrm{{c}}}}$" if index else rf"${base}_\mathrm{{c}}$"


def _mark_threshold(ax: Axes, data: xr.Dataset, along: str | None, order: str = "r_m") -> None:
    data, _, x = with_axis(data, along)
    if (value := threshold_of(data, x, order)) is not None:
        ax.axvline(value, label=f"{_critical(x)} = {value:.5f}", **REFERENCE)


def _infinite_size_curves(ax: Axes, data: xr.Dataset, name: str, along: str | None) -> None:
    data, axis, x = with_axis(data, along)
    label: str | None = r"$N=\infty$"
    spans: dict[Model, list[float]] = {}
    for _, _, curve in families(data, "mean", axis):
        if (model := model_of(curve, x)) is not None:
            spans.setdefault(model, []).extend(curve[x].values[curve["mean"].notnull().values])
    stationary = StationaryValues(name)
    for model, span in spans.items():
        count = _CURVE_POINTS_OF_LAW if model.law else _CURVE_POINTS
        grid = np.unique(np.linspace(min(span), max(span), count))
        if x == "K" and not model.law:
            # The onset is a square root.
            onset = critical_couplings(model) * (1 + np.linspace(0, 0.2, 8) ** 2)
            grid = np.union1d(grid, onset[(onset > grid[0]) & (onset < grid[-1])])
        values = stationary.along([model.replace(**{x: value}) for value in grid])
        if np.isfinite(values[:-1] + values[1:]).any():
            ax.plot(grid, values, label=label, **THEORY)
            label = None


@waiting_for("drawing")
@one_at_a_time()
def order_parameter(
    ds: xr.Dataset, name: str = "r_m", *, along: str | None = None, ax: Axes | None = None
) -> Figure:
    """Seed averages of a variable against a parameter, with 95% intervals.

    For r_m, r and abs_m the curve at infinite N is drawn under the points.

    Args:
        ds: the result of `ik.sweep` or of `analysis.read_table`.
        name: the variable.
        along: the parameter on the x axis; by default K, or else the first that is swept.
        ax: the Matplotlib axes to draw into; by default those of a new figure.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> over = {"N": [50, 100, 200], "K": np.linspace(0.6, 1.3, 8)}
        >>> ds = ik.sweep(ik.Model(), over, seeds=8, scheme="second_order", progress=False)
        >>> figure = ik.plots.order_parameter(ds, "cos_dpsi")
    """
    ds = time_averages(checked_sweep(ds))
    require_choice("variable", name, [str(k) for k, v in ds.data_vars.items() if "seed" in v.dims])
    data = pointwise(ds, "mean", [name], lambda N, mean: mean)
    with drawing(ax) as (figure, ax):
        if name in STATIONARY:
            _infinite_size_curves(ax, data, name, along)
        else:
            _mark_threshold(ax, ds, along)
        _draw(ax, data, "mean", along, linestyle="none" if name in STATIONARY else "-")
        mean = (
            rf"$\langle {_inner(name)} \rangle$" if name in SYMBOLS else f"mean of {literal(name)}"
        )
        ax.set_ylabel(mean)
        legend(ax)
    return figure


def _for_scaling(ds: xr.Dataset, along: str | None, order: Order, *variables: str) -> xr.Dataset:
    """The data, with a warning if finite-size scaling does not apply to them."""
    along, name = along or "K", order.name
    ds = independent_seeds(time_averages(with_scaling_dims(ds, along, name)), name, *variables)
    if names := differing(ds, name, "N"):
        warn(f"the models differ along N, in {', '.join(names)}: these curves are not comparable.")
    elif axis_of(ds, along):
        # Curves can be drawn from data that the estimators refuse, such as a size held twice.
        with contextlib.suppress(InputError):
            for _ in Cells(ds, Bootstrap(), None, 1, None, along, order):
                pass
    return ds


@waiting_for("drawing")
@one_at_a_time()
def crossing(
    ds: xr.Dataset, *, along: str | None = None, order: str = "r_m", ax: Axes | None = None
) -> Figure:
    r"""$N^{1/4} \langle r_m \rangle$ against K for each size, with the theory's threshold.

    Args:
        ds: the result of `ik.sweep` or of `analysis.read_table`.
        along: the swept parameter on the x axis; by default K.
        order: the order parameter: "r_m", "r" or "abs_m".
        ax: the Matplotlib axes to draw into; by default those of a new figure.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> over = {"N": [50, 100, 200], "K": np.linspace(0.6, 1.3, 8)}
        >>> ds = ik.sweep(ik.Model(), over, seeds=8, scheme="second_order", progress=False)
        >>> figure = ik.plots.crossing(ds)
    """
    ds = _for_scaling(ds, along, order_named(order))
    require_mean_field_exponents(ds, "plots.crossing", "plots.binder or plots.collapse")
    data = with_axis(pointwise(ds, "scaled", [order], lambda N, size: N**0.25 * size), along)[0]
    with drawing(ax) as (figure, ax):
        _draw(ax, data, "scaled", along, linestyle="-")
        _mark_threshold(ax, data, along, order)
        ax.set_ylabel(rf"$N^{{1/4}}\langle {_inner(order)}\rangle$")
        legend(ax)
    return figure


def _collapse_of(curve: xr.Dataset, fit: xr.Dataset, along: str) -> tuple[float, ...] | None:
    """The threshold, nu and beta / nu that belong to a curve. A BKT transition has none."""
    names = f"{along}_c", "nu", "beta_over_nu"
    require_dataset(fit, f'analysis.scaling(ds, along="{along}")', *names)
    try:
        fit = fit.sel({dim: curve[dim].item() for dim in fit.dims})
        is_own = all(fit[n].item() == curve[n].item() for n in fit.coords if n in curve.coords)
    except (KeyError, ValueError):
        is_own = False
    if not is_own:
        raise InputError("the fit is of other data: give analysis.scaling of these.")
    if "status" in fit and fit.status == BKT:
        return None
    if np.isnan(values := [float(fit[name]) for name in names]).any():
        raise InputError(f"the data give no collapse ({fit.status.item()}). {fit.advice.item()}")
    return tuple(values)


@waiting_for("drawing")
@one_at_a_time()
def collapse(
    ds: xr.Dataset,
    K_c: float | xr.Dataset | None = None,
    *,
    along: str = "K",
    order: str = "r_m",
    ax: Axes | None = None,
) -> Figure:
    r"""The data collapse: $N^{1/4} \langle r_m \rangle$ against $N^{1/2} (K / K_c - 1)$.

    With a fit, and always on a graph, it is $L^{\beta/\nu} \langle r_m \rangle$ against
    $L^{1/\nu} (K - K_c)$, with the exponents of `analysis.scaling`. A BKT transition has no
    collapse: there it is $L^{1/8} \langle r_m \rangle$ against K, whose curves cross near it.

    Args:
        ds: the result of `ik.sweep` or of `analysis.read_table`.
        K_c: the threshold of the parameter `along`, or the result of `analysis.scaling`. By
            default the theory's, or on a graph the fitted one.
        along: the swept parameter on the x axis; by default K.
        order: the order parameter: "r_m", "r" or "abs_m".
        ax: the Matplotlib axes to draw into; by default those of a new figure.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> over = {"N": [50, 100, 200], "K": np.linspace(0.6, 1.3, 8)}
        >>> ds = ik.sweep(ik.Model(), over, seeds=8, scheme="second_order", progress=False)
        >>> figure = ik.plots.collapse(ds)
    """
    fit, K_c = (K_c, None) if isinstance(K_c, xr.Dataset) else (None, K_c)
    if K_c is not None:
        K_c = as_written(K_c)
        require_number("K_c", -K_c if along != "K" and np.isreal(K_c) and K_c < 0 else K_c)  # type: ignore[operator]
    if fit is not None:
        along = next((str(n)[:-2] for n in fit.data_vars if str(n).endswith("_c")), along)
        order = fit.attrs.get("order", order)
    ds = _for_scaling(ds, along, order_named(order))
    if fit is None and graphs_in(ds):
        fit = analysis.scaling(ds, along, order)
    data, axis, _ = with_axis(pointwise(ds, "mean", [order], lambda N, mean: mean), along)
    mean, critical = rf"$\langle {_inner(order)}\rangle$", _critical(along)
    with drawing(ax) as (figure, ax):
        for number, label, curve in families(data, "mean", axis):
            if fit is not None and (fitted := _collapse_of(curve, fit, along)):
                threshold, nu, exponent = fitted
                L = float(curve["N"]) ** (1 / (dim := fit.attrs.get("dim", lattice_dim(ds) or 1)))
                x, factor = L ** (1 / nu) * (curve[along] - (K_c or threshold)), L**exponent
                size = "N" if dim == 1 else "L"
                ax.set_xlabel(rf"${size}^{{1/\nu}}$({symbol(along)} $-$ {critical})")
                ax.set_ylabel(rf"${size}^{{\beta/\nu}}${mean}")
            elif fit is not None:
                x, factor = curve[along], curve["N"] ** (1 / 16)
                ax.set(xlabel=symbol(along), ylabel=rf"$L^{{1/8}}{mean[1:]}")
            elif linear := K_c or threshold_of(curve, along, order):
                x, factor = np.sqrt(curve["N"]) * (curve[along] / linear - 1), curve["N"] ** 0.25
                ax.set_xlabel(rf"$N^{{1/2}}$({symbol(along)} / {critical} $-$ 1)")
                ax.set_ylabel(rf"$N^{{1/4}}{mean[1:]}")
            else:
                raise InputError("the data do not give a theoretical threshold: pass K_c.")
            y = (factor * curve[name] for name in ("mean", "mean_low", "mean_high"))
            points(ax, number, x, *y, label=label or None)
        legend(ax)
    return figure


@waiting_for("drawing")
@one_at_a_time()
def binder(
    ds: xr.Dataset, *, along: str | None = None, order: str = "r_m", ax: Axes | None = None
) -> Figure:
    r"""The Binder ratio $\langle r_m^4 \rangle / \langle r_m^2 \rangle^2$ against K for each size.

    A line marks its value at a mean-field threshold, where that holds.

    Args:
        ds: the result of `ik.sweep` or of `analysis.read_table`, with the fourth moment.
        along: the swept parameter on the x axis; by default K.
        order: the order parameter: "r_m", "r" or "abs_m".
        ax: the Matplotlib axes to draw into; by default those of a new figure.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> over = {"N": [50, 100, 200], "K": np.linspace(0.6, 1.3, 8)}
        >>> ds = ik.sweep(ik.Model(), over, seeds=8, scheme="second_order", progress=False)
        >>> figure = ik.plots.binder(ds)
    """
    (chosen := order_named(order)).require_moments(ds)
    ds = _for_scaling(ds, along, chosen, chosen.square, chosen.fourth)
    data, x = with_axis(analysis.moments(ds, order=order), along)[0], _inner(order).strip("|")
    with drawing(ax) as (figure, ax):
        _draw(ax, data, "binder", along, linestyle="-")
        _mark_threshold(ax, data, along, order)
        label = f"{chosen.critical:.3f}" if order == "abs_m" else r"$\pi/2$"
        if has_mean_field_exponents(ds):
            ax.axhline(chosen.critical, label=label, **(REFERENCE | {"linestyle": ":"}))
        ax.set_ylabel(rf"$\langle {x}^4\rangle/\langle {x}^2\rangle^2$")
        legend(ax)
    return figure


def _valid_where_ok(found: xr.Dataset) -> xr.Dataset:
    return found.assign(valid_fraction=(found.status == "ok").astype(float))


def _as_crossings(found: Any) -> tuple[xr.Dataset, str]:
    """With the estimate as `value`, and the parameter that it is of."""
    require_dataset(found, "analysis.crossing")
    if "value" in found and "along" in found.attrs:
        return _valid_where_ok(found), found.attrs["along"]
    if "beta_over_nu" in found:
        name = str(next(iter(found.data_vars)))
        return _valid_where_ok(found).assign(value=found[name]), name.removesuffix("_c")
    name = next((str(n) for n in found.data_vars if str(n).endswith("_cross")), "K_cross")
    require_dataset(found, "analysis.crossing", name, "low", "high", "valid_fraction")
    return found.rename({name: "value"}), name.removesuffix("_cross")


@waiting_for("drawing")
@one_at_a_time()
def threshold(crossings: xr.Dataset, *, ax: Axes | None = None) -> Figure:
    """Simulated thresholds against gamma, or another parameter, over the theory's K_c.

    Open markers have a valid fraction below 0.95, or a status that is not "ok".

    Args:
        crossings: the result of `analysis.crossing` or `analysis.scaling`, or several of
            `ik.threshold` that are joined, as by `xr.concat(found, "gamma")`.
        ax: the Matplotlib axes to draw into; by default those of a new figure.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> over = {"gamma": [0.2, 1, 3], "N": [50, 200], "K": np.linspace(0.6, 1.3, 8)}
        >>> ds = ik.sweep(ik.Model(), over, seeds=8, scheme="second_order", progress=False)
        >>> figure = ik.plots.threshold(ik.analysis.crossing(ds))
    """
    crossings, of = _as_crossings(crossings)
    if not crossings.dims and "along" in crossings.attrs:
        raise InputError('this is one threshold: join several, as in xr.concat(found, "gamma").')
    crossings = with_axis(crossings, example="gamma")[0]
    x = "gamma" if "gamma" in crossings.dims else with_axis(crossings)[1]
    logarithmic = x == "gamma" and bool((crossings[x] > 0).all())
    spacing = np.geomspace if logarithmic else np.linspace
    grid = spacing(float(crossings[x].min()), float(crossings[x].max()), 64)
    is_crossing = "along" not in crossings.attrs and "nu" not in crossings
    has_theory = (of, crossings.attrs.get("order", "r_m")) == ("K", "r_m")
    with drawing(ax) as (figure, ax):
        for number, label, curve in families(crossings, "valid_fraction", x):
            if has_theory and (model := model_of(curve, "K", x)) is not None:
                colour = {"color": COLOURS[number % len(COLOURS)]}
                ax.plot(grid, critical_couplings(model.replace(**{x: grid})), **(THEORY | colour))
            curve = curve.dropna(x, subset=["value"])
            name = label or ("crossing" if is_crossing else "simulation")
            stable = curve.valid_fraction.values >= 0.95
            for chosen, style in (
                (stable, {"label": name}),
                (~stable, {"mfc": "white", "label": None if stable.any() else name}),
            ):
                if chosen.any():
                    part = curve.isel({x: chosen})
                    points(ax, number, part[x], part["value"], part.low, part.high, **style)
        if logarithmic:
            plain_log_axis(ax.xaxis)
        sizes = ", ".join(map(str, crossings.attrs.get("sizes", ("N_1", "N_2"))))
        both = rf" and $K_\times({sizes})$" * (of == "K" and is_crossing)
        ax.set(xlabel=symbol(x), ylabel=_critical(of) + both)
        legend(ax)
    return figure
