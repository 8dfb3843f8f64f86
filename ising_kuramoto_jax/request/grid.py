"""The points and seeds of a sweep, and the table with one row for each trajectory."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .._support.jax_settings import quiet_theory
from ..drive import Drive
from ..errors import InputError, as_written, require_integer, require_unmasked
from ..graphs import Graph, Lattice
from ..model import (
    FIELDS,
    PARAMETERS,
    Model,
    checked_parameter,
    graph_of,
    law_parameters,
    nodes_of,
    own_size,
    per_unit_parameters,
    require_concrete,
    require_mean_field,
    require_parameter,
    require_size,
    scalar_parameters,
    source_parameters,
    with_graph,
    with_ordered_sources,
    with_stand_ins,
    with_values,
    without_zero_fields,
)
from ..theory.linear.critical_coupling import critical_coupling
from ..theory.memory.model_kernel import has_closed_form
from .graphs import graph_seeds
from .settings import columns_with, rounded

RELATIVE, DEGREE = "K_relative", "degree"
MAX_TRAJECTORIES = 10_000_000
DEFAULT_SIZE, DEFAULT_SEEDS = 2000, 16
_THEORY_BLOCK = 256


def checked_size(N: Any) -> int:
    # Sizes that no machine holds pass here, to be refused with the memory that they need.
    return require_integer("N", N, 1, 10**15)


def default_size(model: Model) -> int:
    lattice = getattr(graph_of(model), "source", None)
    if isinstance(lattice, Lattice):
        return own_size(model) or lattice.side_near(DEFAULT_SIZE) ** lattice.dim
    return own_size(model) or DEFAULT_SIZE


def require_within_limit(points: int, seeds: int = 1) -> None:
    if points * seeds > MAX_TRAJECTORIES:
        raise InputError(
            f"the sweep has {points * seeds:,} trajectories (points x seeds), and the limit is "
            f"{MAX_TRAJECTORIES:,}: use fewer values or seeds, or split it into several sweeps."
        )


def _length(name: str, values: Any) -> int:
    try:
        length = 0 if isinstance(values, str | Mapping | set) else len(values)
    except TypeError:
        length = 0
    if length == 0:
        raise InputError(
            f"{name} = {values!r} cannot be swept: give a list of one or more numbers."
        )
    return length


def _checked_axis(name: str, values: Any, of_law: Collection[str]) -> list[Any]:
    require_unmasked(name, values)
    items = np.asarray(values) if hasattr(values, "shape") else values
    # Numbers of any other type must keep it until they are read.
    items = items.tolist() if getattr(items, "dtype", None) == np.float64 else list(items)
    if name == "N":
        axis: list[Any] = [checked_size(item) for item in items]
    else:
        for item in items:
            if type(item) is not float and (
                np.ndim(item) or np.asarray(item).dtype.kind not in "iuf"
            ):
                raise InputError(f"{name} holds {item!r}: give a flat list of real numbers.")
        numbers = np.array([as_written(item) for item in items], float)
        axis = checked_parameter("K" if name == RELATIVE else name, numbers, of_law).tolist()
    distinct, counts = np.unique([rounded(value) for value in axis], return_counts=True)
    if counts.max() > 1:
        raise InputError(f"{name} holds {distinct[counts.argmax()]:g} twice: remove the repeat.")
    return axis


def _widened(value: float) -> float:
    return float(np.float32(value))


def _as_float32_prints(value: float) -> float:
    return as_written(np.float32(value))


@dataclasses.dataclass(frozen=True)
class Grid:
    fixed: dict[str, Any]  # every parameter, and N, that is not swept
    axes: dict[str, list[Any]]
    seeds: int
    # Parameters that a stored run has at their float32 values; see `joining`.
    widened: tuple[str, ...] = ()
    noise_parameters: tuple[str, ...] = ()
    noise: tuple[Any, ...] = ()  # the sources, which a stored grid lacks
    couplings: Any = None  # the K values from K_relative, stored because sources and laws are not
    graph: Graph | None = None  # which a stored grid lacks
    law_parameters: tuple[str, ...] = ()
    law: Any = None  # which a stored grid lacks
    # Each `PerUnit`, which a stored grid lacks. `fixed` has their stand-ins.
    per_unit: dict[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def checked(cls, model: Model, over: Mapping[str, Any] | None, N: Any, seeds: Any) -> "Grid":
        plain, of_law = with_stand_ins(without_zero_fields(model)), tuple(law_parameters(model))
        fixed: dict[str, Any] = scalar_parameters(plain)
        if not isinstance(over, Mapping | None):
            raise InputError(
                f'over = {over!r} is not a dict: give one such as {{"K": [0.9, 1.0]}}.'
            )
        if (graph := graph_of(model)) and graph.degree:
            fixed[DEGREE] = float(graph.degree)
        others = (RELATIVE, "N", *fixed.keys() & {DEGREE})
        over = {require_parameter(model, n, *others): v for n, v in (over or {}).items()}
        if RELATIVE in over:
            require_mean_field(model, RELATIVE, "sweep K itself")
        require_concrete("the grid", (over, N, seeds))
        if N is not None and "N" in over:
            raise InputError("N is given both by itself and as a swept axis: keep one.")
        if RELATIVE in over and "K" in over:
            raise InputError(f"both K and {RELATIVE} are swept: keep one.")
        if np.ndim(N):
            over["N"] = N
        elif "N" not in over:
            fixed["N"] = checked_size(default_size(model) if N is None else N)
        seeds = require_integer("seeds", seeds, 1, MAX_TRAJECTORIES)
        require_within_limit(math.prod(_length(*axis) for axis in over.items()), seeds)
        for name in over:
            fixed.pop("K" if name == RELATIVE else name, None)
        axes = {name: _checked_axis(name, values, of_law) for name, values in over.items()}
        sources, per_unit = (
            (tuple(source_parameters(model)), plain.noise),
            per_unit_parameters(model),
        )
        grid = cls(fixed, axes, seeds, (), *sources, None, graph, of_law, plain.law, per_unit)
        grid._require_uniform(axes, "swept")
        for size, degree in itertools.product(grid.values("N"), grid.degrees):
            require_size(with_graph(model, graph and graph.with_degree(degree)), size)
        return grid

    def _require_uniform(self, names: Collection[str], varied: str) -> None:
        for name in self.per_unit.keys() & names:
            raise InputError(
                f"{name} is a PerUnit, and so cannot be {varied}: give the model one number, or "
                "let a law multiply it by a parameter that is a PerUnit."
            )

    def as_json(self) -> dict[str, Any]:
        record = {name: getattr(self, name) for name in ("fixed", "axes", "seeds", "widened")}
        if (self.noise or self.law) and RELATIVE in self.axes:
            record["couplings"] = self.over_axes("K").tolist()
        record |= {"law_parameters": self.law_parameters} if self.law_parameters else {}
        return record | ({"noise_parameters": self.noise_parameters} if self.noise else {})

    @classmethod
    def from_json(cls, record: dict[str, Any], axis_order: list[str]) -> "Grid":
        axes = {name: record["axes"][name] for name in axis_order}
        listed = ("widened", "noise_parameters", "law_parameters")
        others: Any = {key: tuple(record.get(key, ())) for key in listed}
        others["couplings"] = record.get("couplings")
        return cls(record["fixed"], axes, record["seeds"], **others)

    @property
    def fields(self) -> list[str]:
        """The external ones in use."""
        return [name for name in FIELDS if name in self.fixed or name in self.axes]

    @property
    def parameters(self) -> tuple[str, ...]:
        return (*PARAMETERS, *self.fields, *self.law_parameters, *self.noise_parameters)

    @property
    def graph_parameters(self) -> tuple[str, ...]:
        return (DEGREE,) * (DEGREE in self.fixed or DEGREE in self.axes)

    @property
    def degrees(self) -> list[Any]:
        return self.identities(DEGREE) if self.graph_parameters else [None]

    def model(self) -> Model:
        """One with the grid's sources, law and fields, whatever their values."""
        fields: Any = dict.fromkeys(self.fields, 0.0)
        return Model(noise=self.noise, law=self.law, **fields)

    def by_node(self) -> Model:
        """That model, with all that is given node by node."""
        return with_graph(with_values(self.model(), self.per_unit), self.graph)

    def _on_graphs(self, first_seed: int) -> tuple[Model, list[int]]:
        seeds = graph_seeds(first_seed, range(self.seeds)).tolist() if self.graph else []
        return self.by_node(), seeds

    def nodes(self, first_seed: int) -> np.ndarray | None:
        """The units' labels, for data that has labels too."""
        model, seeds = self._on_graphs(first_seed)
        return nodes_of(model, self.values("N")[0], seeds)

    def in_node_order(self, first_seed: int) -> "Grid":
        """With the sources' labelled values in that order."""
        ordered = with_ordered_sources(*self._on_graphs(first_seed))
        return dataclasses.replace(self, noise=with_stand_ins(ordered).noise)

    def holding(self, drive: Drive) -> "Grid":
        """With the driven parameters at their values of the burn-in."""
        self._require_uniform(drive, "driven")
        for name in drive:
            if name in self.axes or (name == "K" and RELATIVE in self.axes):
                raise InputError(f"{name} is both swept and driven: keep one.")
        held = {name: float(protocol.at(np.zeros(1))[0]) for name, protocol in drive.items()}
        return dataclasses.replace(self, fixed=self.fixed | held)

    def spanning(self, axes: dict[str, list[float]]) -> "Grid":
        """With fixed parameters as further axes. A K from K_relative stays as it is."""
        couplings = None
        if RELATIVE in self.axes:
            couplings = np.reshape(
                self.over_axes("K"), self.over_axes("K").shape + (1,) * len(axes)
            )
        fixed = {name: value for name, value in self.fixed.items() if name not in axes}
        return dataclasses.replace(self, fixed=fixed, axes=self.axes | axes, couplings=couplings)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*map(len, self.axes.values()), self.seeds)

    @property
    def units(self) -> int:
        """Of all trajectories together."""
        sizes = self.values("N")
        return math.prod(self.shape) // len(sizes) * sum(sizes)

    def unit_steps(self, burn_in: float, duration: float, dt: float) -> int:
        """The work of a sweep, before its request is made."""
        return self.units * (round(burn_in / dt) + round(duration / dt) + 1)

    def values(self, name: str) -> list[Any]:
        return self.axes[name] if name in self.axes else [self.fixed[name]]

    def identities(self, name: str) -> list[float]:
        """The values that are simulated, and by which stored work is found."""
        values = self.values(name)
        if name in self.widened:
            values = [_widened(v) if _as_float32_prints(v) == v else v for v in values]
        return [rounded(value) for value in values]

    def joining(self, stored: "Grid") -> "Grid":
        """Release 0.1 stored a float32 0.9 as 0.89999998. To such a run, 0.9 means that value."""
        names = [
            name
            for name, values in ({k: [v] for k, v in stored.fixed.items()} | stored.axes).items()
            if all(_widened(v) == v for v in values)
            and any(_as_float32_prints(v) != v for v in values)
            and name != "N"
        ]
        return dataclasses.replace(self, widened=tuple(sorted({*names, *stored.widened})))

    def sample(self, most: int) -> dict[str, np.ndarray]:
        """The parameters of all points, or of a subgrid with every corner."""
        kept = {name: np.argsort(values) for name, values in self.axes.items()}
        kept |= {name: np.zeros(1, int) for name in ("N", DEGREE) if name in kept}
        while math.prod(map(len, kept.values())) > most:
            name = max(kept, key=lambda name: len(kept[name]))
            if len(kept[name]) == 2:
                break
            kept[name] = np.append(kept[name][:-1:2], kept[name][-1])
        shape, index = self.shape[:-1], np.ix_(*kept.values())
        return {
            n: np.broadcast_to(self.over_axes(n), shape)[index].ravel() for n in self.parameters
        }

    def over_axes(self, name: str) -> np.ndarray:
        """The values of a parameter, shaped to broadcast over the axes."""
        if name == "K" and RELATIVE in self.axes:
            return self._absolute_coupling
        shape = [-1 if axis == name else 1 for axis in self.axes]
        return np.array(self.identities(name)).reshape(shape)

    @functools.cached_property
    def _absolute_coupling(self) -> np.ndarray:
        if self.couplings is not None:
            return np.asarray(self.couplings)
        for name in set(self.fields) - {"h"}:
            raise InputError(
                f"{RELATIVE} needs a threshold, and {name} leaves none: sweep K itself."
            )
        others = {name: self.over_axes(name) for name in self.parameters if name != "K"}
        K_c = in_blocks(critical_coupling, others, _THEORY_BLOCK, self.noise, self.law)
        if not (np.isfinite(K_c) & (K_c > 0)).all():
            raise InputError(
                f"{RELATIVE} needs a threshold above 0, and some point has none (it orders at "
                "K = 0 or at no K, or D is 0): sweep K itself."
            )
        # Nine digits, so that machines that differ in the last bits name the same points.
        return np.vectorize(rounded)(K_c * self.over_axes(RELATIVE), 9)

    def rows(self) -> np.ndarray:
        """The columns of every trajectory, in the order of `shape`."""
        columns = columns_with(
            self.fields, (*self.law_parameters, *self.noise_parameters, *self.graph_parameters)
        )
        table = np.zeros((*self.shape, len(columns)))
        table[..., columns.index("seed")] = np.arange(self.seeds)
        for name in ("N", *self.parameters, *self.graph_parameters):
            table[..., columns.index(name)] = self.over_axes(name)[..., None]
        return table.reshape(-1, len(columns))


def in_blocks(
    theory: Any, parameters: Mapping[str, np.ndarray], block: int, noise: Any = (), law: Any = None
) -> np.ndarray:
    """A function of a Model, in float64, on arrays of any shape with one compilation."""
    arrays = np.broadcast_arrays(*parameters.values())
    model, count = Model(noise=noise, law=law), arrays[0].size
    # A law and a search of G take their cases in turn, so padding would cost as much as they do.
    block = count if law else block if has_closed_form(model) else 1
    padded = np.stack([np.resize(array, -(-count // block) * block) for array in arrays])
    with quiet_theory():
        results = [
            np.asarray(theory(model.replace(**dict(zip(parameters, part, strict=True)))))
            for part in np.split(padded, padded.shape[1] // block, axis=1)
        ]
    return np.concatenate(results)[:count].reshape(arrays[0].shape)


def row_keys(rows: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(rows, float).view(f"S{8 * rows.shape[-1]}").ravel()


class RowIndex:
    """Finds trajectories in a table of rows."""

    def __init__(self, rows: np.ndarray) -> None:
        keys = row_keys(rows)
        self._order = np.argsort(keys)
        self._sorted = keys[self._order]

    def find(self, rows: np.ndarray) -> np.ndarray:
        """The position of each row, or -1."""
        keys = row_keys(rows)
        nearest = np.minimum(np.searchsorted(self._sorted, keys), len(self._sorted) - 1)
        return np.where(self._sorted[nearest] == keys, self._order[nearest], -1)
