"""Real processes, real signals."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr

import ising_kuramoto_jax as ik
from tests.support import sweep, wait_until

SETTINGS = {"N": 2000, "seeds": 4, "burn_in": 1, "duration": 1500, "dt": 0.02}


@pytest.fixture(scope="module")
def expected():
    return sweep(ik.Model(), {"K": [0.8, 1.2]}, **SETTINGS)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def arguments(tmp_path, out):
    settings = "\n".join(f"{name} = {value}" for name, value in SETTINGS.items())
    (tmp_path / "sweep.toml").write_text(f"[sweep]\nK = [0.8, 1.2]\n[run]\n{settings}")
    return ["run", str(tmp_path / "sweep.toml"), "--out", str(out)]


@pytest.fixture
def start(arguments):
    started = []

    def launch(*extra, interval="0", setup=""):
        # A shell's background jobs, which the tests may be, are born ignoring SIGINT.
        code = f"""
import resource, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
{setup}
from ising_kuramoto_jax.cli import main
main()
"""
        environment = os.environ | {"ISING_KURAMOTO_CHECKPOINT_SECONDS": interval}
        # A file size limit would cut cached bytecode short, for every later process.
        environment["PYTHONDONTWRITEBYTECODE"] = "1"
        command = [sys.executable, "-c", code, *arguments, *extra]
        started.append(
            subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True)
        )
        return started[-1]

    yield launch
    for process in started:
        process.kill()
        process.wait()
        process.stderr.close()


def written(out):
    return {
        (entry.name, entry.inode())
        for entry in os.scandir(out / "checkpoints")
        if entry.name.endswith(".npz")
    }


def wait_for_a_checkpoint(process, out, known=frozenset()):
    wait_until(
        lambda: (out / "checkpoints").exists() and written(out) - known,
        lambda: process.poll() is None,
    )


@pytest.mark.slow
def test_sigkill_at_any_moment(start, out, arguments, expected, cli):
    done, known = [0.0], set()
    for delay in np.random.default_rng(0).uniform(0, 0.15, 3):
        process = start()
        wait_for_a_checkpoint(process, out, known)
        time.sleep(delay)
        process.kill()
        assert process.wait() == -signal.SIGKILL
        status, known = cli("status", out, "--json").json(), written(out)
        assert status["damaged"] == []
        done.append(status["fraction_done"])
    assert (np.diff([*done, 1]) > 0).all()
    assert cli(*arguments).code == 0
    xr.testing.assert_identical(ik.load(out), expected)
    assert not list(out.rglob("*.partial"))


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_the_work_in_hand(start, out, arguments, expected, cli, number):
    process = start(interval="3600")
    wait_until(lambda: any(out.glob("pieces/*.npz")), lambda: process.poll() is None)
    time.sleep(0.1)
    process.send_signal(number)
    error = process.communicate()[1]
    assert process.returncode == 128 + number
    assert "repeat the command" in error
    assert "Traceback" not in error
    assert written(out)
    assert cli(*arguments).code == 0
    xr.testing.assert_identical(ik.load(out), expected)


@pytest.mark.slow
def test_a_write_that_runs_out_of_room(start, out, arguments, expected, cli):
    """A file size limit makes the kernel refuse a write half-way, as a full disk does."""
    process = start()
    wait_for_a_checkpoint(process, out)
    process.kill()
    process.wait()
    before = cli("status", out, "--json").json()
    process = start(setup="resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))")
    error = process.communicate()[1]
    assert process.returncode == 1
    assert "Free some space" in error
    assert "Traceback" not in error
    assert cli("status", out, "--json").json() == before
    assert cli(*arguments).code == 0
    xr.testing.assert_identical(ik.load(out), expected)


@pytest.mark.slow
def test_a_second_run_is_refused_and_the_first_is_unharmed(start, out, arguments, expected, cli):
    process = start()
    wait_for_a_checkpoint(process, out)
    process.send_signal(signal.SIGSTOP)
    for second in (cli(*arguments), cli(*arguments, "--shard", "0/2")):
        assert second.code == 2
        assert "another run" in second.err
    process.send_signal(signal.SIGCONT)
    assert process.wait() == 0
    xr.testing.assert_identical(ik.load(out), expected)


@pytest.mark.slow
def test_shards_together_make_the_run(start, out, arguments, expected, cli):
    first = cli(*arguments, "--shard", "1/3", "--json").json()
    assert (first["complete"], first["trajectories_done"]) == (False, 2)
    others = [start("--shard", shard, interval="20") for shard in ("2/3", "3/3")]
    assert [process.wait() for process in others] == [0, 0]
    xr.testing.assert_identical(ik.load(out / "results.nc"), expected)
