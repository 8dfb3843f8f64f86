"""The sweeps of a search: within its budget, stored, and counted."""

import json
import math
from collections.abc import Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._support.digests import digest
from .._support.xla import Effort
from ..engine.batches import SMALLEST_CPU_BATCH, Sizing
from ..ensemble.progress import Meter
from ..ensemble.sweeps import Sweep
from ..ensemble.work import Work
from ..errors import InputError, muted, warn
from ..model import Model
from ..noise.sources import is_built_in
from ..request.grid import Grid
from ..request.records import Tracing
from ..request.request import Request, checked_request
from ..storage.directory import MANIFEST, SEARCH_MANIFEST, RunDirectory
from ..storage.files import require_known_version, write_whole

SCHEME = "second_order"
# The rounds of version 1 have no control variates.
SEARCH_VERSION = 2
# The least N of a search's main runs.
SIZE = 2304
# The tolerance for the dt of runs that enter no estimate, and the loosest for any.
ROUGH = 0.01
_OF_A_FREE_RUN = ("scheme", "seed", "start", "dt", "burn_in", "duration", "every")


class BudgetSpent(Exception):
    """The next sweep would pass the budget. The argument is the least budget that it needs."""


def short(value: float, digits: int = 3) -> float:
    """Choices are rounded, so that another machine makes the same ones."""
    return float(f"{value:.{digits}g}")


def claim(directory: Path, subject: dict[str, Any]) -> None:
    """Refuses a directory that holds anything but a search for this."""
    path = directory / SEARCH_MANIFEST
    if not path.exists():
        if directory.is_file() or (directory / MANIFEST).exists():
            raise InputError(f"{directory} holds something else: give the search a new directory.")
        directory.mkdir(parents=True, exist_ok=True)
        write_whole(path, json.dumps({"format_version": SEARCH_VERSION, **subject}, indent=1))
    try:
        stored = {**json.loads(path.read_bytes())}
    except (ValueError, TypeError):
        raise InputError(f"{path} is damaged: delete it, and repeat the search.") from None
    require_known_version(stored.pop("format_version", None), SEARCH_VERSION, path)
    if names := [name for name in stored | subject if stored.get(name) != subject.get(name)]:
        found = "; ".join(f"{n} is {stored.get(n)} there and {subject.get(n)} here" for n in names)
        raise InputError(
            f"{directory} holds a different search: {found}. Nothing was changed. Choose another "
            "directory, or restore the stored values."
        )


def upgrade(directory: Path) -> None:
    """For a claimed search that has work left."""
    stored = json.loads((path := directory / SEARCH_MANIFEST).read_bytes())
    if stored.get("format_version") != SEARCH_VERSION:
        warn(
            "an earlier release began this search, without control variates. Its rounds begin "
            "again; its pilot runs are used, and all its sweeps stay in the directory."
        )
        write_whole(path, json.dumps(stored | {"format_version": SEARCH_VERSION}, indent=1))


def require_same_sources(directory: Path, model: Model) -> None:
    """Refuses a search whose stored sweeps ran other code in a source of the user's."""
    if all(map(is_built_in, model.noise)):
        return
    manifests = (RunDirectory(path).manifest() for path in sorted(directory.glob("sweeps/*/")))
    requests = (manifest.request for manifest in manifests if manifest)
    for sizes, settings in {tuple(r.grid.values("N")): r.settings for r in requests}.items():
        tracing, known = Tracing(model, settings.dtype, list(sizes)), settings.fingerprints
        found = tracing.fingerprints((), known)
        for subject in (name for name in found if found[name] != known.get(name)):
            raise InputError(
                f"{directory} holds a different search: {subject} has changed. Nothing was "
                "changed. Choose another directory, or restore the code."
            )


def rough_request(model: Model, over: Mapping[str, Any], N: int) -> Request:
    """That of a sweep which is not run, with the dt for a bias of `ROUGH`."""
    options: Any = {"scheme": SCHEME, "bias_tolerance": ROUGH, "examine_dt": False}
    return checked_request(Grid.checked(model, over, N, 1), _has_room, **options)


def _has_room(*_: Any) -> None:
    """For a request that is not run."""


def require_same_model(directory: Path, model: Model) -> None:
    """Refuses a search whose free runs had another law, source, graph or values for the units."""
    stores = (RunDirectory(path) for path in sorted(directory.glob("sweeps/*/"), reverse=True))
    found = ((store, manifest.request) for store in stores if (manifest := store.manifest()))
    for N, (store, stored) in {r.grid.fixed["N"]: (s, r) for s, r in found}.items():
        words, grid = stored.settings.described(), stored.grid
        options = {name: words[name] for name in _OF_A_FREE_RUN} | {"examine_dt": False}
        asked = Grid.checked(model, grid.axes, N, grid.seeds)
        store.checked_manifest(checked_request(asked, _has_room, stored, **options))


class _SteadySweep(Sweep):
    """On a CPU, its batches have one shape whatever the number of seeds, and so compile once."""

    def _write_results(self, work: Work) -> None:
        """That would take as long as the sweep, and `load` finds them in the pieces."""

    def _sizing(self, rows: np.ndarray) -> Sizing:
        sizing = super()._sizing(rows)
        units = tuple(
            (N, min(target, SMALLEST_CPU_BATCH), most) for N, target, most in sizing.units
        )
        return sizing._replace(units=units) if self.hardware.is_cpu else sizing


class Runner:
    """Each sweep has noise of its own, by its number. A search resumes by asking for the same
    sweeps again, and finding their results on disk."""

    def __init__(
        self,
        seed: int,
        budget: float,
        out: Path | None,
        executor: Executor | None,
        meter: Meter,
        effort: Effort = Effort.FULL,
    ) -> None:
        self.spent, self._budget, self._seed, self._count = 0, budget, seed, 0
        self._out, self._executor, self._meter, self._effort = out, executor, meter, effort

    @property
    def left(self) -> float:
        return self._budget - self.spent

    def expect(self, unit_steps: float) -> None:
        """How much more the search will need, for the progress bar."""
        self._meter.expect(self.spent + min(unit_steps, self.left))

    def _noise(self, number: int) -> dict[str, Any]:
        return {"scheme": SCHEME, "seed": int(digest(self._seed, number)[:15], 16)}

    def _name(self, number: int, grid: Grid, options: dict[str, Any]) -> str:
        return f"{number:03}-{digest(grid.as_json(), options | self._noise(number))}"

    def stored_seeds(
        self, ahead: int, model: Model, over: Mapping[str, Any], N: int, **options: Any
    ) -> list[int]:
        """The seed counts with which this sweep is stored, `ahead` places after the next one."""
        number, found = self._count + 1 + ahead, []
        for path in self._out.glob(f"sweeps/{number:03}-*/") if self._out else ():
            if manifest := RunDirectory(path).manifest():
                grid = Grid.checked(model, over, N, manifest.request.grid.seeds)
                found += [grid.seeds] * (path.name == self._name(number, grid, options))
        return found

    def sweep(
        self,
        model: Model,
        over: Mapping[str, Any],
        N: int,
        seeds: int,
        numbered: bool = True,
        layouts: dict[Any, Any] | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """Runs a sweep. Its serial number sets its noise: the next one, or 0 if not `numbered`.
        Those that share a dict of `layouts` have one program for each N, fully optimised."""
        grid = Grid.checked(model, over, N, seeds)
        cost = grid.unit_steps(options["burn_in"], options["duration"], options["dt"])
        if cost > self.left:
            raise BudgetSpent(self.spent + cost)
        self._count += numbered
        number = self._count if numbered else 0
        out = self._out and self._out / "sweeps" / self._name(number, grid, options)
        # A series is short.
        effort = Effort.SOME if "every" in options else self._effort
        options |= self._noise(number) | {"examine_dt": False, "least_effort": effort}
        if layouts is not None:
            options |= {
                "layouts": layouts,
                "least_effort": Effort.FULL,
                "allows_host_records": False,
            }
        with muted():  # `threshold` has given the request's warnings once
            job = _SteadySweep(grid, options, out, self._executor)
        self._meter.expect_at_least(self.spent + 1.05 * cost)
        results = job.run(self._meter).results.dataset()
        self.spent += cost
        return results


def whole_steps(time: float, dt: float) -> float:
    return math.ceil(time / dt - 1e-9) * dt
