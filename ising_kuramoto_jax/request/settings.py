"""What all trajectories of a run have in common."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support.xla import Effort
from ..dynamics.draws import GENERATOR
from ..dynamics.state import State
from ..errors import InputError
from ..model import FIELDS, PARAMETERS, Model, needs_law
from .code import Code
from .graphs import RunGraphs
from .unit_values import RunValues

MAX_STEPS = 2**53
COLUMNS = ("N", "seed", *PARAMETERS)
# It is kept as a variable is, and is a coordinate of the result.
NODE_DEGREE = "node_degree"


def columns_with(fields: Sequence[str], further: Sequence[str]) -> tuple[str, ...]:
    """With a field or a further parameter, rows have all the fields too."""
    return (*COLUMNS, *FIELDS, *further) if fields or further else COLUMNS


@dataclasses.dataclass(frozen=True)
class Settings:
    scheme: str
    dt: float
    burn_in_steps: int
    measured_steps: int
    seed: int
    dtype: str
    start: str  # one of STARTS, or "given:" and the digest of `given`
    generator: str = GENERATOR
    lineage: str = ""  # enters the generator's key; see `checked_start`
    stride: int | None = None  # between the samples of a series
    brief: bool | None = None  # whether that leaves out the observables that follow from others
    listed: list[int] = dataclasses.field(default_factory=list)  # its steps, with a stride of 1
    record_stride: int | None = None  # between the steps that an average of a record reads
    fields: list[str] = dataclasses.field(default_factory=list)  # the external ones in use
    noise: list[str] = dataclasses.field(default_factory=list)  # the kinds of the sources
    noise_parameters: list[str] = dataclasses.field(default_factory=list)
    memory: list[str] = dataclasses.field(default_factory=list)  # see `dynamics.sources`
    drive: dict[str, Any] = dataclasses.field(default_factory=dict)  # see `Driving.tables`
    breaks: list[float] = dataclasses.field(default_factory=list)  # see `Driving.breaks`
    # The long_name, dims, shape and dtype of each variable that `record=` asks for; and
    # "whole_run", for one that is neither an average of samples nor ever a series.
    variables: dict[str, Any] = dataclasses.field(default_factory=dict)
    fingerprints: dict[str, Any] = dataclasses.field(default_factory=dict)  # of `code`
    # Its "name" and "normalize"; if it is random also its "first_seed", and perhaps "parameters".
    graph: dict[str, Any] = dataclasses.field(default_factory=dict)
    law: str = ""  # the name of its class
    law_parameters: list[str] = dataclasses.field(default_factory=list)
    per_unit: list[str] = dataclasses.field(default_factory=list)  # rows hold stand-ins for these
    values_seed: int | None = None  # the first one that their functions get
    # Of users' code at each size that the run has had; see `fingerprints.program_at`.
    programs: dict[str, Any] = dataclasses.field(default_factory=dict, compare=False, repr=False)
    # By N and variable, where a shape is not the one in `variables`. A run that gains sizes
    # changes only these, and so stays the same experiment.
    shapes: dict[str, Any] = dataclasses.field(default_factory=dict, compare=False, repr=False)
    graphs: RunGraphs | None = dataclasses.field(default=None, compare=False, repr=False)
    values: RunValues | None = dataclasses.field(default=None, compare=False, repr=False)
    moments: int = dataclasses.field(default=0, compare=False, repr=False)  # the law's real ones
    mean_degree: float = dataclasses.field(default=0, compare=False, repr=False)  # the largest
    effort: Effort = dataclasses.field(default=Effort.FULL, compare=False, repr=False)
    host_records: bool = dataclasses.field(default=False, compare=False, repr=False)
    given: State | None = dataclasses.field(default=None, compare=False, repr=False)
    code: Code = dataclasses.field(default=Code(), compare=False, repr=False)

    @property
    def last_step(self) -> int:
        """Step k ends at time k dt. Step 0 only opens a staggered scheme."""
        return self.burn_in_steps + self.measured_steps

    @property
    def samples(self) -> int:
        """The times in a series."""
        return len(self.listed) or (self.measured_steps // self.stride + 1 if self.stride else 0)

    @property
    def of_whole_run(self) -> list[str]:
        return [name for name, about in self.variables.items() if "whole_run" in about]

    def shape_of(self, name: str, N: int) -> tuple[int, ...]:
        return tuple(self.shapes.get(str(N), {}).get(name, self.variables[name]["shape"]))

    @property
    def fixes_size(self) -> bool:
        """Whether its populations can have no other N than the grid's."""
        return bool(self.graph or self.per_unit) or "Frequencies" in self.noise

    @property
    def needs_law(self) -> bool:
        return needs_law(self.law, self.per_unit)

    @property
    def columns(self) -> tuple[str, ...]:
        """Of its rows."""
        further = *self.law_parameters, *self.noise_parameters, *self.graph.get("parameters", ())
        return columns_with(self.fields, further)

    def model(self) -> Model:
        """One with its sources, law and fields, whatever their values."""
        parts, fields = self.code.parts, dict.fromkeys(self.fields, 0.0)
        return Model(noise=parts.noise, law=parts.law, **fields)  # type: ignore[arg-type]

    def sample_times(self) -> np.ndarray:
        regular = np.arange(self.samples) * (self.stride or 0)
        return self.times(np.array(self.listed) if self.listed else regular)

    def times(self, steps: np.ndarray) -> np.ndarray:
        """Of steps after the burn-in, without the rounding noise of 3 * 0.1."""
        return np.round(steps * self.dt, 13 - math.ceil(math.log10(self.measured_steps * self.dt)))

    def as_json(self) -> dict[str, Any]:
        # What is unused is left out, so that runs of format version 1 keep their digests.
        stored = (field.name for field in dataclasses.fields(self) if field.compare)
        return {k: v for k in stored if (v := getattr(self, k)) not in ("", None, [], {})}

    def described(self) -> dict[str, Any]:
        """The settings in the words of `sweep`'s arguments, as numbers and text."""
        words = {k: v for k, v in self.as_json().items() if not isinstance(v, list | dict)}
        words["burn_in"] = rounded(words.pop("burn_in_steps") * self.dt)
        words["duration"] = rounded(words.pop("measured_steps") * self.dt)
        words = {k: v for k, v in words.items() if k not in ("brief", "values_seed")}
        if self.stride:
            words["every"] = rounded(words.pop("stride") * self.dt)
        if self.listed:
            words |= {"every": "listed", "last_time": self.sample_times()[-1].item()}
        if self.record_stride:
            words["record_every"] = rounded(words.pop("record_stride") * self.dt)
        records = [n for n in self.variables if n != NODE_DEGREE or n not in self.of_whole_run]
        listed = {"noise": ", ".join(self.noise), "record": ", ".join(records)}
        listed["per_unit"] = ", ".join(self.per_unit)
        if self.graph:
            listed |= {"graph": self.graph["name"], "normalize": str(self.graph["normalize"])}
        return words | {name: text for name, text in listed.items() if text}

    def drive_tables(self) -> dict[str, Any]:
        """Times and values for each driven parameter: its own, its outline, or else None."""
        return {
            name: table or self.fingerprints.get(f"the drive of {name}", {}).get("outline")
            for name, table in self.drive.items()
        }


def rounded(value: float, digits: int = 13) -> float:
    """Without the rounding noise that tells 0.1 + 0.2 from 0.3."""
    return float(f"{value:.{digits}g}") + 0.0


def step_count(name: str, time: float, dt: float) -> int:
    if time / dt > MAX_STEPS:
        raise InputError(f"{name} / dt = {time / dt:.3g} steps is too many: raise dt.")
    steps = round(time / dt)
    if steps == 0 and name == "duration":
        raise InputError(f"duration = {time:g} is less than one step: raise it to dt = {dt:g}.")
    return steps
