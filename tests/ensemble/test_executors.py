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


@pytest.mark.slow
def test_threads(expected):
    with ThreadPoolExecutor(2) as executor:
        xr.testing.assert_identical(run(executor=executor), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("method", ["spawn", "fork"])
def test_processes(expected, method, tmp_path):
    with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as executor:
        xr.testing.assert_identical(run(executor=executor, out=tmp_path), expected)


def dask_cluster(tmp_path, workers, **options):
    loopback = "127.0.0.1"
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=loopback,
        dashboard_address=f"{loopback}:0",
        worker_dashboard_address=f"{loopback}:0",
        local_directory=tmp_path / "dask",
        **options,
    )


@pytest.mark.slow
def test_dask_survives_a_killed_worker(expected, tmp_path, cli):
    (tmp_path / "sweep.toml").write_text(SWEEP)
    out, cluster = tmp_path / "run", dask_cluster(tmp_path, 2)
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


@pytest.mark.slow
def test_a_workers_limit_is_heeded_and_a_lost_scheduler_is_one_message(tmp_path, cli):
    path, out = tmp_path / "sweep.toml", tmp_path / "run"
    with dask_cluster(tmp_path, 1, memory_limit="1500MB") as cluster, ThreadPoolExecutor(1) as pool:
        arguments = ("run", path, "--out", out, "--scheduler", cluster.scheduler_address)
        path.write_text(SWEEP.replace("N = 2000", "N = 3e7"))
        refused = cli(*arguments)
        assert refused.code == 2
        assert "N = 30,000,000 needs 2.5 GB of memory and a worker has" in refused.err

        def stop_the_scheduler():
            wait_until(lambda: any(out.glob("checkpoints/*.npz")))
            cluster.close()

        # So long that it cannot finish first.
        path.write_text(SWEEP.replace("duration = 400", "duration = 400000"))
        stopped = pool.submit(stop_the_scheduler)
        lost = cli(*arguments)
        stopped.result()
    assert (lost.code, lost.err.count("error:")) == (1, 1), lost.err
    assert "its work is kept" in lost.err
    assert cli("status", out, "--json").json()["fraction_done"] > 0


@pytest.mark.slow
def test_a_worker_that_joins_late_is_used(tmp_path):
    """The one batch that there was is cut in two."""

    def tasks_done(dask_worker):
        return dask_worker.state.executed_count

    options = {"N": 2000, "seeds": 1, "burn_in": 0, "duration": 60_000, "dt": 0.1}
    request, out = (ik.Model(), {"K": [1.3, 1.5]}), tmp_path / "run"
    with (
        dask_cluster(tmp_path, 1) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        executor = client.get_executor(pure=False)
        running = pool.submit(sweep, *request, executor=executor, out=out, **options)
        wait_until(lambda: any(out.glob("checkpoints/*.npz")))
        cluster.scale(2)
        ds = running.result()
        assert min(client.run(tasks_done).values()) > 1
    assert len(list(out.glob("pieces/*"))) == 2
    xr.testing.assert_allclose(ds.r_m, sweep(*request, **options).r_m, atol=1e-3)


@pytest.mark.slow
def test_results_are_written_beside_a_default_client(tmp_path):
    options = {"N": 16, "seeds": 1, "burn_in": 0, "duration": 1, "dt": 0.1}
    with dask_cluster(tmp_path, 1) as cluster, Client(cluster) as client:
        record = {"twice": lambda state, _: 2 * state.sigma.mean()}
        ds = sweep(
            ik.Model(),
            record=record,
            out=tmp_path / "run",
            executor=client.get_executor(),
            **options,
        )
        xr.testing.assert_identical(ik.load(tmp_path / "run"), ds)
    assert ds.twice.item() == pytest.approx(2 * ds.m.item())
