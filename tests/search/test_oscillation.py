"""The spectrum of a step response, on the exact one of two Lorentzian humps with made-up noise."""

import numpy as np
import pytest
from scipy import stats

from ising_kuramoto_jax.search.oscillation import spectrum_of
from tests.support import FALSE_ALARM

TIMES, WIDTH, TRIALS = np.arange(97) * 0.25, 0.5, 20


def spectra(omega, scatter=0.01):
    rate, rng = WIDTH - 1j * omega, np.random.default_rng(0)
    exact = (-np.expm1(-rate * TIMES) / rate).real / 2
    for _ in range(TRIALS):
        noise = scatter * rng.normal(size=(48, len(TIMES))) * (TIMES > 0)
        yield spectrum_of(exact + noise, TIMES[1])


@pytest.mark.parametrize("omega", [0.55, 0.7, 3])
def test_intervals_hold_the_exact_onset(omega):
    found = np.array([spectrum.oscillation for spectrum in spectra(omega)], float)
    misses = np.abs(found[:, ::2] - [4 * WIDTH, np.sqrt(omega**2 - WIDTH**2)]) > found[:, 1::2]
    assert misses.sum(0).max() <= stats.binom.isf(FALSE_ALARM, TRIALS, 0.05)


@pytest.mark.parametrize("omega", [0, 0.3, 0.45])
def test_a_steady_onset_leaves_an_oscillation_no_room(omega):
    assert set(spectra(omega)) == {(None, 0)}


def test_an_oscillation_that_is_lost_in_the_noise_is_not_excluded():
    steady = 2 * (WIDTH**2 + 0.51**2) / WIDTH
    for found in spectra(0.51, scatter=0.2):
        assert found.oscillation is None and found.head_start > steady / (4 * WIDTH) - 1
