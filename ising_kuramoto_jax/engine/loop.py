"""The programs that start a batch, and advance and record it by a chunk of steps."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..dynamics.draws import Stream
from ..dynamics.forces import MeanFields
from ..dynamics.law_couplings import LawCouplings
from ..dynamics.population import Population
from ..dynamics.schemes import SCHEMES
from ..dynamics.sources import new_memory
from ..dynamics.state import State, evenly_drawn, initial_state, to_population, to_state
from ..dynamics.units import any_marked
from ..model import Model, UnitValues, with_graph, with_values
from .axes import OF_GROUP, POPULATION, of_model, over_batch
from .graph_steps import GraphSteps
from .program import Program
from .recorder import Totals, empty_slots, keep, recorded
from .schedule import Chunk
from .steps import Constants, Steps, row

Arrays = dict[str, Array]


def start_batch(
    program: Program, constants: Constants, given: State | None
) -> tuple[Population, Totals | None]:
    def start_one(model: Model, key: Array, values: UnitValues) -> Population:
        stream, N, dtype = Stream(key, jnp.zeros(2, jnp.uint32)), program.N, program.dtype
        if given is None:
            on_graph = with_graph(model, () if program.extras.graph else None)
            state = initial_state(stream, on_graph, values, N, program.start, dtype)
            # Control variates cannot predict the scatter that fixed frequencies cause.
            is_even = program.extras.controls and program.extras.memories
            population = to_population(
                evenly_drawn(state, stream, model, program.start) if is_even else state
            )
        else:
            population = to_population(given)
            fresh = new_memory(with_values(model, values).noise, stream, N, dtype)
            population = population._replace(memory=fresh | population.memory)
        if values.keys() & {"D", "tau"}:
            population = population._replace(hidden_variance=jnp.zeros(N, dtype))
        if program.extras.turning:
            population = population._replace(turning=jnp.zeros(N, float))
        if program.extras.law:
            return LawCouplings(model, values).starting(population, bool(program.extras.graph))
        return population

    model, keys, _, values, _ = constants
    takes = [of_model(model), OF_GROUP, OF_GROUP]
    population = over_batch(program, start_one, takes, POPULATION)(model, keys, values)
    return population, None if program.host_records else Totals.zeros(program)


def _run_steps(
    program: Program, population: Population, kept: Arrays, constants: Constants, chunk: Chunk
) -> tuple[Population, tuple[Any, Arrays]]:
    """The populations after the chunk; the fields of each step, and its control variates or its
    bonds' energy; and the records of the units."""
    steps = (GraphSteps if program.extras.graph else Steps)(program, constants, chunk)
    length = len(chunk.stages)
    shapes = [jnp.stack(population.fields).shape]
    shapes += [program.shape + shape for shape in [steps.note_shape] if shape is not None]
    notes = [jnp.zeros((length, *shape), program.dtype) for shape in shapes], kept
    earlier = jnp.roll(steps.rows, 1)  # `index - 1` would cost a kernel

    def lean(population: Population) -> Population:
        """Without what the next step does not need. Stacked, the fields take one kernel; given many
        small ones at once, XLA wakes another thread."""
        fields: Any = jnp.stack(population.fields, -1) if steps.couplings_change else None
        return population._replace(fields=fields)

    def read(index: Any, seen: Population, fields: Array) -> Arrays:
        return steps.read(index, seen._replace(fields=MeanFields(*fields)))

    def counted(before: Population, after: Population, index: Any, part: int) -> Population:
        """With only the turning that falls within the duration."""
        if before.turning is None:
            return after
        gained = (after.turning - before.turning) * row(chunk.shares[:, part], index)
        return after._replace(turning=before.turning + gained)

    def begin(index: Any, before: Population, notes: Any) -> tuple[Any, Any, Any]:
        (history, kept), (population, midpoint, controls) = notes, steps.begin(index, before)
        population = counted(before, population, index, 0)
        fields = jnp.stack(population.fields)
        history = [
            lax.dynamic_update_index_in_dim(table, values, index, 0, allow_negative_indices=False)
            for table, values in zip(history, (fields, controls), strict=False)
        ]
        if kept:
            seen = population._replace(units=(midpoint or population).units, turning=None)
            seen = seen._replace(fields=None, kept=None, phasors=None)  # type: ignore[arg-type]
            kept = keep(program, kept, row(chunk.slots, index), read, index, seen, fields)
        return lean(population), midpoint, (history, kept)

    def finish(index: Any, population: Population, midpoint: Any) -> Population:
        return counted(population, steps.finish(steps.rows, index, population, midpoint), index, 1)

    def whole_step(index: Any, carry: tuple[Population, Any]) -> tuple[Population, Any]:
        population, midpoint, notes = begin(index, *carry)
        return finish(index, population, midpoint), notes

    def midpoint_to_midpoint(index: Any, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        finished = counted(carry[0], steps.finish(earlier, index, *carry[:2]), index - 1, 1)
        return begin(index, finished, carry[2])

    population = lean(steps.ready(population))
    fuses = program.points > 1 and SCHEMES[program.scheme].staggered and not program.extras.graph
    if fuses and not program.for_cpu:
        # One kernel then ends a step and begins the next, and reads the units once for both.
        *last, notes = lax.fori_loop(1, length, midpoint_to_midpoint, begin(0, population, notes))
        return finish(length - 1, *last), notes
    # A GPU runs a loop of fixed length without asking the host. A CPU loses nothing by a variable
    # length, and skips the idle steps.
    end = chunk.active if program.for_cpu else length
    population, notes = lax.fori_loop(0, end, whole_step, (population, notes))
    return steps.as_stored(population), notes


def advance_batch(
    program: Program,
    population: Population,
    totals: Totals | None,
    constants: Constants,
    chunk: Chunk,
) -> tuple[Population, Totals | None, Any, Array]:
    """Returns the populations, the totals, the samples, and an array to wait for. Under a law that
    tells which populations have a marked unit.

    Without totals, the steps' history takes the place of the samples, and the host records it.
    """
    kept = totals.of_units(program) if totals and not program.extras.slots else empty_slots(program)
    population, (history, kept) = _run_steps(program, population, kept, constants, chunk)
    fields = history[0]
    population = population._replace(
        fields=MeanFields(*row(fields, chunk.active - 1)), kept=None, phasors=None
    )
    done = any_marked(population.units) if program.extras.law else fields.ravel()[0]
    if totals is None:
        return population, None, history, done
    totals, samples = recorded(program, totals, history, constants.model, chunk)
    if not program.extras.slots:
        return population, totals._replace(sums=totals.sums | kept), {}, done
    return population, totals, samples | kept, done


def final_state(_: Program, population: Population, key: Array, step: Array) -> State:
    """The public state of a batch that holds one population."""
    return to_state(population, Stream(key, step))
