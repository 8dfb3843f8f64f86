import errno
import fcntl
import json
import os
import shutil

import numpy as np
import pytest
import xarray as xr

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model
from ising_kuramoto_jax.engine import run as engine
from ising_kuramoto_jax.ensemble.work import Work
from ising_kuramoto_jax.storage.files import locked, replacing
from tests.support import snapshot, sweep

SETTINGS = {"N": 2000, "seeds": 3, "burn_in": 1, "duration": 50, "dt": 0.02}
OVER = {"K": [0.8, 1.2]}


def run(out, model=None, over=OVER, **options):
    return sweep(model or Model(), over, out=out, **(SETTINGS | options))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    return out, run(out)


@pytest.fixture
def expected(finished):
    return finished[1]


@pytest.fixture
def out(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "run")


@pytest.fixture
def computed(monkeypatch):
    """The (seed, K) of every trajectory that gets finished."""
    seen, finish = [], Work.finish

    def watched(self, batch, outcome):
        seen.extend(zip(batch.column("seed").ravel(), batch.column("K").ravel(), strict=True))
        finish(self, batch, outcome)

    monkeypatch.setattr(Work, "finish", watched)
    return seen


@pytest.fixture
def interrupted(tmp_path, monkeypatch):
    """A run that an error stopped inside its trajectories."""
    advance = engine.BatchRun.advance

    def failing(self):
        if self.step:
            raise RuntimeError("stop")
        advance(self)

    with monkeypatch.context() as patch:
        patch.setenv("ISING_KURAMOTO_CHECKPOINT_SECONDS", "0")
        patch.setattr(engine.BatchRun, "advance", failing)
        with pytest.raises(RuntimeError, match="stop"):
            run(tmp_path / "stopped")
    return tmp_path / "stopped"


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def test_stored_loaded_and_plain_results_are_the_same(out, expected):
    xr.testing.assert_identical(run(None), expected)
    xr.testing.assert_identical(ik.load(out), expected)
    xr.testing.assert_identical(ik.load(out / "results.nc"), expected)
    plain = xr.load_dataset(out / "results.nc")
    xr.testing.assert_equal(plain, expected)
    assert plain.attrs["format_version"] == 1
    assert {"package_version", "jax_version", "device", "generator", "dt"} <= set(plain.attrs)


def test_a_finished_run_computes_nothing(out, expected, computed):
    xr.testing.assert_identical(run(out), expected)
    assert computed == []


def test_more_seeds_and_points_compute_only_what_is_new(out, expected, computed):
    over = {"K": [0.7, 0.8, 0.9, 1.2]}
    grown = run(out, over=over, seeds=4)
    old = {(seed, K) for seed in range(3) for K in OVER["K"]}
    assert set(computed) == {(seed, K) for seed in range(4) for K in over["K"]} - old
    xr.testing.assert_identical(grown.r_m.sel(OVER).isel(seed=slice(3)), expected.r_m)
    # Other batches round differently, which can move a rare flip. Seeds differ by 0.01.
    xr.testing.assert_allclose(grown.r_m, run(None, over=over, seeds=4).r_m, atol=1e-3)
    xr.testing.assert_identical(ik.load(out), grown)
    computed.clear()
    xr.testing.assert_identical(run(out), expected)
    xr.testing.assert_identical(run(out, over=over, seeds=4), grown)
    assert computed == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": Model(J=0.8)}, "J is 0.4 there and 0.8 here"),
        ({"dt": 0.01}, "dt is 0.02 there and 0.01 here"),
        ({"duration": 60}, "duration is 50.0 there and 60.0 here"),
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"scheme": "second_order"}, "scheme is paper there"),
        ({"N": 100}, "N is 2000 there and 100 here"),
        ({"over": {"K_relative": [1]}}, "K_relative"),
    ],
)
def test_a_different_experiment_is_refused(out, change, message):
    before = snapshot(out)
    with pytest.raises(ik.InputError, match=message):
        run(out, **change)
    assert snapshot(out) == before


def test_someone_elses_results_are_not_overwritten(tmp_path):
    (tmp_path / "results.nc").write_text("mine")
    with pytest.raises(ik.InputError, match="different experiment"):
        run(tmp_path)
    assert snapshot(tmp_path) == {tmp_path / "results.nc": b"mine"}


@pytest.mark.parametrize(
    "damage",
    [flip_a_bit, lambda p: p.write_bytes(p.read_bytes()[:500]), lambda p: p.write_bytes(b"")],
    ids=["bit", "cut", "empty"],
)
def test_a_damaged_piece_is_named_and_recomputed(out, expected, computed, damage):
    piece = min((out / "pieces").iterdir())
    damage(piece)
    with pytest.warns(RuntimeWarning, match=f"{piece.name} is damaged"):
        xr.testing.assert_identical(run(out), expected)
    assert len(computed) == 2


def test_files_that_are_not_the_runs_are_left_alone(out, expected, computed):
    piece = min((out / "pieces").iterdir())
    piece.with_name(f"._{piece.name}").write_bytes(b"Mac OS X")
    shutil.copy(piece, piece.with_stem(f"{piece.stem} copy"))
    before = snapshot(out / "pieces")
    xr.testing.assert_identical(run(out), expected)
    assert snapshot(out / "pieces") == before and not computed


def test_a_damaged_manifest_or_result_is_rebuilt(out, expected, computed):
    (out / "results.nc").write_bytes(b"\x89HDF")
    xr.testing.assert_identical(ik.load(out), expected)
    with pytest.raises(ik.InputError, match="run the sweep again"):
        ik.load(out / "results.nc")
    flip_a_bit(out / "experiment.json")
    with pytest.warns(RuntimeWarning, match="experiment.json is damaged"):
        run(out)
    xr.testing.assert_identical(ik.load(out / "results.nc"), expected)
    assert computed == []


def test_a_run_resumes_inside_its_trajectories(interrupted, expected, monkeypatch):
    with pytest.raises(ik.InputError, match="unfinished, with 0 of 6"):
        ik.load(interrupted)
    saved, starts, resume = len(list(interrupted.glob("checkpoints/*"))), [], Work.resume

    def watched(self, batch):
        found = resume(self, batch)
        starts.append(int(found["step"]) if found else 0)
        return found

    monkeypatch.setattr(Work, "resume", watched)
    xr.testing.assert_identical(run(interrupted), expected)
    assert np.count_nonzero(starts) == saved > 0
    assert not list(interrupted.glob("checkpoints/*"))


def test_a_damaged_checkpoint_restarts_its_batch(interrupted, expected):
    checkpoint = min(interrupted.glob("checkpoints/*"))
    flip_a_bit(checkpoint)
    with pytest.warns(RuntimeWarning, match=f"{checkpoint.name} is damaged"):
        xr.testing.assert_identical(run(interrupted), expected)


def test_an_unfinished_run_can_grow(interrupted):
    xr.testing.assert_identical(run(interrupted, seeds=5), run(None, seeds=5))


def test_a_directory_in_use_is_refused(out):
    with locked(out / "locks" / "run"), pytest.raises(ik.InputError, match="another run"):
        run(out, seeds=4)
    assert ik.load(out).sizes["seed"] == 3


def test_a_later_format_asks_for_an_upgrade(out):
    record = json.loads((out / "experiment.json").read_text())
    (out / "experiment.json").write_text(json.dumps(record | {"format_version": 99}))
    for call in (ik.load, run):
        with pytest.raises(ik.InputError, match=r"version 99.*upgrade"):
            call(out)


@pytest.mark.slow
def test_a_hundred_thousand_points(tmp_path):
    over = {"K": np.linspace(0, 2, 1000), "J": np.linspace(0, 1, 100)}
    ds = run(tmp_path, over=over, N=2, seeds=1, burn_in=0, duration=0.04)
    assert ds.r_m.notnull().sum() == 10**5
    xr.testing.assert_identical(ik.load(tmp_path), ds)


@pytest.mark.parametrize("number", [524, errno.ENOLCK, errno.EINVAL, errno.EACCES])
def test_a_file_system_without_locks(tmp_path, expected, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, "no locks")

    monkeypatch.setattr(fcntl, "flock", refuse)
    xr.testing.assert_identical(run(tmp_path), expected)


def test_only_abandoned_files_are_cleared_away(out, expected):
    """Locks that are local to a node do not show another node's run."""
    recent, old = (out / f"pieces/.a.npz.elsewhere-1-{age}.partial" for age in ("new", "old"))
    for path in (recent, old):
        path.touch()
    os.utime(old, (0, 0))
    with replacing(out / "checkpoints/live") as file:
        file.write(b"whole")
        xr.testing.assert_identical(run(out), expected)
    assert (out / "checkpoints/live").read_bytes() == b"whole"
    assert list(out.rglob("*.partial")) == [recent]
