"""Finding two values of a parameter between which the model's coupling becomes critical."""

import itertools
import math
from typing import NamedTuple

from .._support.ranges import LARGEST
from . import hints
from .free_runs import competitor_orders
from .pilot import Pilot, run_pilot
from .problem import Problem
from .refinement import Refinement
from .runner import Runner, short

# Steps to either side, in the log of the parameter or in units of its scale.
_STEPS = (0.15, 0.4, 0.9, 1.7, 2.7, 4.0)
_ROUGH, _WIDEST = 0.02, 0.5


class Probe(NamedTuple):
    """A rough estimate of the critical coupling, at one value of the parameter."""

    value: float
    excess: float  # the log of the coupling over the critical one; NaN if that was not found
    margin: float
    pilot: Pilot | None

    @property
    def side(self) -> int:
        """0 if it is not certain."""
        return (self.excess > self.margin) - (self.excess < -self.margin)


def probe_at(runner: Runner, problem: Problem, value: float) -> Probe:
    if competitor_orders(runner, problem, value):
        return Probe(value, math.nan, 0, None)
    pilot = run_pilot(runner, problem, value)
    if not pilot.top:
        return Probe(value, math.nan, 0, pilot)
    critical = next(Refinement(runner, problem, pilot, _ROUGH, value).rounds(), None)
    if critical is None:
        return Probe(value, math.nan, 0, pilot)
    return Probe(value, math.log(problem.coupling / critical.value), critical.precision, pilot)


def _nearest_pair(probes: list[Probe], start: float) -> tuple[Probe, Probe] | None:
    """On certainly opposite sides, with nothing certain between."""
    certain = sorted(probe for probe in probes if probe.side)
    pairs = [(a, b) for a, b in itertools.pairwise(certain) if a.side != b.side]
    return min(pairs, key=lambda pair: abs(pair[0].value + pair[1].value - 2 * start), default=None)


def find_bracket(
    runner: Runner, problem: Problem
) -> tuple[tuple[Probe, Probe] | None, list[Probe]]:
    """The two ends, if there are any, and all probes."""
    start = short(hints.likely_root(problem), 4)
    probes, scale, ended = list[Probe](), problem.scale(start), set[int]()
    for step, side in ((step, side) for step in _STEPS for side in (-1, 1)):
        value = start + side * scale * math.expm1(step)
        if not problem.is_signed:
            value = start * math.exp(side * step) if start else scale * math.exp(side * step)
        if side in ended or abs(value) > LARGEST:
            continue
        probes.append(probe_at(runner, problem, short(value, 4)))
        ended |= {side} if math.isnan(probes[-1].excess) else set()
        if pair := _nearest_pair(probes, start):
            return _narrowed(runner, problem, *pair), probes
    return None, probes


def _narrowed(runner: Runner, problem: Problem, low: Probe, high: Probe) -> tuple[Probe, Probe]:
    """By bisection, while each side is certain, until a low-order series spans the bracket."""
    while high.value - low.value > _WIDEST * problem.scale(middle := (low.value + high.value) / 2):
        probe = probe_at(runner, problem, short(middle, 4))
        if not probe.side:
            break
        low, high = (probe, high) if probe.side == low.side else (low, probe)
    return low, high
