"""Memory at the largest size, the cost of many points, and the cost of the theory."""

import dataclasses
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

import ising_kuramoto_jax as ik
from ising_kuramoto_jax._support import programs

from .timing import print_table, seconds

_LARGEST = 10**8


def peak_bytes() -> int:
    """Of this process's resident memory."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _largest_run(scheme: str) -> tuple[str, float, float]:
    run = ik.simulate(ik.Model(K=1.2), _LARGEST, 0.5, 0.05, scheme=scheme, start="ordered")
    peak = peak_bytes()
    parts = zip(*(np.split(run[name].values, 100) for name in ("theta", "sigma")), strict=True)
    exact = abs(sum((sigma * np.exp(1j * theta.astype(float))).sum() for theta, sigma in parts))
    return scheme, peak / _LARGEST, float(run.r_m[-1]) - float(exact) / _LARGEST


def memory() -> None:
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as fresh:
        print_table(
            "N = 1e8, each in a process of its own",
            ["scheme", "peak resident bytes a unit", "r_m less a float64 sum"],
            (fresh.submit(_largest_run, scheme).result() for scheme in ("paper", "second_order")),
        )


def _stored_sweep(points: int) -> tuple[object, ...]:
    over = {"K": np.linspace(0, 2, points // 100), "J": np.linspace(0, 1, 100)}
    options = {"N": 2, "seeds": 1, "burn_in": 0, "duration": 0.04, "dt": 0.02, "progress": False}
    ik.sweep(ik.Model(), over, **options)
    with tempfile.TemporaryDirectory() as folder:
        first, again = (
            seconds(lambda: ik.sweep(ik.Model(), over, out=folder, **options)) for _ in "12"
        )
        return f"{points:,}", first, again, seconds(ik.load, Path(folder))


def bookkeeping() -> None:
    headings = ["points", "plan, run and store, s", "resume when finished, s", "load, s"]
    print_table("Two steps at N = 2", headings, map(_stored_sweep, (10**4, 10**5, 10**6)))


def _theory_times(name: str) -> tuple[str, float, float]:
    def call(K: float) -> None:
        jax.block_until_ready(getattr(ik.theory, name)(ik.Model(J=0.8, K=K, lam=0.3)))

    programs.drop_all()
    first, again = ([seconds(call, K) for K in np.linspace(1, 2, 6).tolist()] for _ in range(2))
    return name, sum(first) - sum(again), 1e3 * max(again)


def _law_times(name: str) -> list[object]:
    def cpu_seconds(function: Callable[[ik.Model], object], gamma: float) -> float:
        kind, before = getattr(ik.laws, name), time.process_time()
        law = kind(*[0.7] * len(dataclasses.fields(kind)))
        jax.block_until_ready(function(ik.Model(J=0.8, lam=0.3, gamma=gamma, law=law)))
        return time.process_time() - before

    def first_and_later(function: Callable[[ik.Model], object]) -> list[float]:
        first, *later = (cpu_seconds(function, gamma) for gamma in (1, 0.1, 0.5, 2, 10))
        return [first, max(later)]

    def evolve(model: ik.Model) -> object:
        return ik.theory.evolve(model, [100], start="ordered")

    return [
        name,
        *first_and_later(ik.theory.critical_coupling),
        cpu_seconds(ik.theory.optimal_rate, 1),
        first_and_later(ik.theory.growth_rate)[1],
        [cpu_seconds(evolve, 1) for _ in range(2)][1],
    ]


def theory() -> None:
    names = ("critical_coupling", "growth_rate", "optimal_rate", "stationary_state")
    with jax.enable_x64(True):
        headings = ["function", "compilation, s", "slowest point, ms"]
        print_table("Theory in float64, at six K from 1 to 2", headings, map(_theory_times, names))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as new:
        rows = (new.submit(_law_times, name).result() for name in ik.laws.__all__)
        headings = ["law", "first K_c", "later", "optimal_rate", "growth_rate"]
        print_table(
            "CPU seconds, each law in a new process", [*headings, "evolve to t = 100"], rows
        )
