"""The limits of a job, on a made-up /proc and /sys."""

import os

import pytest

import ising_kuramoto_jax as ik
from ising_kuramoto_jax._support import host
from ising_kuramoto_jax.engine import hardware

V1 = "5:cpu,cpuacct:/slurm/job_7/step_0\n4:memory:/slurm/job_7/step_0\n0::/\n"
SYSTEMS = {
    "version 1": {
        "memory/slurm/job_7/step_0/memory.limit_in_bytes": str(2**63 - 4096),
        "memory/slurm/job_7/memory.limit_in_bytes": "400000000\n",
        "memory/slurm/job_7/memory.stat": "cache 7\nrss 5\ntotal_rss 100000000\n",
        "cpu,cpuacct/slurm/cpu.cfs_quota_us": "-1",
        "cpu,cpuacct/slurm/cpu.cfs_period_us": "100000",
        "cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": "250000",
        "cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": "100000",
    },
    "version 1 in a container": {
        "memory/memory.limit_in_bytes": "300000000",
        "cpu/cpu.cfs_quota_us": "300000",
        "cpu/cpu.cfs_period_us": "100000",
    },
    "version 2": {
        "job/step/memory.max": "max",
        "job/step/cpu.max": "max 100000",
        "job/memory.max": "400000000",
        "job/memory.stat": "anon 100000000\nfile 7\n",
        "job/cpu.max": "300000 100000",
    },
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_jobs_memory_and_cores_count(system, tmp_path, monkeypatch):
    monkeypatch.setattr(host, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(128), raising=False)
    assert host.usable_cores() == 128
    files = {f"sys/fs/cgroup/{name}": text for name, text in SYSTEMS[system].items()}
    files["proc/self/cgroup"] = "0::/job/step\n" if system == "version 2" else V1
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (host.free_bytes(), host.usable_cores()) == (300_000_000, 3)


@pytest.mark.slow
@pytest.mark.parametrize("run", [ik.sweep, ik.simulate])
def test_any_run_warns_once_of_an_unused_gpu(run, monkeypatch):
    monkeypatch.setattr(host, "nvidia_driver_present", lambda: True)
    monkeypatch.setattr(hardware, "_warned_of_unused_gpu", False)
    monkeypatch.setattr(hardware.jax, "default_backend", lambda: "cpu")
    options = {"seeds": 2, "burn_in": 0} if run is ik.sweep else {}
    with pytest.warns(RuntimeWarning, match="NVIDIA driver") as caught:
        for _ in range(2):
            run(ik.Model(), N=32, duration=1, **options)
    assert len(caught) == 1
