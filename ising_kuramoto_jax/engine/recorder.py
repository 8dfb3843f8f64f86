"""What becomes of the steps of a chunk: time averages, and samples for a series.

It sums in float64 in a fixed order: on the device, or for a short CPU run in NumPy, as these many
small kernels would take as long to compile as the loop.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._support.arrays import is_numpy, xp
from ..dynamics.controls import CONTROLS, RESPONSES
from ..dynamics.forces import MeanFields
from ..dynamics.fusion import boundary, form
from ..dynamics.observables import BINS, OBSERVABLES, Instant, without_fields_of_units
from ..model import Model, with_values
from .extras import FROM_FIELDS
from .program import Program
from .schedule import UNMEASURED, Chunk


class Totals(NamedTuple):
    """Over the measured steps so far. Each array has the axes (groups, points) first."""

    sums: dict[str, Array]
    counts: dict[str, Array]  # of the observables that may be NaN
    bin_sums: Any

    @classmethod
    def zeros(cls, program: Program) -> "Totals":
        shapes = {f"sum_{v.name}": v.shape for v in program.extras.variables}
        shapes["bin_sums"] = (BINS,)
        return cls.from_names(program, lambda n: xp.zeros(program.shape + shapes.get(n, ())))

    @classmethod
    def from_names(cls, program: Program, read: Callable[[str], Any]) -> "Totals":
        further = [] if program.extras.slots else [v.name for v in program.extras.variables]
        return cls(
            {name: read(f"sum_{name}") for name in (*OBSERVABLES, *further)},
            {name: read(f"count_{name}") for name, o in OBSERVABLES.items() if o.may_be_nan},
            read("bin_sums"),
        )

    def named(self, program: Program) -> dict[str, Any]:
        return dict(zip(*map(jax.tree.leaves, (self.from_names(program, str), self)), strict=True))

    def of_units(self, program: Program) -> dict[str, Array]:
        """The sums that `keep` adds to."""
        return {variable.name: self.sums[variable.name] for variable in program.extras.of_units}


def recorded(
    program: Program, totals: Totals, history: list[Array], model: Model, chunk: Chunk
) -> tuple[Totals, dict[str, Array]]:
    """The totals after a chunk, and its samples. `history` holds the fields of each step, and its
    control variates or its bonds' energy."""
    fields, *others = history
    energy = others.pop().astype(float) if program.extras.notes_energy else None
    model = _wide(without_fields_of_units(model, program.extras.per_unit), chunk)
    steps = Instant(MeanFields(*xp.moveaxis(fields, 1, 0)), model, program.N, energy)
    totals = _accumulate(totals, steps, chunk.bins, *others)
    return totals, _sample(program, steps, chunk.sampled) if program.extras.slots else {}


def _wide(model: Model, chunk: Chunk) -> Model:
    """In float64, and shaped to meet the steps' fields."""
    observed, shape = chunk.driven.observed if chunk.driven else {}, (-1,) + (1,) * model.K.ndim
    model = jax.tree.map(lambda values: values[None], model)
    model = with_values(model, {name: values.reshape(shape) for name, values in observed.items()})
    return jax.tree.map(lambda values: values.astype(float), model)


def _accumulate(
    totals: Totals, steps: Instant, bins: Array, controls: Array | None = None
) -> Totals:
    """Add the steps, which stand on the first axis. `bins` has the bin of each."""
    sums, counts = dict(totals.sums), {}
    for name in (name for name in FROM_FIELDS if name in sums):
        values = FROM_FIELDS[name].value(steps)
        if FROM_FIELDS[name].may_be_nan:
            counts[name] = totals.counts[name] + _sum(bins, ~xp.isnan(values))
            values = xp.where(xp.isnan(values), 0, values)
        sums[name] = sums[name] + _sum(bins, values)
    if controls is not None:
        responses = xp.stack([getattr(steps.fields, name) for name in RESPONSES.values()], -1)
        sums[CONTROLS] = sums[CONTROLS] + _bin_sums(bins, xp.concatenate([responses, controls], -1))
    return Totals(sums, counts, totals.bin_sums + _bin_sums(bins, steps.r_m))


def _sum(bins: Array, values: Array) -> Array:
    """Over the measured steps."""
    if is_numpy():
        return values[bins != UNMEASURED].sum(0, float)
    return _weighted((bins != UNMEASURED).astype(float), values)


def _bin_sums(bins: Array, values: Array) -> Any:
    """With the bins on the last axis."""
    if not is_numpy():
        return _weighted((bins[:, None] == jnp.arange(BINS)[None]).astype(float), values)
    # A matrix product would start the threads of BLAS, on which its bits would depend.
    sums, starts = np.zeros((BINS + 1, *values.shape[1:])), np.diff(bins, prepend=BINS).nonzero()[0]
    np.add.at(sums, bins[starts], np.add.reduceat(values.astype(float), starts))
    return np.moveaxis(sums[:UNMEASURED], 0, -1)


def _weighted(weights: Array, values: Array) -> Array:
    """The sum over the steps of each value times each weight."""
    values = values.astype(float)
    if form().for_cpu:
        return jnp.tensordot(values, weights, (0, 0))
    # A GPU fuses this into one kernel, and needs no matrix library.
    left = jnp.expand_dims(values, range(values.ndim, values.ndim + weights.ndim - 1))
    return (left * jnp.expand_dims(weights, range(1, values.ndim))).sum(0)


def _sample(program: Program, steps: Instant, rows: Array) -> dict[str, Array]:
    """The series that follow from the mean fields, at some of the steps."""
    model = jax.tree.map(lambda values: values[rows] if len(values) > 1 else values, steps.model)
    fields, energy = jax.tree.map(lambda values: values[rows], (steps.fields, steps.bond_energy))
    chosen = Instant(fields, model, steps.N, energy)
    names = [variable.name for variable in program.extras.variables]
    return {
        n: FROM_FIELDS[n].value(chosen).astype(program.dtype) for n in names if n in FROM_FIELDS
    }


def empty_slots(program: Program) -> dict[str, Array]:
    shape = (program.extras.slots, *program.shape)
    return {v.name: jnp.zeros(shape + v.shape, v.dtype) for v in program.extras.of_units}


def keep(
    program: Program,
    kept: dict[str, Array],
    slot: Array,
    read: Callable[..., dict[str, Array]],
    *state: Any,
) -> dict[str, Array]:
    """Put what `read(*state)` gives into its slot, or add it to its sum, if the step has a slot."""

    is_rare = program.extras.slots or program.extras.skips_steps

    def values(turn: Any) -> dict[str, Array]:
        # Tied to the turn, no part of a record can be moved out of the loop, and so to every step.
        return read(*(boundary((turn, state))[1] if is_rare else state))

    def add(turn: Any, kept: dict[str, Array]) -> dict[str, Array]:
        return {name: kept[name] + value.astype(float) for name, value in values(turn).items()}

    def put(turn: Array, kept: dict[str, Array]) -> dict[str, Array]:
        update = functools.partial(lax.dynamic_update_index_in_dim, index=slot, axis=0)
        return {name: update(kept[name], value) for name, value in values(turn).items()}

    if program.for_cpu or is_rare:
        # Unlike a branch, a loop of one turn or none updates its arrays in place.
        turns = (slot != UNMEASURED).astype(jnp.int32)
        return lax.fori_loop(jnp.int32(0), turns, put if program.extras.slots else add, kept)
    # A GPU would wait for the host to decide.
    return jax.tree.map(functools.partial(jnp.where, slot == UNMEASURED), kept, add(0, kept))
