"""Dataset in, Matplotlib figure out. Each function draws into `ax` if it is given one."""

from .phases import branches, phase_diagram
from .sweeps import binder, collapse, crossing, order_parameter, threshold, time_series

__all__ = [
    "binder",
    "branches",
    "collapse",
    "crossing",
    "order_parameter",
    "phase_diagram",
    "threshold",
    "time_series",
]
