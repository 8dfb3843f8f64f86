"""A wide scan of the parameter, and whether the order that it finds lasts at large N."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ...analysis.collapse import BKT
from ..verdicts import Verdict
from .bands import ONSET, ORDERED, Band, passage, spread_curve
from .readings import Concluded, Reading, Sampler

# The spreads of clear disorder, and of order beyond any threshold, that of the BKT kind included.
_DISORDERED, _DEEP = -0.25, -5.0
# A scan's windows each span a factor of 4, out to 110 on either side.
_WINDOW, _FARTHEST = 1.4, 3
_NARROW = 0.03  # the reach of a sweep that stands for one place
# The relative variance falls as N^(-1) with long-range order, or N^(-2/3) for phases in three
# dimensions. It keeps its value in a BKT phase, and rises on a chain.
_LEAST_POWER = 0.35
# What is still unclear at this size is reported as it is.
TRUSTED_SIZE = 4000


def _nearest_descent(places: np.ndarray, spreads: np.ndarray, level: float) -> slice | None:
    """Of a scan, from disorder to below the level, nearest to its middle. It may run backward."""
    marked = np.flatnonzero((spreads > ONSET) | (spreads < level))
    changes = np.flatnonzero(np.diff(spreads[marked] > ONSET))
    if not changes.size:
        return None
    first = changes[np.abs(places[marked[changes]] - places.mean()).argmin()]
    return slice(marked[first], marked[first + 1] + 1)


def _windows(sampler: Sampler, N: int, level: float) -> Iterator[list[Reading]]:
    """Ever more of the axis, outward from the model's own value."""
    problem, readings = sampler.problem, list[Reading]()
    home = float(sampler.axis.place(problem.start)) if problem.start else 0.0
    for count in sorted(range(-_FARTHEST, _FARTHEST + 1), key=abs):
        if count and problem.along_coupling:
            spreads = spread_curve(readings)[1]
            if spreads.min() < level if count > 0 else spreads.max() > ONSET:
                continue
        readings.append(sampler.read(N, home + count * _WINDOW, 3 / 8 * _WINDOW))
        yield readings


def _scan_one_size(
    sampler: Sampler, N: int, level: float
) -> tuple[np.ndarray, np.ndarray, slice | None]:
    for readings in _windows(sampler, N, level):
        places, spreads = spread_curve(readings)
        if descent := _nearest_descent(places, spreads, level):
            return places, spreads, descent
    return places, spreads, _nearest_descent(places, spreads, ORDERED)


def scan(sampler: Sampler, sizes: Sequence[int]) -> tuple[int, Band, float]:
    """The first size that has a band, that band roughly, and a place of deep order or infinity.
    It sets the direction of the sampler's axis."""
    for N in sizes:
        places, spreads, descent = _scan_one_size(sampler, N, _DEEP if len(sizes) > 1 else ORDERED)
        if descent:
            direction = 1 if spreads[descent][0] > ONSET else -1
            sampler.axis = sampler.axis._replace(direction=direction)
            curve = (direction * places[descent])[::direction], spreads[descent][::direction]
            low, high, deep = (passage(*curve, level) for level in (ONSET, ORDERED, _DEEP))
            return N, Band(low, high), deep
        is_clear = spreads.min() > _DISORDERED or spreads.max() < ORDERED
        if sizes[-1] == N or N > TRUSTED_SIZE or (is_clear and sizes[0] < N):
            break
    span, order = sampler.axis.words(places[0], places[-1]), sampler.problem.channel.order
    if spreads.min() > ONSET or spreads.max() < ORDERED:
        state = "does not order" if spreads.min() > ONSET else "orders"
        advice = f"At N = {N}, {order} {state} at any of the values tried, from {span}."
        raise Concluded(Verdict("no onset", advice))
    advice = f"At N = {N}, {order} does not pass clearly from disorder to order over {span}"
    raise Concluded(Verdict("unresolved", f"{advice}: sweep instead."))


def first_with_long_range_order(sampler: Sampler, sizes: Sequence[int], deep: float) -> int:
    """The least size from which deep order grows more certain with N."""
    order, where = sampler.problem.channel.order, sampler.axis.words(deep)
    now = sampler.read(sizes[0], deep, _NARROW)
    for N in sizes[1:3]:
        before, now = now, sampler.read(N, deep, _NARROW)
        growth = math.log(N / before.N)
        power = (before.spread[0] - now.spread[0]).mean() / growth
        if power > _LEAST_POWER:
            return before.N
        if power < -_LEAST_POWER:
            advice = (
                f"Even at {where}, {order} is less ordered at N = {N} than at {before.N}, as on a "
                "chain. A small world with few shortcuts may order at far larger N: sweep there."
            )
            raise Concluded(Verdict("no onset", advice))
    decay = np.log(before.mean[0] / now.mean[0]).mean() / growth
    advice = (
        f"Even at {where}, {order} falls as N^(-{decay:.2g}) up to N = {N}, and its relative "
        "fluctuations stay the same. Sizes approach the threshold of such a critical phase only "
        "logarithmically: sweep several, and find where that exponent is 1/16."
    )
    raise Concluded(Verdict(BKT, advice))
