"""A checked request: the grid, the settings and the time step."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._support.digests import digest
from .._support.jax_settings import require_usable_jax
from .._support.waiting import waiting_for
from .._support.xla import Effort
from ..drive import checked_drive
from ..dynamics.controls import CONTROLS, RESPONSES, control_count
from ..dynamics.law_checks import parameters_read
from ..dynamics.observables import BINS
from ..errors import InputError, warn
from ..graphs.graph import ALL_TO_ALL
from ..model import is_mean_field, is_of_noise
from ..model.law import defaults_of
from .code import Code, Parts
from .driving import Driving
from .graphs import RunGraphs, first_graph_seed
from .grid import Grid
from .options import Options
from .rates import RateProbes
from .records import Tracing, Variables
from .same_code import with_fingerprints
from .sampling import divides, nearest_steps, step_through
from .settings import Settings, rounded, step_count
from .start import checked_start
from .timestep import (
    FAR_OFF,
    LONGEST_STEP,
    Limits,
    Probes,
    choose_step,
    mention_cheaper_scheme,
    warn_of_errors,
)
from .unit_values import RunValues

# With no effort of the compiler, and with some: up to these, running loses half of what it saves.
_MOST_UNIT_STEPS = (2e6, 1e8)
# NumPy records this many steps of populations in the time that compiling the recorder takes.
_MOST_HOST_RECORDS = 1e7

RequireRoom = Callable[[Grid, Settings], None]


@dataclasses.dataclass(frozen=True)
class Request:
    grid: Grid
    settings: Settings
    step_bias: float | None  # the largest predicted shift of the threshold, if examined
    bias_tolerance: float | None  # what dt was chosen from; None if it was given

    def as_json(self) -> dict[str, Any]:
        return {
            "grid": self.grid.as_json(),
            # JSON objects have no order, and the axes do.
            "axis_order": list(self.grid.axes),
            "settings": self.settings.as_json(),
            "programs": self.settings.programs,
            "shapes": self.settings.shapes,
            "step_bias": self.step_bias,
            "bias_tolerance": self.bias_tolerance,
        }

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Request":
        grid = Grid.from_json(record["grid"], record["axis_order"])
        by_size = {name: record.get(name, {}) for name in ("programs", "shapes")}
        settings = Settings(**record["settings"], **by_size)
        return cls(grid, settings, record["step_bias"], record["bias_tolerance"])

    def name(self) -> str:
        grid = self.grid
        return digest(grid.fixed, list(grid.axes.items()), grid.seeds, self.settings.as_json())


def _first_graph_seed(grid: Grid, seed: int, start: Any, is_single: bool) -> int:
    """A continued `simulate` stays on its graph."""
    own: Any = getattr(start, "graph_seed", None)
    if np.ndim(own):
        own = np.ravel(own)[0]  # a start with several is refused later
    if is_single and own is not None:
        return int(own)
    was_on_graph = np.any(getattr(start, "graph", ALL_TO_ALL) != ALL_TO_ALL)
    if grid.graph and grid.graph.is_random and was_on_graph:
        warn(
            "the start is from another graph than those that this run draws. To stay on it, give "
            "its matrix as the graph: family(N, int(start.graph_seed))."
        )
    return first_graph_seed(seed)


def _control_variates(grid: Grid, dtype: str) -> dict[str, Any]:
    """Their variable. Its bins add up to the time average."""
    shape = [len(RESPONSES) + control_count(len(grid.noise)), BINS]
    long_name = "m, Re Z, Re Z_m and the control variates, times the indicator of a bin"
    return {
        CONTROLS: {"long_name": long_name, "dims": ["term", "bin"], "shape": shape, "dtype": dtype}
    }


def _about_graph(grid: Grid, first_seed: int) -> dict[str, Any]:
    """The settings of a graph that is not yet drawn."""
    if (graph := grid.graph) is None:
        return {}
    about: dict[str, Any] = {"name": graph.name, "normalize": graph.normalize}
    if graph.is_random:
        about |= {"first_seed": first_seed, "parameters": list(grid.graph_parameters)}
    return {"graph": about, "mean_degree": max(map(graph.expected_degree, grid.degrees))}


def _with_shapes_apart(
    by_size: dict[int, Variables], stored: Settings | None
) -> tuple[Variables, dict[str, Any]]:
    """The variables, with their stored shapes or else the smallest size's; and the other shapes."""
    known, shapes = stored.variables if stored else {}, dict[str, Any]()
    variables = {
        name: about | {"shape": known.get(name, about)["shape"]}
        for name, about in by_size[min(by_size)].items()
    }
    for N, own in by_size.items():
        for name, about in own.items():
            if about | {"shape": variables[name]["shape"]} != variables[name]:
                raise InputError(
                    f"the record {name} has another number of axes or another precision at each N: "
                    "let only the lengths of its axes depend on N."
                )
            if about != variables[name]:
                shapes.setdefault(str(N), {})[name] = about["shape"]
    return variables, shapes


def _before_dt(
    grid: Grid,
    asked: Options,
    tracing: Tracing,
    driving: Driving,
    first_seed: int,
    stored: Settings | None,
) -> Settings:
    """The settings with all of users' code and data checked, and one step for each sample."""
    code_digest, memory = tracing.digest(), tracing.memory(max(tracing.sizes))
    nodes = functools.partial(grid.nodes, first_seed)
    start, lineage, given = checked_start(asked.start, tracing.sizes, asked.dtype, memory, nodes)
    in_series, source = bool(asked.every or asked.times), grid.graph and grid.graph.source
    records, by_size = tracing.records(asked.record, in_series or bool(asked.stride), source)
    variables, shapes = _with_shapes_apart(by_size, stored)
    return Settings(
        scheme=asked.scheme,
        dt=1.0,
        burn_in_steps=0,
        measured_steps=step_count("duration", asked.duration, asked.every or asked.duration),
        stride=1 if in_series else None,
        listed=list(range(len(asked.times))),
        seed=asked.seed,
        dtype=asked.dtype,
        start=start,
        lineage=stored.lineage if stored and stored.start == start else lineage,
        given=given,
        brief=True if asked.stride else None,
        fields=grid.fields,
        noise=[type(source).__name__ for source in grid.noise],
        noise_parameters=list(grid.noise_parameters),
        memory=sorted(memory),
        drive=driving.tables(),
        variables=variables | (_control_variates(grid, asked.dtype) if asked.controls else {}),
        shapes=shapes,
        code=Code(Parts(grid.noise, records, driving, code_digest, grid.law)),
        law=type(grid.law).__name__ if grid.law else "",
        law_parameters=list(grid.law_parameters),
        moments=tracing.moments,
        per_unit=sorted(grid.per_unit),
        values_seed=None if all(x._fixed for x in grid.per_unit.values()) else first_seed,
        **_about_graph(grid, first_seed),
    )


def _warn_of_unread(grid: Grid, driving: Driving) -> None:
    if not grid.law:
        return
    varied = {*grid.axes, *driving.drive, *grid.fields, *grid.per_unit}
    varied |= {n for n, x in defaults_of(grid.law).items() if grid.fixed.get(n, x) != x}
    unread = varied.intersection(grid.parameters) - parameters_read(grid.model())
    if names := sorted(name for name in unread if not is_of_noise(name, grid.law_parameters)):
        warn(
            f"{type(grid.law).__name__} never reads {' or '.join(names)}, which so has no effect "
            "on the motion: use it in the law, call super(), or leave it out."
        )


def _probes(grid: Grid, settings: Settings, resolution: float) -> Probes:
    driving, graphs = settings.code.parts.driving, settings.graphs
    if graphs is None and is_mean_field(grid.by_node()):
        return Probes(grid, driving, resolution)
    return RateProbes(grid, settings, resolution)


def _step(
    grid: Grid, settings: Settings, asked: Options, stored: Settings | None
) -> tuple[float, Probes | None]:
    """dt, and the probes that chose it."""
    # The stored one serves if dt is left open, or is that one in float32.
    is_stored = stored and (asked.dt is None or float(np.float32(asked.dt)) == stored.dt)
    if stored and is_stored and divides(stored.dt, asked.period):
        return stored.dt, None
    if asked.dt is not None:
        return asked.dt, None
    probes = _probes(grid, settings, min(LONGEST_STEP, asked.duration / 100))
    limits = asked.scheme, asked.bias_tolerance, min(LONGEST_STEP, asked.duration)
    while not probes.covers(dt := choose_step(probes, *limits)):
        probes = _probes(grid, settings, dt)
    if asked.period and not divides(dt, asked.period):
        dt = rounded(asked.period / math.ceil(asked.period / dt))
    return step_through(asked.times, dt), probes


def _with_step(settings: Settings, grid: Grid, asked: Options, dt: float) -> Settings:
    """The request alone sets how it is compiled, so that a resumed run has the same bits."""
    burn_in, measured = (step_count(n, getattr(asked, n), dt) for n in ("burn_in", "duration"))
    # A step of any population costs as much as 64 units, and its start as much as 50 steps.
    populations, steps = math.prod(grid.shape), burn_in + measured + 50
    work = max(grid.units, 64 * populations) * steps * (1 + settings.mean_degree)
    stride = max(step_count("every", asked.period, dt), 1) if asked.period else None
    return dataclasses.replace(
        settings,
        dt=dt,
        burn_in_steps=burn_in,
        measured_steps=measured,
        stride=stride if asked.every else 1 if asked.times else asked.stride,
        listed=nearest_steps(asked.times, dt),
        record_stride=stride if asked.record_every else None,
        effort=max(asked.least_effort, Effort(sum(work > most for most in _MOST_UNIT_STEPS))),
        # NumPy takes as long for one population as for 16.
        host_records=asked.allows_host_records
        and max(populations, 16) * steps <= _MOST_HOST_RECORDS,
    )


def _examined(
    grid: Grid, settings: Settings, asked: Options, probes: Probes, is_stored: bool
) -> Request:
    """With the predicted error of dt, and a warning if it is large or the scheme is a poor one."""
    dt, scheme, tolerance = settings.dt, asked.scheme, asked.bias_tolerance
    if asked.dt is not None:
        warn_of_errors(probes, dt, scheme, FAR_OFF, stored=False)
    elif is_stored:
        warn_of_errors(probes, dt, scheme, Limits.of(tolerance), stored=True)
    else:
        time = asked.burn_in + asked.duration
        mention_cheaper_scheme(probes, dt, scheme, tolerance, time, grid.units)
    return Request(grid, settings, probes.largest_bias(dt, scheme), None if asked.dt else tolerance)


@waiting_for("checking the request and its dt")
def checked_request(
    grid: Grid, require_room: RequireRoom, stored: Request | None = None, **options: Any
) -> Request:
    """Check every value of the `Options`, and only then compute the theory that settles dt.

    `require_room` refuses what does not fit, and is asked before each costly stage. What is left
    open is settled as in a `stored` request, so that new points share their noise with its points.
    """
    asked, earlier = Options(**options), stored.settings if stored else None
    require_usable_jax()
    driving = Driving(checked_drive(asked.drive, grid.model()), asked.duration)
    driving.surveys(asked.duration / 100)  # refuses what is no function of time
    grid = grid.holding(driving.drive)
    require_room(grid, Settings(asked.scheme, 1.0, 0, 1, asked.seed, asked.dtype, "incoherent"))

    first_seed = _first_graph_seed(grid, asked.seed, asked.start, is_single=bool(asked.stride))
    grid, sizes = grid.in_node_order(first_seed), grid.values("N")
    tracing = Tracing(grid.model(), asked.dtype, sizes, grid.graph is not None, grid.per_unit)
    settings = _before_dt(grid, asked, tracing, driving, first_seed, earlier)
    require_room(grid, settings)

    if grid.graph:
        graphs = RunGraphs(grid.graph, sizes, grid.degrees, grid.seeds, first_seed, asked.layouts)
        settings = dataclasses.replace(settings, graphs=graphs, mean_degree=graphs.mean_degree)
    if grid.per_unit:
        values = RunValues(grid.by_node(), sizes, grid.seeds, first_seed)
        settings = dataclasses.replace(settings, values=values)
    _warn_of_unread(grid, driving)
    grid = grid.joining(stored.grid) if stored else grid
    dt, probes = _step(grid, settings, asked, earlier)
    settings = _with_step(settings, grid, asked, dt)
    require_room(grid, settings)

    settings = with_fingerprints(settings, tracing, earlier)
    if not asked.examine_dt:
        return Request(grid, settings, None, None)
    return _examined(grid, settings, asked, probes or _probes(grid, settings, dt), bool(stored))
