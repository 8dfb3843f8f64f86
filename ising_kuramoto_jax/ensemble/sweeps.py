"""`sweep` and `load`: from a request to its Dataset."""

import contextlib
import functools
import signal
import threading
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from jax.typing import DTypeLike

from .._support.paths import PathLike, user_path
from .._support.waiting import waiting_for
from ..dynamics.state import State
from ..engine.batches import Batch, Sizing
from ..engine.hardware import Hardware, local_hardware
from ..engine.timing import seconds_per_unit_step
from ..errors import InputError, warn
from ..model import Model
from ..request.grid import DEFAULT_SEEDS, Grid
from ..request.options import DEFAULT_BURN_IN, DEFAULT_DURATION
from ..request.request import Request, checked_request
from ..request.settings import Settings
from ..request.timestep import DEFAULT_TOLERANCE
from ..storage.directory import Division, RunDirectory
from ..storage.graphs import with_stored_labels
from ..storage.netcdf import read_netcdf, write_netcdf
from .local import run_locally
from .progress import Meter, progress_meter
from .remote import Workers, run_remotely
from .tuning import tuned_sizing
from .work import Work, checkpoint_seconds


@contextlib.contextmanager
def exit_on_sigterm() -> Iterator[None]:
    """Let SIGTERM unwind like Ctrl-C, unless the caller handles it."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return

    def leave(number: int, _: Any) -> None:
        raise SystemExit(128 + number)

    signal.signal(signal.SIGTERM, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


class Sweep:
    """A request, where it is stored and what runs it. `options` are the fields of `Options`."""

    def __init__(
        self,
        grid: Grid,
        options: Mapping[str, Any],
        out: PathLike | None,
        executor: Executor | None,
    ) -> None:
        self.store = None if out is None else RunDirectory(out)
        self.workers = None if executor is None else Workers(executor)
        checkpoint_seconds()
        manifest = self.store.manifest() if self.store else None
        stored = manifest.request if manifest else None
        self.request = checked_request(grid, self._require_room, stored=stored, **options)

    @functools.cached_property
    def hardware(self) -> Hardware:
        return self.workers.hardware() if self.workers else local_hardware()

    def _require_room(self, grid: Grid, settings: Settings) -> None:
        self.hardware.require_room(grid, settings)

    def _time(self, batch: Batch) -> float:
        if self.workers:
            return self.workers.call(seconds_per_unit_step, batch)
        return seconds_per_unit_step(batch)

    def _sizing(self, rows: np.ndarray) -> Sizing:
        return tuned_sizing(self.request, rows, self.hardware, self._time)

    def work(self, division: Division) -> Work:
        archives = self.store.archives(self.request) if self.store else None
        return Work(self.request, archives, division)

    def _run_batches(self, work: Work, shard: int, label: str | Meter | None) -> None:
        batches = work.pending(shard, self.hardware, self._sizing)
        total, left = work.unit_steps(shard)
        with contextlib.ExitStack() as stack:
            if isinstance(meter := label, Meter):
                meter.skip(total - left)
            else:
                meter = stack.enter_context(
                    progress_meter(str(label), total, bool(label), total - left)
                )
            work.on_progress = meter.add
            if self.workers is None:
                return run_locally(work, batches, self.hardware)
            while not run_remotely(work, batches, self.workers, self.hardware):
                self.hardware = self.workers.hardware()
                batches = work.pending(shard, self.hardware, self._sizing, anew=True)

    def _write_results(self, work: Work) -> None:
        assert self.store is not None
        write_netcdf(work.results.dataset(), self.store.results_path)

    def run(self, label: str | Meter | None, shard: tuple[int, int] = (0, 1)) -> Work:
        """Run what is left of the shard (index, count), given a label for a bar, or a bar."""
        if self.store is None:
            self._run_batches(work := self.work(Division()), 0, label)
            return work
        with exit_on_sigterm(), self.store.claim(self.request, *shard) as division:
            work = self.work(division)
            work.set_damaged_aside()
            self._run_batches(work, shard[0], label)
            if not work.results.done.all():
                # Other shards have been at work: whichever ends last sees every piece.
                work = self.work(division)
            if work.results.done.all():
                self._write_results(work)
                # Those of earlier plans, and any that a kill left beside its piece.
                for name in work.checkpoints(finished=True):
                    work.drop_checkpoint(name)
        return work


def sweep(
    model: Model,
    over: Mapping[str, Any] | None = None,
    *,
    N: int | None = None,
    seeds: int = DEFAULT_SEEDS,
    burn_in: float = DEFAULT_BURN_IN,
    duration: float = DEFAULT_DURATION,
    dt: float | None = None,
    scheme: str = "paper",
    seed: int = 0,
    start: str | State | xr.Dataset = "incoherent",
    dtype: DTypeLike = "float32",
    bias_tolerance: float = DEFAULT_TOLERANCE,
    every: float | Sequence[float] | None = None,
    drive: Mapping[str, Any] | None = None,
    record: Any = None,
    record_every: float | None = None,
    out: PathLike | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Time averages, or time series, for every seed at every point of a grid of parameters.

    A seed's noise is shared along the parameter axes, and independent between seeds and sizes.

    Args:
        model: the parameters that are not swept, each one number or a `PerUnit`.
        over: lists of values, for any parameters, a law's too, "N" and a random graph's "degree".
            "K_relative" gives K in units of K_c.
        N: the number of units, or a list to sweep; by default the graph's, or 2000.
        seeds: how many independent runs each point gets.
        burn_in: the model time that passes before the measurement.
        duration: the model time that is averaged over, or sampled.
        every: the time between samples, or a list of their times. Given, each variable is a series
            over "time", from the end of the burn-in, in place of an average.
        dt: the time step. Left out, it is the largest of 0.1, 0.05, 0.02, ... that meets
            `bias_tolerance`, and shrinks to divide `every`. A given one that is unstable or far off
            gets a `StepBiasWarning`.
        scheme: "paper", or "second_order", which costs the same and allows far larger steps.
        seed: selects the random numbers.
        start: "incoherent", "ordered", a `State`, the result of `simulate`, or one time of a run
            with snapshots. Units that have labels are matched to the graph's nodes.
        dtype: float32 or float64, whatever JAX's setting is.
        bias_tolerance: the largest relative shift of a threshold that is predicted for the chosen
            dt. Stationary order parameters may err by 3 times that, and N m2 and N r_m2 by 20.
        drive: parameters as functions of time, each a callable or (times, values), which is linear
            between its times and jumps where one repeats. The burn-in holds the value at t = 0.
        record: a list of further variables: "psi", "psi_m", "re_Z", "re_Z_m", "m4", "r4",
            "flip_rate", "heat_flow", "histogram", "snapshots", "frequency", "local_order"; on a
            lattice "correlation", "structure_factor" and "vortex_density"; and dicts of JAX
            functions of (state, model). The two angles and the snapshots need `every`. An array
            whose length depends on a swept N is padded with NaN.
        record_every: the time between the samples that the records of the units are averaged over;
            by default each step. A chosen dt shrinks to divide it.
        out: a directory that makes the sweep resumable and extensible, and gets results.nc.
        executor: where batches run; by default on every local core or accelerator.
        progress: whether to show a progress bar.

    Returns:
        A Dataset over the keys of `over` and "seed": `r_m`, `r`, `m`, `abs_m`, `cos_dpsi`, `r_m2`,
        `r_m4`, `r2`, `m2` and `energy`. Unless it is driven, each point also has `tau_int`, `ess`,
        `r_hat` and `burn_in_z`.

    Examples:
        >>> over = {"N": [50, 100, 200], "K": np.linspace(0.6, 1.3, 8)}
        >>> ds = ik.sweep(ik.Model(), over, seeds=8, scheme="second_order", progress=False)
        >>> ds.r_m.dims
        ('N', 'K', 'seed')
    """
    options = {
        "burn_in": burn_in,
        "duration": duration,
        "dt": dt,
        "scheme": scheme,
        "seed": seed,
        "start": start,
        "dtype": dtype,
        "bias_tolerance": bias_tolerance,
        "every": every,
        "drive": drive,
        "record": record,
        "record_every": record_every,
    }
    with waiting_for("sweeping" if progress else None):
        job = Sweep(Grid.checked(model, over, N, seeds), options, out, executor)
        return job.run("sweep" if progress else None).results.dataset()


def stored_work(store: RunDirectory) -> Work:
    manifest = store.require_manifest()
    return Work(manifest.request, store.archives(manifest.request), manifest.division)


def _is_current(dataset: xr.Dataset, request: Request) -> bool:
    return dataset.attrs.get("request") == request.name()


@waiting_for("loading")
def load(out: PathLike) -> xr.Dataset:
    """The result of a stored sweep or threshold.

    Args:
        out: its directory, or its results.nc.

    Returns:
        The Dataset that `sweep` or `threshold` returned.

    Examples:
        >>> ds = ik.sweep(ik.Model(), N=50, scheme="second_order", out="run", progress=False)
        >>> ik.load("run").identical(ds)
        True
    """
    path = user_path(out, "out")
    if not path.exists():
        raise InputError(f"{path} does not exist: give the directory of a run, or its results.nc.")
    if path.is_file():
        return with_stored_labels(read_netcdf(path), None)
    return with_stored_labels(_stored_result(path), path)


def _stored_result(path: Path) -> xr.Dataset:
    store, written = RunDirectory(path), None
    manifest = store.manifest()
    if manifest is None and store.results_path.exists():
        return read_netcdf(store.results_path)
    # The pieces hold all that a missing, damaged or outdated results.nc would.
    with contextlib.suppress(InputError):
        written = read_netcdf(store.results_path)
    if manifest and written is not None and _is_current(written, manifest.request):
        return written
    results = stored_work(store).results
    if results.done.all():
        return results.dataset()
    state = (
        f"{path} is unfinished, with {results.done.sum():,} of {results.done.size:,} trajectories"
    )
    if written is None:
        raise InputError(f"{state}: repeat the run to resume it.")
    warn(f"{state}; these are the results of the request before.")
    return written
