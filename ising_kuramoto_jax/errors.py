"""The package's error and warning types, and the checks that every layer shares."""

import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class StepBiasWarning(UserWarning):
    """The time step shifts the threshold by more than 1%."""


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """A warning that points at the caller's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def unknown_name(kind: str, name: object, valid: Iterable[str], where: str = "") -> InputError:
    """The error for a name that is not in `valid`, with the nearest one that is."""
    by_folded = {option.casefold(): option for option in valid}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.4)
    hint = f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
    options = ", ".join(by_folded.values())
    return InputError(f"{where}unknown {kind} {name!r}.{hint} Choose from: {options}.")


def require_choice(kind: str, name: Any, valid: Iterable[str]) -> str:
    options = tuple(valid)
    if not isinstance(name, str) or name not in options:
        raise unknown_name(kind, name, options)
    return name


def _scalar(value: Any) -> Any:
    """A Python number for a zero-dimensional array; anything else unchanged."""
    return value.item() if getattr(value, "shape", None) == () else value


def require_number(name: str, value: Any, *, allow_zero: bool = False) -> float:
    """`value` as a finite float above zero, or from zero up."""
    value = _scalar(value)
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_real and math.isfinite(value) and (value > 0 or (allow_zero and value == 0))):
        bound = ">= 0" if allow_zero else "> 0"
        raise InputError(f"{name} = {value!r} is not valid: give a finite number {bound}.")
    return float(value)


def require_integer(name: str, value: Any, lowest: int, highest: int) -> int:
    """`value` as an int within the bounds. Whole floats such as 1e4 count."""
    value = _scalar(value)
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_real and lowest <= value <= highest and value == int(value)):
        raise InputError(
            f"{name} = {value!r} is not valid: give a whole number from {lowest} to {highest:,}."
        )
    return int(value)
