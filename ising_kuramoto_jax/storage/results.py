"""Collecting finished batches into the Dataset of a sweep."""

import json
from collections import defaultdict
from typing import Any

import numpy as np
import xarray as xr

from ..dynamics.observables import BINS, OBSERVABLES
from ..engine.extras import variables_of
from ..engine.run import Outcome
from ..graphs.graph import ALL_TO_ALL
from ..request.fingerprints import sketch_as_text
from ..request.graphs import graph_seeds
from ..request.grid import DEGREE, RELATIVE, RowIndex
from ..request.request import Request
from ..request.settings import NODE_DEGREE, Settings
from .diagnostics import DESCRIPTIONS, diagnose
from .record_axes import RecordAxes

RESULTS_VERSION = 1
# What the law gave for made-up units, by which a plot tells it from another of its name.
LAW_SKETCH = "law_sketch"
_POINTS_AT_ONCE = 4096
# A drive with more points would flood the attrs when they are printed.
_LONGEST_SHOWN_DRIVE = 100


def _fixed(request: Request) -> dict[str, Any]:
    varying = (*request.settings.drive, *request.settings.per_unit)
    return {k: v for k, v in request.grid.fixed.items() if k not in varying}


def _long_tables(settings: Settings) -> dict[str, np.ndarray]:
    tables = settings.drive_tables().items()
    return {name: np.array(t) for name, t in tables if t and len(t[0]) > _LONGEST_SHOWN_DRIVE}


def _drive_attributes(settings: Settings) -> dict[str, str]:
    tables, long = settings.drive_tables(), _long_tables(settings)
    outline = "; ".join(
        f"{name} from {values.min():.4g} to {values.max():.4g}, by the {len(values)} times and "
        f"values in the attrs of the coordinate {name}"
        for name, (_, values) in long.items()
    )
    found = {"drive": json.dumps(tables | dict.fromkeys(long))} if tables else {}
    return found | ({"drive_outline": outline} if long else {})


def widened(values: Any) -> Any:
    """Spins are kept in int8, in which a sum of their products would overflow."""
    return values.astype(np.int32) if values.dtype == np.int8 else values


def labels(request: Request, driven: dict[str, np.ndarray], axes: RecordAxes) -> dict[str, Any]:
    """The coordinates of all but the swept axes."""
    settings = request.settings
    found: dict[str, Any] = {"time": settings.sample_times()} if settings.stride else {}
    found |= axes.labels
    # Coordinates survive what attrs do not, and keep analysis from assuming a plainer model.
    found |= {"noise": ", ".join(settings.noise)} if settings.noise else {}
    if settings.law:
        found["law"] = f"{settings.law}({', '.join(settings.law_parameters)})"
        found[LAW_SKETCH] = sketch_as_text(settings.fingerprints[f"the law {settings.law}"])
    if settings.per_unit:
        found |= {"per_unit": ", ".join(settings.per_unit)} | dict.fromkeys(
            settings.per_unit, np.nan
        )
    for name in settings.drive:
        table = dict(zip(("times", "values"), _long_tables(settings).get(name, ()), strict=False))
        found[name] = ("time", driven[name], table) if name in driven else ((), np.nan, table)
    return _fixed(request) | found


def graph_labels(request: Request, seeds: int | None, has_units: bool) -> dict[str, Any]:
    """The graph and its nodes. `simulate` has no dim of `seeds`."""
    settings, grid = request.settings, request.grid
    # Every run names its graph, or xarray would give it that of a run that it is joined to.
    found: dict[str, Any] = {"graph": settings.graph.get("name", ALL_TO_ALL)}
    if "graph" in settings.variables:  # a user's record
        found.clear()
    if (first := settings.graph.get("first_seed", settings.values_seed)) is not None:
        found["graph_seed"] = ("seed", graph_seeds(first, range(seeds))) if seeds else first
    if has_units:
        nodes = settings.graphs.nodes(max(grid.values("N"))) if settings.graphs else grid.nodes(0)
        found |= {} if nodes is None else {"unit": nodes}
    return found


def with_degrees(ds: xr.Dataset, settings: Settings) -> xr.Dataset:
    """With the nodes' degrees as a coordinate, over just the dims along which the graph changes."""
    if NODE_DEGREE not in settings.of_whole_run:
        return ds
    kept = ("N", DEGREE, "unit", *["seed"] * ("first_seed" in settings.graph))
    degrees = ds[NODE_DEGREE].variable
    degrees = degrees.isel({dim: 0 for dim in degrees.dims if dim not in kept})
    degrees = degrees if degrees.isnull().any() else degrees.astype(int)
    return ds.drop_vars(NODE_DEGREE).assign_coords({NODE_DEGREE: degrees})


def described(settings: Settings, name: str, dims: tuple[str, ...], values: np.ndarray) -> Any:
    """An observable or a record as a variable, whose first axes are `dims`."""
    about = settings.variables.get(name) or {"long_name": OBSERVABLES[name].long_name, "dims": ()}
    if name in settings.of_whole_run:
        return (*dims, *about["dims"]), values, {"long_name": about["long_name"]}
    if settings.stride:
        return (*dims, "time", *about["dims"]), widened(values), {"long_name": about["long_name"]}
    return (*dims, *about["dims"]), values, {"long_name": f"time average of {about['long_name']}"}


def attributes(request: Request) -> dict[str, Any]:
    of_dt = {"step_bias": request.step_bias, "bias_tolerance": request.bias_tolerance}
    return {
        "format_version": RESULTS_VERSION,
        **_fixed(request),
        **request.settings.described(),
        **_drive_attributes(request.settings),
        **{name: value for name, value in of_dt.items() if value is not None},
    }


class Results:
    """The averages and series of a request's trajectories, filled in as batches finish."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.rows = request.grid.rows()
        self.index = RowIndex(self.rows)
        self.done = np.zeros(len(self.rows), bool)
        self._means = {name: np.empty(len(self.rows)) for name in OBSERVABLES}
        self._series, self._driven = dict[str, np.ndarray](), dict[str, np.ndarray]()
        settings, sizes = request.settings, request.grid.values("N")
        self._axes = RecordAxes(settings, sizes)
        for name, own_shape, dtype in variables_of(settings, min(sizes)):
            shape = self._axes.shape(name)
            if samples := settings.samples:
                # Integers have no NaN to be padded with.
                kind = dtype if shape == own_shape else np.promote_types(dtype, np.float32)
                self._series[name] = np.empty((len(self.rows), samples, *shape), kind)
            else:
                self._means[name] = np.empty((len(self.rows), *shape))
        for name in settings.of_whole_run:
            self._means[name] = np.empty((len(self.rows), *self._axes.shape(name)))
        self._bins = np.empty((len(self.rows), BINS))
        self._provenance: dict[str, set[str]] = defaultdict(set)

    def positions(self, rows: np.ndarray) -> np.ndarray:
        """Where those of the rows that belong to the request stand."""
        found = self.index.find(rows)
        return found[found >= 0]

    def add(self, outcome: Outcome) -> np.ndarray:
        """Returns the positions of its rows."""
        found = self.index.find(outcome.rows)
        new = (found >= 0) & ~self.done[found]
        places = np.unravel_index(np.flatnonzero(new), outcome.rows.shape[:2])
        N = int(outcome.rows[0, 0, 0])
        for held, given in ((self._means, outcome.means), (self._series, outcome.series)):
            for name, values in held.items() if new.any() else ():
                values[found[new]] = self._axes.padded(name, N, given[name][places])
        self._driven = outcome.driven
        self._bins[found[new]] = outcome.bins.reshape(len(found), -1)[new]
        self.done[found[new]] = True
        for name, value in outcome.provenance.items() if new.any() else ():
            self._provenance[name].add(value)
        return found[found >= 0]

    def _diagnostics(self) -> dict[str, np.ndarray]:
        seeds, settings = self.request.grid.seeds, self.request.settings
        bins, duration = self._bins.reshape(-1, seeds, BINS), settings.measured_steps * settings.dt
        mean, mean_square = (self._means[name].reshape(-1, seeds) for name in ("r_m", "r_m2"))
        blocks = (slice(i, i + _POINTS_AT_ONCE) for i in range(0, len(bins), _POINTS_AT_ONCE))
        parts = [diagnose(bins[b], mean[b], mean_square[b], duration) for b in blocks]
        return {name: np.concatenate([part[name] for part in parts]) for name in DESCRIPTIONS}

    def dataset(self) -> xr.Dataset:
        grid, settings = self.request.grid, self.request.settings
        dims, of_whole_run = tuple(grid.axes), {n: self._means[n] for n in settings.of_whole_run}
        variables = {
            name: described(settings, name, (*dims, "seed"), x.reshape(grid.shape + x.shape[1:]))
            for name, x in ((self._series or self._means) | of_whole_run).items()
        }
        # They take the run to be stationary.
        for name, values in ({} if settings.drive else self._diagnostics()).items():
            about = {"long_name": DESCRIPTIONS[name]}
            variables[name] = dims, values.reshape(grid.shape[:-1]), about
        coordinates: dict[str, Any] = {**grid.axes, "seed": np.arange(grid.seeds)}
        coordinates |= labels(self.request, self._driven, self._axes)
        has_units = any("unit" in about["dims"] for about in settings.variables.values())
        coordinates |= graph_labels(self.request, grid.seeds, has_units)
        if RELATIVE in dims:
            varied = [name for name in dims if name != "N"]
            coordinates["K"] = (
                varied,
                grid.over_axes("K").reshape([len(grid.axes[n]) for n in varied]),
            )
        origins = {name: ", ".join(sorted(values)) for name, values in self._provenance.items()}
        named = {"request": self.request.name()}
        ds = xr.Dataset(variables, coordinates, attributes(self.request) | origins | named)
        return with_degrees(ds, settings)
