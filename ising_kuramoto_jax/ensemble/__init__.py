"""Plan batches of trajectories, run them, store them, resume and distribute them."""

from .campaign import load, sweep
from .series import simulate

__all__ = ["load", "simulate", "sweep"]
