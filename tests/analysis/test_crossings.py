import numpy as np
import pytest
import xarray as xr

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import analysis
from tests.support import SIGMAS, synthetic


def from_scaled(small, large):
    """Two curves of N^(1/4) r_m at K = 0, 1, 2, ..."""
    r_m = np.array([small, np.divide(large, 2)], float)[..., None] * np.ones(2)
    return xr.Dataset(
        {"r_m": (("N", "K", "seed"), r_m)}, {"N": [1, 16], "K": np.arange(len(small))}
    )


def test_straight_curves_cross_where_they_were_built_to():
    K_c = xr.DataArray([0.93, 1.07], coords={"gamma": [1, 2]})
    found = analysis.crossing(synthetic(K_c).isel(K=[3, 0, 5, 1, 2, 4]), sizes=(2000, 1000))
    for name in ("K_cross", "low", "high"):
        xr.testing.assert_allclose(found[name], K_c)
    assert (found.valid_fraction == 1).all()


def test_curves_are_monotonised_first():
    # 4, 2 pools to 3, 3, which meets the other curve once and not three times.
    found = analysis.crossing(from_scaled([1, 2.5, 2.5, 3], [0, 4, 2, 5]))
    assert found.K_cross == pytest.approx(2 / 3)


@pytest.mark.parametrize(
    ("large", "status"),
    [
        ([2, 3, 4, 5], "no crossing"),
        ([2, 2, 4, 5], "no crossing"),
        ([0, 2.5, 2.6, 5], "several crossings"),
        ([1, 2, 3, 4], "several crossings"),
    ],
)
def test_no_single_crossing_is_no_number(large, status):
    found = analysis.crossing(from_scaled([1, 2, 3, 4], large))
    assert (found.status, found.valid_fraction) == (status, 0)
    assert np.isnan([found.K_cross, found.low, found.high]).all()


def test_seeds_are_resampled_jointly_along_K():
    """A seed's slope varies about the crossing itself, so joint resampling cannot move it."""
    ds = synthetic(K_c=1.0, K=[0.9, 1.1])
    tilt = xr.DataArray(np.linspace(-0.05, 0.05, 16), dims="seed")
    found = analysis.crossing(ds + tilt * (ds.K - 1))
    assert found.high - found.low < 1e-12


def test_one_seed_gives_no_interval():
    found = analysis.crossing(synthetic(seeds=1))
    assert found.K_cross == pytest.approx(1)
    assert np.isnan([found.low, found.high]).all()
    assert "add seeds" in found.advice.item()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "seeds", "options"),
    [
        (analysis.crossing, 6, {}),
        (analysis.crossing, 24, {}),
        (analysis.extrapolate, 16, {"sizes": (500, 1000, 2000, 4000), "shift": 20}),
    ],
)
def test_intervals_cover_the_truth_95_times_in_100(estimator, seeds, options):
    rng, trials = np.random.default_rng(0), 1000
    family = xr.concat(
        [synthetic(1.0, seeds=seeds, noise=0.03, rng=rng, **options) for _ in range(trials)],
        "trial",
    )
    found = estimator(family, replicates=500)
    covered = ((found.low < 1) & (found.high > 1)).mean()
    assert abs(covered - 0.95) < SIGMAS * np.sqrt(0.95 * 0.05 / trials)


def test_extrapolation_removes_the_finite_size_shift():
    ds = synthetic(sizes=(500, 1000, 4000), shift=30)
    assert analysis.crossing(ds).K_cross == pytest.approx(1.015)
    assert analysis.extrapolate(ds).K_c == pytest.approx(1)
    lost = analysis.extrapolate(synthetic(sizes=(500, 1000, 4000), shift=100))
    assert np.isnan(lost.K_c)
    assert lost.status == "no crossing for N = 500, 1000"


def test_bad_input():
    ds = synthetic()
    for call, message in [
        (lambda: analysis.crossing(ds, (1000, 3000)), "N = 3000 is not in the data"),
        (lambda: analysis.crossing(ds.sel(N=1000)), "2 different sizes"),
        (lambda: analysis.extrapolate(ds), "at least 3"),
        (lambda: analysis.crossing(ds.isel(K=0)), "K is not swept"),
        (lambda: analysis.crossing(ds.isel(K=[0, 1, 2, 2, 3])), "K = 0.98 is in the data twice"),
        (lambda: analysis.crossing(ds.mean("seed")), "no seed dimension"),
        (lambda: analysis.crossing(ds.r_m), "give the Dataset"),
        (lambda: analysis.flags(ds), "no diagnostics"),
        (lambda: analysis.optimum(ds), "gamma is not swept"),
    ]:
        with pytest.raises(ik.InputError, match=message):
            call()
