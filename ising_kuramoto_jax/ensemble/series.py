"""`simulate`: the time series of one population."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr
from jax.typing import DTypeLike

from .._support.waiting import waiting_for
from ..dynamics.observables import OBSERVABLES
from ..dynamics.state import State, memory_of
from ..engine.batches import Batch
from ..engine.hardware import local_hardware, usable_devices
from ..engine.run import BatchRun
from ..engine.schedule import Schedule
from ..errors import InputError, require_integer
from ..model import Model, require_concrete
from ..request.grid import Grid, checked_size
from ..request.request import checked_request
from ..request.settings import MAX_STEPS, Settings
from ..request.timestep import DEFAULT_TOLERANCE
from ..storage.record_axes import RecordAxes
from ..storage.results import attributes, described, graph_labels, labels, with_degrees
from .progress import progress_meter

_MOST_TIMES = 10**8


def _require_room(grid: Grid, settings: Settings) -> None:
    if settings.samples > _MOST_TIMES + 1:
        raise InputError(
            f"the series would have {settings.samples:,} times, and the limit is "
            f"{_MOST_TIMES:,}: raise stride or every, or use sweep for time averages."
        )
    local_hardware().require_room(grid, settings, returns_state=True)


def simulate(
    model: Model,
    N: int | None = None,
    duration: float = 200.0,
    dt: float | None = None,
    *,
    seed: int = 0,
    scheme: str = "paper",
    stride: int = 1,
    start: str | State | xr.Dataset = "incoherent",
    dtype: DTypeLike = "float32",
    bias_tolerance: float = DEFAULT_TOLERANCE,
    progress: bool | None = None,
    burn_in: float = 0.0,
    every: float | Sequence[float] | None = None,
    drive: Mapping[str, Any] | None = None,
    record: Any = None,
) -> xr.Dataset:
    """The order parameters of one population in time, under the equations of `Model`.

    It has the random numbers of the first seed of `sweep`. To continue a run, pass its result as
    `start`; it gets new noise, whatever its `seed`, and keeps its random graph.

    Args:
        model: the parameters, each one number or a `PerUnit`.
        N: the number of units; by default the graph's, or 2000.
        duration: the model time that is sampled, from t = 0.
        burn_in: the model time that passes before t = 0.
        every: the time between samples, or a list of their times. Give this or `stride`.
        stride: the number of steps between samples.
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
            functions of (state, model). "frequency" is of the whole duration, and no series.
        progress: True shows a progress bar, and False nothing. By default, a wait of more than two
            seconds says what it is for.

    Returns:
        A Dataset with `m`, `r`, `r_m`, `cos_dpsi` and the records over "time", and the final state
        as `theta`, `eta` and `sigma` over "unit". `cos_dpsi` is NaN while a spin sector is empty.
        A `PerUnit` is a coordinate over "unit".

    Examples:
        >>> run = ik.simulate(ik.Model(K=1.5), 100, 10, every=0.5, scheme="second_order")
        >>> run.r_m.dims, run.r_m.shape
        (('time',), (21,))
    """
    require_concrete("N or stride", (N, stride))
    stride = require_integer("stride", stride, 1, MAX_STEPS)
    with waiting_for("simulating" if progress or progress is None else None):
        request = checked_request(
            Grid.checked(model, None, N if N is None else checked_size(N), 1),
            _require_room,
            burn_in=burn_in,
            duration=duration,
            dt=dt,
            scheme=scheme,
            seed=seed,
            start=start,
            dtype=dtype,
            bias_tolerance=bias_tolerance,
            every=every,
            stride=stride,
            drive=drive,
            record=record,
        )
        settings = request.settings
        schedule = Schedule(settings, closes=True)
        batch = Batch(settings, request.grid.rows()[None])
        run = BatchRun(batch, usable_devices()[0], None, schedule)
        with progress_meter("simulate", schedule.end - run.step, bool(progress)) as meter:
            while not run.finished:
                first = run.step
                run.advance()
                meter.add(run.step - first)
            outcome, state = run.outcome(), run.final_state()
    usual = [name for name, observable in OBSERVABLES.items() if observable.in_series]
    usual.sort(key=lambda name: (OBSERVABLES[name].may_be_nan, name))
    axes, found = RecordAxes(settings, [batch.N]), outcome.means | outcome.series
    variables = {
        name: described(settings, name, (), axes.padded(name, batch.N, found[name][0, 0]))
        for name in (*usual, *settings.variables)
    }
    final = state._asdict() | {f"noise_{key}": x for key, x in memory_of(state).items()}
    per_unit = settings.values.of(batch.N, 0) if settings.values else {}
    coordinates = labels(request, outcome.driven, axes) | graph_labels(request, None, True)
    ds = xr.Dataset(
        variables | {name: ("unit", values) for name, values in final.items()},
        coordinates | {name: ("unit", values) for name, values in per_unit.items()},
        attributes(request) | outcome.provenance,
    )
    return with_degrees(ds, settings)
