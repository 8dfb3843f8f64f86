"""Estimates and verdicts, on exact curves with made-up noise."""

import functools
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from ising_kuramoto_jax.paper import estimates
from ising_kuramoto_jax.paper.claims import Evidence, claims
from ising_kuramoto_jax.paper.estimates import ThresholdCurve, at_infinite_size, estimate
from ising_kuramoto_jax.paper.studies import (
    FULL,
    QUICK,
    SEARCHED_GAMMAS,
    TAUS,
    search_name,
    searches,
)
from ising_kuramoto_jax.search.refinement import Estimate
from tests.support import FALSE_ALARM, exact_chi

GAMMA_STAR = {0.75: 2.628972017, 1.0: 1.825828107, 1.5: 1.024115864}
K_MIN = {0.75: 0.936647846, 1.0: 0.915996505, 1.5: 0.875445990}


@functools.cache
def exact(tau):
    return np.array([float(1 / ((1 + 2 * g) * exact_chi(g, 1, tau))) for g in SEARCHED_GAMMAS])


def near(value, tolerance=1e-3):
    return Estimate(value, value - tolerance * abs(value), value + tolerance * abs(value))


def curve(values, tolerance=1e-3, seed=0):
    return ThresholdCurve(
        SEARCHED_GAMMAS, [near(*x) for x in np.broadcast(values, tolerance)], seed
    )


def tolerances(scale, tau):
    named = {search.name: search.tolerance for search in searches(scale)}
    return np.array([named[search_name(tau, gamma)] for gamma in SEARCHED_GAMMAS])


def verdicts(curves=(), tolerance=1e-3, **changes):
    values = {tau: exact(tau) for tau in (0, *TAUS)} | dict(curves)
    found = {
        "curves": {tau: curve(x, tolerance, k) for k, (tau, x) in enumerate(values.items())},
        "ordered": xr.Dataset(coords={"K_relative": 1.3}),
        "K_c": near(0.928),
        "K_c_magnetised": near(1.106),
        "cos_dpsi": near(-1),
        "coherence": Estimate(0, -0.001, 0.001),
        "mode_ratio": near(0.846),
    }
    return "".join(
        {"confirmed": "+", "not resolved": "?", "contradicted": "-"}[claim.verdict]
        for claim in claims(SimpleNamespace(**found | changes))
    )


@pytest.mark.parametrize("tau", TAUS)
def test_on_the_exact_curve_the_fit_is_unbiased_and_the_design_meets_its_target(tau):
    for scale in (QUICK, FULL):
        fit = curve(exact(tau), tolerances(scale, tau))
        assert fit.gamma_star[0] == pytest.approx(GAMMA_STAR[tau], rel=0.0035)
        assert fit.K_min[0] == pytest.approx(K_MIN[tau], rel=2e-4)
        assert estimate(fit.gamma_star).precision < scale.precision


@pytest.mark.parametrize("tau", TAUS)
def test_intervals_of_the_optimum_cover_it(tau, monkeypatch):
    monkeypatch.setattr(estimates, "_REPLICATES", 500)
    trials, tolerance = 200, tolerances(QUICK, tau)
    noise = np.random.default_rng(0).normal(1, tolerance / 1.96, (trials, len(SEARCHED_GAMMAS)))
    found = [estimate(curve(exact(tau) * x, tolerance, k).gamma_star) for k, x in enumerate(noise)]
    covered = sum(low < GAMMA_STAR[tau] < high for _, low, high in found)
    assert stats.binomtest(covered, trials, 0.95).pvalue > FALSE_ALARM


@pytest.mark.parametrize("power", [1, 0.5])
def test_a_limit_in_N_is_free_of_the_sizes_correction(power):
    N = xr.DataArray([100, 500, 1000, 2000], dims="N")
    noise = xr.DataArray(np.random.default_rng(0).normal(0, 1e-6, (4, 8)), dims=("N", "seed"))
    point = xr.Dataset({"x": 0.7 + 3 / N**power + noise + (N == 100)}, {"N": N})
    value, low, high = at_infinite_size(point, power, ["x"], np.positive)
    assert value == pytest.approx(0.7, abs=1e-5)
    assert low < 0.7 < high < 0.7 + 3 / 2000**power


def test_each_verdict_follows_its_data():
    assert verdicts() == "++++++"
    assert verdicts(tolerance=0.2) == "+++???"
    assert verdicts(K_c=near(0.95), mode_ratio=near(0.846, 0.05)) == "-+?+++"
    assert verdicts(cos_dpsi=near(-0.9)) == verdicts(coherence=near(0.3)) == "+-++++"
    assert verdicts({1.0: exact(0)}) == "+++-?+"
    assert verdicts({0.75: exact(1.5), 1.5: exact(0.75)}) == "+++--+"
    assert verdicts({0: exact(1)}) == "+++++-"
    assert verdicts({1.0: exact(1) * [1, np.nan, 1, 1, 1]}, K_c=near(np.nan)) == "?++??+"


def test_a_search_that_saw_no_continuous_onset_gives_no_threshold():
    found = xr.Dataset({**near(1.0)._asdict(), "status": "discontinuous onset"})
    assert np.isnan(estimates.searched(found)).all()
    assert estimates.searched(found.assign(status="ok")) == near(1.0)


@pytest.mark.parametrize(
    ("found", "text"),
    [
        ((1.82583, 1.77, 1.88), "1.826 [1.770, 1.880]"),
        ((1.5, np.nan, np.nan), "1.5, with no interval"),
        ((np.nan,) * 3, "not found"),
    ],
)
def test_a_number_has_the_digits_of_its_interval(found, text):
    assert Evidence("x", Estimate(*found), 0, 1, "").number == text
