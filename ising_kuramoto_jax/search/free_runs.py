"""Runs with the coupling on and no field, which test what the held fields have found."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..analysis.ansatz import DISCONTINUOUS
from ..model import Model
from . import hints
from .fit import Fit
from .pilot import Pilot
from .problem import CHANNELS, Channel, Problem
from .runner import SIZE, Runner, short, whole_steps
from .verdicts import Verdict

# Two of the large populations stay below the size at which XLA shares each kernel among threads.
_GROWTH, _SMALL_SEEDS = 14, 4
# Of the order parameter, at the large size over the small: fluctuations give 0.27, and order 1.
_CRITICAL_RATIO, _CLEAR_RATIO = _GROWTH**-0.25, 0.8
# How far the two sides are from the threshold, in the log of the coupling.
_NEAREST, _FARTHEST = 0.05, 0.15
# A disturbance changes by about e^this in the burn-in, and so in the measurement.
_EFOLDINGS = 5
# A small population that is more ordered than this shows no mere fluctuation.
_LARGEST_FLUCTUATION = 0.25


class _FreeRuns(NamedTuple):
    runner: Runner
    model: Model
    channel: Channel
    time: float

    def _ratios(self, expected: dict[float, bool], start: str, time: float) -> np.ndarray:
        over = {self.channel.coupling: list(expected)}
        dt = hints.time_step(self.model, over, hints.ROUGH, time)
        options: Any = dict.fromkeys(("burn_in", "duration"), whole_steps(time, dt)) | {"dt": dt}
        small, large = (
            self.runner.sweep(self.model, over, N, seeds, start=start, **options)[
                self.channel.order
            ]
            for N, seeds in ((SIZE, _SMALL_SEEDS), (_GROWTH * SIZE, 1))
        )
        # Where disorder is expected, cap the order at small N: a large N takes longer to order.
        most = np.where(list(expected.values()), 1, _LARGEST_FLUCTUATION)
        return large.values.mean(1) / np.clip(small.values.mean(1), 1e-30, most)

    def are_ordered(self, expected: dict[float, bool], start: str = "incoherent") -> list[bool]:
        """At these couplings. A result that is not as `expected` is tested in a longer run."""
        ratios = self._ratios(expected, start, self.time)
        has_grown = (ratios > _CLEAR_RATIO) & (start == "incoherent")
        if not (((ratios > _CRITICAL_RATIO) == list(expected.values())) | has_grown).all():
            ratios = self._ratios(expected, start, 4 * self.time)
        return (ratios > _CRITICAL_RATIO).tolist()


def _free_runs(
    runner: Runner, problem: Problem, value: float, time: float, distance: float = _FARTHEST
) -> _FreeRuns:
    time = short(time * _EFOLDINGS / distance)
    return _FreeRuns(runner, problem.held(value), problem.channel, time)


def competitor_orders(runner: Runner, problem: Problem, value: float) -> bool:
    """Whether the other coupling of the phases orders them by itself."""
    model, competitor = problem.held(value), problem.channel.competitor
    if not competitor or getattr(model, competitor) <= 0:
        return False
    (channel,) = (channel for channel in CHANNELS.values() if channel.coupling == competitor)
    time = hints.scales(problem._replace(channel=channel), value).time
    runs = _free_runs(runner, problem, value, time)._replace(channel=channel)
    return runs.are_ordered({getattr(model, competitor): False})[0]


def bends_back(fit: Fit, pilot: Pilot, value: float) -> bool:
    """Whether the held fields show an ordered state below the threshold."""
    rise, margin = fit.rise(value, fit.frame.response * np.linspace(0.3, 1, 8))
    (log,), (error,) = fit.log_coupling(value)
    strong = pilot.fields > pilot.top
    below = np.log(pilot.fields / pilot.responses)[strong] < log - error - _NEAREST
    return bool((rise < -1.5 * margin).any() or below.any())


def confirm(
    runner: Runner,
    problem: Problem,
    value: float,
    pilot: Pilot,
    fit: Fit,
    oscillation: Callable[[], Verdict | None],
) -> Verdict:
    """On both sides of the critical coupling at `value`, from both starts. `oscillation` looks
    for that explanation, if order grows too early."""
    name, (log,), (error,) = problem.channel.coupling, *fit.log_coupling(value)
    distance = np.clip(fit.rise(value, fit.frame.response / 2)[0][0], _NEAREST, _FARTHEST)
    below, above = (short(np.exp(log + side * (distance + error)), 4) for side in (-1, 1))
    runs, sides = (
        _free_runs(runner, problem, value, pilot.time, distance),
        {below: False, above: True},
    )
    grows_below, grows_above = runs.are_ordered(sides)
    if grows_below and (verdict := oscillation()):
        return verdict
    if grows_below and bends_back(fit, pilot, value):
        # Just below a discontinuous onset, a fluctuation can reach the ordered state.
        below = short(np.exp(log - 2 * distance - error), 4)
        grows_below = runs.are_ordered({below: False})[0]
    if grows_below:
        return Verdict(
            "unresolved",
            f"Order grows at {name} = {below:g}, below where a steady field sustains itself, and "
            f"no oscillation explains it. Sweep lower {name}, from both starts.",
        )
    holds = f"The disordered state holds at {name} = {below:g}"
    if bends_back(fit, pilot, value):
        return Verdict(DISCONTINUOUS, f"{holds}, and ordered states exist below the threshold.")
    # Frozen spins would keep the ordered start's magnetisation, and be another model.
    if runs.model.gamma > 0 and runs.are_ordered(sides, "ordered")[0]:
        return Verdict(DISCONTINUOUS, f"{holds}, and so does order.")
    if not grows_above:
        return Verdict("unconfirmed", f"No order grew in a free run at {name} = {above:g}.")
    return Verdict("ok")


def without_response(runner: Runner, problem: Problem, value: float, pilot: Pilot) -> Verdict:
    """Where a steady field has no linear response that could be measured."""
    order, name, *_ = problem.channel
    strong = short(4 * hints.scales(problem, value).coupling)
    strong = strong if problem.along_coupling else problem.coupling
    runs = _free_runs(runner, problem, value, pilot.time)
    if pilot.settled and not runs.are_ordered({strong: False})[0]:
        return Verdict(
            "no onset", f"{order} does not respond to a field, nor grow at {name} = {strong:g}."
        )
    return Verdict(
        "unresolved",
        f"The response to a field has no {'linear range' if pilot.settled else 'end'} that could "
        "be found, as when the threshold is 0 or another transition is near. Sweep instead.",
    )
