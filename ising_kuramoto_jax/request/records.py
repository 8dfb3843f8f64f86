"""`record=` and the model's own noise sources and law: users' JAX code, checked by tracing it."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import noise
from .._support.digests import digest, traced
from .._support.jax_settings import own_settings
from ..dynamics.draws import Stream
from ..dynamics.forces import MeanFields
from ..dynamics.law_calls import moments
from ..dynamics.law_checks import require_valid_law, responses
from ..dynamics.local_fields import Weights
from ..dynamics.observables import OBSERVABLES, ON_REQUEST
from ..dynamics.population import Population
from ..dynamics.records import ON_LATTICES, RECORDS, Record, Snapshot, lattice_record
from ..dynamics.sources import new_memory, turn_by_sources
from ..dynamics.state import State
from ..dynamics.turning import FREQUENCY
from ..errors import InputError, blaming, require_choice
from ..graphs.neighbour_table import NeighbourTable, Slots
from ..model import FIELDS, Model, ModelOfUnits, law_parameters, parameters_of, with_graph
from ..model.law import name_is_taken
from ..noise.sources import is_built_in
from .fingerprints import AtSize, Fingerprint, fingerprint, program_at, traced_at
from .settings import NODE_DEGREE

# The description of each variable, as in `Settings.variables`.
Variables = dict[str, dict[str, Any]]

_OF_FIELDS = OBSERVABLES | ON_REQUEST
BUILT_IN = (*_OF_FIELDS, *RECORDS, *ON_LATTICES, FREQUENCY)
# Released programs may have given these names to their own records and parameters.
_TAKEN_ONLY_IF_RECORDED = (*ON_LATTICES, FREQUENCY, "local_order")
_OF_THE_WHOLE_RUN = {
    FREQUENCY: "mean angular velocity, from the whole turning",
    NODE_DEGREE: "number of neighbours that act on the node",
}
_TAKEN = ("N", "K_relative", "seed", "time", "unit", "angle", "noise", "tau_int", "ess", "r_hat")
_TAKEN_ON_GRAPH = ("graph", "graph_seed", "degree")
_TAKEN_PREFIXES = ("snapshot_", "noise_", "density_up", "density_down", "burn_in_z")
# Results hold these beside the parameters, in their attrs or their CSV.
_SETTINGS = ("dt", "scheme", "burn_in", "duration", "every", "start", "dtype", "drive", "record")
_LAW_SIZE = 2
_EXAMPLE = '["flip_rate", {"eta2": lambda state, model: (state.eta**2).mean()}]'


def _read_users(
    name: str, function: Callable[[State, Model], Any], now: Snapshot
) -> dict[str, Array]:
    model = with_graph(now.model, now.model.graph and Weights(*now.model.graph))
    with blaming(f"the function {name}(state, model)"):
        value = function(now.state, ModelOfUnits.of(model, now.values))
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or array.size == 0 or jnp.iscomplexobj(array):
        raise InputError(
            f"the function {name} must return one real number or array: record each part, such as "
            "the real and the imaginary one, under a name of its own."
        )
    return {name: array if array.dtype == jnp.float32 else array.astype(float)}


def _entries(record: Any) -> Iterator[tuple[Any, Any]]:
    """Each name, with its function or None."""
    for item in record if isinstance(record, list | tuple) else [record] * (record is not None):
        if isinstance(item, Mapping) and all(map(callable, item.values())):
            yield from item.items()
        elif isinstance(item, str):
            yield require_choice("record", item, BUILT_IN), None
        else:
            raise InputError(
                f"record holds {item!r}: give names and dicts of functions, such as {_EXAMPLE}."
            )


@dataclasses.dataclass(frozen=True)
class Tracing:
    """The model, the precision and the sizes for which users' code is traced."""

    model: Model
    dtype: str
    sizes: list[int]
    on_graph: bool = False
    per_unit: Collection[str] = ()

    def _shape(self, *shape: int, dtype: Any = None) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype or self.dtype)

    @property
    def _stream(self) -> Stream:
        return Stream(*[self._shape(2, dtype=np.uint32)] * 2)

    def _source_at(self, source: noise.Source) -> AtSize:
        def run(N: int, source: noise.Source, dt: Array, stream: Stream) -> Any:
            with blaming(f"the noise source {type(source).__name__}"):
                memory = new_memory([source], stream, N, self.dtype)
                return *turn_by_sources([source], memory, dt, stream, N), source.G(dt)

        shapes = jax.tree.map(lambda _: self._shape(), (source, 0))
        return lambda N: (functools.partial(run, N), (*shapes, self._stream))

    def _law_at(self, N: int) -> tuple[Callable[..., Any], Any]:
        """A law sees one unit at a time, and so nothing of a run's N."""
        return responses, (jax.tree.map(lambda _: self._shape(), self.model), self._shape(5, N))

    def law_fingerprint(self, stored: Fingerprint | None) -> Fingerprint:
        return fingerprint(self._law_at, _LAW_SIZE, stored)

    def digest(self) -> str:
        """Of the users' sources and the law, which is checked first."""
        cases = list(itertools.product(map(self._source_at, self._users_sources), self.sizes))
        if law := self.model.law:
            require_valid_law(self.model)
            for name in law_parameters(self.model):
                if self._is_taken(name) or name in _SETTINGS:
                    raise name_is_taken(law, name)
            cases.append((self._law_at, _LAW_SIZE))
        return digest([traced_at(*case).key for case in cases]) if cases else ""

    @functools.cached_property
    def moments(self) -> int:
        """How many real numbers the law's own moments are."""
        if not self.model.law:
            return 0
        with own_settings():
            shapes = jax.eval_shape(lambda z: moments(self.model, 1, z), self._shape(dtype=complex))
        return sum(1 + (shape.dtype.kind == "c") for shape in shapes.values())

    @property
    def _users_sources(self) -> list[noise.Source]:
        return [source for source in self.model.noise if not is_built_in(source)]

    def memory(self, N: int) -> dict[str, Any]:
        """The shapes of what the units remember."""
        if not self.model.noise:
            return {}
        sources = jax.tree.map(lambda _: self._shape(), self.model.noise)
        start = functools.partial(new_memory, N=N, dtype=self.dtype)
        return traced(start, sources, self._stream).shapes

    def _record_at(self, read: Callable[[Snapshot], Any]) -> AtSize:
        def at_size(N: int) -> Any:
            number, word = self._shape(), f"i{np.dtype(self.dtype).itemsize}"
            arrays = self._shape(N, dtype=word), self._shape(N), number
            population = Population(*arrays, MeanFields(*[number] * 5), memory=self.memory(N))
            if self.moments and not self.on_graph:
                population = population._replace(moments=self._shape(self.moments))
            model = jax.tree.map(lambda _: number, self.model)
            if self.on_graph:
                # One shape stands for every graph, so that a record has one fingerprint.
                slots = (self._shape(1, N, dtype=kind) for kind in (np.int32, self.dtype, np.int8))
                model = with_graph(model, NeighbourTable(Slots(*slots), None, (), None))
            values = dict.fromkeys(self.per_unit, self._shape(N))
            return read, (Snapshot(population, model, self._stream, values),)

        return at_size

    def _is_taken(self, name: str) -> bool:
        """By what a result may hold, besides the parameters."""
        labels = (*_TAKEN_ON_GRAPH * self.on_graph, *("law", "law_sketch") * bool(self.model.law))
        labels += ("per_unit", "graph_seed") * bool(self.per_unit)
        taken = (*BUILT_IN, *_TAKEN, *State._fields, *labels)
        is_listed = name in taken and name not in _TAKEN_ONLY_IF_RECORDED
        return is_listed or name.startswith(_TAKEN_PREFIXES)

    def _users_record(self, name: Any, function: Any) -> Record:
        if not (isinstance(name, str) and name.isidentifier() and name.isascii()):
            raise InputError(f"record has the name {name!r}: use letters, digits and _ only.")
        if self._is_taken(name) or name in (*FIELDS, *parameters_of(self.model)):
            raise InputError(f"record has the name {name!r}, which is taken: choose another.")
        read = functools.partial(_read_users, name, function)
        programs = [traced_at(self._record_at(read), N).key for N in self.sizes]
        return Record(f"{name}:{digest(programs)}", read, name, is_users=True)

    def records(
        self, record: Any, in_series: bool, graph: Any
    ) -> tuple[tuple[Record, ...], dict[int, Variables]]:
        """Those that read the units, and at each size the variables that were asked for. `graph`
        is the source of the run's own."""
        records, built_in, entries = set(), [], list(_entries(record))
        for name, function in entries:
            if function and sum(name == other for other, _ in entries) > 1:
                raise InputError(f"record has the name {name!r} twice: rename one.")
            if function:
                records.add(self._users_record(name, function))
                continue
            built_in.append(name)
            found = lattice_record(name, graph) if name in ON_LATTICES else RECORDS.get(name)
            if getattr(found or _OF_FIELDS.get(name), "needs_series", False) and not in_series:
                raise InputError(
                    f"record has {name}, which has no time average: add every= to get a series."
                )
            records |= {found} if found else set()
        built_in += [NODE_DEGREE] * bool(self.on_graph and {FREQUENCY, "local_order"} & {*built_in})
        ordered = tuple(sorted(records, key=lambda record: record.key))
        return ordered, {N: self._variables(ordered, built_in, N) for N in self.sizes}

    def _variables(self, records: tuple[Record, ...], built_in: list[str], N: int) -> Variables:
        def described(long_name: str, dims: Any, shape: Any, dtype: str) -> dict[str, Any]:
            return {"long_name": long_name, "dims": [*dims], "shape": [*shape], "dtype": dtype}

        found = {}
        for record in records:
            for name, value in traced_at(self._record_at(record.read), N).shapes.items():
                dims = record.dims or (f"{name}_{axis}" for axis in range(value.ndim))
                found[name] = described(record.long_name, dims, value.shape, value.dtype.name)
        for name in _OF_FIELDS.keys() & built_in:
            found[name] = described(_OF_FIELDS[name].long_name, (), (), self.dtype)
        for name in _OF_THE_WHOLE_RUN.keys() & built_in:
            if name in found:
                raise InputError(f"record has the name {name!r}, which is taken: choose another.")
            about = described(_OF_THE_WHOLE_RUN[name], ["unit"], [N], "float64")
            found[name] = about | {"whole_run": True}
        axes = {dim for variable in found.values() for dim in variable["dims"]}
        for dim in axes & found.keys():
            raise InputError(f"record has the name {dim!r}, which is an array's axis: rename it.")
        for name in (axes | found.keys()) & parameters_of(self.model).keys():
            raise InputError(
                f"the parameter {name} has the name of a record or of its axis: rename it."
            )
        return dict(sorted(found.items()))

    def _users_code(self, records: tuple[Record, ...]) -> dict[str, AtSize]:
        """What is not built in, by the words for it."""
        own = {
            f"the function {record.long_name}": self._record_at(record.read)
            for record in records
            if record.is_users
        }
        for source in self._users_sources:
            own[f"the noise source {type(source).__name__}"] = self._source_at(source)
        return own

    def programs(self, records: tuple[Record, ...]) -> dict[str, list[str]]:
        cases = itertools.product(self._users_code(records).items(), self.sizes)
        return {f"{name} at N = {N}": program_at(at_size, N) for (name, at_size), N in cases}

    def fingerprints(
        self, records: tuple[Record, ...], stored: Mapping[str, Fingerprint]
    ) -> dict[str, Fingerprint]:
        N, own = max(self.sizes), self._users_code(records)
        found = {name: fingerprint(at_size, N, stored.get(name)) for name, at_size in own.items()}
        if self.model.law:
            name = f"the law {type(self.model.law).__name__}"
            found[name] = self.law_fingerprint(stored.get(name))
        values = [source._fixed.array for source in self.model.noise if source._fixed]  # type: ignore[attr-defined]
        return found | ({"the list of Frequencies": {"digest": digest(*values)}} if values else {})
