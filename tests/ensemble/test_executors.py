import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import xarray as xr
from distributed import Client, LocalCluster

import ising_kuramoto_jax as ik
from tests.support import sweep, wait_until

SWEEP = """
[sweep]
K = [0.8, 1.2]
[run]
N = 2000
seeds = 4
burn_in = 1
duration = 400
dt = 0.02
"""


def run(**options):
    settings = {"N": 2000, "seeds": 4, "burn_in": 1, "duration": 400, "dt": 0.02}
    return sweep(ik.Model(), {"K": [0.8, 1.2]}, **settings, **options)


@pytest.fixture(scope="module")
def expected():
    return run()


@pytest.fixture(autouse=True)
def _short_slices(monkeypatch):
    monkeypatch.setenv("ISING_KURAMOTO_CHECKPOINT_SECONDS", "0.02")


def test_threads(expected):
    with ThreadPoolExecutor(2) as executor:
        xr.testing.assert_identical(run(executor=executor), expected)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("method", ["spawn", "fork"])
def test_processes(expected, method, tmp_path):
    with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as executor:
        xr.testing.assert_identical(run(executor=executor, out=tmp_path), expected)


def test_dask_survives_a_killed_worker(expected, tmp_path, cli):
    (tmp_path / "sweep.toml").write_text(SWEEP)
    out, loopback = tmp_path / "run", "127.0.0.1"
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host=loopback,
        dashboard_address=f"{loopback}:0",
        worker_dashboard_address=f"{loopback}:0",
        local_directory=tmp_path / "dask",
    )
    with cluster, Client(cluster, set_as_default=False) as client, ThreadPoolExecutor(1) as pool:
        workers = client.run(os.getpid)

        def kill_a_busy_worker():
            wait_until(lambda: any(out.glob("checkpoints/*.npz")))
            wait_until(lambda: any(client.processing().values()))
            busy = client.processing()
            os.kill(workers[max(busy, key=lambda address: len(busy[address]))], signal.SIGKILL)
            return (out / "results.nc").exists()

        too_late = pool.submit(kill_a_busy_worker)
        address = cluster.scheduler_address
        done = cli("run", tmp_path / "sweep.toml", "--out", out, "--scheduler", address)
        assert not too_late.result()
    assert done.code == 0, done.err
    xr.testing.assert_identical(ik.load(out), expected)
