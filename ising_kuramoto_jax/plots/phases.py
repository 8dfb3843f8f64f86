"""Plots of the infinite-N states."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..errors import InputError, require_choice
from .style import COLOURS, SYMBOLS, THEORY, drawing

# The label and the fill of each phase.
_PHASES = {
    "incoherent": ("incoherent", "#F2F2F2"),
    "magnetised": ("magnetised", "#F6D9A8"),
    "composite": ("antiphase composite", "#A9D3EE"),
    "mixed": ("mixed order", "#A5DCC6"),
    "synchronised": ("synchronised", "#E9C6DA"),
    "unresolved": ("unresolved", "#999999"),
}


def phase_diagram(diagram: xr.Dataset, *, ax: Axes | None = None) -> Figure:
    """The result of `theory.phase_diagram`: the phases and the lines between them."""
    if "J_c" not in diagram:
        raise InputError("the Dataset has no J_c: give the result of theory.phase_diagram.")
    diagram = diagram.sortby(["J", "K"])
    codes = np.vectorize(list(_PHASES).index)(diagram.phase.transpose("K", "J").values)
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
        lines = ax.plot(diagram.J, diagram.K_c, label=r"$K_\mathrm{c}$", **THEORY)
        lines += ax.plot(
            diagram.J_c, diagram.K, label="$m$ vanishes", color=COLOURS[1], linewidth=1.3
        )
        shown = [list(_PHASES.values())[code] for code in np.unique(codes)]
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


def branches(states: xr.Dataset, name: str = "r_m", *, ax: Axes | None = None) -> Figure:
    """The result of `theory.branches`: solid where stable, dashed where not."""
    if "branch" not in states:
        raise InputError("the Dataset has no branch: give the result of theory.branches.")
    require_choice("variable", name, ("r_m", "r", "m"))
    with drawing(ax) as (figure, ax):
        labels = {phase: label for phase, (label, _) in _PHASES.items()}
        for _, branch in states.groupby("branch"):
            phase = str(branch.phase.values[0])
            colour = COLOURS[list(_PHASES).index(phase)]
            # Stability changes between two points, where the growth rate passes 0.
            known = np.arange(branch.sizes["point"])
            fine = np.linspace(0, known[-1], 20 * known[-1] + 1)
            K, y, rate = (np.interp(fine, known, branch[v]) for v in ("K", name, "growth_rate"))
            ax.plot(K, y, "--", color=colour, linewidth=0.8)
            stable = np.where(rate < 0, y, np.nan)
            ax.plot(K, stable, color=colour, linewidth=1.8, label=labels.pop(phase, None))
        ax.set(xlabel="$K$", ylabel=SYMBOLS[name])
        ax.legend()
    return figure
