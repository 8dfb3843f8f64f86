"""A task that every implementation can run, and how it is timed."""

import statistics
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

import ising_kuramoto_jax as ik
from ising_kuramoto_jax._support.host import usable_cores

CORES = usable_cores()
_REPEATS, _SECONDS = 5, 1.0


class Task(NamedTuple):
    """From the ordered start, the time average of r_m over the second half of the steps."""

    N: int
    seeds: int
    K: np.ndarray
    steps: int = 16
    dt: float = 0.02
    model: ik.Model = ik.Model()


Code = Callable[[Task], np.ndarray]  # returns (K, seed)
SWEEP = Task(2000, 8, np.linspace(0.8, 1.2, 8))


def ours(task: Task, scheme: str = "paper") -> np.ndarray:
    half = task.steps // 2 * task.dt
    options = {"N": task.N, "seeds": task.seeds, "burn_in": half, "duration": half, "dt": task.dt}
    over = {"K": task.K}
    ds = ik.sweep(task.model, over, scheme=scheme, start="ordered", progress=False, **options)
    return ds.r_m.values


def ours_second_order(task: Task) -> np.ndarray:
    return ours(task, "second_order")


def seconds(function: Callable[..., Any], *arguments: Any) -> float:
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


class Cost(NamedTuple):
    nanoseconds: float  # for one unit and one step: the median of the repeats
    spread: float  # their range over their median
    compilation: float  # seconds


def lengthened(code: Code, task: Task) -> Task:
    """With so many steps that starting up is a small part of a call."""
    code(task)
    while (elapsed := seconds(code, task)) < _SECONDS:
        task = task._replace(steps=task.steps * int(np.clip(1.2 * _SECONDS / elapsed, 2, 16)))
        code(task)
    return task


def nanoseconds(code: Code, task: Task) -> float:
    return 1e9 * seconds(code, task) / (task.N * task.seeds * len(task.K) * task.steps)


def cost(code: Code, task: Task) -> Cost:
    compilation = seconds(code, task) - seconds(code, task)
    task = lengthened(code, task)
    costs = [nanoseconds(code, task) for _ in range(_REPEATS)]
    median = statistics.median(costs)
    return Cost(median, np.ptp(costs) / median, max(compilation, 0))


def print_table(title: str, headings: list[str], rows: Iterable[Iterable[Any]]) -> None:
    """As Markdown, a row at a time."""
    print(f"\n{title}\n\n| {' | '.join(headings)} |\n|{' --- |' * len(headings)}")
    for row in rows:
        print(f"| {' | '.join(f'{x:.3g}' if isinstance(x, float) else str(x) for x in row)} |")
