"""Putting the times of samples on the steps of a run."""

import math
from typing import Any

import numpy as np

from ..errors import InputError, require_number, require_unmasked, warn
from .settings import rounded, step_count

_MOST_TRIES = 1000


def divides(dt: float, every: float | None) -> bool:
    """Whether the samples fall on steps."""
    return not every or math.isclose(step_count("every", every, dt) * dt, every, rel_tol=1e-6)


def is_listed(every: Any) -> bool:
    return isinstance(every, list | tuple | range) or getattr(every, "ndim", 0) > 0


def checked_times(every: Any, duration: float) -> list[float]:
    require_unmasked("every", every)
    listed = np.asarray(every) if hasattr(every, "ndim") else every
    times = [rounded(require_number("every", time, allow_zero=True)) for time in listed]
    if not times or (np.diff(times) <= 0).any():
        raise InputError("every is not a list of rising times: give one such as [0, 1, 10, 100].")
    if times[-1] > rounded(duration):
        raise InputError(
            f"every reaches {times[-1]:g}, and the duration is {duration:g}: raise the duration."
        )
    return times


def step_through(times: list[float], dt: float) -> float:
    """A step up to dt that all these times fall on. It is not far below dt and their least
    distance, or else it is dt."""
    if all(divides(dt, time) for time in times):
        return dt
    gap = np.diff(np.union1d(times, 0)).min()
    fewest = math.ceil(gap / dt * (1 - 1e-9))
    for count in range(fewest, fewest + min(fewest, _MOST_TRIES) + 1):
        step = rounded(times[-1] / round(times[-1] * count / gap))
        if all(divides(step, time) for time in times):
            return step
    return dt


def nearest_steps(times: list[float], dt: float) -> list[int]:
    steps = sorted({step_count("every", time, dt) for time in times})
    if moved := [time for time in times if not divides(dt, time)]:
        warn(
            f"every has times, such as {moved[0]:g}, that are no multiples of dt = {dt:g}. Their "
            f"nearest steps are sampled, and the coordinate time has those {len(steps)}. To choose "
            "them yourself, give dt and multiples of it."
        )
    return steps
