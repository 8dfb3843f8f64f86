"""The range of a parameter."""

from typing import Any

import jax
import numpy as np

from ..errors import InputError, as_written, require_unmasked

# Products of a few parameters must stay inside float32.
LARGEST = 1e12


def in_range(name: str, value: Any, *, signed: bool) -> Any:
    """`value` as a float or a float array, if it lies in the range."""
    if isinstance(value, jax.core.Tracer):
        return value
    require_unmasked(name, value)
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} = {value!r} is not valid: give a real number.")
    lowest = -LARGEST if signed else 0
    invalid = array[~((array >= lowest) & (array <= LARGEST))]
    if invalid.size:
        raise InputError(
            f"{name} = {invalid[0]} is not valid: give a finite number "
            f"from {lowest:g} to {LARGEST:g}."
        )
    if isinstance(value, jax.Array) and array.dtype.kind == "f":
        return value
    return float(as_written(array)) if array.ndim == 0 else array.astype(float)
