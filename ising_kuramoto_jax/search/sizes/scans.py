"""A wide scan of the parameter, and tests of what lies on either side of its onset."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...analysis.collapse import BKT
from ..verdicts import Verdict
from .bands import ONSET, ORDERED, Band, passage, spread_curve
from .readings import Concluded, Reading, Sampler

# The spreads of clear disorder, and of order beyond any threshold, that of the BKT kind included.
_DISORDERED, _DEEP = -0.25, -5.0
# A scan's windows each span a factor of 4, out to 110 on either side.
_WINDOW, _FARTHEST = 1.4, 3
_NARROW = 0.01  # the reach of a sweep that stands for one place
# The relative variance falls as N^(-1) with long-range order, or N^(-2/3) for phases in three
# dimensions. It keeps its value in a BKT phase, and rises on a chain.
_LEAST_POWER = 0.35
# Fluctuations alone stay below this multiple of N^(-1/4), and fall faster than this power of N.
_LARGEST_FLUCTUATION, _LEAST_DECAY = 1.5, 0.15
# What is still unclear at this size is reported as it is.
TRUSTED_SIZE = 4000
_UNSTEADY = "as in a standing wave. Sweep there, with every=."


class Onset(NamedTuple):
    N: int
    band: Band  # roughly
    deep: float  # a place of deep order; infinite if there is none


def _nearest_descent(places: np.ndarray, spreads: np.ndarray, level: float) -> slice | None:
    """Of a scan, from disorder to below the level, nearest to its middle. It may run backward."""
    marked = np.flatnonzero((spreads > ONSET) | (spreads < level))
    changes = np.flatnonzero(np.diff(spreads[marked] > ONSET))
    if not changes.size:
        return None
    first = changes[np.abs(places[marked[changes]] - places.mean()).argmin()]
    return slice(marked[first], marked[first + 1] + 1)


def _outward(sampler: Sampler, N: int, level: float) -> list[Reading]:
    """From the model's own value, until the spread has descended to the level."""
    problem, readings = sampler.problem, list[Reading]()
    home = float(sampler.axis.place(problem.start)) if problem.start else 0.0
    for count in sorted(range(-_FARTHEST, _FARTHEST + 1), key=abs):
        if readings:
            places, spreads = spread_curve(readings)
            if _nearest_descent(places, spreads, level):
                break
            has_that_side = spreads.min() < level if count > 0 else spreads.max() > ONSET
            if problem.along_coupling and has_that_side:
                continue
        readings.append(sampler.read(N, home + count * _WINDOW, 3 / 8 * _WINDOW))
    return readings


def _without_onset(sampler: Sampler, readings: list[Reading]) -> Verdict:
    (places, spreads), N = spread_curve(readings), readings[0].N
    span, order = sampler.axis.words(places[0], places[-1]), sampler.problem.channel.order
    is_small = max(r.mean[0].max() for r in readings) < _LARGEST_FLUCTUATION * N**-0.25
    if spreads.max() < ORDERED or (spreads.min() > ONSET and is_small):
        state = "orders at all" if spreads.max() < ORDERED else "does not order at any"
        return Verdict("no onset", f"At N = {N}, {order} {state} of the values tried, from {span}.")
    advice = f"At N = {N} and {span}, {order} is nowhere disordered, or nowhere steadily ordered,"
    return Verdict("unresolved", f"{advice} {_UNSTEADY}")


def scan(sampler: Sampler, sizes: Sequence[int], goes_deep: bool = False) -> Onset:
    """At the first of these sizes that shows one. It sets the direction of the sampler's axis."""
    level = _DEEP if goes_deep else ORDERED
    for N in sizes:
        places, spreads = spread_curve(readings := _outward(sampler, N, level))
        descents = (_nearest_descent(places, spreads, x) for x in (level, ORDERED))
        if descent := next(filter(None, descents), None):
            side = 1 if spreads[descent][0] > ONSET else -1
            sampler.axis = sampler.axis._replace(direction=side * sampler.axis.direction)
            curve = (side * places[descent])[::side], spreads[descent][::side]
            low, high, deep = (passage(*curve, x) for x in (ONSET, ORDERED, _DEEP))
            return Onset(N, Band(low, high), deep)
        is_clear = spreads.min() > _DISORDERED or spreads.max() < ORDERED
        if N > TRUSTED_SIZE or (is_clear and sizes[0] < N):
            break
    raise Concluded(_without_onset(sampler, readings))


def _decay(small: Reading, large: Reading) -> float:
    """The power of N by which the order falls."""
    return np.log(small.mean[0] / large.mean[0]).mean() / math.log(large.N / small.N)


def onset_of_long_range_order(sampler: Sampler, sizes: list[int]) -> Onset:
    """At the least size from which deep order grows more certain with N. It may not, in a plane."""
    onset, was_critical = scan(sampler, sizes, goes_deep=True), False
    order = sampler.problem.channel.order
    for small, large in itertools.pairwise(sizes):
        if small < onset.N:
            continue
        if onset.deep == math.inf:
            break
        before, now = (sampler.read(N, onset.deep, _NARROW) for N in (small, large))
        power = (before.spread[0] - now.spread[0]).mean() / math.log(large / small)
        if power > _LEAST_POWER:
            break
        where = f"Even at {sampler.axis.words(onset.deep)}, {order}"
        if power > -_LEAST_POWER and (was_critical or large > TRUSTED_SIZE):
            advice = (
                f"{where} falls as N^(-{_decay(before, now):.2g}) up to N = {large}, and its "
                "relative fluctuations stay the same. Sizes approach the threshold of such a "
                "critical phase only logarithmically: sweep several, and compare their exponents."
            )
            raise Concluded(Verdict(BKT, advice))
        if large > TRUSTED_SIZE:
            advice = f"{where} is less ordered at N = {large} than at {small}, as on a chain."
            raise Concluded(Verdict("no onset", advice))
        # Coloured noise, or a small world, makes small sizes look like chains.
        if not (was_critical := power > -_LEAST_POWER):
            onset = scan(sampler, sizes[sizes.index(large) :], goes_deep=True)
    return onset


def require_disorder(sampler: Sampler, small: int, large: int, place: float) -> None:
    """Order that swings widely has the spread of disorder, but does not fall with N."""
    if _decay(*(sampler.read(N, place, _NARROW) for N in (small, large))) < _LEAST_DECAY:
        where, order = sampler.axis.words(place), sampler.problem.channel.order
        advice = f"Short of steady order, at {where}, {order} does not fall with N, {_UNSTEADY}"
        raise Concluded(Verdict("unresolved", advice))
