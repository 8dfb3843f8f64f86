"""The wait for a first result: short scripts in fresh processes, with an empty and a warm cache."""

import itertools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .timing import print_table

_TURNS = 3
_SWEEP = 'ds = ik.sweep(model, over, seeds=6, duration=100, scheme="second_order")'
_SIZES = 'over = {"N": [100, 400], "K": np.linspace(0.7, 1.2, 8)}; ' + _SWEEP
_IMPORTS = "import numpy as np, ising_kuramoto_jax as ik; model = ik.Model()"
# Each line is timed by itself.
SCRIPTS = {
    "the README's example": [
        "print(ik.theory.critical_coupling(model))",
        "print(ik.theory.ascend(model).gamma)",
        _SIZES,
        "print(ik.analysis.crossing(ds))",
        "ik.plots.order_parameter(ds).savefig('a.png')",
    ],
    "linear theory": [
        "print(ik.theory.critical_coupling(model))",
        "print(ik.theory.critical_coupling(ik.Model(gamma=np.geomspace(0.1, 10, 50))))",
        "print(ik.theory.optimal_rate(model))",
        "print(ik.theory.leading_root(model))",
    ],
    "linear theory with sources": [
        "print(ik.theory.critical_coupling(ik.Model(noise=[ik.noise.Gaussian(1)])))",
        "print(ik.theory.optimal_rate(ik.Model(noise=[ik.noise.Gaussian(1)])))",
        "print(ik.theory.leading_root(ik.Model(noise=[ik.noise.Bimodal(1)])))",
    ],
    "`stationary_state`": ["print(ik.theory.stationary_state(ik.Model(K=1.3)).r_m)"],
    "`evolve` and its gradient": [
        "f = lambda K: ik.theory.evolve(ik.Model(K=K), [0, 5], start='ordered').r_m[-1]",
        "print(f(1.3))",
        "import jax; print(jax.grad(f)(1.3))",
    ],
    "`simulate` at two N": ["ik.simulate(model, 1000, 10)", "ik.simulate(model, 1200, 10)"],
    "`threshold`": ["print(ik.threshold(model))"],
    "`plots.crossing`, `binder` and `collapse`": [
        _SIZES,
        *(f"ik.plots.{name}(ds).savefig('a.png')" for name in ("crossing", "binder", "collapse")),
    ],
    "`plots.threshold`": [
        'over = {"gamma": [0.3, 3], "N": [100, 400], "K": np.linspace(0.7, 1.2, 8)}; ' + _SWEEP,
        "ik.plots.threshold(ik.analysis.crossing(ds)).savefig('a.png')",
    ],
    "`plots.time_series`": [
        "run = ik.simulate(ik.Model(K=1.3), 1000, 20, scheme='second_order')",
        "ik.plots.time_series(run).savefig('a.png')",
    ],
    "`plots.time_series` and `hysteresis`, driven": [
        "drive = {'K': ([0, 20, 40], [0.8, 1.3, 0.8])}",
        "run = ik.simulate(model, 1000, 40, drive=drive, scheme='second_order')",
        "ik.plots.time_series(run).savefig('a.png')",
        "ik.plots.hysteresis(run).savefig('a.png')",
    ],
    "`plots.phase_diagram`": [
        "diagram = ik.theory.phase_diagram(model, J=[0.2, 0.5, 0.8], K=[0.5, 1.0, 1.5])",
        "ik.plots.phase_diagram(diagram).savefig('a.png')",
    ],
}
# It imports nothing that the script does not. The first line includes the start of Python.
_RUNNER = """
import json, sys, time
readings, names = [(0, time.perf_counter() - time.process_time())], {}
for line in sys.argv[1:]:
    exec(line, names)
    readings.append((time.process_time(), time.perf_counter()))
with open("readings.json", "w") as file:
    json.dump(readings, file)
"""
Times = list[tuple[float, float]]  # CPU and wall seconds of each line, and then of all


def timed(lines: list[str], checkout: Path, folder: str) -> Times:
    """In a fresh process, whose cache is in `folder`."""
    ours = ("JAX_COMPILATION_CACHE", "JAX_PERSISTENT", "ISING_KURAMOTO", "PYTHONDONTWRITE")
    settings = {name: x for name, x in os.environ.items() if not name.startswith(ours)}
    # Matplotlib's list of fonts is not ours to time.
    fonts = Path(tempfile.gettempdir()) / "ising_kuramoto_jax-fonts"
    settings |= {"XDG_CACHE_HOME": folder, "PYTHONPATH": str(checkout), "MPLCONFIGDIR": str(fonts)}
    before, command = os.times(), [sys.executable, "-c", _RUNNER, *lines]
    process = subprocess.run(command, cwd=folder, env=settings, capture_output=True, text=True)
    after = os.times()
    if process.returncode:
        raise SystemExit(process.stderr)
    readings = json.loads((Path(folder) / "readings.json").read_text())
    each = [(b[0] - a[0], b[1] - a[1]) for a, b in itertools.pairwise(readings)]
    return [*each, (sum(after[2:4]) - sum(before[2:4]), after.elapsed - before.elapsed)]


def _cold_and_warm(lines: list[str], checkout: Path) -> list[Times]:
    with tempfile.TemporaryDirectory() as folder:
        return [timed(lines, checkout, folder), timed(lines, checkout, folder)]


def _rows(name: str, checkouts: list[Path]) -> Iterator[list[Any]]:
    lines = [_IMPORTS, *SCRIPTS[name]]
    turns = [[_cold_and_warm(lines, checkout) for checkout in checkouts] for _ in range(_TURNS)]
    labels = [*(f"`{line[-60:]}`" for line in lines), f"**{name}**"]
    # Over lines, checkouts, caches and the two clocks.
    for label, times in zip(labels, np.moveaxis(np.median(turns, axis=0), 2, 0), strict=True):
        shares = (times[0, :, 0] / np.maximum(times[1:, :, 0], 0.01)).ravel()
        seconds = (f"{cpu:.1f}, {wall:.1f}" for cpu, wall in times.reshape(-1, 2))
        yield [label, *seconds, *(f"{share:.2f}" for share in shares)]


def first_answers(other: Path | None) -> None:
    """`other` is a checkout of another commit, to be timed in turn with this one."""
    checkouts = [x.absolute() for x in (Path(__file__).parents[1], other) if x]
    for checkout in checkouts:
        # This writes the bytecode and the list of fonts.
        _cold_and_warm([_IMPORTS, "ik.plots, ik.threshold"], checkout)
    headings = ["call", "empty cache", "warm cache"]
    if other:
        headings += ["the other's, empty", "warm", "ours over the other's, empty", "warm"]
    rows = (row for name in SCRIPTS for row in _rows(name, checkouts))
    print_table(f"CPU and wall seconds: medians of {_TURNS} turns", headings, rows)
