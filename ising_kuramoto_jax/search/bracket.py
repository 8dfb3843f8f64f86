"""Finding two values of a parameter between which the model's coupling becomes critical."""

import itertools
import math
from typing import NamedTuple

from .._support.ranges import LARGEST
from . import hints
from .free_runs import rival_orders
from .pilot import Pilot, run_pilot
from .problem import Question
from .refinement import Refinement
from .runner import Runner, short

# Steps to either side, in the log of the parameter or in units of its scale.
_STEPS = (0.15, 0.4, 0.9, 1.7, 2.7, 4.0)
_ROUGH, _WIDEST = 0.02, 0.5


class Look(NamedTuple):
    value: float
    excess: float  # the log of the coupling over the critical one; NaN if that was not found
    margin: float
    pilot: Pilot | None

    @property
    def side(self) -> int:
        """0 if it is not certain."""
        return (self.excess > self.margin) - (self.excess < -self.margin)


def look_at(runner: Runner, question: Question, value: float) -> Look:
    if rival_orders(runner, question, value):
        return Look(value, math.nan, 0, None)
    pilot = run_pilot(runner, question, value)
    if not pilot.top:
        return Look(value, math.nan, 0, pilot)
    critical = next(Refinement(runner, question, pilot, _ROUGH, value).rounds(), None)
    if critical is None:
        return Look(value, math.nan, 0, pilot)
    return Look(value, math.log(question.coupling / critical.value), critical.precision, pilot)


def _nearest_pair(looks: list[Look], start: float) -> tuple[Look, Look] | None:
    """On certainly opposite sides, with nothing certain between."""
    certain = sorted(look for look in looks if look.side)
    pairs = [(a, b) for a, b in itertools.pairwise(certain) if a.side != b.side]
    return min(pairs, key=lambda pair: abs(pair[0].value + pair[1].value - 2 * start), default=None)


def find_bracket(runner: Runner, question: Question) -> tuple[tuple[Look, Look] | None, list[Look]]:
    """The two ends, if there are any, and all that was looked at."""
    start = short(hints.likely_root(question), 4)
    looks, scale, ended = list[Look](), question.scale(start), set[int]()
    for step, side in ((step, side) for step in _STEPS for side in (-1, 1)):
        value = start + side * scale * math.expm1(step)
        if not question.is_signed:
            value = start * math.exp(side * step) if start else scale * math.exp(side * step)
        if side in ended or abs(value) > LARGEST:
            continue
        looks.append(look_at(runner, question, short(value, 4)))
        ended |= {side} if math.isnan(looks[-1].excess) else set()
        if pair := _nearest_pair(looks, start):
            return _narrowed(runner, question, *pair), looks
    return None, looks


def _narrowed(runner: Runner, question: Question, low: Look, high: Look) -> tuple[Look, Look]:
    """By halving, while that can be decided, until a short series spans it."""
    while high.value - low.value > _WIDEST * question.scale(middle := (low.value + high.value) / 2):
        look = look_at(runner, question, short(middle, 4))
        if not look.side:
            break
        low, high = (look, high) if look.side == low.side else (low, look)
    return low, high
