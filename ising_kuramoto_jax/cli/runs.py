"""`run` and `status`."""

import contextlib
import logging
import re
import sys
from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from .._support import jsonable
from ..engine.memory import format_bytes
from ..ensemble.forecast import forecast, status
from ..ensemble.sweeps import Sweep
from ..errors import InputError
from ..readers.sweep_file import SweepFile, read_sweep_file
from ..request.grid import DEFAULT_SEEDS, Grid
from ..storage.directory import RunDirectory
from ..storage.netcdf import write_csv
from .output import format_seconds, print_table

# How a table shows what JSON gives as a bare number.
_READABLE: dict[str, tuple[str, Any]] = {
    "memory_bytes": ("memory", format_bytes),
    "estimated_seconds": ("estimated time here, once compiled", format_seconds),
    "unit_steps_left": ("unit-steps left", "{:.3g}".format),
    "step_bias": ("step bias", lambda bias: "not examined" if bias is None else f"{bias:+.3%}"),
    "fraction_done": ("done", "{:.1%}".format),
    "batches": ("batches left", str),
    "damaged": ("damaged files", lambda paths: "\n".join(paths) or "none"),
}


def _show(facts: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(jsonable.as_json(facts))
        return
    rows = []
    for name, value in facts.items():
        label, readable = _READABLE.get(name, (name.replace("_", " "), lambda same: same))
        rows.append((label, readable(value)))
    print_table(None, rows)


def parse_shard(text: str | None) -> tuple[int, int]:
    """(index, count). Job arrays count from 0 or from 1, so share N is share 0."""
    match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", "0/1" if text is None else text)
    if match is None or not int(match[1]) <= int(match[2]) > 0:
        raise InputError(
            f"--shard {text!r} is not valid: give I/N, such as 3/8, with I from 0 to N - 1 "
            "or from 1 to N."
        )
    return int(match[1]) % int(match[2]), int(match[2])


def _sweep(file: SweepFile, out: Path | None, executor: Executor | None) -> Sweep:
    options = dict(file.run)
    with file.naming_lines():
        seeds = options.pop("seeds", DEFAULT_SEEDS)
        grid = Grid.checked(file.model(), file.over, file.N, seeds)
        return Sweep(grid, options, out, executor)


@contextlib.contextmanager
def executor_at(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask: install this package with the extra "cluster".'
        ) from None
    # When a run is cut off, these log tracebacks of what our own message says.
    for name in ("distributed", "distributed.client", "tornado.application", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address!r} ({error}): start one with "
            "`dask scheduler`, and give the address that it prints."
        ) from None
    with client:
        if not client.nthreads():
            print(f"waiting for a worker to join {address}", file=sys.stderr)
        yield client.get_executor(pure=False)


@contextlib.contextmanager
def telling_how_to_resume(out: Path | None) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        if out:
            print("stopped: repeat the command to resume.", file=sys.stderr)
        raise


def plan_sweep(path: Path, out: Path | None, shard: tuple[int, int], as_json: bool) -> None:
    _show(forecast(_sweep(read_sweep_file(path), out, None), shard), as_json)


def run_sweep(
    path: Path, out: Path, scheduler: str | None, shard: tuple[int, int], csv: bool, as_json: bool
) -> None:
    file = read_sweep_file(path)
    with telling_how_to_resume(out), executor_at(scheduler) as executor:
        results = _sweep(file, out, executor).run(path.name, shard).results
    complete = bool(results.done.all())
    facts: dict[str, Any] = {
        "trajectories": results.done.size,
        "trajectories_done": int(results.done.sum()),
        "complete": complete,
    }
    if complete:
        facts["results"] = str(RunDirectory(out).results_path)
    if complete and csv:
        write_csv(results.dataset(), out / "results.csv")
        facts["csv"] = str(out / "results.csv")
    _show(facts, as_json)


def show_status(directory: Path, as_json: bool) -> None:
    _show(status(RunDirectory(directory)), as_json)
