"""Dataset in, Matplotlib figure out. Each function draws into `ax` if it is given one."""

from .phases import branches, phase_diagram
from .populations import animate, population
from .series import hysteresis, time_series
from .space import by_degree, correlation
from .sweeps import binder, collapse, crossing, order_parameter, threshold

__all__ = [
    "animate",
    "binder",
    "branches",
    "by_degree",
    "collapse",
    "correlation",
    "crossing",
    "hysteresis",
    "order_parameter",
    "phase_diagram",
    "population",
    "threshold",
    "time_series",
]
