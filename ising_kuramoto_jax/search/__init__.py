"""`threshold`: choose what to simulate next, until an estimate is precise enough.

docs/thresholds.md has the method.
"""

from .searches import threshold

__all__ = ["threshold"]
