import tracemalloc

import jax
import numpy as np
import pytest
import xarray as xr

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model, theory
from ising_kuramoto_jax.engine.batches import Sizing
from ising_kuramoto_jax.ensemble import sweeps
from ising_kuramoto_jax.model import PARAMETERS
from tests.support import SCHEMES, assert_mean, python, simulate, sweep

SHORT = {"N": 100, "seeds": 4, "burn_in": 1, "duration": 4, "dt": 0.02}
K = {"K": [0.8, 1.2]}


def short(model=None, over=K, **options):
    return sweep(model or Model(), over, **(SHORT | options))


def test_layout():
    ds = short(Model(J=0.6), {"gamma": [2, 1], "N": [100, 50], **K}, N=None, seed=7)
    assert dict(ds.r_m.sizes) == {"gamma": 2, "N": 2, "K": 2, "seed": 4}
    assert ds.gamma.values.tolist() == [2, 1]
    assert ds.ess.dims == ("gamma", "N", "K")
    recorded = {"J": 0.6, "dt": 0.02, "scheme": "paper", "seed": 7, "generator": "philox4x32-8"}
    assert recorded.items() <= ds.attrs.items()
    xr.testing.assert_allclose(ds.energy, -(0.6 * ds.m2 + ds.K * ds.r_m2) / 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", PARAMETERS)
def test_any_field_can_be_swept(name):
    values, options = [0.3, 1.7], {"dtype": "float64", "seeds": 1}
    together = short(over={name: values}, **options).r_m
    alone = [short(Model(**{name: value}), None, **options).r_m for value in values]
    np.testing.assert_allclose(together, alone, rtol=1e-9)
    assert abs(together[0] - together[1]) > 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_batching_changes_only_the_rounding(monkeypatch, scheme):
    over = {"K": [0.8, 1.0, 1.2, 1.4]}
    whole = short(over=over, scheme=scheme)
    monkeypatch.setattr(sweeps, "tuned_sizing", lambda *_: Sizing("cpu", 1, ((100, 200, 200),)))
    xr.testing.assert_allclose(short(over=over, scheme=scheme).r_m, whole.r_m, rtol=1e-4)


@pytest.mark.slow
def test_a_seed_shares_its_noise_along_the_parameters_and_no_further():
    ds = short(Model(K=0), {"J": [0, 0.4], "gamma": [1, 2], "N": [100, 101]}, N=None, seeds=64)
    r = ds.r.sel(J=0, gamma=1)
    np.testing.assert_array_equal(ds.r.sel(J=0.4, gamma=2), r)
    centred = (r - r.mean("seed")).values
    assert_mean(centred[0] * centred[1], 0)
    assert_mean(centred[0, ::2] * centred[0, 1::2], 0)


@pytest.mark.slow
def test_seed_selects_the_whole_sweep():
    first = short(seed=0)
    xr.testing.assert_identical(short(seed=0), first)
    assert not np.isin(short(seed=1).r_m, first.r_m).any()


def test_new_values_do_not_recompile(compilations):
    short(N=77)
    assert compilations
    compilations.clear()
    other = Model(J=0.9, lam=0.2, beta=1, gamma=0, D=0.3, tau=0, mu=2)
    short(other, {"K": [0.1, 3]}, N=77, dt=0.01, burn_in=0, duration=9, seed=5)
    assert not compilations


@pytest.mark.slow
def test_averages_are_those_of_the_time_series():
    ds, series = short(duration=12), simulate(Model(K=1.2), 100, 13, 0.02)
    first_seed = short(Model(K=1.2), None, seeds=1, duration=12).squeeze()
    window = series.isel(time=slice(51, None))
    for name, values in {"r": window.r, "r_m4": window.r_m**4, "abs_m": abs(window.m)}.items():
        assert first_seed[name] == pytest.approx(float(values.mean()), rel=1e-5)
    assert ds.r.sel(K=1.2, seed=0) == pytest.approx(float(first_seed.r), rel=1e-3)


@pytest.mark.slow
def test_host_memory_does_not_grow_with_duration():
    peaks = []
    for duration in (20, 2000) * 2:  # the first two compile
        tracemalloc.start()
        short(duration=duration)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # Keeping the records of the long run would take 29 MB.
    assert peaks[3] < peaks[2] + 1e6


@pytest.mark.slow
def test_precision_does_not_follow_the_callers_setting():
    results = {dtype: short(dtype=dtype, seeds=1, over=None) for dtype in ("float32", "float64")}
    with jax.enable_x64(False):
        for dtype, expected in results.items():
            xr.testing.assert_identical(short(dtype=dtype, seeds=1, over=None), expected)
    assert 0 < abs(results["float32"].r - results["float64"].r) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_limits(scheme):
    over = {"tau": [0, 1], "gamma": [0, 1], "D": [0, 1], "K": [-1, 1]}
    ds = short(Model(J=-1, lam=-0.5), over, scheme=scheme)
    assert np.isfinite(ds[["r_m", "r", "m", "energy", "cos_dpsi"]].to_dataarray()).all()
    one = short(N=1, scheme=scheme)
    np.testing.assert_allclose([one.r_m, one.r, one.abs_m], 1, atol=1e-6)
    assert one.cos_dpsi.isnull().all()


@pytest.mark.slow
def test_relative_coupling_follows_the_threshold():
    ds = short(over={"gamma": [0.5, 4], "K_relative": [0.9, 1.1]})
    K_c = theory.critical_coupling(Model(gamma=np.array([0.5, 4])))
    np.testing.assert_allclose(ds.K, np.outer(K_c, [0.9, 1.1]), rtol=1e-8)
    absolute = short(Model(gamma=4), {"K": ds.K.sel(gamma=4).values})
    np.testing.assert_allclose(absolute.r_m, ds.r_m.sel(gamma=4), rtol=1e-4)


def test_progress_goes_to_standard_error(capsys):
    ik.sweep(Model(), K, **SHORT)
    out, err = capsys.readouterr()
    assert out == ""
    assert "100%" in err


@pytest.mark.slow
def test_every_local_device_is_used_and_changes_nothing():
    code = """
import ising_kuramoto_jax as ik
from ising_kuramoto_jax.engine.run import BatchRun
used, advance = set(), BatchRun.advance
def watched(self, *arguments):
    used.update(self._population.units.devices())
    return advance(self, *arguments)
BatchRun.advance = watched
ds = ik.sweep(ik.Model(), {"K": [0.8, 1.2]}, N=2000, seeds=8, burn_in=1, duration=4, dt=0.02)
print(len(used), ds.r_m.values.tobytes().hex())
"""
    count, values = python(code, JAX_NUM_CPU_DEVICES="3", JAX_PLATFORMS="cpu").split()
    assert count == "3"
    with jax.default_device(jax.devices("cpu")[0]):
        assert values == short(N=2000, seeds=8).r_m.values.tobytes().hex()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 0}, "dt = 0"),
        ({"dt": np.nan}, "dt = nan"),
        ({"N": 0}, "N = 0"),
        ({"N": 2.5}, "whole number"),
        ({"seeds": 0}, "seeds = 0"),
        ({"seed": -1}, "seed = -1"),
        ({"burn_in": -1}, "burn_in = -1"),
        ({"duration": 1e-9}, "less than one step"),
        ({"scheme": "second-order"}, "Did you mean 'second_order'"),
        ({"start": "random"}, "unknown start"),
        ({"dtype": "float16"}, "unknown dtype"),
        ({"over": {"gama": [1]}}, "Did you mean 'gamma'"),
        ({"over": {"gamma": [1, -1]}}, "gamma = -1"),
        ({"over": {"K": [1, np.nan]}}, "K = nan"),
        ({"over": {"K": []}}, "one or more numbers"),
        ({"over": {"K": 1.0}}, "one or more numbers"),
        ({"over": {"K": [0.3, 0.1 + 0.2]}}, "twice"),
        ({"over": {"N": [10]}}, "keep one"),
        ({"over": {"K": [1], "K_relative": [1]}}, "keep one"),
        ({"over": {"K": range(10**6), "J": range(10**6)}}, "limit is 10,000,000"),
        ({"N": 10**13}, r"needs 360,000.0 GB"),
        ({"executor": "dask"}, "not an executor"),
        ({"model": {"K": 1}}, "give a Model"),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(options, message, compilations, tmp_path):
    with pytest.raises(ik.InputError, match=message):
        short(**({"N": 33} | options), out=tmp_path / "run")
    assert not compilations
    assert not (tmp_path / "run").exists()
