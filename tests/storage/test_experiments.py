"""Drives, series, records and noise sources in stored runs, shards and executors."""

import json
import multiprocessing
import shutil
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model
from ising_kuramoto_jax.engine import hardware
from ising_kuramoto_jax.engine import run as engine
from ising_kuramoto_jax.ensemble import sweeps
from tests.noise.cases import Ringing
from tests.support import snapshot, sweep

pytestmark = pytest.mark.usefixtures("_without_step_bias_of_sources")
WEIGHTS = np.arange(3.0)


def run(out=None, model=None, over=None, **changes):
    options = {
        **{"N": 1000, "seeds": 2, "burn_in": 1, "duration": 50, "dt": 0.02, "every": 2},
        "scheme": "second_order",
        "drive": {
            "J": lambda t: 0.3 + 0.2 * np.sin(t) + 0.1 * (t > 7.003),
            "h": ([0, 9], [0, 0.1]),
        },
        "record": ["histogram", {"mine": lambda state, model: WEIGHTS * state.eta.var()}],
    }
    model = model or Model(noise=[ik.noise.Telegraph(1, 2), Ringing(0.5, 2)])
    return sweep(model, over or {"K": [0.8, 1.2]}, out=out, **(options | changes))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    return out, run(out)


@pytest.fixture
def out(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "run")


def interrupt(monkeypatch, out, **changes):
    advance = engine.BatchRun.advance

    def failing(self):
        if self.step > 0:
            raise RuntimeError("stop")
        advance(self)

    with monkeypatch.context() as patch:
        patch.setenv("ISING_KURAMOTO_CHECKPOINT_SECONDS", "0")
        patch.setattr(engine.BatchRun, "advance", failing)
        with pytest.raises(RuntimeError, match="stop"):
            run(out, **changes)
    assert any((out / "checkpoints").iterdir())


@pytest.mark.slow
def test_it_loads_without_its_code_from_the_file_and_from_the_pieces(out, finished, cli):
    xr.testing.assert_identical(ik.load(out), finished[1])
    (out / "results.nc").unlink()
    xr.testing.assert_identical(ik.load(out), finished[1])
    assert cli("status", out, "--json").json()["fraction_done"] == 1


@pytest.mark.slow
def test_a_stopped_series_resumes_to_the_same_bits(tmp_path, monkeypatch, finished):
    interrupt(monkeypatch, tmp_path)
    xr.testing.assert_identical(run(tmp_path), finished[1])


@pytest.mark.slow
def test_stopped_averages_resume_in_other_batches(tmp_path, monkeypatch):
    options = {"every": None, "dtype": "float64", "N": 200, "duration": 25}
    interrupt(monkeypatch, tmp_path, **options)
    many = hardware.local_hardware()._replace(devices=4)
    with monkeypatch.context() as patch:
        patch.setattr(sweeps, "local_hardware", lambda: many)
        resumed = run(tmp_path, **options)
    assert len(list((tmp_path / "pieces").iterdir())) == 4
    xr.testing.assert_allclose(resumed, run(**options), atol=1e-7)
    xr.testing.assert_identical(ik.load(tmp_path), resumed)


@pytest.mark.slow
def test_new_seeds_join_the_stored_ones(out, finished):
    before = snapshot(out / "pieces")
    xr.testing.assert_equal(run(out, seeds=4).isel(seed=[0, 1]), finished[1])
    assert before.items() < snapshot(out / "pieces").items()


def with_mine(function):
    return {"record": ["histogram", {"mine": function}]}


def with_J(function):
    return {"drive": {"J": function, "h": ([0, 9], [0, 0.1])}}


Damped = type(
    "Ringing",
    (Ringing,),
    {"start": lambda self, random: (0.99 * random.normal(), random.normal())},
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (with_mine(lambda state, model: WEIGHTS * state.eta.std()), "function mine has changed"),
        (with_mine(lambda s, _: np.array([0, 1, 2.001]) * s.eta.var()), "function mine has"),
        ({"record": ["histogram"]}, "record is density_down, density_up, mine there"),
        (with_J(lambda t: 0.3 + 0.2 * np.sin(t) + 0.1 * (t > 7.013)), "drive of J has changed"),
        (with_J(([0], [0.3])), "drive of J has changed"),
        ({"every": 1}, "every is 2.0 there and 1.0 here"),
        ({"model": Model(noise=[ik.noise.Telegraph(1, 2), Damped(0.5, 2)])}, "Ringing has changed"),
        ({"model": Model(noise=[ik.noise.Telegraph(1, 3), Ringing(0.5, 2)])}, "telegraph_rate is"),
        ({"model": Model()}, "noise is Telegraph, Ringing there and not given here"),
    ],
)
def test_a_change_is_noticed(out, changes, message):
    before = snapshot(out)
    with pytest.raises(ik.InputError, match=message):
        run(out, **changes)
    assert snapshot(out) == before


@pytest.mark.slow
def test_a_constant_inside_a_jitted_helper_counts(tmp_path):
    def weighted(weights):
        helper = jax.jit(lambda x: jnp.asarray(weights) * x)
        return {"x": lambda state, _: helper(state.eta.var())}

    options = {"N": 8, "seeds": 1, "burn_in": 0, "duration": 1, "dt": 0.1, "out": tmp_path}
    sweep(Model(), record=weighted(np.ones(2000)), **options)
    with pytest.raises(ik.InputError, match="function x has changed"):
        sweep(Model(), record=weighted(np.where(np.arange(2000) == 900, 2.0, 1)), **options)


@pytest.mark.slow
def test_under_another_jax_functions_are_compared_by_their_results(out, finished, monkeypatch):
    monkeypatch.setattr(jax, "__version__", "99")
    same = with_mine(lambda state, _: state.eta.std() ** 2 * WEIGHTS)
    xr.testing.assert_identical(run(out, **same), finished[1])
    with pytest.raises(ik.InputError, match="function mine has changed"):
        run(out, **with_mine(lambda state, _: WEIGHTS * state.eta.std()))


@pytest.mark.slow
def test_K_relative_with_a_users_source_loads_from_the_pieces(tmp_path):
    options = {"N": 8, "seeds": 1, "burn_in": 0, "duration": 1, "dt": 0.1, "out": tmp_path}
    ds = sweep(Model(noise=[Ringing(0.5, 2)]), {"K_relative": [1], "gamma": [1, 2]}, **options)
    (tmp_path / "results.nc").unlink()
    xr.testing.assert_identical(ik.load(tmp_path), ds)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
def test_lambdas_reach_other_processes(finished, monkeypatch):
    monkeypatch.setenv("ISING_KURAMOTO_CHECKPOINT_SECONDS", "0.02")
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor:
        xr.testing.assert_identical(run(executor=executor), finished[1])


SWEEP_FILE = """
[model]
J = 0.2
white_D = 0.1
[sweep]
h_m = [0, 0.2]
[drive]
J = { times = [0, 2, 2], values = [0.1, 0.5, 0] }
Lorentzian_width = [[0, 4], [0, 1]]
[run]
N = 50
seeds = 2
burn_in = 1
duration = 4
dt = 0.01
every = 0.5
record = ["flip rate", "histogram"]
"""


@pytest.mark.slow
def test_a_sweep_file_in_shards_is_the_same_call_in_python(tmp_path, cli):
    (tmp_path / "sweep.toml").write_text(SWEEP_FILE)
    assert cli("run", tmp_path / "sweep.toml", "--dry-run", "--json").json()["trajectories"] == 4
    for shard in ("0/2", "1/2"):
        cli(
            "run",
            tmp_path / "sweep.toml",
            "--out",
            tmp_path / "run",
            "--shard",
            shard,
            "--csv",
            "--json",
        ).json()
    model = Model(noise=[ik.noise.Lorentzian(0), ik.noise.White(0.1)])
    drive = {"J": ([0, 2, 2], [0.1, 0.5, 0]), "lorentzian_width": ([0, 4], [0, 1])}
    options = {"N": 50, "seeds": 2, "burn_in": 1, "duration": 4, "dt": 0.01, "every": 0.5}
    options |= {"drive": drive, "record": ["flip_rate", "histogram"], "out": tmp_path / "run"}
    before = snapshot(tmp_path / "run" / "pieces")
    ds = sweep(model, {"h_m": [0, 0.2]}, **options)
    assert snapshot(tmp_path / "run" / "pieces") == before
    assert json.loads(ds.attrs["drive"])["J"] == [[0, 2, 2], [0.1, 0.5, 0]]
    assert "driven run" in cli("analyze", tmp_path / "run", "--out", tmp_path / "figures").out
    assert (tmp_path / "figures" / "series.png").exists()
    heading, *rows = (tmp_path / "run" / "results.csv").read_text().splitlines()
    assert len(rows) == 2 * 2 * 9 and "flip_rate" in heading and "density_up" not in heading


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[0.1, 0.5, 0]", "[0.1, 0.5]", "line 8: the drive of J"),
        ("[0, 1]]", "[0, -1]]", "line 9: the drive leaves its range"),
        ("values =", "valeus =", "line 8: the drive of J is not valid"),
        ("white_D", "telegraph_rate", "lacks telegraph_speed"),
        ("flip rate", "flips", "line 17: unknown record"),
    ],
)
def test_a_faulty_sweep_file_names_the_cause(tmp_path, cli, old, new, message):
    (tmp_path / "sweep.toml").write_text(SWEEP_FILE.replace(old, new))
    done = cli("run", tmp_path / "sweep.toml", "--dry-run")
    assert done.code == 2 and message in done.err
