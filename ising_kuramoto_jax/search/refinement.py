"""Rounds of held-field sweeps, each planned from the fit to those before."""

import bisect
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from . import hints
from .fit import Fit, Frame, Measurement
from .pilot import SIZE, Pilot, start_of
from .question import Question
from .runner import BudgetSpent, Runner, short, whole_steps

# Of the strongest field. The weak ones are the noisiest, and carry most of the weight.
_FIELDS = np.array([0.25, 0.3, 0.36, 0.68, 1.0])
_SHRINKAGES = (1.0, 0.7, 0.5, 0.35, 0.25)
_FEWEST_SEEDS, _MOST_GROWTH = 12, 8
# For the errors of N and dt: the factors on N and dt, and the seeds for each of the main sweep.
_VARIANTS = ((1, 1, 1.0), (1 / 9, 1, 1.0), (1, 3, 0.4))
_GRID = np.linspace(-1.5, 1.5, 3001)


class Estimate(NamedTuple):
    value: float
    low: float
    high: float

    @property
    def precision(self) -> float:
        """The interval's relative half-width."""
        width = (self.high - self.low) / 2
        return width / abs(self.value) if self.value and math.isfinite(width) else math.inf


class Refinement:
    """Of the critical coupling at `centre`, or of the value within `reach` of it where the
    model's coupling is critical."""

    def __init__(
        self,
        runner: Runner,
        question: Question,
        pilot: Pilot,
        tolerance: float,
        centre: float,
        reach: float = 0,
    ) -> None:
        self._runner, self._question, self._pilot = runner, question, pilot
        self._tolerance, self._centre, self._reach = tolerance, centre, reach
        self._top, self._measurements = pilot.top, list[Measurement]()
        self._N = SIZE * 4 ** int(np.clip(np.ceil(math.log(6 / tolerance / SIZE, 4)), 0, 2))
        # What is left of a transient is then the tolerance to the power 1.5, before averaging.
        self._burn_in = 1.5 * pilot.time * math.log(1 / min(tolerance, 0.01))
        self._duration = self._burn_in * (3 if hints.is_quenched(question.model) else 10)
        extremes = self._over(1) | {question.channel.field: [pilot.top]}
        self._dt = hints.time_step(question.held(centre), extremes, tolerance, pilot.time)
        self._latest: list[Measurement] = []
        self.fit: Fit
        self.estimate = Estimate(np.nan, np.nan, np.nan)

    def _over(self, shrinkage: float) -> dict[str, list[float]]:
        question, fields = self._question, self._top * shrinkage * _FIELDS
        values = self._centre + self._reach * np.array([-1, 0, 1])
        values = values if question.is_signed else np.maximum(values, 0)
        along = {question.along: sorted({short(v, 7) for v in values})} if self._reach else {}
        return along | {question.channel.field: [short(field) for field in fields]}

    def _cost(self, seeds: float) -> float:
        """Of a round."""
        points = math.prod(map(len, self._over(1).values()))
        steps = (self._burn_in + self._duration) / self._dt + 9
        shares = (n / dt * max(share * seeds + 1, _FEWEST_SEEDS) for n, dt, share in _VARIANTS)
        return self._N * points * steps * sum(shares)

    def _measure(self, shrinkage: float, N: int, dt: float, seeds: int) -> Measurement:
        question, channel = self._question, self._question.channel
        times = {"burn_in": self._burn_in, "duration": self._duration}
        ds = self._runner.sweep(
            question.held(self._centre),
            self._over(shrinkage),
            N,
            seeds,
            dt=dt,
            record=channel.response,
            start=start_of(question),
            **{name: whole_steps(time, dt) for name, time in times.items()},
        )
        responses = ds[channel.response]
        first = responses.isel(seed=0)
        values = (
            ds[question.along].broadcast_like(first) if self._reach else 0 * first + self._centre
        )
        fields = ds[channel.field].broadcast_like(first)
        return Measurement(
            np.ravel(values), np.ravel(fields), responses.values.reshape(-1, seeds), N, dt
        )

    def _is_usable(self, measured: Measurement) -> bool:
        return bool(
            measured.N * 9 >= self._N
            and measured.dt <= 3.001 * self._dt
            and measured.fields.max() <= 1.01 * self._top
            and np.abs(measured.values - self._centre).max() <= 4 * self._reach
            and measured.responses.mean(1).min() > 0
        )

    def _run(self, shrinkage: float, seeds: int) -> bool:
        """False if the response is lost in its noise."""
        self._latest = [
            self._measure(
                shrinkage,
                round(n * self._N),
                dt * self._dt,
                max(math.ceil(share * seeds), _FEWEST_SEEDS),
            )
            for n, dt, share in _VARIANTS
        ]
        self._shrinkage = shrinkage
        self._measurements = list(filter(self._is_usable, self._measurements + self._latest))
        if not self._is_usable(self._latest[0]):
            return False
        response = float(self._pilot.response_to(np.array(self._top)))
        frame = Frame(response, self._centre, self._question.scale(self._centre), self._N, self._dt)
        self.fit = Fit(self._measurements, frame)
        self.estimate = self._root() if self._reach else self._coupling()
        return True

    def _coupling(self) -> Estimate:
        (log,), (margin,) = self.fit.log_coupling(np.array([self._centre]))
        return Estimate(*np.exp([log, log - margin, log + margin]).tolist())

    def _root(self) -> Estimate:
        """Its interval holds the values at which the model's coupling may be the critical one."""
        values = self._centre + self._reach * _GRID
        values = values[self._question.is_signed | (values >= 0)]
        logs, margins = self.fit.log_coupling(values)
        gap = logs - math.log(self._question.coupling)
        best = int(np.abs(gap).argmin())
        if changes := np.flatnonzero(gap[:-1] * gap[1:] <= 0).tolist():
            best = min(changes, key=lambda k: abs(values[k] - self._centre))
        excluded = np.abs(gap) > margins
        below, above = values[:best][excluded[:best]], values[best + 1 :][excluded[best + 1 :]]
        if not changes:
            return Estimate(values[best], -np.inf, np.inf)
        root = values[best] + np.diff(values)[best] * gap[best] / (gap[best] - gap[best + 1])
        return Estimate(root, below.max(initial=-np.inf), above.min(initial=np.inf))

    def _adjust(self) -> None:
        """Shrink what the last round shows to be too coarse."""
        fit, (value, low, high) = self.fit, self.estimate
        # On the scale of the coupling: along another parameter the tolerance means less, or more.
        margin = fit.log_coupling(np.array([value if self._reach else self._centre]))[1][0]
        allowed = margin * min(self._tolerance / self.estimate.precision, 1)
        too_large = np.abs(fit.corrections) > np.maximum(allowed / 2, 3 * fit.correction_errors)
        self._N *= 4 if too_large[0] else 1
        self._dt /= 2 if too_large[1] else 1
        self._top *= 1 if fit.fits else 0.7
        if self._reach:
            scale = self._question.scale(value)
            reach = max(1.5 * (high - low), scale * math.sqrt(self._tolerance) / 2)
            self._centre, self._reach = short(value, 6), short(min(reach, self._reach), 2)

    def _plan(self) -> tuple[float, int]:
        """The fields and the seeds that the tolerance needs, within the growth of one round."""
        so_far = sum(m.responses.shape[1] for m in self._measurements if m.N == self._latest[0].N)
        seeds = np.geomspace(_FEWEST_SEEDS, 1000 * so_far, 48)
        wanted = 0.9 * (self._tolerance / self.estimate.precision) ** 2
        value = self._centre

        def gain(shrinkage: float, count: float) -> float:
            planned = []
            for like, (*_, share) in zip(self._latest, _VARIANTS, strict=True):
                x = like.responses.mean(1, keepdims=True)
                fields = like.fields * shrinkage / self._shrinkage
                moved = like.responses - x + self._pilot.response_to(fields)[:, None]
                like = like._replace(fields=fields, responses=moved)
                planned.append((like, share * count / like.responses.shape[1]))
            return self.fit.gain(value, planned)

        def needed(shrinkage: float) -> tuple[float, float]:
            index = bisect.bisect(seeds[:-1], False, key=lambda n: gain(shrinkage, n) <= wanted)
            return seeds[index], gain(shrinkage, seeds[index])

        shrinkage = min(_SHRINKAGES, key=needed)
        count = needed(shrinkage)[0]
        self._runner.expect(self._cost(count))
        growth = _MOST_GROWTH if math.isfinite(self.estimate.precision) else 2
        if count > growth * so_far:
            count = growth * so_far
            shrinkage = min(_SHRINKAGES, key=lambda shrinkage: gain(shrinkage, count))
        while count >= _FEWEST_SEEDS and self._cost(count) > self._runner.left:
            count *= 0.95
        if count < _FEWEST_SEEDS:
            raise BudgetSpent
        return shrinkage, int(count)

    def rounds(self) -> Iterator[Estimate]:
        """The estimate after each round, until it meets the tolerance or the response is lost."""
        self._runner.expect(4 * self._cost(_FEWEST_SEEDS))
        plan = 1.0, _FEWEST_SEEDS
        while self._run(*plan):
            yield self.estimate
            if self.estimate.precision <= self._tolerance:
                return
            self._adjust()
            plan = self._plan()
