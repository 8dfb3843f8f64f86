"""Rounds of held-field sweeps, each planned from the fit to those before."""

import collections
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..dynamics.controls import CONTROLS, RESPONSES
from . import hints
from .fit import MODEL_ERRORS, Fit, Frame, Measurement, unit_variance
from .multiples import Regressions
from .pilot import Pilot, start_of
from .problem import Problem
from .runner import SIZE, BudgetSpent, Runner, short, whole_steps
from .verdicts import Estimate

_SMALL_SIZE, _LARGEST_SIZE, _COARSER = 256, 2**20, 3
_FEWEST_SEEDS, _FIRST_SEEDS = 3, 4
# Small populations run this many to a batch, and another number would compile again.
_BATCH = 16
# Of the tolerance, for the predicted error of dt. Controls predict more of a shorter step too.
_STEP_SHARE = 1 / 3
# The most that a round may add is between these multiples of the work so far.
_LEAST_GROWTH, _MOST_GROWTH = 0.3, 4
_PORTIONS = 48  # in which a round is planned
_ERRATIC, _LEAST_TOP = 8, 0.05
# Of the strongest field over one that saturates some units: the fit allows for that much.
_MOST_SATURATION = 4
_GRID = np.linspace(-1.5, 1.5, 3001)


class Kind(NamedTuple):
    """A kind of sweep. Those with a small N or a coarse dt measure the errors of N and dt."""

    strength: float  # of the strongest field
    small: bool = False
    coarse: bool = False


_FIRST_STRENGTHS, _CHECKED_STRENGTHS = (0.17, 0.34, 0.65, 1), (0.17, 0.34, 1)
_STRENGTHS = (*_FIRST_STRENGTHS, 0.05, 0.1, 0.25, 0.45)
_LARGE_KINDS = [*map(Kind, _STRENGTHS), *(Kind(f, coarse=True) for f in _CHECKED_STRENGTHS)]
# In the order in which they run. A small one comes first, to fit the controls' multiples cheaply.
_KINDS = [*(kind._replace(small=True) for kind in _LARGE_KINDS), *_LARGE_KINDS]
_OPTIONS = [*_LARGE_KINDS, *(Kind(f, small=True) for f in _CHECKED_STRENGTHS)]
_FIRST_KINDS = [*map(Kind, _FIRST_STRENGTHS), Kind(0.34, coarse=True), Kind(1, coarse=True)]
_FIRST_PLAN = {kind._replace(small=True): _BATCH for kind in _FIRST_KINDS}
_FIRST_PLAN |= dict.fromkeys(_FIRST_KINDS, _FIRST_SEEDS)


class Refinement:
    """Of the critical coupling at `centre`, or of the value within `reach` of it where the
    model's coupling is critical."""

    def __init__(
        self,
        runner: Runner,
        problem: Problem,
        pilot: Pilot,
        tolerance: float,
        centre: float,
        reach: float = 0,
    ) -> None:
        self._runner, self._problem, self._pilot = runner, problem, pilot
        self._tolerance, self._centre, self._reach = tolerance, centre, reach
        self._top, self._measurements = pilot.top, list[Measurement]()
        if problem.may_have_quiet_units:
            saturating = hints.saturating_field(problem, centre, tolerance / 2)
            self._top = min(self._top, short(_MOST_SATURATION * saturating, 2))
        self._N = SIZE * 4 ** int(np.clip(np.ceil(math.log(6 / tolerance / SIZE, 4)), 0, 2))
        # What is left of a transient is then the tolerance to the power 1.5, before averaging.
        self._burn_in = 1.5 * pilot.time * math.log(1 / min(tolerance, 0.01))
        quenched = hints.is_quenched(problem.held(centre), pilot.time)
        self._duration = self._burn_in * (3 if quenched else 10)
        strongest = self._over([pilot.top])
        self._dt = hints.time_step(
            problem.held(centre), strongest, _STEP_SHARE * tolerance, pilot.time
        )
        self._work, self._regressions = 0.0, Regressions()
        self.fit: Fit
        self.estimate = Estimate(np.nan, np.nan, np.nan)

    @property
    def _values(self) -> np.ndarray:
        values = self._centre + self._reach * np.array([-1, 0, 1])
        values = values if self._problem.is_signed else np.maximum(values, 0)
        return np.unique([short(value, 7) for value in values])

    def _over(self, fields: list[float]) -> dict[str, Any]:
        along = {self._problem.along: self._values} if self._reach else {}
        return along | {self._problem.channel.field: fields}

    def _field(self, kind: Kind) -> float:
        return short(self._top * kind.strength)

    def _resolution(self, kind: Kind) -> tuple[int, float]:
        return _SMALL_SIZE if kind.small else self._N, self._dt * _COARSER**kind.coarse

    def _cost(self, kind: Kind) -> float:
        """Of one seed."""
        N, dt = self._resolution(kind)
        return len(self._values) * N * ((self._burn_in + self._duration) / dt + 3)

    def _sweep(self, kind: Kind) -> dict[str, Any]:
        """The arguments of a sweep. It omits -field, which with the same noise adds no data."""
        problem, (N, dt) = self._problem, self._resolution(kind)
        times = {"burn_in": self._burn_in, "duration": self._duration}
        sweep: dict[str, Any] = {name: whole_steps(time, dt) for name, time in times.items()}
        sweep |= {"dt": dt, "record": problem.channel.response, "start": start_of(problem)}
        sweep |= {"controls": True}
        over = self._over([self._field(kind)])
        return sweep | {"model": problem.held(self._centre), "over": over, "N": N}

    def _conditions(self, kind: Kind) -> list[tuple[float, ...]]:
        """What the multiples of the controls depend on, for each value."""
        return [(value, self._field(kind), self._resolution(kind)[1]) for value in self._values]

    def _measure(self, kind: Kind, seeds: int) -> tuple[Measurement, bool]:
        """With its control variates subtracted; and whether it is erratic."""
        results = self._runner.sweep(seeds=seeds, **self._sweep(kind))
        self._work += seeds * self._cost(kind)
        name, (N, dt) = self._problem.channel.response, self._resolution(kind)
        responses = results[name].values.reshape(-1, seeds)
        plain = Measurement(self._values, self._field(kind), responses, N, dt)
        binned = results[CONTROLS].values.reshape(*responses.shape, *results[CONTROLS].shape[-2:])
        own, first = list(RESPONSES).index(name), len(RESPONSES)
        scatter = [
            self._regressions.predicted_scatter(key, N, terms[:, own], terms[:, first:])
            for key, terms in zip(self._conditions(kind), binned, strict=True)
        ]
        # Longer runs than the pilot's should scatter less, not more.
        is_erratic = not kind.small and unit_variance(plain) > _ERRATIC * self._pilot.variance
        return plain._replace(responses=responses - scatter), is_erratic

    def _is_usable(self, measured: Measurement) -> bool:
        return bool(
            measured.dt <= 1.001 * _COARSER * self._dt
            and measured.field <= 1.01 * self._top
            and np.abs(measured.values - self._centre).max() <= 4 * self._reach
            and measured.means.min() > 0
            and (measured.N > _SMALL_SIZE or measured.dt < 2 * self._dt)
        )

    def _run(self, plan: Mapping[Kind, int]) -> bool:
        """Runs the planned sweeps and refits. False if too few usable fields remain."""
        added = list(itertools.starmap(self._measure, plan.items()))
        self._measurements = list(
            filter(self._is_usable, self._measurements + [m for m, _ in added])
        )
        erratic = [measured for measured, is_erratic in added if is_erratic]
        if erratic:
            # So strong a field brings on another transition, past which the series does not reach.
            self._top = short(0.7 * min(measured.field for measured in erratic))
            is_left = self._top > _LEAST_TOP * self._pilot.top
            return is_left and self._run(_FIRST_PLAN)
        if len({measured.field for measured in self._measurements}) < 3:
            return False
        response, scale = self._pilot.response_to(self._top), self._problem.scale(self._centre)
        frame = Frame(response, self._centre, scale, self._N, self._dt, self._pilot.is_mixed)
        self.fit = Fit(self._measurements, frame)
        self.estimate = self._root() if self._reach else self._coupling()
        return True

    def _coupling(self) -> Estimate:
        (log,), (margin,) = self.fit.log_coupling(self._centre)
        return Estimate(*np.exp([log, log - margin, log + margin]).tolist())

    def _root(self) -> Estimate:
        """The parameter value at which the model's coupling is critical, and its 95% interval."""
        values = self._centre + self._reach * _GRID
        values = values[self._problem.is_signed | (values >= 0)]
        logs, margins = self.fit.log_coupling(values)
        gap = logs - math.log(self._problem.coupling)
        best = int(np.abs(gap).argmin())
        if changes := np.flatnonzero(gap[:-1] * gap[1:] <= 0).tolist():
            best = min(changes, key=lambda k: abs(values[k] - self._centre))
        excluded = np.abs(gap) > margins
        below, above = values[:best][excluded[:best]], values[best + 1 :][excluded[best + 1 :]]
        if not changes:
            return Estimate(values[best], -np.inf, np.inf)
        root = values[best] + np.diff(values)[best] * gap[best] / (gap[best] - gap[best + 1])
        return Estimate(root, below.max(initial=-np.inf), above.min(initial=np.inf))

    def _adjust(self) -> bool:
        """Shrink what the last round shows to be too coarse. True if much of the data is lost."""
        fit, (value, low, high) = self.fit, self.estimate
        # On the scale of the coupling: along another parameter the tolerance means less, or more.
        (margin,) = fit.log_coupling(value if self._reach else self._centre)[1]
        allowed = margin * max(self._tolerance / self.estimate.precision, 0.01)
        corrections, errors = fit.corrections
        too_small, too_coarse = (
            2 * MODEL_ERRORS * (np.abs(corrections) - 2 * errors) > 0.6 * allowed
        )
        self._N *= 4 if too_small and self._N < _LARGEST_SIZE else 1
        self._dt /= 2 if too_coarse else 1
        self._top *= 1 if fit.fits else 0.7
        if self._reach:
            reach = max(
                1.5 * (high - low), self._problem.scale(value) * math.sqrt(self._tolerance) / 2
            )
            self._centre, self._reach = short(value, 6), short(min(reach, self._reach), 2)
        kept = list(filter(self._is_usable, self._measurements))
        return len(kept) < len(self._measurements) or not math.isfinite(self.estimate.precision)

    def _plan(self, anew: bool) -> dict[Kind, int]:
        """The seeds that do most for the tolerance, within the growth of one round."""
        wanted = 0.9 * (self._tolerance / self.estimate.precision) ** 2
        self._runner.expect(self._work * (1 / max(wanted, 1e-6) - 1))
        plan = collections.Counter(_FIRST_PLAN if anew else {})
        left = self._runner.left - sum(self._cost(kind) * seeds for kind, seeds in plan.items())
        # The first fit has few seeds, and often overstates what is left.
        is_early = len(self._measurements) <= len(_FIRST_PLAN)
        growth = np.clip(0.15 / max(wanted, 1e-6), _LEAST_GROWTH, _MOST_GROWTH)
        growth = growth if is_early else _MOST_GROWTH
        portion = min(growth * self._work, 0.95 * left) / _PORTIONS
        if portion <= 0:
            raise BudgetSpent(self._runner.spent + self._runner.left - left)
        options, seeds = [], {kind: portion / self._cost(kind) for kind in _OPTIONS}
        for kind in _OPTIONS:
            field, resolution = self._field(kind), self._resolution(kind)
            information = self.fit.information(self._values, field, *resolution)
            options.append(information * math.sqrt(seeds[kind]))
        additions = self.fit.best_additions(self._centre, np.array(options))
        for best, variance in itertools.islice(additions, _PORTIONS):
            plan[_OPTIONS[best]] += seeds[_OPTIONS[best]]  # type: ignore[assignment]
            if variance <= wanted:
                break
        for kind in (kind for kind in _LARGE_KINDS if plan[kind]):
            if plan[kind] + min(map(self._regressions.seeds, self._conditions(kind))) < _BATCH:
                plan[kind._replace(small=True)] = max(plan[kind._replace(small=True)], 1)
        whole = {kind: max(int(plan[kind]), _FEWEST_SEEDS) for kind in _KINDS if plan[kind]}
        return {kind: count + -count % _BATCH * kind.small for kind, count in whole.items()}

    def _next_round(self) -> dict[Kind, int]:
        """A round that is stored is reused, even if this budget or release would plan another."""
        anew = self._adjust()
        plan, stored = self._plan(anew), dict[Kind, int]()

        def seeds_of(kind: Kind, ahead: int) -> list[int]:
            return self._runner.stored_seeds(ahead, **self._sweep(kind))

        if all(plan[kind] in seeds_of(kind, ahead) for ahead, kind in enumerate(plan)):
            return plan
        for kind in _KINDS:
            if found := seeds_of(kind, len(stored)):
                stored[kind] = max(found)
        if list(stored.items()) == list(plan.items())[: len(stored)]:
            return plan
        # It may have been stopped before it had the sweeps that a new fit needs.
        whole = _FIRST_PLAN | stored if anew else stored
        return {kind: whole[kind] for kind in _KINDS if kind in whole}

    def rounds(self) -> Iterator[Estimate]:
        """The estimate after each round, until it meets the tolerance or the response is lost."""
        plan = _FIRST_PLAN
        if self._top <= _LEAST_TOP * self._pilot.top:
            return
        while self._run(plan):
            yield self.estimate
            if self.estimate.precision <= self._tolerance and self.fit.fits:
                return
            plan = self._next_round()
