"""Running the design in the background: under one progress bar, and within its budget."""

import contextlib
import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from .._support.interpreter import Interpreter
from ..engine.hardware import local_hardware
from ..ensemble.progress import Meter, Part, progress_meter
from ..ensemble.sweeps import exit_on_sigterm
from ..search.searches import usual_work
from .studies import Scale, searches, studies

# A search shares no noise and adds control variates, so its unit-steps take longer than a sweep's.
_SEARCH_COST = 3
# The first runs compile what the others use.
_COMPILING = 3e9
# No search may spend more than this many times its share of what is left.
_MOST_SHARES = 3
# Each takes its searches in turn, within its part of the budget, so no result depends on a race.
_LANES = 2

Futures = dict[str, Future[xr.Dataset]]


class _Awaited(Mapping[str, xr.Dataset]):
    """Looking up a result waits for it, and raises any error of these or the `others` at once."""

    def __init__(self, futures: Futures, others: Futures) -> None:
        self._futures, self._all = futures, [*futures.values(), *others.values()]

    def __getitem__(self, name: str) -> xr.Dataset:
        # The timeout lets signals through on every platform.
        while not wait([self._futures[name]], 0.2).done:
            for future in filter(Future.done, self._all):
                future.result()
        return self._futures[name].result()

    def __iter__(self) -> Iterator[str]:
        return iter(self._futures)

    def __len__(self) -> int:
        return len(self._futures)


class Simulations(NamedTuple):
    sweeps: Mapping[str, xr.Dataset]
    thresholds: Mapping[str, xr.Dataset]
    swept: int  # unit-steps

    @property
    def unit_steps(self) -> int:
        """Stored ones included."""
        return self.swept + sum(found.attrs["unit_steps"] for found in self.thresholds.values())


class _Stoppable(Part):
    """Ends the sweep that reports to it, with checkpoints, as Ctrl-C does in the main thread."""

    def __init__(self, whole: Meter, total: float, cost: float, stop: threading.Event) -> None:
        super().__init__(whole, total, cost)
        self._stop = stop

    def add(self, work: float) -> None:
        if self._stop.is_set():
            raise CancelledError
        super().add(work)


@contextlib.contextmanager
def simulating(scale: Scale, scheme: str, seed: int, runs: Path) -> Iterator[Simulations]:
    """Or resuming, from what `runs` holds. Leaving the block waits for all of it.

    The sweeps have a thread. Searches spend much of their time in Python, so each of their lanes
    has a process; or only a thread, on a GPU, which may admit no second process.
    """
    suffix = f"-seed-{seed}" if seed else ""
    of_sweeps, of_searches = (runs / f"{scale.name}-{x}{suffix}" for x in (scheme, "searches"))
    all_studies = [study.as_stored(of_sweeps) for study in studies(scale, scheme, seed)]
    all_searches, found, stop = searches(scale, seed), Futures(), threading.Event()
    shares = [usual_work(search.tolerance) for search in all_searches]
    swept = sum(study.unit_steps for study in all_studies)

    def run_search(index: int) -> xr.Dataset:
        lane = index % _LANES
        if index:
            found[all_searches[0].name].result()  # it leaves its programs in the cache
        left = scale.budget * sum(shares[lane::_LANES]) / sum(shares)
        earlier = (found[search.name].result() for search in all_searches[lane:index:_LANES])
        left -= sum(result.attrs["unit_steps"] for result in earlier)
        budget = left * min(_MOST_SHARES * shares[index] / sum(shares[index::_LANES]), 1)
        part = _Stoppable(meter, shares[index], _SEARCH_COST, stop)
        return all_searches[index].run(of_searches, budget, part, processes.get(lane))

    total = swept + _SEARCH_COST * sum(shares)
    with contextlib.ExitStack() as stack:
        enter = stack.enter_context
        enter(exit_on_sigterm())
        meter = enter(progress_meter("reproduce", total, True, warm_up=_COMPILING))
        count = _LANES if local_hardware().is_cpu else 0
        processes = {lane: enter(contextlib.closing(Interpreter())) for lane in range(count)}
        sweeping, *lanes = (enter(ThreadPoolExecutor(1)) for _ in range(1 + _LANES))
        part = _Stoppable(meter, swept, 1, stop)
        try:
            sweeps = {x.name: sweeping.submit(x.run, of_sweeps, part) for x in all_studies}
            for index, search in enumerate(all_searches):
                found[search.name] = lanes[index % _LANES].submit(run_search, index)
            simulations = Simulations(_Awaited(sweeps, found), _Awaited(found, sweeps), swept)
            yield simulations
            list(simulations.sweeps.values()), list(simulations.thresholds.values())
            meter.finish()
        finally:
            stop.set()
            for thread in (sweeping, *lanes):
                thread.shutdown(wait=False, cancel_futures=True)
            for process in processes.values():
                process.stop()
