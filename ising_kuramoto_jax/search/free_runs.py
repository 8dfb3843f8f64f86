"""Runs with the coupling on and no field, which test what the held fields have found."""

from typing import NamedTuple

import numpy as np

from ..model import Model
from . import hints
from .fit import Fit
from .pilot import SIZE, Pilot, resonance
from .question import CHANNELS, Channel, Question
from .runner import Runner, short, whole_steps

_GROWTH, _SMALL_SEEDS = 16, 4
# Of the order parameter, at the large size over the small: fluctuations give 1/4, and order 1.
_CRITICAL_RATIO, _CLEAR_RATIO = _GROWTH**-0.25, 0.8
# How far the two sides are from the threshold, in the log of the coupling.
_NEAREST, _FARTHEST = 0.05, 0.15
# A disturbance changes by about e^this in the burn-in, and so in the measurement.
_EFOLDINGS = 5
_PAST_RESONANCE = 1.3

DISCONTINUOUS, OSCILLATING = "discontinuous onset", "oscillating onset"


class Verdict(NamedTuple):
    status: str
    advice: str = ""


class _FreeRuns(NamedTuple):
    runner: Runner
    model: Model
    channel: Channel
    time: float

    def _ratios(self, couplings: list[float], start: str, time: float) -> np.ndarray:
        over = {self.channel.coupling: couplings}
        dt = hints.time_step(self.model, over, hints.ROUGH, time)
        options = dict.fromkeys(("burn_in", "duration"), whole_steps(time, dt)) | {"dt": dt}
        small, large = (
            self.runner.sweep(self.model, over, N, seeds, start=start, **options)[
                self.channel.order
            ]
            for N, seeds in ((SIZE, _SMALL_SEEDS), (_GROWTH * SIZE, 1))
        )
        return large.mean("seed").values / np.maximum(small.mean("seed").values, 1e-30)

    def are_ordered(self, expected: dict[float, bool], start: str = "incoherent") -> list[bool]:
        """At these couplings. A surprise that may be chance or a transient is tested for longer."""
        ratios = self._ratios(list(expected), start, self.time)
        has_grown = (ratios > _CLEAR_RATIO) & (start == "incoherent")
        if not (((ratios > _CRITICAL_RATIO) == list(expected.values())) | has_grown).all():
            ratios = self._ratios(list(expected), start, 4 * self.time)
        return (ratios > _CRITICAL_RATIO).tolist()


def _free_runs(
    runner: Runner, question: Question, value: float, time: float, distance: float = _FARTHEST
) -> _FreeRuns:
    time = short(time * _EFOLDINGS / distance)
    return _FreeRuns(runner, question.held(value), question.channel, time)


def rival_orders(runner: Runner, question: Question, value: float) -> bool:
    """Whether the other coupling of the phases orders them by itself."""
    model, rival = question.held(value), question.channel.rival
    if not rival or getattr(model, rival) <= 0:
        return False
    (channel,) = (channel for channel in CHANNELS.values() if channel.coupling == rival)
    time = hints.scales(question._replace(channel=channel), value).time
    runs = _free_runs(runner, question, value, time)._replace(channel=channel)
    return runs.are_ordered({getattr(model, rival): False})[0]


def early_oscillation(
    runner: Runner, question: Question, value: float, pilot: Pilot
) -> Verdict | None:
    """One that sets in well below any steady onset."""
    if not pilot.overshoots or (peak := resonance(runner, question, value, pilot)) is None:
        return None
    name, above = question.channel.coupling, short(_PAST_RESONANCE * peak.coupling)
    steady = pilot.fields[0] / pilot.responses[0] if pilot.top else np.inf
    ceiling = steady * np.exp(-_FARTHEST) if question.along_coupling else question.coupling
    if (
        above > ceiling
        or not _free_runs(runner, question, value, pilot.time).are_ordered({above: True})[0]
    ):
        return None
    where = "" if question.along_coupling else f"At {question.along} = {value:g}, "
    return Verdict(
        OSCILLATING,
        f"{where}{name} = {above:g} orders, from an oscillation of angular frequency about "
        f"{peak.frequency:.2g} that sets in near {name} = {peak.coupling:.2g}. Sweep there.",
    )


def bends_back(fit: Fit, pilot: Pilot, value: float) -> bool:
    """Whether the held fields show an ordered state below the threshold."""
    rise, margin = fit.rise(value, fit.frame.response * np.linspace(0.3, 1, 8))
    (log,), (error,) = fit.log_coupling(value)
    strong = pilot.fields > pilot.top
    below = np.log(pilot.fields / pilot.responses)[strong] < log - error - _NEAREST
    return bool((rise < -1.5 * margin).any() or below.any())


def confirm(runner: Runner, question: Question, value: float, pilot: Pilot, fit: Fit) -> Verdict:
    """On both sides of the critical coupling at `value`, from both starts."""
    name, (log,), (error,) = question.channel.coupling, *fit.log_coupling(value)
    distance = np.clip(fit.rise(value, fit.frame.response / 2)[0][0], _NEAREST, _FARTHEST)
    below, above = (short(np.exp(log + side * (distance + error)), 4) for side in (-1, 1))
    runs, sides = (
        _free_runs(runner, question, value, pilot.time, distance),
        {below: False, above: True},
    )
    grows_below, grows_above = runs.are_ordered(sides)
    # Below a discontinuous onset, a fluctuation can reach the ordered state too.
    if grows_below and (
        not bends_back(fit, pilot, value) or resonance(runner, question, value, pilot)
    ):
        return Verdict(
            OSCILLATING,
            f"Order grows at {name} = {below:g}, below where a steady field sustains itself. "
            f"Sweep lower {name}.",
        )
    if grows_below or bends_back(fit, pilot, value):
        return Verdict(DISCONTINUOUS, f"Ordered states exist below {name} = {np.exp(log):.3g}.")
    # Frozen spins would keep the ordered start's magnetisation, and be another model.
    if runs.model.gamma > 0 and runs.are_ordered(sides, "ordered")[0]:
        return Verdict(DISCONTINUOUS, f"Order persists at {name} = {below:g}.")
    if not grows_above:
        return Verdict("unconfirmed", f"No order grew in a free run at {name} = {above:g}.")
    return Verdict("ok")


def without_response(runner: Runner, question: Question, value: float, pilot: Pilot) -> Verdict:
    """Where a steady field has no linear response that could be measured."""
    order, name, *_ = question.channel
    strong = short(4 * hints.scales(question, value).coupling)
    strong = strong if question.along_coupling else question.coupling
    runs = _free_runs(runner, question, value, pilot.time)
    if pilot.settled and not runs.are_ordered({strong: False})[0]:
        return Verdict(
            "no onset", f"{order} does not answer a field, nor grow at {name} = {strong:g}."
        )
    return Verdict(
        "unresolved",
        f"The response to a field has no {'linear range' if pilot.settled else 'end'} that could "
        "be found, as when the threshold is 0 or another transition is near. Sweep instead.",
    )
