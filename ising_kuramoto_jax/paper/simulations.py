"""Running the design: under one progress bar, and within its budget."""

from concurrent.futures import CancelledError, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from ..ensemble.progress import Part, progress_meter
from ..search.searches import usual_work
from .studies import Scale, searches, studies

# A search shares no noise and adds control variates, so its unit-steps take longer than a sweep's.
_SEARCH_COST = 4
# The first runs compile what the others use.
_COMPILING = 3e9
# No search may spend more than this many times its share of what is left.
_MOST_SHARES = 3


class Simulations(NamedTuple):
    sweeps: dict[str, xr.Dataset]
    thresholds: dict[str, xr.Dataset]
    unit_steps: int  # stored ones included


class _Stoppable(Part):
    """Ends the sweep that reports to it, with checkpoints, as Ctrl-C does in the main thread."""

    is_stopped = False

    def add(self, work: float) -> None:
        if self.is_stopped:
            raise CancelledError
        super().add(work)


def simulate(scale: Scale, scheme: str, seed: int, runs: Path) -> Simulations:
    """Or resume, from what `runs` holds."""
    suffix = f"-seed-{seed}" if seed else ""
    of_sweeps, of_searches = (runs / f"{scale.name}-{x}{suffix}" for x in (scheme, "searches"))
    all_studies = [study.as_stored(of_sweeps) for study in studies(scale, scheme, seed)]
    all_searches = searches(scale, seed)
    shares = [usual_work(search.tolerance) for search in all_searches]
    swept = sum(study.unit_steps for study in all_studies)
    thresholds, spent = {}, 0
    total = swept + _SEARCH_COST * sum(shares)
    with (
        progress_meter("reproduce", total, True, warm_up=_COMPILING) as meter,
        ThreadPoolExecutor(1) as beside,
    ):
        # The sweeps fill the cores that a search leaves idle while it plans and compiles.
        part = _Stoppable(meter, swept, 1)
        sweeping = beside.submit(lambda: {x.name: x.run(of_sweeps, part) for x in all_studies})
        try:
            for index, (search, share) in enumerate(zip(all_searches, shares, strict=True)):
                budget = (scale.budget - spent) * min(_MOST_SHARES * share / sum(shares[index:]), 1)
                found = search.run(of_searches, budget, Part(meter, share, _SEARCH_COST))
                thresholds[search.name] = found
                spent += found.attrs["unit_steps"]
                if sweeping.done():
                    sweeping.result()  # raises its error now
            sweeps = sweeping.result()
        finally:
            part.is_stopped = True
        meter.finish()
    return Simulations(sweeps, thresholds, swept + spent)
