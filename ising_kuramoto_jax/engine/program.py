"""The shape of a batch's compiled programs.

Arrays have the axes (groups, points, ...), or (groups, ...) if a group shares them; see `axes`.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .._support.xla import Effort
from ..dynamics.fusion import Form
from ..request.settings import Settings
from .extras import Extras

# Below this many units, handing a CPU kernel to other cores costs more than it saves.
THREADED_UNITS = 2**16
# Bytes of a chunk's samples: below the first, all strides share a program; the second is the limit.
_FEW_SAMPLE_BYTES, _MOST_SAMPLE_BYTES = 2**19, 2**26


class Program(NamedTuple):
    """All that a compiled program depends on, besides the shapes of its arguments."""

    scheme: str
    N: int
    groups: int
    points: int
    dtype: str
    for_cpu: bool
    start: str = ""
    extras: Extras = Extras()
    effort: Effort = Effort.FULL
    host_records: bool = False  # NumPy turns the steps' fields into averages and samples

    @property
    def populations(self) -> int:
        return self.groups * self.points

    @property
    def units(self) -> int:
        return self.N * self.groups * self.points

    @property
    def group_shape(self) -> tuple[int, ...]:
        return (self.groups,) * (self.groups > 1)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.group_shape + (self.points,) * (self.points > 1)

    @property
    def form(self) -> Form:
        in_cache = self.for_cpu and self.units < THREADED_UNITS
        return Form(self.for_cpu, in_cache, stores_noise=in_cache or self.points > 1)

    @property
    def chunk_length(self) -> int:
        """Long enough to hide the cost of a call, and seconds at most, so a run can be stopped."""
        work = self.units * max(round(self.extras.mean_degree / 4), 1)
        length = 64 if work <= 2**26 else 16
        if self.for_cpu:
            length = max(16, min(1024, 2**24 // work, 2**16 // self.populations))
        return min(length, self.extras.longest_chunk)

    def sampling(self, stride: int, listed: list[int]) -> "Program":
        """With room for a series. Strides that need about as much share their programs."""
        length, sample = self.chunk_length, self.populations * self.extras.sample_bytes
        slots, steps = length, np.array(listed or range(0, length + stride, stride))
        if length * sample > _FEW_SAMPLE_BYTES:
            most = (steps.searchsorted(steps + length) - np.arange(len(steps))).max()
            needed = max(2 ** math.ceil(math.log2(most)), _FEW_SAMPLE_BYTES // sample)
            slots = max(1, min(length, needed, _MOST_SAMPLE_BYTES // sample))
        longest = int((steps[slots:] - steps[:-slots]).min(initial=length))
        extras = dataclasses.replace(self.extras, slots=slots, longest_chunk=longest)
        return self._replace(extras=extras)


def program_for(settings: Settings, N: int, groups: int, points: int, for_cpu: bool) -> Program:
    program = Program(settings.scheme, N, groups, points, settings.dtype, for_cpu)
    effort = settings.effort if for_cpu else Effort.FULL
    on_host = for_cpu and settings.host_records and not settings.code.parts.records
    program = program._replace(extras=Extras.of(settings, N), effort=effort, host_records=on_host)
    return program.sampling(settings.stride, settings.listed) if settings.stride else program
