"""What a notebook holds on to, when a cell runs again and when shapes and sources keep changing."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import psutil

import ising_kuramoto_jax as ik

from .timing import print_table


def _model(scale: float) -> ik.Model:
    class Diffusion(ik.noise.Source):
        D: float

        def move(self, memory: tuple, dt: jax.Array, random: ik.noise.Random) -> tuple:
            return jnp.sqrt(2 * scale * self.D * dt) * random.normal(), memory

        def G(self, t: jax.Array) -> jax.Array:
            return jnp.exp(-scale * self.D * t)

    return ik.Model(D=0, noise=[Diffusion(0.5)])


def _same_cell(_: int) -> None:
    ik.theory.critical_coupling(model := _model(1))
    ik.simulate(model, 100, 1, scheme="second_order")


def _new_source(count: int) -> None:
    ik.theory.response(_model(count))


def _new_shapes(count: int) -> None:
    ik.theory.critical_coupling(ik.Model(gamma=np.ones(count)))
    if count % 10 == 0:
        ik.simulate(ik.Model(), count, 1, scheme="second_order")


_CELLS = {
    "the same cell: a source, `critical_coupling` and `simulate`": (_same_cell, 100),
    "another source each time, in `response`": (_new_source, 300),
    "another shape each time in `critical_coupling`; every tenth, in `simulate`": (
        _new_shapes,
        300,
    ),
}


def _growth(cell: Callable[[int], None], runs: int) -> list[str]:
    readings, maps = [], Path("/proc/self/maps")
    for count in range(1, runs + 1):
        cell(count)
        if count in (1, runs // 3, 2 * runs // 3, runs):
            megabytes = psutil.Process().memory_info().rss // 10**6
            mapped = len(maps.read_bytes().splitlines()) if maps.exists() else "?"
            readings.append(f"{megabytes}, {mapped}")
    return readings


def long_session() -> None:
    with ProcessPoolExecutor(
        2, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        futures = {name: pool.submit(_growth, *cell) for name, cell in _CELLS.items()}
        rows = ((name, _CELLS[name][1], *future.result()) for name, future in futures.items())
        headings = ["cell", "runs", "after the first", "a third", "two thirds", "all"]
        print_table(
            "Resident MB and memory maps, each cell in a process of its own", headings, rows
        )
