"""Free runs of one size, and the relative variance of their order parameter O.

The *spread* is the log of var(O) / mean(O)^2, less that of Gaussian fluctuations. It is 0 in
disorder, falls with N in an ordered phase, and is the same for all N at a threshold.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...analysis.bootstrap import Bootstrap
from ...engine.batches import SMALLEST_COUNTED_SIZE, SMALLEST_CPU_BATCH
from ...errors import muted
from ..problem import CHANNELS, Problem
from ..runner import Runner, rough_request, short
from ..verdicts import Verdict

# Of a sweep's values, in half-widths. Where neighbours are gathered, fewer take no less time.
PLACES = np.array([-1, -1 / 3, 1 / 3, 1])
# A sweep has at least this many seeds, and a small size this many over sqrt(N).
_SEEDS, _CHEAP = 8, 190
_BLOCKS = 2
# Disorder is quenched if this share of the variance lies between runs. A run then tells little
# more than one sample does, and sweeps get this multiple of their least seeds.
QUENCHED, _MORE_IF_QUENCHED = 1 / 2, 4
# In samples: a run, its burn-in, and the correlation time that is aimed at.
_SAMPLES, _BURN_IN, _PER_CORRELATION = 64, 24, 2.5
# A run is repeated if samples this far apart are more alike.
_LAG, _MOST_CORRELATION = 3, 0.45
# Steps between samples. Fewer would need another program. The most is for each unit: a threshold
# needs about one on a square lattice.
_SHORTEST_STRIDE, _LONGEST_STRIDE = 8, 256
_LOCKED = 0.1  # var(O) / mean(O)^2
_BOOTSTRAP = Bootstrap(replicates=500)
# var(O) / mean(O)^2 of Gaussian fluctuations with one component, and with two.
GAUSSIAN, _PLANAR = math.pi / 2 - 1, 4 / math.pi - 1

# A kind of sweep: its N and its dt.
Kind = tuple[int, float]


class Concluded(Exception):
    """The search ends early. The argument is its `Verdict`."""


class Axis(NamedTuple):
    """The parameter on a scale that is even over its decades: its log, or if it can change its
    sign, its asinh. A place on that scale rises with order, once `direction` is known."""

    name: str
    unit: float
    is_signed: bool
    direction: int = 1

    @classmethod
    def of(cls, problem: Problem) -> "Axis":
        is_signed = problem.is_signed and not problem.along_coupling
        return cls(problem.along, (abs if is_signed else float)(problem.start) or 1.0, is_signed)

    def value(self, place: np.ndarray | float) -> np.ndarray:
        return self.unit * (np.sinh if self.is_signed else np.exp)(self.direction * place)

    def place(self, value: np.ndarray | float) -> np.ndarray:
        return self.direction * (np.arcsinh if self.is_signed else np.log)(value / self.unit)

    def words(self, *places: float) -> str:
        values = sorted(float(self.value(place)) for place in places)
        return f"{self.name} = {' to '.join(f'{value:.3g}' for value in values)}"


class Reading(NamedTuple):
    """Of one sweep. Row 0 of each statistic is the estimate, and the others resample the seeds."""

    N: int
    dt: float
    seeds: float
    work: int
    places: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    spread: np.ndarray
    bursts: np.ndarray  # var(O) / mean(O)^2 within runs, and so without quenched disorder
    quenched: np.ndarray  # the share of var(O) that lies between runs

    @property
    def kind(self) -> Kind:
        return self.N, self.dt


def _correlation(series: np.ndarray) -> np.ndarray:
    """Of each point at `_LAG` samples, from (point, seed, time). A drift counts too."""
    deviation = series - series.mean(-1, keepdims=True)
    # The floor is the rounding of a constant series.
    variance = (deviation**2).mean((1, 2)) + 1e-12
    return (deviation[..., _LAG:] * deviation[..., :-_LAG]).mean((1, 2)) / variance


class Sampler:
    """Sweeps whose length follows the correlation time that each size has shown."""

    def __init__(self, runner: Runner, problem: Problem) -> None:
        self.runner, self.problem, self.axis = runner, problem, Axis.of(problem)
        model, self._order = problem.model, problem.channel.order
        # Frozen spins would keep the ordered start's magnetisation, and be another model.
        self.starts = ["ordered", "incoherent"][model.gamma == 0 :]
        # A slow mode may hide in another order parameter, unless spins and phases are uncoupled.
        is_tied = model.law or model.K != 0 or problem.along == "K"
        self._others = list(CHANNELS) if is_tied else []
        self._spacing: dict[int, float] = {}
        self._layouts: dict[Any, Any] = {}
        self._numbers, self._is_quenched = itertools.count(), False

    def _over(self, centre: float, reach: float) -> dict[str, list[float]]:
        values = self.axis.value(centre + reach * PLACES)
        return {self.axis.name: [short(value, 7) for value in values]}

    @muted()
    def step(self, N: int, centre: float, reach: float) -> float:
        return rough_request(self.problem.model, self._over(centre, reach), N).settings.dt

    def lengthen(self, N: int, factor: float) -> None:
        self._spacing[N] *= factor

    def _largest_correlation(self, ds: xr.Dataset) -> float:
        own = ds[self._order].values.astype(float)
        # Order locks the spins, whose slow decay then matters no more.
        is_open = own.var((1, 2)) > _LOCKED * own.mean((1, 2)) ** 2
        others = (_correlation(ds[name].values.astype(float))[is_open] for name in self._others)
        return np.concatenate([_correlation(own), *others]).max()

    def _series(
        self, N: int, over: dict[str, list[float]], dt: float, seeds: int, start: str
    ) -> xr.Dataset:
        if N not in self._spacing:
            known = max((size for size in self._spacing if size < N), default=0)
            self._spacing[N] = self._spacing[known] * (N / known) ** 0.5 if known else 0
        options: Any = {"dt": dt, "start": start, "layouts": self._layouts}
        while self._spacing[N] / dt <= _LONGEST_STRIDE * max(N, 64):
            every = dt * max(math.ceil(self._spacing[N] / dt - 1e-6), _SHORTEST_STRIDE)
            options |= {"every": every, "duration": _SAMPLES * every, "burn_in": _BURN_IN * every}
            ds = self.runner.sweep(self.problem.model, over, N, seeds, **options)
            ds = ds.isel(time=slice(1, None))
            correlation = self._largest_correlation(ds)
            samples = -_LAG / math.log(np.clip(correlation, 0.05, 0.9))
            self._spacing[N] = short(every * samples / _PER_CORRELATION, 2)
            if correlation <= _MOST_CORRELATION:
                return ds
        low, *_, high = sorted(over[self.axis.name])
        advice = (
            f"At N = {N}, runs do not settle for {self.axis.name} = {low:.3g} to {high:.3g}, as "
            "with very weak noise or in a glass. Sweep there, from both starts."
        )
        raise Concluded(Verdict("unresolved", advice))

    def read(
        self,
        N: int,
        centre: float,
        reach: float,
        dt: float | None = None,
        seeds: float = 0,
        start: str | None = None,
    ) -> Reading:
        """At four places from `centre - reach` to `centre + reach`."""
        over, spent = self._over(centre, reach), self.runner.spent
        dt = dt or self.step(N, centre, reach)
        # Whole batches, as another shape would compile again.
        batch = max(SMALLEST_CPU_BATCH // (len(PLACES) * max(N, SMALLEST_COUNTED_SIZE)), 1)
        least = max(_SEEDS, _CHEAP / N**0.5) * (_MORE_IF_QUENCHED if self._is_quenched else 1)
        count = batch * math.ceil(max(seeds, least) / batch)
        # Stretches of a run stand in for seeds where one large population leaves nothing to vary.
        blocks = _BLOCKS if self.problem.size and N > SMALLEST_CPU_BATCH else 1
        ds = self._series(N, over, dt, math.ceil(count / blocks), start or self.starts[0])
        series = ds[self._order].values.astype(float).reshape(len(PLACES), -1, _SAMPLES // blocks)
        first, second = series.mean(-1), (series**2).mean(-1)
        moments = _BOOTSTRAP.means(np.stack([first, second, first**2]), next(self._numbers))
        # Resampling shrinks the scatter of few seeds.
        moments += (moments - moments[0]) * ((count / (count - 1)) ** 0.5 - 1)
        mean, square, of_runs = moments.swapaxes(0, 1).clip(min=1e-30)
        variance = np.maximum(square - mean**2, 1e-12 * square)
        spread = np.log(variance / mean**2 / (GAUSSIAN if self._order == "abs_m" else _PLANAR))
        places = self.axis.place(np.array(over[self.axis.name]))
        work = self.runner.spent - spent
        bursts, quenched = square / of_runs - 1, (of_runs - mean**2) / variance
        # Deep order hardly varies within a run, whatever the disorder.
        self._is_quenched |= bool(quenched[0].min() > QUENCHED and spread[0].max() > -1)
        return Reading(N, dt, count, work, places, mean, variance, spread, bursts, quenched)
