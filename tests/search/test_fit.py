"""The extrapolation on exact curves with made-up noise."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from ising_kuramoto_jax.search.fit import Fit, Frame, Measurement
from tests.support import FALSE_ALARM, SCALE

# The response to a field, for a critical coupling of 1.
CURVES = {
    "spins": np.tanh,
    "rotors": lambda f: special.i1(2 * f) / special.i0(2 * f),
    "lorentzian": lambda f: 2 * f / (1 + np.sqrt(1 + 4 * f**2)),
    "two scales": lambda f: 0.7 * np.tanh(f) + 0.1 * np.tanh(3 * f),
    "bends back": lambda f: np.tanh(f + f**3 / (1 + f**2)),
}

MIXED = ("two scales", "bends back")


def measured(curve, rng, noise, shift):
    # As in a search, the strongest field gives a response of 0.65.
    top = optimize.brentq(lambda f: curve(f) - 0.65, 0, 2)
    kinds = [(top * f, 9216, 0.1) for f in (0.17, 0.25, 0.45, 0.7, 1)]
    kinds += [(top * f, *other) for f in (0.4, 1) for other in ((256, 0.1), (9216, 0.3))]
    for field, N, dt in kinds:
        x = curve(field) * (1 - shift * (9216 / N + (dt / 0.1) ** 2))
        scatter = noise * np.sqrt(9216 / N) * (1 - x**2) ** 0.75 * rng.normal(size=(1, 12))
        yield Measurement(np.zeros(1), field, x + scatter, N, dt)


@pytest.mark.parametrize("noise", [3e-4, 3e-3])
@pytest.mark.parametrize("name", CURVES)
def test_intervals_cover_the_limit(name, noise):
    rng, frame, trials = (
        np.random.default_rng(0),
        Frame(0.65, 0, 1, 9216, 0.1, name in MIXED),
        20 * SCALE,
    )
    found = [
        Fit(list(measured(CURVES[name], rng, noise, 5e-4)), frame).log_coupling(0)
        for _ in range(trials)
    ]
    logs, margins = np.array(found)[..., 0].T
    assert (abs(logs) <= margins).sum() >= stats.binom.ppf(FALSE_ALARM, trials, 0.95)
    assert np.median(margins) < (0.1 if name in MIXED else 0.02)


def test_the_errors_of_N_and_dt_are_measured_and_taken_out():
    rng, frame = np.random.default_rng(0), Frame(0.65, 0, 1, 9216, 0.1)
    fit = Fit(list(measured(np.tanh, rng, 1e-5, 1e-3)), frame)
    np.testing.assert_allclose(fit.corrections[0], 1e-3, rtol=0.1)
    (log,), (margin,) = fit.log_coupling(0)
    assert abs(log) < 2e-4 < 1e-3 < margin


def test_the_rise_tells_a_branch_that_bends_back():
    rng, frame = np.random.default_rng(0), Frame(0.65, 0, 1, 9216, 0.1)
    for name, sign in (("rotors", 1), ("bends back", -1)):
        rise, margin = Fit(list(measured(CURVES[name], rng, 1e-3, 0)), frame).rise(0, 0.35)
        assert sign * rise > margin
