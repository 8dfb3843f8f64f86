"""The speed on graphs, and how time and memory grow with them."""

import functools
import multiprocessing
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

import ising_kuramoto_jax as ik
from ising_kuramoto_jax.graphs import Graph, Lattice, RandomRegular

from .baselines import with_sparse_jax
from .resources import peak_bytes
from .timing import SWEEP, Task, lengthened, nanoseconds, ours_second_order, print_table, seconds

_N, _TURNS, _LEAVES = 4096, 5, 10**5
_GRAPHS = {"square lattice": Lattice(2), "random, degree 4": RandomRegular(4)}
_LARGE = {
    "random, degree 2": lambda: (RandomRegular(2), _LEAVES),
    "star": lambda: (Graph(nx.star_graph(_LEAVES), "degree"), _LEAVES + 1),
    "random, degree 4": lambda: (RandomRegular(4), 10**6),
    "random, degree 4, larger": lambda: (RandomRegular(4), 10**7),
}


def _graph_tool(graph: Any) -> float | str:
    script = Path(__file__).parent / "baselines" / "with_graph_tool.py"
    edges = "\n".join(f"{i} {j}" for i, j in zip(*graph(_N).nonzero(), strict=True) if i < j)
    for python in filter(Path.exists, map(Path, (sys.executable, "/usr/bin/python3"))):
        done = subprocess.run([python, "-I", script], input=edges, capture_output=True, text=True)
        if done.returncode == 0:
            return float(done.stdout)
    return "not installed"


def _speeds() -> Iterator[tuple[Any, ...]]:
    """In turns, so that a change in the machine's load meets all alike."""
    plain, by_columns = SWEEP._replace(N=_N), functools.partial(with_sparse_jax.run, vmap=False)
    for name, graph in _GRAPHS.items():
        task = plain._replace(model=ik.Model(graph=graph))
        turns = [(ours_second_order, plain), (ours_second_order, task)]
        turns += [(with_sparse_jax.run, task), (by_columns, task)]
        turns = [(code, lengthened(code, task)) for code, task in turns]
        costs = np.array([[nanoseconds(*turn) for turn in turns] for _ in range(_TURNS)])
        ours, ratios = costs[:, 1], costs[:, 1] / costs[:, 0]
        over_plain = f"{np.median(ratios):.1f} ({ratios.min():.1f} to {ratios.max():.1f})"
        theirs = (f"{np.median(c):.0f} ({np.median(c / ours):.0f} times)" for c in costs.T[2:])
        yield name, np.median(ours), over_plain, *theirs, _graph_tool(graph)


def _agree() -> None:
    task = Task(256, 16, np.array([2.0]), 2000, 0.01, ik.Model(J=0.6, lam=0.3, graph=Lattice(2)))
    ours = ours_second_order(task)
    for theirs in (with_sparse_jax.run(task, vmap) for vmap in (True, False)):
        error = np.sqrt((theirs.var(ddof=1) + ours.var(ddof=1)) / task.seeds)
        if abs(theirs.mean() - ours.mean()) > 4.5 * error:
            sys.exit("The codes disagree, so their times cannot be compared.")


def _large_run(name: str) -> tuple[Any, ...]:
    graph, N = _LARGE[name]()
    edges, steps = N * graph.degree // 2 if graph.degree else _LEAVES, 10**8 // N

    def run(steps: int) -> None:
        options = {"N": N, "seeds": 1, "burn_in": 0, "dt": 0.02, "scheme": "second_order"}
        ik.sweep(ik.Model(graph=graph), duration=0.02 * steps, progress=False, **options)

    first, short, long = (seconds(run, count) for count in (steps, steps, 4 * steps))
    return name, N, edges, first, 1e9 * (long - short) / (3 * steps * edges), peak_bytes() / 1e9


def speed() -> None:
    _agree()
    headings = ["graph", "ours, ns", "over all-to-all", "literal JAX, ns", "JAX by columns, ns"]
    title = f"A unit-step at N = {_N}, 8 seeds x 8 K"
    print_table(title, [*headings, "graph-tool, phases only, ns"], _speeds())


def growth() -> None:
    headings = ["graph", "N", "edges", "first 1e8 unit-steps, s", "ns an edge-step", "peak, GB"]
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        rows = (pool.submit(_large_run, name).result() for name in _LARGE)
        print_table("One population, each in a process of its own", headings, rows)
