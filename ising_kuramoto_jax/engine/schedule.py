"""What each step of a run is for.

Time is counted in dt, and a run passes through the whole numbers. A staggered scheme's
interaction reaches half a step to either side of each. At a cut it stops there, observes a true
state, and starts again: three steps in place of one. The start is a cut, and so is each jump of a
drive, which keeps the scheme's order.
"""

import enum
from typing import Any, NamedTuple

import numpy as np

from ..dynamics.observables import BINS
from ..dynamics.schemes import SCHEMES
from ..dynamics.turning import FREQUENCY
from ..model import is_of_noise
from ..request.settings import Settings

UNMEASURED = -1


class Stage(enum.IntEnum):
    IDLE = 0  # only observes
    FULL = 1
    OPEN = 2
    CLOSE = 3


# The flight and the interaction, in units of dt.
SPANS = {Stage.IDLE: (0, 0), Stage.FULL: (1, 1), Stage.OPEN: (0, 0.5), Stage.CLOSE: (1, 0.5)}
_AT_A_CUT = np.array([Stage.CLOSE, Stage.IDLE, Stage.OPEN])


class Driven(NamedTuple):
    """For each step of a chunk."""

    spans: Any  # which a cut may shorten
    acting: dict[str, Any]  # each parameter in the middle of its span
    observed: dict[str, Any]
    interacting: dict[str, Any]  # for a law, which may also read the noise's parameters


class Chunk(NamedTuple):
    """What each step of a chunk is for. Those after the first `active` are IDLE."""

    active: Any
    counters: Any  # the step of each one's `Stream`
    stages: Any
    bins: Any
    sampled: Any  # the step that goes into each slot of the series
    slots: Any  # where each step's records go, or UNMEASURED
    driven: Driven | None
    # If turning is counted: how much of each step's two parts lies within the duration.
    shares: Any = None


def counter(steps: Any) -> np.ndarray:
    """The low and high words of step numbers."""
    steps = np.asarray(steps, np.int64)
    return np.stack([steps, steps >> 32], axis=-1).astype(np.uint32)


def bin_edges(settings: Settings) -> np.ndarray:
    """The first time of each bin, and the one after the last."""
    first = settings.burn_in_steps + 1
    return np.array([first + settings.measured_steps * i // BINS for i in range(BINS + 1)])


class Schedule:
    def __init__(self, settings: Settings, closes: bool = False) -> None:
        """`closes` ends the run in a true state, and not half a step past it."""
        self.settings, self._staggered = settings, SCHEMES[settings.scheme].staggered
        breaks, last = settings.burn_in_steps + np.array(settings.breaks), settings.last_step
        # A break between two whole times shortens the steps of both.
        around = (np.floor(breaks), breaks, np.ceil(breaks))
        self._cuts = np.unique(np.concatenate([[0], *around, [last] * closes]))
        self._gaps = np.minimum(np.r_[0, np.diff(self._cuts), 1], 1)
        self._steps_each = 3 if self._staggered else 1
        added = self._steps_each - (self._cuts % 1 == 0)
        # From a whole time after each cut to its step's number. Step 0 is the last of the start.
        self._shifts = added.cumsum() - added[0]
        self._firsts = np.ceil(self._cuts).astype(np.int64) + self._shifts - added
        sees_start = self._staggered and settings.stride and not settings.burn_in_steps
        self._listed = np.array(settings.listed)
        self.first_step = -1 if sees_start else 0
        never_opens = self._staggered and self._cuts[-1] == last
        self.end = last + int(self._shifts[-1]) + 1 - int(never_opens)  # after the last number

    def _placed(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The time, the stage and the length of these steps."""
        cut = np.searchsorted(self._firsts, steps, side="right") - 1
        offset = steps - self._firsts[cut]
        at_cut = offset < self._steps_each
        times = np.where(at_cut, self._cuts[cut], steps - self._shifts[cut])
        stages = np.full(len(steps), Stage.FULL)
        if self._staggered:
            stages[at_cut] = _AT_A_CUT[offset[at_cut]]
        lengths = np.where(at_cut, self._gaps[cut + (stages == Stage.OPEN)], 1)
        stages[(lengths == 0) | (steps >= self.end)] = Stage.IDLE
        return times, stages, lengths

    def _driven(self, times: np.ndarray, stages: np.ndarray, lengths: np.ndarray) -> Driven:
        settings, driving = self.settings, self.settings.code.parts.driving
        spans = np.array([SPANS[stage] for stage in Stage])[stages] * lengths[:, None]
        times = times - settings.burn_in_steps
        flying = interacting = times - spans[:, 0] / 2
        if self._staggered:
            lean = (stages == Stage.OPEN).astype(int) - (stages == Stage.CLOSE)
            interacting = times + lean * spans[:, 1] / 2
        driven = Driven(spans.astype(settings.dtype), {}, {}, {})
        for name in settings.drive:
            middles = flying if is_of_noise(name, settings.law_parameters) else interacting
            wanted = [(driven.acting, middles), (driven.observed, times)]
            wanted += [(driven.interacting, interacting)] * settings.needs_law
            values = driving.at(name, settings.times(np.stack([when for _, when in wanted])))
            for (table, _), row in zip(wanted, values.astype(settings.dtype), strict=True):
                table[name] = row
        return driven

    def _shares(self, times: np.ndarray, stages: np.ndarray) -> np.ndarray:
        """Up to its observation a step acts before its time. A staggered one then acts before it,
        after it, or half and half."""
        first, last = self.settings.burn_in_steps, self.settings.last_step
        before, after = (first < times) & (times <= last), (first <= times) & (times < last)
        lean = np.select([stages == Stage.OPEN, stages == Stage.CLOSE], [1, 0], 0.5)
        return np.stack([before, lean * after + (1 - lean) * before], axis=-1)

    def chunk(self, first: int, length: int, slots: int) -> tuple[Chunk, int]:
        """The steps from `first` on, and how many samples they take."""
        settings, steps = self.settings, first + np.arange(length)
        times, stages, lengths = self._placed(steps)
        observes = (stages <= Stage.FULL) & (steps < self.end) & (times % 1 == 0)
        bins = np.searchsorted(bin_edges(settings), times, side="right") - 1
        bins[(bins < 0) | (bins == BINS) | ~observes] = UNMEASURED
        rows, slot_of = steps[:0], np.minimum(bins, 0)
        late = times.astype(np.int64) - settings.burn_in_steps
        if settings.record_stride:
            slot_of[late % settings.record_stride != 0] = UNMEASURED
        if settings.stride:
            is_due = np.isin(late, self._listed) if settings.listed else late % settings.stride == 0
            rows = np.flatnonzero(observes & (late >= 0) & is_due)
            slot_of = np.full(length, UNMEASURED)
            slot_of[rows] = np.arange(len(rows))
        sampled = np.pad(rows, (0, slots - len(rows)))
        arrays = (np.asarray(x, np.int32) for x in (stages, bins, sampled, slot_of))
        driven = self._driven(times, stages, lengths) if settings.drive else None
        active = np.int32(min(length, self.end - first))
        shares = self._shares(times, stages) if FREQUENCY in settings.of_whole_run else None
        return Chunk(active, counter(steps), *arrays, driven, shares), len(rows)  # type: ignore[call-arg,arg-type]
