"""Plots of what happens in time."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._support.locks import one_at_a_time
from .._support.waiting import waiting_for
from ..analysis.inputs import driven_in, model_of, require_dataset
from ..errors import InputError, require_choice
from .curves import families
from .motion import MOVING, branches_under, motion_of
from .phases import branches
from .references import StationaryValues
from .style import COLOURS, REFERENCE, THEORY, drawing, legend, symbol

_ABOVE: Any = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3, "columnspacing": 1}
_LINE_STYLES = ("-", "--", ":", "-.")
_MOST_MOTIONS, _MOST_BRANCH_SETS, _MOST_LABELS_INSIDE = 8, 4, 4


def _checked_names(ds: xr.Dataset, names: str | Sequence[str]) -> list[str]:
    require_dataset(ds, "simulate")
    if "time" not in ds.dims:
        raise InputError(
            "the Dataset has no time: give the result of simulate, or of a sweep with every=."
        )
    series = [str(name) for name, values in ds.data_vars.items() if "time" in values.dims]
    names = [names] if isinstance(names, str) else names
    return [require_choice("variable", name, series) for name in names]


def _seed_dims(ds: xr.Dataset) -> list[str]:
    """Runs of `simulate` that were joined along "seed" are drawn one by one."""
    return ["seed"] * ("seed" in ds.dims and "theta" not in ds)


def _band(
    ax: Axes, x: Any, values: xr.DataArray, seeds: list[str], *dashes: str, **style: Any
) -> None:
    """The mean over the seeds, within one standard deviation."""
    if not seeds:
        ax.plot(x, values, *dashes, linewidth=0.8, **style)
        return
    # Written out, because NumPy's own would warn of the times that belong to another curve.
    count = values.count(seeds)
    mean = values.sum(seeds) / count.where(count > 0)
    spread = np.sqrt(((values - mean) ** 2).sum(seeds) / count.where(count > 0))
    ax.fill_between(x, mean - spread, mean + spread, color=style["color"], alpha=0.25, linewidth=0)
    ax.plot(x, mean, *dashes, linewidth=1.2, **style)


def _mark_stationary(ax: Axes, ds: xr.Dataset) -> None:
    stationary = StationaryValues("r_m")
    models = dict.fromkeys(model_of(run) for *_, run in families(ds[["r_m"]], "r_m", "time"))
    levels = [stationary.at(model) for model in models if model is not None]
    for number, level in enumerate(filter(np.isfinite, levels)):
        ax.axhline(level, label=None if number else r"$r_m$, $N=\infty$", **REFERENCE)


def _draw_motions(ax: Axes, ds: xr.Dataset, names: list[str]) -> None:
    label: str | None = r"$N=\infty$"
    runs = [run for *_, run in families(ds[names], names[0], "time", *_seed_dims(ds))]
    for motion in filter(None, map(motion_of, runs[:_MOST_MOTIONS])):
        for values in (motion[name] for name in names if motion[name].notnull().any()):
            ax.plot(values.time, values, label=label, **(THEORY | {"linewidth": 0.7, "zorder": 3}))
            label = None


@waiting_for("drawing")
@one_at_a_time()
def time_series(
    ds: xr.Dataset, names: Sequence[str] = ("r_m", "r", "m"), *, ax: Axes | None = None
) -> Figure:
    """Variables against time. Seeds make a band of one standard deviation.

    A sweep or a driven run gets the motion at infinite N, and any other run the stationary r_m.

    Args:
        ds: the result of `ik.simulate`, or of `ik.sweep` with `every`.
        names: one variable or several.
        ax: the Matplotlib axes to draw into; by default those of a new figure.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> run = ik.simulate(ik.Model(K=1.5), 100, 10, every=0.5, scheme="second_order")
        >>> figure = ik.plots.time_series(run, "r_m")
    """
    names, seeds = _checked_names(ds, names), _seed_dims(ds)
    with drawing(ax) as (figure, ax):
        for place, name in enumerate(names):
            for number, label, run in families(ds[[name]], name, "time", *seeds):
                # An outer join pads each run at the times of the others.
                run = run.dropna("time", how="all") if label else run
                colour = COLOURS[(place if len(names) > 1 else number) % len(COLOURS)]
                dashes = _LINE_STYLES[number % len(_LINE_STYLES)] if len(names) > 1 else "-"
                label = ", ".join(filter(None, (symbol(name), label)))
                _band(ax, run.time, run[name], seeds, dashes, color=colour, label=label)
        if ("theta" in ds and not driven_in(ds)) or "start" not in ds.attrs:
            if "r_m" in names:
                _mark_stationary(ax, ds)
        elif moving := [name for name in names if name in MOVING]:
            _draw_motions(ax, ds, moving)
        usual = set(names) <= {"r_m", "r", "m", "abs_m", "cos_dpsi"}
        ax.set(xlabel="$t$", ylabel="order parameter" if usual else ", ".join(map(symbol, names)))
        legend(ax)
        if len(ax.get_legend_handles_labels()[0]) > _MOST_LABELS_INSIDE:
            ax.legend(**_ABOVE)
    return figure


def _legs(x: np.ndarray) -> list[tuple[bool, slice]]:
    """The stretches over which x moves one way, and whether it rises."""
    change = np.sign(np.diff(x))
    # A pause belongs to the leg before it.
    change = change[np.maximum.accumulate(np.where(change != 0, np.arange(len(change)), 0))]
    turns = [0, *np.flatnonzero(np.diff(change >= 0)) + 1, len(change)]
    return [(change[a] >= 0, slice(a, b + 1)) for a, b in itertools.pairwise(turns) if b > a]


def _draw_loop(
    ax: Axes, x: np.ndarray, values: xr.DataArray, seeds: list[str], styles: dict[bool, Any]
) -> None:
    """`styles` are those of the rising and the falling legs."""
    legs = _legs(x)
    for rises, style in styles.items():
        own = [leg for direction, leg in legs if direction == rises]
        # A run may end partway through a leg.
        whole = [leg for leg in own if np.ptp(x[leg]) >= 0.9 * max(np.ptp(x[o]) for o in own)]
        for leg in own:
            if leg is whole[-1]:
                shown = np.zeros(len(x), bool)
                shown[leg] = True
                _band(ax, x, values.where(xr.DataArray(shown, dims="time")), seeds, **style)
            else:
                faint = style | {"label": None, "linewidth": 0.5, "alpha": min(0.4, 2 / len(own))}
                ax.plot(x[leg], values.isel(time=leg).mean(seeds), **faint)


def _draw_branches(ax: Axes, all_states: list[xr.Dataset | None], name: str) -> None:
    """Grey if all runs share them, and else in the colour of each."""
    for number, states in enumerate(all_states):
        if states is not None:
            before, colour = len(ax.lines), COLOURS[number % len(COLOURS)]
            branches(states, name.removeprefix("abs_"), ax=ax)
            look: Any = (
                {"color": "0.2"} if len(all_states) == 1 else {"color": colour, "alpha": 0.45}
            )
            for line in ax.lines[before:]:
                line.set(label="", linewidth=line.get_linewidth() * 0.7, **look)
    if any(states is not None for states in all_states):
        ax.plot([], [], label=r"stable, $N=\infty$", color="0.2", linewidth=1.3)
        ax.plot([], [], "--", label="unstable", color="0.2", linewidth=0.6)


@waiting_for("drawing")
@one_at_a_time()
def hysteresis(
    ds: xr.Dataset,
    name: str = "r_m",
    *,
    along: str | None = None,
    states: xr.Dataset | None = None,
    ax: Axes | None = None,
) -> Figure:
    """A driven series against the driven parameter, as that rises and as it falls.

    One run has a colour for each direction. Several have a colour each, dashed as they fall. Of
    more than one cycle, the last is drawn in full and the earlier ones faintly.

    Args:
        ds: the result of `ik.simulate` or `ik.sweep`, with a drive and a series.
        name: the variable.
        along: which parameter, if several are driven.
        states: a result of `theory.branches`, to draw under the loop. If K alone is driven, that is
            computed where the theory allows.
        ax: the Matplotlib axes to draw into; by default those of a new figure.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> drive = {"h": lambda t: 0.5 * np.sin(t)}
        >>> run = ik.simulate(ik.Model(J=0.6), 100, 20, drive=drive, scheme="second_order")
        >>> figure = ik.plots.hysteresis(run, "m")
    """
    (name,), seeds, driven = _checked_names(ds, [name]), _seed_dims(ds), driven_in(ds)
    if not driven:
        raise InputError('no parameter is driven: add one, as in drive={"K": (times, values)}.')
    along = require_choice(
        "driven parameter", along or ("K" if "K" in driven else driven[0]), driven
    )
    runs = [
        (label, run.dropna("time", how="all") if label else run)
        for _, label, run in families(ds[[name]], name, "time", *seeds)
    ]
    all_states = [states]
    if states is None and driven == ["K"] and runs:
        shared = len({model_of(run, "K") for _, run in runs}) == 1
        all_states = [
            branches_under(r, name) for _, r in runs[: 1 if shared else _MOST_BRANCH_SETS]
        ]
    with drawing(ax) as (figure, ax):
        _draw_branches(ax, all_states, name)
        for number, (label, run) in enumerate(runs):
            rising: Any = {"color": COLOURS[number % len(COLOURS)], "label": "rising"}
            falling = {"color": COLOURS[1], "label": "falling"}
            if len(runs) > 1:
                falling = rising | {"label": None, "linestyle": "--"}
                rising["label"] = label
            _draw_loop(ax, run[along].values, run[name], seeds, {True: rising, False: falling})
        if len(runs) > 1:
            ax.plot([], [], "--", label="falling", color="0.5", linewidth=1.2)
        if any(len(_legs(run[along].values)) > 2 for _, run in runs):
            ax.plot([], [], label="other cycles", color="0.5", linewidth=0.5, alpha=0.6)
        ax.set(xlabel=symbol(along), ylabel=symbol(name))
        legend(ax, **_ABOVE)
    return figure
