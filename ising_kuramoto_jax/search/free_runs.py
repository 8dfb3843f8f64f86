"""Runs with the coupling on and no field, which test what the held fields have found."""

from typing import NamedTuple

import numpy as np

from ..model import Model
from . import hints
from .fit import Fit
from .pilot import SIZE, Pilot, step_responses
from .question import CHANNELS, Question
from .runner import Runner, short, whole_steps

_GROWTH, _SMALL_SEEDS = 16, 4
# How far the two sides are from the threshold, in the log of the coupling.
_NEAREST, _FARTHEST = 0.05, 0.15
# A disturbance changes by about e^this in the burn-in, and so in the measurement.
_EFOLDINGS = 5
_SEEDS_FOR_PHASE = 256

DISCONTINUOUS, OSCILLATING = "discontinuous onset", "oscillating onset"


class Verdict(NamedTuple):
    status: str
    advice: str = ""


def is_ordered(
    runner: Runner,
    model: Model,
    order: str,
    couplings: dict[str, list[float]],
    start: str,
    time: float,
) -> np.ndarray:
    """For each coupling. Fluctuations fall as N^(-1/2), order not at all, and a threshold parts
    them at N^(-1/4)."""
    dt = hints.time_step(model, couplings, 1, time)
    options = dict.fromkeys(("burn_in", "duration"), whole_steps(time, dt)) | {"dt": dt}
    small, large = (
        runner.sweep(model, couplings, N, seeds, start=start, **options)[order].mean("seed").values
        for N, seeds in ((SIZE, _SMALL_SEEDS), (_GROWTH * SIZE, 1))
    )
    return large > small / _GROWTH**0.25


def _sides(
    runner: Runner,
    model: Model,
    order: str,
    couplings: dict[str, list[float]],
    start: str,
    time: float,
    expected: list[bool],
) -> list[bool]:
    """A surprise is tested again, for longer."""
    for length in (time, 4 * time):
        if (
            found := is_ordered(runner, model, order, couplings, start, length).tolist()
        ) == expected:
            break
    return found


def rival_orders(runner: Runner, question: Question, value: float) -> bool:
    """Whether the other coupling of the phases orders them by itself."""
    model, rival = question.held(value), question.channel.rival
    if not rival or getattr(model, rival) <= 0:
        return False
    (channel,) = (channel for channel in CHANNELS.values() if channel.coupling == rival)
    time = hints.scales(question._replace(channel=channel), value).time * _EFOLDINGS / _FARTHEST
    couplings = {rival: [getattr(model, rival)]}
    return _sides(runner, model, channel.order, couplings, "incoherent", time, [False])[0]


def leads_its_field(runner: Runner, question: Question, value: float, pilot: Pilot) -> bool:
    """Whether the response is ahead of the field at some frequency, as oscillations need."""
    series, every = step_responses(
        runner, question, value, np.array([pilot.weak]), pilot.time, _SEEDS_FOR_PHASE
    )
    kernel = np.diff(series[0, :, : series.shape[-1] // 2])
    times = every * (np.arange(kernel.shape[1]) + 0.5)
    taper = np.cos(np.pi / 2 * (times / times[-1]) ** 2)
    frequencies = np.linspace(0, np.pi / every / 2, 65)[1:]
    lead = -(kernel * taper[None]) @ np.sin(np.outer(times, frequencies))
    return bool((lead.mean(0) > 4 * lead.std(0) / np.sqrt(len(lead))).any())


def bends_back(fit: Fit, pilot: Pilot, value: float) -> bool:
    """Whether the held fields show an ordered state below the threshold."""
    rise, margin = fit.rise(value, fit.frame.response * np.linspace(0.3, 1, 8))
    (log,), (error,) = fit.log_coupling(value)
    strong = pilot.fields > pilot.top
    below = np.log(pilot.fields / pilot.responses)[strong] < log - error - _NEAREST
    return bool((rise < -1.5 * margin).any() or below.any())


def confirm(runner: Runner, question: Question, value: float, pilot: Pilot, fit: Fit) -> Verdict:
    """On both sides of the critical coupling at `value`, from both starts."""
    model, (order, name, *_) = question.held(value), question.channel
    (log,), (error,) = fit.log_coupling(value)
    (rise,), _ = fit.rise(value, fit.frame.response / 2)
    distance = np.clip(rise, _NEAREST, _FARTHEST)
    below, above = (short(np.exp(log + side * (distance + error)), 4) for side in (-1, 1))
    time = short(pilot.time * _EFOLDINGS / distance)
    grows_below, grows_above = _sides(
        runner, model, order, {name: [below, above]}, "incoherent", time, [False, True]
    )
    if grows_below and (
        not bends_back(fit, pilot, value) or leads_its_field(runner, question, value, pilot)
    ):
        return Verdict(
            OSCILLATING,
            f"Order grows at {name} = {below:g}, where no steady field sustains itself. Sweep "
            f"lower {name}, or see theory.onset.",
        )
    # Frozen spins would keep the ordered start's magnetisation, and be another model.
    stays_below = grows_below or (
        model.gamma > 0
        and _sides(runner, model, order, {name: [below, above]}, "ordered", time, [False, True])[0]
    )
    if stays_below:
        return Verdict(DISCONTINUOUS, f"Order persists at {name} = {below:g}.")
    if not grows_above:
        return Verdict("unconfirmed", f"No order grew in a free run at {name} = {above:g}.")
    return Verdict("ok")


def without_response(runner: Runner, question: Question, value: float, pilot: Pilot) -> Verdict:
    """Where a steady field has no linear response that could be measured."""
    model, (order, name, *_) = question.held(value), question.channel
    strong = short(4 * hints.scales(question, value).coupling)
    strong = strong if question.along_coupling else question.coupling
    time = pilot.time * _EFOLDINGS / _FARTHEST
    grows = is_ordered(runner, model, order, {name: [strong]}, "incoherent", time)[0]
    if grows and leads_its_field(runner, question, value, pilot):
        return Verdict(OSCILLATING, f"Order grows at {name} = {strong:g}, led by an oscillation.")
    if grows or not pilot.settled:
        problem = "no linear range" if pilot.settled else "no end"
        return Verdict(
            "unresolved",
            f"The response to a field has {problem} that could be found, as when the threshold is "
            "0 or another transition is near. Sweep instead.",
        )
    return Verdict(
        "no onset", f"{order} does not answer a steady field, nor grow at {name} = {strong:g}."
    )
