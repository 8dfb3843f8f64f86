"""A batch on a device: the host's loop over chunks of steps."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .._support.arrays import in_numpy
from .._support.jax_settings import own_settings
from .._support.xla import preallocates_gpu_memory
from .._version import __version__
from ..dynamics.forces import MeanFields
from ..dynamics.population import Population
from ..dynamics.state import State
from ..dynamics.turning import FREQUENCY
from ..errors import InputError, RunError
from ..graphs.neighbour_table import degrees_of
from ..model import is_shared, parameters_of, with_values
from ..request.settings import NODE_DEGREE, Settings
from .axes import SHARED
from .batches import Batch
from .compiler import compiled
from .hardware import gpu_memory_advice
from .loop import advance_batch, final_state, start_batch
from .program import Program
from .recorder import Totals, recorded
from .schedule import Chunk, Schedule, bin_edges, counter
from .steps import Constants

Arrays = Mapping[str, np.ndarray]


class Outcome(NamedTuple):
    """A finished batch. Each array has the axes (groups, points) first."""

    rows: np.ndarray
    means: dict[str, np.ndarray]  # and what is of the whole run
    bins: np.ndarray  # the means of r_m
    provenance: dict[str, str]
    series: dict[str, np.ndarray]  # then time
    driven: dict[str, np.ndarray]  # the parameters over that time, without the other axes


def is_shared_array(name: str) -> bool:
    """Whether a saved array belongs to a group, and lacks the axis of the points."""
    return name in SHARED or name.startswith("memory_")


def population_key(settings: Settings, replica: int, N: int) -> np.ndarray:
    """The generator's key. It depends on nothing else, so neither do the random numbers."""
    path = (replica, N, int(settings.lineage, 16)) if settings.lineage else (replica, N)
    return np.random.SeedSequence(settings.seed, spawn_key=path).generate_state(2, np.uint32)


def provenance(device: Any) -> dict[str, str]:
    return {
        "device": device.device_kind,
        "package_version": __version__,
        "jax_version": jax.__version__,
        "numpy_version": np.__version__,
    }


def constants_of(batch: Batch, program: Program) -> Constants:
    def column(name: str) -> np.ndarray:
        values = batch.column(name).astype(program.dtype)
        if is_shared(name, batch.settings.law_parameters):
            return values[:, 0].reshape(program.group_shape)
        return values.reshape(program.shape)

    settings, replicas = batch.settings, batch.replicas
    keys: Any = np.stack([population_key(settings, index, batch.N) for index in replicas])
    dt: Any = np.asarray(settings.dt, program.dtype)
    model = settings.model()
    model = with_values(model, {name: column(name) for name in parameters_of(model)})
    values = settings.values.arrays(batch.N, replicas, program.dtype) if settings.values else {}
    values = {name: x.reshape(*program.group_shape, batch.N) for name, x in values.items()}
    graph = settings.graphs and settings.graphs.table(
        batch.N, batch.degree, replicas, program.dtype
    )
    return Constants(model, keys.reshape(*program.group_shape, 2), dt, values, graph)


def _chunk(schedule: Schedule, first: int, program: Program) -> Any:
    return schedule.chunk(first, program.chunk_length, program.extras.slots)


class BatchRun:
    """The populations of a batch, what they have recorded, and the number of their next step."""

    def __init__(
        self,
        batch: Batch,
        device: Any,
        saved: Arrays | None = None,
        schedule: Schedule | None = None,
        for_cpu: bool | None = None,
    ) -> None:
        """`for_cpu` chooses the form of the loop; by default it is the device's own."""
        self.batch, self.device, settings = batch, device, batch.settings
        self._schedule = schedule or Schedule(settings)
        self._program = batch.program(device.platform == "cpu" if for_cpu is None else for_cpu)
        self._compiled: dict[Callable[..., Any], Any] = {}
        self._running: tuple[Any, Any, Chunk, int] | None = None
        self._series, self._sampled = self._empty_series(), 0
        constants = constants_of(batch, self._program)
        self._model, self._constants = constants.model, self._on_device(constants)
        if saved is None:
            self.step, given = self._schedule.first_step, settings.given
            self._population, totals = self._call(
                start_batch, self._constants._replace(graph=None), given
            )
            with in_numpy():
                self._totals = totals or Totals.zeros(self._program)
        else:
            self.step, (population, totals) = int(saved["step"]), self._restored(saved)
            self._population = self._on_device(population)
            self._totals = totals if self._program.host_records else self._on_device(totals)
            for name, values in self._series.items():
                self._sampled = saved[f"series_{name}"].shape[2]
                values[:, :, : self._sampled] = saved[f"series_{name}"]

    def _empty_series(self) -> dict[str, np.ndarray]:
        program, extras = self._program, self._program.extras
        shape = (program.groups, program.points, extras.samples)
        return {
            v.name: np.empty(shape + v.shape, v.dtype) for v in extras.variables if extras.slots
        }

    @contextlib.contextmanager
    def _using_device(self) -> Iterator[None]:
        with own_settings():
            try:
                yield
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                advice = gpu_memory_advice(preallocates_gpu_memory())
                advice = "Free some memory." if self._program.for_cpu else advice
                raise RunError(f"the {self.device.platform} ran out of memory. {advice}") from error

    def _on_device(self, tree: Any) -> Any:
        with self._using_device():
            return jax.device_put(tree, self.device, may_alias=False)

    def _on_host(self, tree: Any) -> Any:
        with self._using_device():
            return jax.device_get(tree)

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with self._using_device():
            if function not in self._compiled:
                program, settings = self._program, self.batch.settings
                if function is start_batch:
                    program = program._replace(start="given" if settings.given else settings.start)
                self._compiled[function] = compiled(function, program, self.device, *arguments)
            return self._compiled[function](*arguments)

    @property
    def finished(self) -> bool:
        return self.step >= self._schedule.end

    def advance(self) -> None:
        """Queue a chunk before waiting for the last one, so that the device is never idle."""
        chunk, count = _chunk(self._schedule, self.step, self._program)
        totals = None if self._program.host_records else self._totals
        self._population, totals, samples, done = self._call(
            advance_batch, self._population, totals, self._constants, chunk
        )
        self._totals = totals or self._totals
        self.step += int(chunk.active)
        self.wait()
        self._running = done, samples, chunk, count

    def wait(self) -> None:
        if self._running is None:
            return
        (done, samples, chunk, count), self._running = self._running, None
        with self._using_device():
            done.block_until_ready()
        if self._program.extras.law:
            self._require_unmarked(self._on_host(done))
        samples = self._on_host(samples)
        if self._program.host_records:
            with in_numpy():
                self._totals, samples = recorded(
                    self._program, self._totals, samples, self._model, chunk
                )
        first, self._sampled = self._sampled, self._sampled + count
        for name, values in samples.items():
            target = np.moveaxis(self._series[name], 2, 0)[first : self._sampled]
            target[...] = values[:count].reshape(target.shape)

    def _require_unmarked(self, is_marked: np.ndarray) -> None:
        if not is_marked.any():
            return
        settings, row = self.batch.settings, np.argmax(is_marked)
        names = [
            n for n in parameters_of(self._model) if n not in (*settings.per_unit, *settings.drive)
        ]
        point = ", ".join(f"{name} = {self.batch.column(name).flat[row]:g}" for name in names)
        raise InputError(
            f"{settings.law or 'the law'} has given a negative rate, or a velocity, field or rate "
            f"that is not finite, at N = {self.batch.N}, {point}: mend it for every state that a "
            "unit can reach, and for both spins."
        )

    def saved(self) -> dict[str, np.ndarray]:
        """All that is needed to go on. Arrays have the axes (groups, points) first, or only the
        groups if they are SHARED. They may be views: use them before the next chunk."""
        self.wait()
        population, totals = self._on_host((self._population, self._totals))
        arrays = population._replace(fields=np.stack(population.fields, -1))._asdict()
        arrays |= {f"memory_{key}": values for key, values in arrays.pop("memory").items()}
        arrays |= totals.named(self._program)
        full = {name: self._with_axes(name, x) for name, x in arrays.items() if x is not None}
        full |= {f"series_{name}": x[:, :, : self._sampled] for name, x in self._series.items()}
        return full | {"step": np.asarray(self.step)}

    def _with_axes(self, name: str, values: np.ndarray) -> np.ndarray:
        program = self._program
        if is_shared_array(name):
            return values.reshape(program.groups, *values.shape[len(program.group_shape) :])
        return values.reshape(program.groups, program.points, *values.shape[len(program.shape) :])

    def _restored(self, saved: Arrays) -> tuple[Population, Totals]:
        def read(name: str) -> Any:
            values, program = saved[name], self._program
            if is_shared_array(name):
                return values.reshape((*program.group_shape, *values.shape[1:]))
            return values.reshape((*program.shape, *values.shape[2:]))

        fields = MeanFields(*np.moveaxis(read("fields"), -1, 0))
        memory = {key: read(f"memory_{key}") for key in self.batch.settings.memory}
        population = Population(read("units"), read("eta"), read("hidden_variance"), fields, memory)
        optional = {name: read(name) for name in ("moments", "turning") if name in saved}
        return population._replace(**optional), Totals.from_names(self._program, read)

    def _of_whole_run(self) -> dict[str, np.ndarray]:
        settings, program, found = self.batch.settings, self._program, {}
        if program.extras.turning:
            turning = self._with_axes("", self._on_host(self._population.turning))
            found[FREQUENCY] = turning * (math.tau / (settings.measured_steps * settings.dt))
        if NODE_DEGREE in settings.of_whole_run:
            degrees = degrees_of(self._on_host(self._constants.graph)).astype(np.int32)
            shape = program.groups, program.points, program.N
            found[NODE_DEGREE] = np.broadcast_to(degrees.reshape(-1, 1, program.N), shape)
        return found

    def outcome(self) -> Outcome:
        self.wait()
        settings, totals = self.batch.settings, self._on_host(self._totals)
        totals = jax.tree.map(lambda values: self._with_axes("", values), totals)
        readings = settings.measured_steps // (settings.record_stride or 1)
        counts = {v.name: readings for v in self._program.extras.of_units} | totals.counts
        with np.errstate(invalid="ignore"):
            means = self._of_whole_run() | {
                name: total / counts.get(name, settings.measured_steps)
                for name, total in totals.sums.items()
            }
            bins = totals.bin_sums / np.diff(bin_edges(settings))
        driving, times = settings.code.parts.driving, settings.sample_times()
        driven = {name: driving.at(name, times) for name in settings.drive if len(times)}
        return Outcome(self.batch.rows, means, bins, provenance(self.device), self._series, driven)

    def final_state(self) -> State:
        """Of a batch that holds one population."""
        keys = self._constants.keys
        return self._on_host(self._call(final_state, self._population, keys, counter(self.step)))


def compiled_programs(batch: Batch, device: Any, for_cpu: bool) -> tuple[Any, Any]:
    """Those that start and advance a batch, without allocating it."""
    program, settings = batch.program(for_cpu), batch.settings
    constants, first = constants_of(batch, program), program._replace(start=settings.start)
    start = compiled(start_batch, first, device, constants._replace(graph=None), None)
    chunk, _ = _chunk(Schedule(settings), 0, program)
    arguments = (*start.out_info, constants, chunk)
    return start, compiled(advance_batch, program, device, *arguments)
