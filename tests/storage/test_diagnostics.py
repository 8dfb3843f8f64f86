"""The estimators on AR(1) series, whose autocorrelation time is known."""

import numpy as np
import pytest
from scipy import signal

from ising_kuramoto_jax import Model, analysis
from ising_kuramoto_jax.dynamics.observables import BINS
from ising_kuramoto_jax.storage.diagnostics import diagnose
from tests.support import approx, assert_mean, simulate, sweep

STEPS, SEEDS, TRIALS = 4096, 8, 200


def autoregressive(phi):
    noise = np.random.default_rng(0).normal(size=(TRIALS, SEEDS, 1000 + STEPS))
    return signal.lfilter([np.sqrt(1 - phi**2)], [1, -phi], noise)[..., 1000:]


def diagnosed(series):
    bins = series.reshape(TRIALS, SEEDS, BINS, -1).mean(-1)
    return diagnose(bins, series.mean(-1), (series**2).mean(-1), STEPS)


@pytest.mark.parametrize("phi", [0.0, 0.8, 0.98])
def test_stationary_series(phi):
    found, tau = diagnosed(autoregressive(phi)), (1 + phi) / (1 - phi) / 2
    # The estimator errs on the long side, as Geyer's does: by less than 20% with 32 bins.
    assert_mean(found["tau_int"] / tau, 1.1, systematic=0.1)
    np.testing.assert_allclose(found["ess"], SEEDS * STEPS / (2 * found["tau_int"]))
    assert_mean(found["r_hat"] ** 2 - 1, 4 * tau / STEPS, systematic=(4 * tau / STEPS) ** 2)
    assert_mean(found["burn_in_z"], 0)
    assert np.abs(found["burn_in_z"]).max() < 4


def test_seeds_that_stay_apart_raise_r_hat():
    offsets = np.resize([-0.5, 0.5], SEEDS)[:, None]
    found = diagnosed(autoregressive(0.8) + offsets)
    assert found["r_hat"].min() > 1.05
    assert found["ess"].max() < 100


def test_a_transient_shows_as_drift():
    found = diagnosed(autoregressive(0.8) - 3 * np.exp(-np.arange(STEPS) / 150))
    assert found["burn_in_z"].max() < -4


@pytest.mark.slow
def test_flags_on_real_runs():
    def flags(**options):
        ds = sweep(Model(K=1.1), N=4000, seeds=16, dt=0.1, scheme="second_order", **options)
        return analysis.flags(ds)

    hasty = flags(burn_in=0, duration=100)
    assert hasty.short_burn_in
    assert hasty.short_duration
    assert hasty.suggested_duration > 100
    assert hasty.suggested_burn_in > 0
    patient = flags(burn_in=100, duration=400)
    assert not patient.short_burn_in
    assert not patient.short_duration


def test_float32_resolves_a_variance_below_its_rounding():
    """As at very large N: here r_m varies by less than a float32 square can show."""
    model, options = Model(K=5, D=0.01, gamma=0), {"N": 100, "dt": 0.02, "start": "ordered"}
    ds = sweep(model, seeds=1, burn_in=10, duration=41, **options)
    r_m = simulate(model, duration=51, **options).r_m.values[501:].astype(float)
    assert r_m.var() < 1e-8
    assert (ds.r_m2 - ds.r_m**2).item() == approx(r_m.var(), rel=1e-2, abs=0)
    assert 0.1 < ds.tau_int < 3
