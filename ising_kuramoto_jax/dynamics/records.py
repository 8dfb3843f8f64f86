"""What a run can record from its units, inside the compiled loop."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..errors import InputError
from ..graphs.families import Lattice
from ..model import Model, UnitValues, with_graph
from ..model.law import Means
from . import space
from .draws import Stream
from .fields import phasors_of
from .law_calls import response
from .law_couplings import LawCouplings
from .local_fields import Neighbours
from .population import Population
from .state import State, to_state
from .units import spins_of, times_spin, turns_of

# The middles of the histogram's bins.
ANGLES = math.tau * np.arange(-16, 16) / 32


class Snapshot(NamedTuple):
    """A population at the time that a step observes, and the parameters at that time."""

    population: Population
    model: Model
    stream: Stream
    values: UnitValues

    @property
    def state(self) -> State:
        return to_state(self.population, self.stream)


@dataclasses.dataclass(frozen=True)
class Record:
    """Records with one `key` compute the same, and so share their compiled programs."""

    key: str
    read: Callable[[Snapshot], dict[str, Array]] = dataclasses.field(compare=False)
    long_name: str = ""
    dims: tuple[str, ...] = ()  # of a built-in array
    needs_series: bool = False
    is_users: bool = False


def _felt(now: Snapshot) -> tuple[LawCouplings, Array, Array, Means]:
    """The couplings, the units, their e^(i theta), and what they feel."""
    population, graph = now.population, now.model.graph
    neighbours = None if graph is None else Neighbours(graph)
    couplings = LawCouplings(with_graph(now.model, None), now.values, neighbours)
    phasors = phasors_of(population.units)
    felt = couplings.last_felt(couplings.keeping(population), phasors)
    return couplings, population.units, lax.complex(*phasors), felt


def _rates(couplings: LawCouplings, units: Array, z: Array, felt: Means) -> Array:
    return response(couplings.model_of(units), "rate", spins_of(units), z, felt)


def _flip_rate(now: Snapshot) -> dict[str, Array]:
    return {"flip_rate": _rates(*_felt(now)).mean()}


def _heat_flow(now: Snapshot) -> dict[str, Array]:
    couplings, units, z, felt = found = _felt(now)
    # A field includes the unit itself, whose part drops out of the sum before and after a flip.
    own = 1 / len(units) if now.model.graph is None else now.model.graph.loops
    means = felt, couplings.with_spin(felt, units, z, -spins_of(units), own)
    before, after = (response(couplings.model_of(units), "field", None, z, x) for x in means)
    return {"heat_flow": -(_rates(*found) * times_spin(units, before + after)).mean()}


def _histogram(now: Snapshot) -> dict[str, Array]:
    units, (_, x, y, x_m, y_m) = now.population.units, now.population.fields
    composite = x_m**2 + y_m**2 >= x**2 + y**2
    origin = jnp.where(composite, jnp.arctan2(y_m, x_m), jnp.arctan2(y, x)) / math.tau
    bins = len(ANGLES)
    place = jnp.round((turns_of(units) - origin + 0.5) * bins).astype(jnp.int32) % bins
    counts = jnp.zeros(2 * bins, jnp.int32).at[place + bins * (units & 1).astype(jnp.int32)].add(1)
    up, down = counts.reshape(2, bins).astype(x.dtype) * (bins / math.tau / len(units))
    return {"density_up": up, "density_down": down}


def _snapshots(now: Snapshot) -> dict[str, Array]:
    theta, eta, sigma = now.state
    return {"snapshot_theta": theta, "snapshot_eta": eta, "snapshot_sigma": sigma.astype(jnp.int8)}


def _local_order(now: Snapshot) -> dict[str, Array]:
    return {"local_order": space.local_order(now.population.units, now.population.fields)}


RECORDS = {
    record.key: record
    for record in (
        Record("flip_rate", _flip_rate, "flips for each unit and time"),
        Record("heat_flow", _heat_flow, "heat into the spins' bath, for each unit and time"),
        Record("histogram", _histogram, "density of a spin sector's phases", ("angle",)),
        Record("snapshots", _snapshots, "snapshot of the state", ("unit",), needs_series=True),
        Record("local_order", _local_order, "alignment with the global order", ("order", "unit")),
    )
}
# Each with its formula, long name and dims.
ON_LATTICES = {
    "correlation": (space.correlation, "correlation function", ("order", "distance")),
    "structure_factor": (space.structure_factor, "structure factor", ("order", "k")),
    "vortex_density": (space.vortex_density, "absolute winding of a plaquette", ("order",)),
}


def _on_lattice(name: str, lattice: Lattice, now: Snapshot) -> dict[str, Array]:
    return {name: ON_LATTICES[name][0](lattice, now.population.units)}


def lattice_record(name: str, graph: object) -> Record:
    """One of ON_LATTICES, for the source of a run's graph."""
    if not isinstance(graph, Lattice):
        raise InputError(
            f"record has {name}, which needs the sites of a lattice: give the model "
            "graph=ik.graphs.Lattice(dim) or ik.graphs.Triangular(), or record local_order."
        )
    if name == "vortex_density" and not graph.plaquettes:
        raise InputError(
            f"record has {name}, and a chain has no plaquettes: give a lattice with dim >= 2."
        )
    read = functools.partial(_on_lattice, name, graph)
    return Record(f"{name} on {graph}", read, *ON_LATTICES[name][1:])
