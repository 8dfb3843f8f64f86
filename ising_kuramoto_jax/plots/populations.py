"""The units on the circle or on their lattice, still and moving."""

import math
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.animation import FFMpegWriter, FuncAnimation, PillowWriter, writers
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch

from .._support.locks import one_at_a_time
from .._support.paths import PathLike, user_path
from .._support.waiting import waiting_for
from ..analysis.graph_labels import lattice_dim
from ..analysis.inputs import require_dataset
from ..dynamics.state import shows_snapshots
from ..errors import InputError, require_number
from .curves import single
from .lattices import is_composite, lattice_stage
from .style import COLOURS, drawing, legend, styled, symbol

_MOST_UNITS, _MOST_FRAMES = 1500, 200
# The radius, the colour and the label of each sector's ring.
_RINGS = {1: (1.17, COLOURS[1], r"$\sigma=+1$"), -1: (1.39, COLOURS[0], r"$\sigma=-1$")}
_ARROWS = {"r": (COLOURS[2], "$Z$"), "r_m": ("0.1", "$Z_m$")}
_VIDEOS = (".mp4", ".mov", ".webm")
_SNAPSHOTS = ("snapshot_theta", "snapshot_sigma")

Show = Callable[[np.ndarray, np.ndarray], None]


def _circle_stage(ax: Axes) -> Show:
    """Draws the empty picture, and returns what puts phases and spins into it."""
    ax.add_patch(Circle((0, 0), 1, fill=False, color="0.75", linewidth=0.6))
    dots, arrows = {}, []
    for spin, (_, colour, label) in _RINGS.items():
        (dots[spin],) = ax.plot([], [], "o", color=colour, ms=1.8, mew=0, alpha=0.65)
        ax.plot([], [], "o", color=colour, ms=4, label=label)
    for colour, label in _ARROWS.values():
        style: Any = {"arrowstyle": "-|>", "mutation_scale": 9, "shrinkA": 0, "shrinkB": 0}
        arrows.append(FancyArrowPatch((0, 0), (0, 0), color=colour, linewidth=1.4, **style))
        ax.add_patch(arrows[-1])
        ax.plot([], [], color=colour, label=label)
    ax.set(xlim=(-1.52, 1.52), ylim=(-1.52, 1.52), aspect="equal")
    ax.set_axis_off()
    spacing: Any = {"columnspacing": 0.8, "handlelength": 1, "handletextpad": 0.4}
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0.02), ncols=4, **spacing)

    def show(theta: np.ndarray, sigma: np.ndarray) -> None:
        phasors = np.exp(1j * theta.astype(float))
        for arrow, mean in zip(arrows, (phasors.mean(), (sigma * phasors).mean()), strict=True):
            arrow.set_positions((0, 0), (mean.real, mean.imag))
        stride = -(-len(theta) // _MOST_UNITS)
        phasors, sigma = phasors[::stride], sigma[::stride]
        # Each unit keeps its place across the width of a ring.
        offsets = 0.18 * (np.arange(len(sigma)) * (math.sqrt(5) - 1) / 2 % 1 - 0.5)
        for spin, (radius, *_) in _RINGS.items():
            places = ((radius + offsets) * phasors)[sigma == spin]
            dots[spin].set_data(places.real, places.imag)

    return show


def _stage(ax: Axes, run: Any, theta: np.ndarray, sigma: np.ndarray) -> Show:
    if _is_square_lattice(run, len(theta)):
        return lattice_stage(ax, len(theta), is_composite(theta, sigma))
    return _circle_stage(ax)


def _is_square_lattice(run: Any, units: int) -> bool:
    is_whole = isinstance(run, xr.Dataset) and np.array_equal(run.coords.get("N", 0), units)
    return is_whole and lattice_dim(run) == 2


def _without_padding(run: xr.Dataset) -> xr.Dataset:
    """A sweep over N pads its smaller populations with NaN."""
    return run.dropna("unit", how="all", subset=["snapshot_sigma"])


def _in_site_order(run: Any) -> Any:
    """A picture places each unit of a lattice by its label."""
    is_labelled = isinstance(run, xr.Dataset) and "unit" in run.indexes
    return run.sortby("unit") if is_labelled and lattice_dim(run) == 2 else run


@waiting_for("drawing")
@one_at_a_time()
def population(state: Any, *, ax: Axes | None = None) -> Figure:
    r"""The units on the circle, coloured by spin, with Z and Z_m. At most 1500 units are drawn.

    A run on a square `Lattice` is drawn as two pictures, of its phases and its spins. The first
    shows the phase of $\sigma e^{i\theta}$ if that is the smoother, as it is under K.

    Args:
        state: a `State`; a result of `ik.simulate`, for its final state; or one time of a run with
            snapshots.
        ax: the Matplotlib axes to draw into; by default those of a new figure.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> figure = ik.plots.population(ik.init(jax.random.key(0), ik.Model(), 100))
    """
    if isinstance(state, xr.Dataset) and shows_snapshots(state):
        state = _without_padding(single(state[list(_SNAPSHOTS)], "unit"))
        state = state.rename({name: name.removeprefix("snapshot_") for name in _SNAPSHOTS})
    state = _in_site_order(state)
    theta, sigma = (np.asarray(getattr(state, name, None)) for name in ("theta", "sigma"))
    if theta.ndim != 1 or theta.shape != sigma.shape or not theta.size:
        raise InputError("this is not one population: give a State, or the result of simulate.")
    with drawing(ax) as (figure, ax):
        _stage(ax, state, theta, sigma)(theta, sigma)
    return figure


def _gif_writer(fps: float) -> PillowWriter:
    """At the nearest rate that a GIF has: whole hundredths of a second. Browsers need two."""
    hundredths = max(round(100 / require_number("fps", fps)), 2)
    # Matplotlib and Pillow both round a frame's time down.
    return PillowWriter(100 / (hundredths + 0.01))  # type: ignore[arg-type]


def _can_write(writer: Any, suffix: str) -> bool:
    """Matplotlib replaces a writer that is missing by Pillow, which writes no video."""
    if writer is None:
        return suffix == ".gif" or (suffix in _VIDEOS and FFMpegWriter.isAvailable())
    if isinstance(writer, str):
        return suffix not in _VIDEOS or (writer != "pillow" and writers.is_available(writer))
    is_missing = hasattr(writer, "isAvailable") and not writer.isAvailable()
    return not (is_missing or (suffix in _VIDEOS and isinstance(writer, PillowWriter)))


class Animation(FuncAnimation):
    """It plays in a notebook, and saves a GIF with no further software."""

    @waiting_for("drawing the frames")
    def _repr_html_(self) -> str:
        with styled():
            return self.to_jshtml(default_mode="loop")

    @waiting_for("drawing the frames")
    def save(self, filename: PathLike, writer: Any = None, *others: Any, **options: Any) -> None:  # type: ignore[override]
        path = user_path(filename, "filename")
        if not path.parent.is_dir():
            raise InputError(f"there is no directory {path.parent}: create it.")
        if path.suffix.lower() == ".gif" and writer in (None, "pillow") and not others:
            writer = _gif_writer(options.pop("fps", None) or 1000 / self._interval)  # type: ignore[attr-defined]
        elif not _can_write(writer, path.suffix.lower()):
            raise InputError(
                f"cannot write {path.name}{f' with {writer!r}' * isinstance(writer, str)}: end it "
                "in .gif, or install ffmpeg and end it in .mp4."
            )
        if writer is None and path.suffix.lower() in _VIDEOS:
            writer = "ffmpeg"
        with styled():
            super().save(path, writer, *others, **options)


@waiting_for("drawing")
@one_at_a_time()
def animate(run: xr.Dataset, path: PathLike | None = None, *, fps: float = 15) -> Animation:
    """The `population` of a run in time, beside its order parameters. It has at most 200 frames.

    Args:
        run: the result of `ik.simulate` with `record=["snapshots"]`.
        path: a file to save it in: a .gif, or with ffmpeg an .mp4.
        fps: frames a second. A GIF gets the nearest rate that it can have.

    Returns:
        A Matplotlib animation, which plays as the last line of a notebook's cell and has `.save`.

    Examples:
        >>> run = ik.simulate(ik.Model(), 100, 2, every=1, record="snapshots")
        >>> animation = ik.plots.animate(run, "ordering.gif")
    """
    require_dataset(run, 'simulate(..., every=0.2, record=["snapshots"])', *_SNAPSHOTS, "time")
    interval = 1000 / require_number("fps", fps)
    run = single(run[[*_SNAPSHOTS, *(n for n in _ARROWS if n in run)]], "time", "unit")
    run = _without_padding(run)
    frames = _in_site_order(run.isel(time=slice(None, None, -(-run.sizes["time"] // _MOST_FRAMES))))
    theta, sigma = (frames[name].transpose("time", "unit").values for name in _SNAPSHOTS)
    with styled():
        widths = [1.7 if _is_square_lattice(run, theta.shape[1]) else 1, 1]
        figure, (left, right) = plt.subplots(
            1, 2, figsize=(3 * sum(widths), 2.9), dpi=90, layout="constrained", width_ratios=widths
        )
        show = _stage(left, run, theta[-1], sigma[-1])
        for name in (name for name in _ARROWS if name in run):
            right.plot(run.time, run[name], color=_ARROWS[name][0], linewidth=1, label=symbol(name))
        cursor = right.axvline(float(run.time[0]), color="0.6", linewidth=0.8)
        right.set(xlabel="$t$", ylim=(0, 1))
        # The best place would change as the cursor moves.
        legend(right, loc="center right")
        # One layout serves all frames.
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
    plt.close(figure)

    def draw(frame: int) -> list[Any]:
        show(theta[frame], sigma[frame])
        cursor.set_xdata([float(frames.time[frame])])
        return []

    animation = Animation(figure, draw, len(theta), interval=interval)
    if path is not None:
        animation.save(path)
    return animation
