"""Cutting trajectories into batches that fit a device.

A batch is a rectangle of groups by points. The populations of a group have one N, seed, gamma,
D, tau and noise sources, so they share their random numbers, their noise and their flip thresholds.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._support.digests import digest
from .._support.xla import Effort
from ..graphs.families import lattice_named
from ..request.grid import DEGREE, row_keys
from ..request.request import Request
from ..request.settings import Settings
from .balance import groups, share_out
from .hardware import Hardware
from .program import Program, program_for
from .schedule import Schedule

# A CPU batch of this many units keeps its arrays in a core's L2 cache.
CPU_BATCH_UNITS, SMALLEST_CPU_BATCH = 2**14, 2**12
# A GPU needs millions of units in a kernel before the cost of launching it stops to count.
GPU_BATCH_UNITS = 2**23
# Past 8 to 16 points the shared noise is a small part of the cost.
_FEW_POINTS, MANY_POINTS = 8, 16
_WIDTHS_OF_THE_REST = ((), (1,), (4,), (4,), (4,), (4, 1), (8,), (8,))
# Each population adds a record for every step of a chunk.
SMALLEST_COUNTED_SIZE = 64
# Where loads must be even, batches are padded by up to this share, to compile one shape fewer.
_MOST_PADDING = 0.02


class Sizing(NamedTuple):
    """All that a plan takes from the hardware."""

    platform: str
    lanes: int  # that need a batch each
    # For each N, in units: the size to aim for, and the most that sharing noise may take it to.
    units: tuple[tuple[int, int, int], ...]


def room_for(settings: Settings, N: int, hardware: Hardware) -> int:
    """The units of a batch that takes at most half the free memory."""
    many = program_for(settings, N, 2**10, 1, hardware.is_cpu)
    return int(many.units / 2 / hardware.share_taken(many))


def default_sizing(request: Request, hardware: Hardware) -> Sizing:
    # The core count is left out so that every CPU plans alike, and gives the same bits.
    on_cpu = int(np.clip(request.grid.units // 8, SMALLEST_CPU_BATCH, CPU_BATCH_UNITS))
    target, units = on_cpu if hardware.is_cpu else GPU_BATCH_UNITS, []
    for N in request.grid.values("N"):
        room = room_for(request.settings, N, hardware)
        units.append((N, min(target, room), min(GPU_BATCH_UNITS, room)))
    return Sizing(hardware.platform, hardware.devices, tuple(units))


@dataclasses.dataclass(frozen=True)
class Batch:
    settings: Settings
    rows: np.ndarray  # (groups, points, columns); repeats fill the rectangle
    first_step: int = 0  # where an earlier plan left its trajectories

    @property
    def N(self) -> int:
        return int(self.rows[0, 0, 0])

    @property
    def units(self) -> int:
        return self.N * self.rows.shape[0] * self.rows.shape[1]

    @functools.cached_property
    def distinct_units(self) -> int:
        return self.N * len(np.unique(row_keys(self.rows)))

    @functools.cached_property
    def work(self) -> int:
        """Unit-steps."""
        return self.units * (Schedule(self.settings).end - self.first_step)

    @functools.cached_property
    def name(self) -> str:
        return digest(self.rows)

    def column(self, name: str) -> np.ndarray:
        return self.rows[..., self.settings.columns.index(name)]

    @property
    def replicas(self) -> list[int]:
        """Of the groups."""
        return self.column("seed")[:, 0].astype(int).tolist()

    @property
    def degree(self) -> float | None:
        return self.column(DEGREE)[0, 0].item() if DEGREE in self.settings.columns else None

    def __reduce__(self) -> Any:
        """A worker gets no other graphs and per-unit values than the batch's."""
        parts = {name: getattr(self.settings, name) for name in ("graphs", "values")}
        own = {name: part and part.only(self.N, self.replicas) for name, part in parts.items()}
        return Batch, (dataclasses.replace(self.settings, **own), self.rows, self.first_step)

    def program(self, for_cpu: bool) -> Program:
        count, points, _ = self.rows.shape
        return program_for(self.settings, self.N, count, points, for_cpu)


def _cut(count: int, most: int, padding: float) -> list[np.ndarray]:
    """range(count) as parts of at most `most`, in arrays (part, place) of one length each."""
    parts = -(-count // max(most, 1))
    length = -(-count // parts)
    if parts * length <= count * (1 + padding):
        return [np.minimum(np.arange(parts * length), count - 1).reshape(parts, length)]
    longer, shorter = np.split(np.arange(count), [count % parts * length])
    return [longer.reshape(-1, length), shorter.reshape(-1, length - 1)]


def _cut_into_vectors(count: int) -> list[np.ndarray]:
    """As `_cut`, in whole or half vectors. Gathering any other number of points but one costs up
    to three times as much for each."""
    whole, rest = divmod(count, _FEW_POINTS)
    widths = (_FEW_POINTS,) * whole + _WIDTHS_OF_THE_REST[rest]
    parts = np.split(np.minimum(np.arange(sum(widths)), count - 1), np.cumsum(widths)[:-1])
    return [np.array(list(alike)) for _, alike in itertools.groupby(parts, len)]


def _of_one_degree(kinds: Any, settings: Settings, rows: np.ndarray) -> Iterator[np.ndarray]:
    """The tables of a batch's graphs must have one shape."""
    for kind in kinds:
        degrees = rows[kind[:, 0], -1] * (DEGREE in settings.columns)
        yield from (kind[degrees == degree] for degree in np.unique(degrees)[::-1])


def _batches(
    settings: Settings, rows: np.ndarray, steps: np.ndarray, sizing: Sizing, padding: float
) -> Iterator[Batch]:
    limits = {N: sizes for N, *sizes in sizing.units}
    # Only a long run repays the compilation of a further shape.
    gathers = sizing.platform == "cpu" and settings.effort is Effort.FULL
    gathers &= bool(settings.graph) and not lattice_named(settings.graph["name"])
    for kind in _of_one_degree(groups(settings, rows, steps), settings, rows):
        N = int(rows[kind[0, 0], 0])
        target, largest = (units // max(N, SMALLEST_COUNTED_SIZE) for units in limits[N])
        most = min(np.clip(target, _FEW_POINTS, MANY_POINTS), largest)
        count, is_by_vectors = kind.shape[1], gathers and most >= _FEW_POINTS
        for points in _cut_into_vectors(count) if is_by_vectors else _cut(count, most, padding):
            strips = kind[:, points].reshape(-1, points.shape[1])
            for members in _cut(len(strips), target // points.shape[1], padding):
                for positions in strips[members]:
                    yield Batch(settings, rows[positions], int(steps[kind[0, 0]]))


def plan(settings: Settings, rows: np.ndarray, steps: np.ndarray, sizing: Sizing) -> list[Batch]:
    """Batches that take the rows on from their `steps`. The same arguments give the same batches.

    They are ordered so that devices which each take the next batch finish together.
    """
    if sizing.platform == "cpu":
        batches = list(_batches(settings, rows, steps, sizing, padding=1))
        if len(batches) >= sizing.lanes:
            return batches
    owners, timed = share_out(settings, rows, Schedule(settings).end - steps, sizing.lanes), []
    for lane in np.unique(owners):
        mine, start = owners == lane, 0
        for batch in _batches(settings, rows[mine], steps[mine], sizing, _MOST_PADDING):
            timed.append((start, batch))
            start += batch.work
    return [batch for _, batch in sorted(timed, key=lambda entry: entry[0])]
