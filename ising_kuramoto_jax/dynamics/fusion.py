"""Control over where XLA cuts a step into kernels."""

from typing import TypeVar

from jax import lax

Tree = TypeVar("Tree")


def stored(value: Tree) -> Tree:
    """Mark `value` as the end of a CPU kernel.

    XLA's CPU kernels have one output, so an unmarked value is recomputed by each of its users.
    GPU kernels have several, and there XLA is left to fuse as much as it can.
    """
    return lax.platform_dependent(value, cpu=lax.optimization_barrier, default=lambda same: same)
