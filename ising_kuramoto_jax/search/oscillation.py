"""Onsets that oscillate, which a steady field cannot show.

The Fourier transform of the response to a field that is switched on is R(i omega). A mode
sustains itself at the coupling 1 / R wherever R is real: at omega = 0, and at any frequency where
the response stops leading the field. The largest such R is the first onset.
"""

from typing import NamedTuple

import numpy as np

from . import hints
from .pilot import Pilot
from .problem import Problem
from .runner import SIZE, Runner, short

_SIZE, _SEEDS, _MOST_SAMPLES, _PADDING, _REPLICATES = 4 * SIZE, (48, 192, 768), 1024, 16, 400
# The run, in relaxation times; and the tolerance for its dt.
_LENGTH, _STEP_BIAS = 12, 1e-3
# Five-point rule for the slope of the response at zero field, in units of a weak field.
_FIELDS, _WEIGHTS = np.array([-1, -0.5, 0.5, 1]), np.array([1, -8, 8, -1]) / 6
# Standard errors by which a lead or a lag is certain.
_CERTAIN = 4


class Oscillation(NamedTuple):
    """The first onset, with the half-widths of 95% intervals."""

    coupling: float
    coupling_error: float
    frequency: float
    frequency_error: float


class Spectrum(NamedTuple):
    oscillation: Oscillation | None  # if it certainly comes before the steady onset
    head_start: float  # an upper bound on K_steady / K_oscillating - 1


def _transform(steps: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and R(i omega), by FFT of the step responses' increments with a Hann taper."""
    increments = np.diff(steps)
    count = increments.shape[-1]
    fading = np.sin(np.pi * np.minimum(1 - (np.arange(count) + 0.5) / count, 0.5)) ** 2
    frequencies = 2 * np.pi * np.fft.rfftfreq(_PADDING * count, spacing)
    middles = np.exp(-0.5j * spacing * frequencies)
    return frequencies, np.fft.rfft(increments * fading, _PADDING * count) * middles


def _strongest(frequencies: np.ndarray, R: np.ndarray) -> np.ndarray:
    """The largest R at which a lead turns into a lag, and its frequency; or NaN."""
    (cells,) = np.nonzero((R.imag[:-1] > 0) & (R.imag[1:] <= 0))
    if not cells.size:
        return np.full(2, np.nan)
    k = cells[R.real[cells].argmax()]
    place = k + R.imag[k] / (R.imag[k] - R.imag[k + 1])
    return np.array([np.interp(place, [k, k + 1], x[k : k + 2]) for x in (R.real, frequencies)])


def spectrum_of(steps: np.ndarray, spacing: float) -> Spectrum:
    """From the linear step response of each seed, over (seed, time)."""
    seeds, mean = len(steps), steps.mean(0)
    weights = np.random.default_rng(0).multinomial(seeds, np.full(seeds, 1 / seeds), _REPLICATES)
    (frequencies, R), (_, replicates) = (
        _transform(x, spacing) for x in (mean, weights @ steps / seeds)
    )
    excess, excesses = (x.real - x.real[..., :1] for x in (R, replicates))
    lead, ceiling = R.imag[1:] / (replicates.imag.std(0)[1:] + 1e-300), excess + 2 * excesses.std(0)
    head_start = ceiling[1:][lead > -_CERTAIN].max(initial=0) / max(R.real[0], 1e-300)
    found = _strongest(frequencies, R)
    scatter = np.array([_strongest(frequencies, one) for one in replicates])
    # A shorter run and sparser samples show the errors of the run's length and of its dt.
    variants = _transform(mean[: 3 * len(mean) // 4], spacing), _transform(mean[::2], 2 * spacing)
    shifts = np.array([_strongest(*variant) - found for variant in variants])
    errors = np.hypot(2.1 * scatter.std(0), np.linalg.norm(shifts, axis=0))
    errors += 2 * _STEP_BIAS * np.abs(found)
    is_first = (scatter[:, 0] > np.maximum(replicates.real[:, 0], 0)).all()
    leads = (lead[frequencies[1:] < found[1]] > _CERTAIN).any()
    if not (is_first and leads and (errors < found / 2).all()):
        return Spectrum(None, head_start)
    gain, frequency = found
    return Spectrum(
        Oscillation(1 / gain, errors[0] / gain / (gain - errors[0]), frequency, errors[1]),
        head_start,
    )


def measure_spectrum(
    runner: Runner, problem: Problem, value: float, pilot: Pilot, negligible: float
) -> Spectrum:
    """With more seeds while an oscillation is neither certain nor within a `negligible` share of
    the steady onset."""
    model, channel = problem.held(value), problem.channel
    dt = hints.time_step(model, {channel.field: [pilot.weak]}, _STEP_BIAS, pilot.time / 4)
    every = dt * np.ceil(_LENGTH * pilot.time / dt / _MOST_SAMPLES)
    duration = every * 4 * np.ceil(_LENGTH * pilot.time / every / 4)
    options = {"burn_in": 0, "duration": duration, "dt": dt, "every": every}
    over = {channel.field: [short(field, 6) for field in pilot.weak * _FIELDS]}
    for seeds in _SEEDS:
        # Release 0.2 had a sweep in this place after an overshoot, and later ones keep their noise.
        numbered = bool(pilot.overshoots) and seeds == _SEEDS[0]
        ds = runner.sweep(
            model, over, _SIZE, seeds, numbered=numbered, record=channel.response, **options
        )
        steps = np.tensordot(_WEIGHTS / pilot.weak, ds[channel.response].values, 1)
        found = spectrum_of(steps, every)
        if found.oscillation or found.head_start <= negligible:
            break
    return found
