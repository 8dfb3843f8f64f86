"""Data that break what the estimators assume: repeated seeds, mixed models, a jump."""

import dataclasses

import numpy as np
import pytest
import xarray as xr

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model, analysis
from ising_kuramoto_jax.analysis.repeats import copies
from ising_kuramoto_jax.theory.kinetic.hysteresis import hysteresis
from tests.support import SCALE, sweep, synthetic

# So every test also holds that sound data get no warning.
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

DISCONTINUOUS = Model(J=0.3, lam=1, beta=3, gamma=4)
GAMMA = xr.DataArray(np.geomspace(0.5, 4, 5), dims="gamma").pipe(lambda g: g.assign_coords(gamma=g))
ESTIMATORS = {
    "crossing": analysis.crossing,
    "extrapolate": analysis.extrapolate,
    "optimum": analysis.optimum,
    "moments": analysis.moments,
    "scaling_exponent": lambda ds, **options: analysis.scaling_exponent(ds, 1.0, **options),
}
FINITE_SIZE = sorted(set(ESTIMATORS) - {"moments"})


def run(seed=0, seeds=8):
    K_c = 0.97 + 0.05 * np.log(GAMMA / 1.5) ** 2
    ds = synthetic(K_c, (500, 1000, 2000), seeds, 0.01, np.random.default_rng(seed))
    return ds.assign(r_m2=1.1 * ds.r_m**2, r_m4=1.5 * ds.r_m**4)


def estimate(name, ds):
    return ESTIMATORS[name](ds, replicates=50)


def jittered(ds):
    rng = np.random.default_rng(1)
    return ds.map(lambda values: values * (1 + 3e-7 * rng.normal(size=values.shape)))


REPEATS = {
    "whole": lambda ds: [ds, ds],
    "thrice": lambda ds: [ds, jittered(ds), ds],
    "relabelled": lambda ds: [ds, ds.assign_coords(seed=ds.seed + 100)],
    "overlapping": lambda ds: [ds.isel(seed=slice(5)), ds.isel(seed=slice(4, None))],
    "rounded": lambda ds: [ds, jittered(ds)],
    "partly diverged": lambda ds: [ds, jittered(ds).where(ds.K < 1, run(7))],
}


@pytest.mark.parametrize(
    ("name", "how"),
    [*(("crossing", how) for how in REPEATS), *((name, "rounded") for name in ESTIMATORS)],
)
def test_repeated_seeds_are_counted_once(name, how):
    with pytest.warns(RuntimeWarning, match="seeds repeat"):
        found = estimate(name, xr.concat(REPEATS[how](run()), "seed"))
    if name != "moments":
        assert found.advice.str.contains("seeds repeat").all()
    once = estimate(name, run())
    xr.testing.assert_equal(*(ds.drop_vars("advice", errors="ignore") for ds in (found, once)))


@pytest.mark.parametrize("seeds", [1, 2])
def test_the_fewest_seeds_can_repeat(seeds):
    ds = run(seeds=seeds).assign(tau_int=1.0)
    with pytest.warns(RuntimeWarning, match="seeds repeat"):
        found = analysis.crossing(xr.concat([ds, jittered(ds)], "seed", data_vars="all"))
    xr.testing.assert_equal(found.low, analysis.crossing(ds).low)


def test_seeds_repeat_in_a_table_of_five_digits(tmp_path):
    twice = xr.concat(REPEATS["relabelled"](run().isel(gamma=2, drop=True)), "seed")
    twice.r_m.to_dataframe().to_csv(tmp_path / "t.csv", float_format="%.5g")
    with pytest.warns(RuntimeWarning, match="seeds repeat"):
        analysis.crossing(analysis.read_table(tmp_path / "t.csv"))


def test_independent_runs_may_share_their_labels_and_noiseless_ones_their_values():
    joined = xr.concat([run(0), run(1)], "seed")
    relabelled = joined.assign_coords(seed=np.arange(16))
    xr.testing.assert_equal(analysis.crossing(joined), analysis.crossing(relabelled))
    for noiseless in (synthetic(), jittered(synthetic())):
        assert analysis.crossing(noiseless).advice == ""


@pytest.mark.parametrize("digits", [4, 6, 17])
def test_chance_ties_are_not_copies(digits):
    rng = np.random.default_rng(digits)
    for _ in range(60 * SCALE):
        seeds, points = rng.choice([4, 16, 200]), rng.choice([1, 3, 20])
        own = rng.choice([0, 0.01, 1]) * rng.normal(size=(seeds, points))
        ordered = rng.random((seeds, points)) < rng.choice([0, 0.3])
        r_m = 0.2 + 0.005 * (rng.normal(size=(seeds, 1)) + own) + 0.3 * ordered
        assert copies(r_m.round(digits)) == []


def joined(dim, first, second):
    ds = run()
    parts = [ds.isel({dim: slice(2)}), ds.isel({dim: slice(2, None)})]
    labelled = [part.assign_coords(c) for part, c in zip(parts, (first, second), strict=True)]
    return xr.concat(labelled, dim, coords="different", compat="equals")


@pytest.mark.parametrize(
    ("name", "dim"),
    [
        *((name, "seed") for name in ESTIMATORS),
        *((name, "N") for name in FINITE_SIZE),
        ("crossing", "K"),
        ("optimum", "gamma"),
    ],
)
def test_different_models_are_refused(name, dim):
    with pytest.raises(ik.InputError, match=f"models differ along {dim}: tau is 1 in one .* 4 in"):
        estimate(name, joined(dim, {"tau": 1.0}, {"tau": 4.0}))


@pytest.mark.parametrize("dim", ["N", "seed"])
def test_a_K_from_K_relative_must_agree_too(dim):
    ds = run().rename(K="K_relative")
    scale = xr.DataArray(np.linspace(1, 1.1, ds.sizes[dim]), dims=dim)
    with pytest.raises(ik.InputError, match=f"models differ along {dim}: K is"):
        analysis.crossing(ds.assign_coords(K=ds.K_relative * scale))


def test_only_the_sizes_that_are_compared_need_one_model():
    ds = joined("N", {"tau": 0.4}, {"tau": 4.0})
    assert analysis.crossing(ds, (500, 1000)).tau == 0.4
    assert analysis.moments(ds).tau.values.tolist() == [0.4, 0.4, 4]
    rounded = joined("N", {"tau": 0.4}, {"tau": float(np.float32(0.4))})
    assert (analysis.crossing(rounded).status == "ok").all()


def test_a_table_whose_sizes_are_of_different_models_says_so():
    ds = run().isel(gamma=[0, 1], N=[0, 1])
    found = analysis.crossing(ds.where(xr.DataArray(np.eye(2, dtype=bool), dims=("gamma", "N"))))
    assert (found.status == "no common K range").all()
    assert found.advice.str.contains("models differ").all()


@pytest.mark.parametrize(
    ("K_c", "side"), [(1.2, "higher K, above 1.1"), (0.8, "lower K, below 0.9")]
)
def test_no_crossing_says_where_to_look(K_c, side):
    ds = synthetic(K_c + 0 * GAMMA, (100, 200, 400))
    assert (analysis.crossing(ds).status == "no crossing").all()
    for name in ("crossing", "extrapolate", "optimum"):
        assert estimate(name, ds).advice.str.contains(side).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", FINITE_SIZE)
def test_the_theory_objects_to_a_discontinuous_onset(name):
    fixed = {k: v for k, v in dataclasses.asdict(DISCONTINUOUS).items() if k not in ("K", "gamma")}
    with pytest.warns(RuntimeWarning, match="ansatz does not hold"):
        found = estimate(name, run().assign_coords(fixed))
    found = found.sel(gamma=4) if "gamma" in found.dims else found
    assert "K_c = 0.6443" in found.advice.item()
    if name != "scaling_exponent":
        assert found.status == "discontinuous onset"
        assert np.isnan(next(iter(found.data_vars.values())))


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [{}, {"J": 0.8}, {"J": 0.52}, {"gamma": 8}, {"tau": 0}, {"J": -2}, {"lam": 2}]
)
def test_the_theory_finds_no_hysteresis_at_continuous_onsets(changes):
    lowest_K, K_c = hysteresis(Model(**changes))
    assert lowest_K == K_c


@pytest.mark.slow
@pytest.mark.parametrize("model", [DISCONTINUOUS, Model(lam=0.8)])
def test_the_hysteresis_ends_where_the_ordered_state_does(model):
    K = hysteresis(model).lowest_K * np.array([0.98, 1.02])
    below, above = ik.theory.stationary_state(model.replace(K=K), tolerance=1e-4).r_m
    assert below == 0
    assert above > 0.3


def curves(r_m, K, sizes=(400, 1600), binder=None):
    K, N = xr.DataArray(K, coords={"K": K}), xr.DataArray(list(sizes), coords={"N": list(sizes)})
    noise = np.random.default_rng(0).normal(size=(len(sizes), K.size, 16))
    mean = r_m(N, K) * xr.DataArray(1 + 0.01 * noise, dims=("N", "K", "seed"))
    moments = {} if binder is None else {"r_m2": mean**2, "r_m4": binder * mean**4}
    return xr.Dataset({"r_m": mean, **moments})


def continuous(N, K):
    x = 1 - 1 / K
    return np.sqrt((x + np.sqrt(x**2 + 4 / N)) / 2)


@pytest.mark.parametrize(
    ("sign", "r_m", "binder"),
    [
        ("r_m jumps", lambda N, K: xr.where(K > 1.02, 0.6 * K, N**-0.5), None),
        ("falls faster", lambda N, K: N**-0.5 + 0.6 / (1 + np.exp(N / 50 * (1 - K))), None),
        ("Binder ratio", continuous, 2.5),
    ],
)
def test_a_table_shows_a_discontinuous_onset_by_itself(sign, r_m, binder):
    with pytest.warns(RuntimeWarning, match=f"{sign}.*ansatz does not hold"):
        assert (
            sign
            in analysis.crossing(curves(r_m, np.linspace(0.8, 1.2, 9), binder=binder)).advice.item()
        )


@pytest.mark.parametrize("K", [np.linspace(0.2, 1.3, 30), [0.1, 0.9, 1.5, 2, 3]])
def test_a_continuous_onset_passes_on_any_grid(K):
    assert analysis.crossing(curves(continuous, K, binder=2.0)).advice == ""


@pytest.mark.slow
@pytest.mark.parametrize("start", ["incoherent", "ordered"])
def test_simulations_across_a_discontinuous_onset(start):
    over = {"N": [128, 512], "K": np.linspace(0.3, 0.72, 8)}
    ds = sweep(DISCONTINUOUS, over, scheme="second_order", dt=0.1, start=start)
    for data in (ds, ds.drop_vars("J"), ds[["r_m"]].drop_vars("J")):
        with pytest.warns(RuntimeWarning, match="ansatz does not hold"):
            found = analysis.crossing(data)
        assert (found.status == "discontinuous onset") == ("J" in data.coords)


@pytest.mark.slow
def test_simulations_with_the_same_seed_and_with_another():
    def simulated(**options):
        over = {"N": [32, 128], "K": np.linspace(0.7, 1.1, 5)}
        return sweep(Model(), over, scheme="second_order", dt=0.1, **options)

    few, more, other = simulated(seeds=5), simulated(seeds=8), simulated(seeds=8, seed=1)
    with pytest.warns(RuntimeWarning, match="seeds repeat"):
        found = analysis.crossing(xr.concat([few, more], "seed", data_vars="all"))
    np.testing.assert_allclose(found.low, analysis.crossing(more).low, rtol=1e-4)
    assert analysis.crossing(xr.concat([more, other], "seed", data_vars="all")).advice == ""
