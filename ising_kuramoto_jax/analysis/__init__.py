"""Estimates with 95% bootstrap intervals, from the Dataset of a sweep or of a table.

docs/analysis.md gives each method.
"""

from .collapse import scaling
from .crossings import crossing, extrapolate
from .finite_size import moments, scaling_exponent
from .optimum import optimum
from .run_length import flags
from .tables import read_table

__all__ = [
    "crossing",
    "extrapolate",
    "flags",
    "moments",
    "optimum",
    "read_table",
    "scaling",
    "scaling_exponent",
]
