"""The look that all figures share, and saving them."""

import contextlib
import io
from collections.abc import Iterator
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from .._support.locks import one_at_a_time

# Okabe and Ito's colours, which survive colour blindness; the markers survive grey print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>"
THEORY: Any = {"color": "0.15", "linewidth": 1.0, "zorder": 1}
REFERENCE: Any = THEORY | {"linestyle": "--", "linewidth": 0.8}
PANEL_SIZE = (4.2, 3.2)

_RC: Any = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 11,
    "legend.fontsize": 9.5,
    "legend.frameon": False,
    "legend.labelspacing": 0.3,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "figure.dpi": 130,
    "pdf.fonttype": 42,
}

SYMBOLS = {
    "K_relative": r"$K/K_\mathrm{c}$",
    "lam": r"$\lambda$",
    "beta": r"$\beta_s$",
    "abs_m": r"$|m|$",
    "cos_dpsi": r"$\cos\Delta\Psi$",
    **{name: rf"$\{name}$" for name in ("gamma", "tau", "mu")},
    **{name: f"${name}$" for name in ("J", "K", "D", "N", "m", "r", "r_m", "h", "h_z", "h_m")},
}


def symbol(name: object) -> str:
    """Our symbol for a name, or else the user's text, which Matplotlib must not read as markup."""
    return SYMBOLS.get(str(name)) or literal(name)


def literal(text: object) -> str:
    escaped = str(text).replace("$", r"\$")
    # A legend leaves out a label that starts with an underscore.
    return f" {escaped}" if escaped.startswith("_") else escaped


def legend(ax: Axes, **style: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(**style)


@contextlib.contextmanager
def styled() -> Iterator[None]:
    # Not rc_context: it would also undo what a notebook's back end sets on its first figure,
    # and no later figure would show.
    with one_at_a_time():
        before = {name: plt.rcParams[name] for name in _RC}
        plt.rcParams.update(_RC)
        try:
            yield
        finally:
            plt.rcParams.update(before)


def panels(count: int) -> tuple[Figure, list[Axes]]:
    """A row of panels, lettered if there are several."""
    with styled():
        size = (PANEL_SIZE[0] * count, PANEL_SIZE[1])
        figure, grid = plt.subplots(1, count, figsize=size, layout="constrained", squeeze=False)
        for letter, ax in zip("abcdef", grid[0] if count > 1 else (), strict=False):
            ax.set_title(f"({letter})", loc="left", fontsize=11)
    return figure, list(grid[0])


@contextlib.contextmanager
def drawing(ax: Axes | None) -> Iterator[tuple[Figure, Axes]]:
    with styled():
        ax = ax or panels(1)[1][0]
        figure: Any = ax.get_figure(root=True)
        yield figure, ax


def points(ax: Axes, index: int, x: Any, y: Any, low: Any, high: Any, **style: Any) -> None:
    """The points of series number `index`, with their intervals."""
    y = np.asarray(y, float)
    bars = np.nan_to_num(np.maximum([y - np.asarray(low), np.asarray(high) - y], 0))
    look: dict[str, Any] = {
        "color": COLOURS[index % len(COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": 3.8,
        "linestyle": "none",
        "linewidth": 0.8,
        "capsize": 1.5,
        "markeredgewidth": 0.8,
    }
    ax.errorbar(x, y, bars, **(look | style))


def plain_log_axis(axis: Any) -> None:
    """Ticks at 1, 2, 5, written out."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FormatStrFormatter("%g"))
    axis.set_minor_formatter(NullFormatter())


def rendered(figure: Figure) -> dict[str, bytes]:
    """The figure as PNG and PDF. Closes it."""
    files = {}
    with styled():
        for suffix in ("png", "pdf"):
            buffer = io.BytesIO()
            figure.savefig(buffer, format=suffix, dpi=220)
            files[suffix] = buffer.getvalue()
            figure.set_layout_engine("none")  # the first layout serves both
    plt.close(figure)
    return files
