"""Control over where XLA cuts a step into kernels.

A CPU kernel has one output, so a value with several users is recomputed by each unless it is
stored. A GPU kernel has several outputs, and is limited by memory, so there storing is the cost.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")


class Form(NamedTuple):
    """How a step is cut. Every form computes the same, and runs on any device."""

    for_cpu: bool = False
    in_cache: bool = False  # of a CPU, which overlaps the passes of short loops only
    stores_noise: bool = False  # as flip thresholds; cheap in a cache, or if points share them


_form = contextvars.ContextVar("form", default=Form())  # noqa: B039 (immutable)
form = _form.get


@contextlib.contextmanager
def traced_in(chosen: Form) -> Iterator[None]:
    token = _form.set(chosen)
    try:
        yield
    finally:
        _form.reset(token)


def boundary(value: Tree) -> Tree:
    """Mark `value` as the end of a kernel on any device."""
    return lax.optimization_barrier(value)


def stored(value: Tree) -> Tree:
    """Mark `value` as the end of a CPU kernel."""
    return boundary(value) if form().for_cpu else value


def stored_as_one(first: Array, second: Array) -> tuple[Array, Array]:
    """Mark two arrays of 32 bits as the one output of a CPU kernel, in 64. Wider ones are left."""
    if not form().for_cpu or first.dtype.itemsize != 4:
        return first, second
    high, low = (lax.bitcast_convert_type(x, np.uint32).astype(np.uint64) for x in (first, second))
    both = boundary(high << 32 | low)
    return (
        lax.bitcast_convert_type((both >> 32).astype(np.uint32), first.dtype),
        lax.bitcast_convert_type(both.astype(np.uint32), second.dtype),
    )
