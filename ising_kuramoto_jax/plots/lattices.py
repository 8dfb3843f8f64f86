"""A square lattice as a picture of its phases and its spins."""

import math
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.image import AxesImage

from .style import COLOURS

_GAP = 0.06  # between the two pictures, in their widths


def _square(values: np.ndarray) -> np.ndarray:
    return values.reshape(math.isqrt(len(values)), -1)


def is_composite(theta: np.ndarray, sigma: np.ndarray) -> bool:
    """Whether neighbours agree better in sigma e^(i theta) than in e^(i theta). Vortices show only
    in the smoother of the two, as the other jumps by pi at each domain wall."""
    agreement = np.cos(np.diff(_square(theta)))
    return (agreement * (np.diff(_square(sigma)) != 0)).sum() < 0


def lattice_stage(ax: Axes, N: int, composite: bool) -> Callable[[np.ndarray, np.ndarray], None]:
    """Draws the empty pictures, and returns what puts phases and spins into them."""
    empty, look = _square(np.zeros(N)), {"interpolation": "nearest", "origin": "lower"}
    pictures: list[AxesImage] = []
    for left, colours, limits, labels, title in (
        (0, "twilight", (0, math.tau), ("0", r"$2\pi$"), r"$\theta$"),
        (1 + _GAP, ListedColormap(COLOURS[:2]), (-2, 2), ("$-1$", "$+1$"), r"$\sigma$"),
    ):
        is_phase = not pictures
        image = ax.imshow(empty, colours, extent=(left, left + 1, 0, 1), clim=limits, **look)  # type: ignore[arg-type]
        bar = ax.inset_axes((left + 0.2, -0.09, 0.6, 0.045), transform=ax.transData)
        key = ax.figure.colorbar(image, bar, orientation="horizontal")
        key.set_ticks(limits if is_phase else (-1, 1), labels=labels)
        title = r"arg $\sigma e^{i\theta}$" if is_phase and composite else title
        ax.text(left + 0.5, 1.03, title, ha="center", va="bottom")
        pictures.append(image)
    ax.set(xlim=(0, 2 + _GAP), ylim=(-0.25, 1.15), aspect="equal")
    ax.set_axis_off()

    def show(theta: np.ndarray, sigma: np.ndarray) -> None:
        pictures[0].set_data(_square((theta + math.pi * composite * (sigma < 0)) % math.tau))
        pictures[1].set_data(_square(sigma))

    return show
