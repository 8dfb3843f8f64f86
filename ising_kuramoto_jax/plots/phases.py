"""Plots of the infinite-N states."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.path import Path
from matplotlib.transforms import Bbox

from .._support.locks import one_at_a_time
from ..analysis.inputs import require_dataset
from ..errors import require_choice
from .curves import single
from .style import COLOURS, SYMBOLS, THEORY, drawing, legend

# The label and the fill of each phase.
_PHASES = {
    "incoherent": ("incoherent", "#F2F2F2"),
    "magnetised": ("magnetised", "#F6D9A8"),
    "composite": ("antiphase composite", "#A9D3EE"),
    "mixed": ("mixed order", "#A5DCC6"),
    "synchronised": ("synchronised", "#E9C6DA"),
    "unresolved": ("unresolved", "#999999"),
}


def _is_seen(line: Line2D, view: Bbox) -> bool:
    corners = np.asarray(line.get_xydata())
    return any(
        np.isfinite(segment).all() and Path(segment).intersects_bbox(view, filled=False)
        for segment in np.stack([corners[:-1], corners[1:]], axis=1)
    )


@one_at_a_time()
def phase_diagram(diagram: xr.Dataset, *, ax: Axes | None = None) -> Figure:
    """The phases at infinite N in the plane of J and K, and the lines between them.

    Args:
        diagram: the result of `theory.phase_diagram`.
        ax: the Matplotlib axes to draw into; by default those of a new figure.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> diagram = ik.theory.phase_diagram(ik.Model(), J=[0.3, 0.8], K=[0.5, 1.3])
        >>> figure = ik.plots.phase_diagram(diagram)
    """
    require_dataset(diagram, "theory.phase_diagram", "J_c", "K_c", "phase", "J", "K")
    diagram = single(diagram, "J", "K").sortby(["J", "K"])
    numbers = {phase: number for number, phase in enumerate(_PHASES)}
    # An outer join leaves cells without a phase.
    phases = diagram.phase.transpose("K", "J").values
    codes = np.ma.masked_less(np.vectorize(lambda phase: numbers.get(phase, -1))(phases), 0)
    fills = ListedColormap([fill for _, fill in _PHASES.values()])
    with drawing(ax) as (figure, ax):
        ax.pcolormesh(
            diagram.J,
            diagram.K,
            codes,
            cmap=fills,
            vmin=-0.5,
            vmax=len(_PHASES) - 0.5,
            rasterized=True,
        )
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        K_c = diagram.K_c.max("K") if "K" in diagram.K_c.dims else diagram.K_c
        J_c = diagram.J_c.max("J") if "J" in diagram.J_c.dims else diagram.J_c
        lines = ax.plot(diagram.J, K_c, label=r"$K_\mathrm{c}$", **THEORY)
        lines += ax.plot(J_c, diagram.K, label="$m$ vanishes", color=COLOURS[1], linewidth=1.3)
        view = Bbox(np.transpose(list(limits.values())))
        lines = [line for line in lines if _is_seen(line, view)]
        shown = [list(_PHASES.values())[code] for code in np.unique(codes.compressed())]
        patches = [Patch(facecolor=fill, edgecolor="0.6", label=label) for label, fill in shown]
        ax.legend(
            handles=[*patches, *lines],
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=3,
            columnspacing=1,
            handlelength=1.2,
        )
        ax.set(xlabel="$J$", ylabel="$K$", **limits)
    return figure


@one_at_a_time()
def branches(states: xr.Dataset, name: str = "r_m", *, ax: Axes | None = None) -> Figure:
    """The stationary states at infinite N against K: solid where stable, dashed where not.

    Args:
        states: the result of `theory.branches`.
        name: "r_m", "r" or "m".
        ax: the Matplotlib axes to draw into; by default those of a new figure.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> figure = ik.plots.branches(ik.theory.branches(ik.Model(), K=(1.0, 1.1), spacing=0.1))
    """
    require_dataset(states, "theory.branches", "branch", "phase", "K", "growth_rate")
    states = single(states, "point")
    require_choice("variable", name, ("r_m", "r", "m"))
    with drawing(ax) as (figure, ax):
        named: dict[str, Line2D] = {}
        stable_phases = set()
        for _, branch in states.groupby("branch"):
            phase = str(branch.phase.values[0])
            colour = COLOURS[list(_PHASES).index(phase)]
            # Stability changes between two points, where the growth rate passes 0.
            known = np.arange(branch.sizes["point"])
            fine = np.linspace(0, known[-1], 20 * known[-1] + 1)
            K, y, rate = (np.interp(fine, known, branch[v]) for v in ("K", name, "growth_rate"))
            stable = np.where(rate < 0, y, np.nan)
            (dashed,) = ax.plot(K, y, "--", color=colour, linewidth=0.8)
            (solid,) = ax.plot(K, stable, color=colour, linewidth=1.8)
            if np.isfinite(stable).sum() > 1 and phase not in stable_phases:
                named[phase] = solid
                stable_phases.add(phase)
            elif np.isfinite(y).sum() > 1:
                named.setdefault(phase, dashed)
        for phase, line in named.items():
            line.set_label(_PHASES[phase][0])
        ax.set(xlabel="$K$", ylabel=SYMBOLS[name])
        legend(ax)
    return figure
