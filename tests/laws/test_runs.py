"""Laws and per-unit values in drives, stored runs, shards, workers, files and analysis."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import PerUnit, laws
from ising_kuramoto_jax.analysis.inputs import model_of
from ising_kuramoto_jax.engine.batches import Batch, default_sizing, plan
from ising_kuramoto_jax.engine.run import BatchRun
from ising_kuramoto_jax.readers.sweep_file import read_sweep_file
from ising_kuramoto_jax.request.grid import Grid
from ising_kuramoto_jax.request.request import checked_request
from tests.engine.support import CPU
from tests.engine.test_loop import finished
from tests.ensemble.test_executors import dask_cluster
from tests.laws.cases import SHORT, Every
from tests.support import ROOT, simulate, sweep, synthetic

CELL = """
class Mine(ik.Law):
    a: float = 0.0
    b: float = 0.0

    def moments(self, unit):
        return {"Q": self.b * unit.z**2}

    def velocity(self, unit, mean, model):
        return super().velocity(unit, mean, model) + gain * self.a * (mean.Q * unit.z.conj()).imag
"""
OPTIONS = SHORT | {"N": 16, "scheme": "second_order"}
OVER = {"a": [-1, 2]}


def notebook(gain=1):
    """Its names, and a model with its class."""
    exec(CELL, names := {"ik": ik, "gain": gain, "__name__": "__main__"})
    values = PerUnit(lambda N, seed: np.random.default_rng(seed).normal(size=N))
    return names, ik.Model(law=names["Mine"](b=values), tau=PerUnit(np.arange(16) / 8))


def batches(model, over, **options):
    grid = Grid.checked(model, over, 16, 2)
    request = checked_request(grid, lambda *_: None, dt=0.05, examine_dt=False, **options)
    rows = grid.rows()
    return plan(request.settings, rows, np.zeros(len(rows), int), default_sizing(request, CPU))


@pytest.mark.slow
def test_a_law_that_divides_by_a_sectors_size_gets_an_ordinary_dt():
    class Sector(ik.Law):
        def moments(self, unit):
            return {"up": (1 + unit.sigma) / 2 * unit.z}

        def velocity(self, unit, mean, model):
            return (mean.up / ((1 + mean.m) / 2 + 1e-6) * unit.z.conj()).imag

    grid = Grid.checked(ik.Model(law=Sector()), None, 16, 1)
    assert checked_request(grid, lambda *_: None, scheme="second_order").settings.dt >= 0.01


def test_points_along_a_laws_parameter_share_their_noise():
    (batch,) = batches(ik.Model(law=Every()), {"alpha": [-1, 0, 1]})
    assert batch.rows.shape[:2] == (2, 3)


@pytest.mark.slow
def test_a_driven_parameter_turns_the_phases_by_its_integral():
    class Reads(laws.Chiral):
        def velocity(self, unit, mean, model):
            return super().velocity(unit, mean, model) + model.tau

    model = ik.Model(K=0, D=0, gamma=0, law=Reads())
    drive = {"omega": ([0, 1, 1, 2], [-3, 1, 2, 2]), "tau": lambda t: t}
    for scheme in ("paper", "second_order"):
        run = simulate(model, 2, 2, 0.1, drive=drive, start="ordered", scheme=scheme)
        np.testing.assert_allclose(run.theta, -1 + 2 + 2, atol=1e-5)
    assert run.omega.values[[0, -1]].tolist() == [-3, 2]


@pytest.mark.slow
def test_a_checkpoint_holds_the_laws_moments():
    (batch,) = batches(notebook()[1], OVER, scheme="second_order", burn_in=0, duration=60)
    whole = BatchRun(batch, device := jax.devices()[0])
    whole.advance()
    resumed = BatchRun(batch, device, {name: x.copy() for name, x in whole.saved().items()})
    for run in (whole, resumed):
        assert not run.finished
        run.advance()
    np.testing.assert_equal(resumed.saved(), whole.saved())


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "N"), [("second_order", 17_000), ("paper", 50)])
def test_the_gpu_form_computes_what_the_cpu_form_does(scheme, N):
    model = ik.Model(law=Every(0.5, 1, 2, 0.3), J=PerUnit(np.linspace(0, 1, N)))
    grid = Grid.checked(model, {"alpha": [-1, 0, 1, 2]}, N, 1)
    options = {"burn_in": 0, "duration": 3.5, "dt": 0.05, "dtype": "float64", "examine_dt": False}
    settings = checked_request(grid, lambda *_: None, scheme=scheme, **options).settings
    cpu, gpu = (finished(Batch(settings, grid.rows()[None]), for_cpu=x) for x in (True, False))
    for name, means in cpu.outcome().means.items():
        np.testing.assert_allclose(gpu.outcome().means[name], means, rtol=1e-8, atol=1e-11)


@pytest.mark.slow
def test_an_edit_is_seen_and_a_stored_run_refuses_it(tmp_path, compilations):
    names, model = notebook()
    first, count = sweep(model, OVER, out=tmp_path, **OPTIONS), len(compilations)
    assert ik.load(tmp_path).identical(first) and first.law == "Mine(a, b)"
    assert first.per_unit == "b, tau" and np.isnan(first.tau) and "tau" not in first.attrs
    assert sweep(notebook()[1], OVER, **OPTIONS).identical(first) and len(compilations) == count
    wider = sweep(model, {"a": [-1, 2, 4]}, out=tmp_path, **OPTIONS | {"seeds": 3})
    xr.testing.assert_equal(wider.r_m[:2, :2], first.r_m)
    others = {
        "tau per unit has changed": model.replace(tau=PerUnit(np.ones(16))),
        "b per unit at N = 16 and seed 0 has": model.replace(b=PerUnit(lambda N, _: np.ones(N))),
        "per_unit is b, tau there and b here": model.replace(tau=1),
    }
    for message, other in others.items():
        with pytest.raises(ik.InputError, match=message):
            sweep(other, OVER, out=tmp_path, **OPTIONS)
    state = ik.init(key := jax.random.key(0), model, 16, dtype="float64")
    before = ik.step(key, state, model.replace(a=4), 0.1)
    names["gain"] = 2
    np.testing.assert_allclose(sweep(model, OVER, **OPTIONS).r_m[1], wider.r_m[2, :2])
    np.testing.assert_allclose(ik.step(key, state, model.replace(a=2), 0.1), before)
    with pytest.raises(ik.InputError, match="the law Mine has changed"):
        sweep(model, OVER, out=tmp_path, **OPTIONS)


@pytest.mark.slow
def test_a_notebooks_law_goes_to_dask(tmp_path):
    with dask_cluster(tmp_path, 1) as cluster, Client(cluster, set_as_default=False) as client:
        for _, model in (notebook(1), notebook(2)):
            found = sweep(model, OVER, executor=client.get_executor(pure=False), **OPTIONS)
            xr.testing.assert_allclose(found, sweep(model, OVER, **OPTIONS))


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(ROOT / "tests/storage/stored/version4/law", tmp_path / "law")


def loaded(path):
    """Without the label that the stored results.nc lacks."""
    return ik.load(path).drop_vars("law_sketch", errors="ignore")


@pytest.mark.slow
def test_a_file_with_laws_runs_in_shards_as_it_was_stored(stored, cli):
    for shard in ("0/2", "1/2"):
        done = cli("run", stored / "sweep.toml", "--out", stored / "new", "--shard", shard, "--csv")
        assert done.code == 0, done.err
    new, before = loaded(stored / "new"), loaded(stored / "finished")
    xr.testing.assert_allclose(new, before, 1e-6)
    text = (stored / "sweep.toml").read_text().replace("seeds = 2", "seeds = 3")
    (stored / "sweep.toml").write_text(text)
    assert cli("run", stored / "sweep.toml", "--out", stored / "finished").code == 0
    xr.testing.assert_equal(loaded(stored / "finished").r_m.isel(seed=[0, 1]), before.r_m)


@pytest.mark.filterwarnings("error")
def test_a_stored_law_opens_without_its_code_and_gets_no_theory(stored, cli):
    ds = loaded(stored / "finished")
    assert cli("status", stored / "finished", "--json").json()["complete"]
    table = ik.analysis.read_table(stored / "finished" / "results.csv")
    np.testing.assert_allclose(table.r_m.squeeze(), ds.r_m)
    (stored / "finished" / "results.nc").unlink()
    xr.testing.assert_identical(loaded(stored / "finished"), ds)
    for data in (ds, table):
        assert data.law == "Metropolis+PhaseLag+SecondHarmonic(K2, alpha)"
        assert model_of(data, "alpha", "K") is None
        (axes,) = ik.plots.order_parameter(data, along="alpha").axes
        assert axes.get_xlabel() == "alpha"
        assert all(len(line.get_xdata()) <= 2 for line in axes.lines)


def test_runs_of_different_laws_are_not_pooled():
    ds = synthetic(noise=0.01)
    with pytest.raises(ik.InputError, match="differ along N in their law"):
        ik.analysis.crossing(ds.assign_coords(law=("N", ["Metropolis()", "Law()"])))


def read(tmp_path, entry, table):
    (tmp_path / "my #1, 2.csv").write_text(table)
    (tmp_path / "a.toml").write_text(f'[model]\nK = {{ file = "my #1, 2.csv"{entry} }} # signs')
    return read_sweep_file(tmp_path / "a.toml").model().K


@pytest.mark.parametrize(
    ("entry", "table", "expected"),
    [
        ("", "K\n1\n-0.5", [1, -0.5]),
        ("", "1\n-0.5", [1, -0.5]),
        ("", "# made by hand\n# D K\n0.1 1\n0.2 -0.5", [1, -0.5]),
        ("", "A title\nNode;k\nb;1\na;-0,5", {"b": 1, "a": -0.5}),
        ("", ",k,K\n1,3,1\n0,4,-0.5", {1: 1, 0: -0.5}),
        (', column = "sign", node = city', "city,sign\nRome,1\nOslo,2", {"Rome": 1, "Oslo": 2}),
        (", node = false", "city,K\nRome,1\nOslo,2", [1, 2]),
    ],
)
def test_a_column_of_a_file_is_read(tmp_path, entry, table, expected):
    assert read(tmp_path, entry, table) == PerUnit(expected)


@pytest.mark.parametrize(
    ("entry", "table", "message"),
    [
        ("", "city,K\nRome,1\nOslo,2", "'city' of .* may label the nodes"),
        ("", "J,D\n1,2", "no column 'K'"),
        ("", "K,K\n1,2", "two columns"),
        ("", "K", "no rows"),
        ("", "node,K\na,1\nb,2\nTotal,3", "looks like a summary"),
        ("", "node,K\na,1\nb,", "line 3.*the value ''"),
        ("", "K\n0,5\n1,5", "more cells than the header"),
        ("", "node,K\na,1\na,2", "'a' stands twice"),
        (", colum = K", "K\n1", "Did you mean 'column'"),
        (", node = name", "K\n1", "no column 'name'"),
    ],
)
def test_a_doubtful_column_is_refused(tmp_path, entry, table, message):
    with pytest.raises(ik.InputError, match=message):
        read(tmp_path, entry, table)


def test_a_file_names_a_law_or_its_parameter(tmp_path):
    (path := tmp_path / "a.toml").write_text("[model]\nlaw = metropolis\nω = -2\n[sweep]\nK2 = [1]")
    law = read_sweep_file(path).model().law
    assert isinstance(law, laws.Metropolis) and (law.omega, law.K2) == (-2, 0)
    path.write_text("[model]\nlaw = Metropolus")
    with pytest.raises(ik.InputError, match="Did you mean 'Metropolis'"):
        read_sweep_file(path).model()


@pytest.mark.slow
def test_a_float32_step_stays_in_float32():
    class Wide(ik.Law):
        def velocity(self, unit, mean, model):
            seen.append((value := jnp.exp(np.sqrt(2) * unit.z.real)).dtype)
            return value

    seen, model = [], ik.Model(law=Wide())
    ik.step(key := jax.random.key(0), ik.init(key, model, 4), model, 0.1)
    assert seen[-1] == np.float32
