"""Running the design in the background: under one progress bar, and within its budget."""

import contextlib
import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import NamedTuple

import xarray as xr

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
# Of searches, beside two of sweeps: some fill the cores while others compile or plan. Each
# thread's searches share their part of the budget, so no result depends on which is faster.
_THREADS = 3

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
    """Or resuming, from what `runs` holds. Leaving the block waits for all of it."""
    suffix = f"-seed-{seed}" if seed else ""
    of_sweeps, of_searches = (runs / f"{scale.name}-{x}{suffix}" for x in (scheme, "searches"))
    all_studies = [study.as_stored(of_sweeps) for study in studies(scale, scheme, seed)]
    all_searches, stop, found = searches(scale, seed), threading.Event(), Futures()
    shares = [usual_work(search.tolerance) for search in all_searches]
    swept = sum(study.unit_steps for study in all_studies)

    def run_search(index: int) -> xr.Dataset:
        earlier = (
            found[x.name].result() for x in all_searches[index % _THREADS : index : _THREADS]
        )
        left = scale.budget * sum(shares[index % _THREADS :: _THREADS]) / sum(shares)
        left -= sum(result.attrs["unit_steps"] for result in earlier)
        budget = left * min(_MOST_SHARES * shares[index] / sum(shares[index::_THREADS]), 1)
        part = _Stoppable(meter, shares[index], _SEARCH_COST, stop)
        return all_searches[index].run(of_searches, budget, part)

    total = swept + _SEARCH_COST * sum(shares)
    with (
        exit_on_sigterm(),
        progress_meter("reproduce", total, True, warm_up=_COMPILING) as meter,
        contextlib.ExitStack() as stack,
    ):
        sweeping, *searching = pools = list(map(ThreadPoolExecutor, [2, *[1] * _THREADS]))
        for pool in pools:
            stack.callback(pool.shutdown, cancel_futures=True)
        stack.callback(stop.set)
        part = _Stoppable(meter, swept, 1, stop)
        sweeps = {x.name: sweeping.submit(x.run, of_sweeps, part) for x in all_studies}
        for index, search in enumerate(all_searches):
            found[search.name] = searching[index % _THREADS].submit(run_search, index)
        yield (simulations := Simulations(_Awaited(sweeps, found), _Awaited(found, sweeps), swept))
        list(simulations.sweeps.values()), list(simulations.thresholds.values())
        meter.finish()
