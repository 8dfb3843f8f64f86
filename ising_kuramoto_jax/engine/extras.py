"""What a run's series, records, drive, noise sources, law and graph add to its programs."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..dynamics.controls import CONTROLS, RESPONSES
from ..dynamics.observables import OBSERVABLES, ON_REQUEST
from ..dynamics.records import Record
from ..dynamics.turning import FREQUENCY
from ..model import IN_ENERGY
from ..request.settings import Settings

FROM_FIELDS = OBSERVABLES | ON_REQUEST


class Variable(NamedTuple):
    name: str
    shape: tuple[int, ...]
    dtype: str

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(frozen=True)
class Extras:
    variables: tuple[Variable, ...] = ()  # of the series; without one, the further averages
    records: tuple[Record, ...] = ()
    slots: int = 0  # for the samples of a chunk
    longest_chunk: int = 2**62  # that has no more samples
    skips_steps: bool = False  # whether the records' averages do
    turning: bool = False  # whether the steps count it
    memories: int = 0  # arrays that the noise sources keep
    driven: bool = False
    code: str = ""  # tells users' noise sources and laws apart
    law: bool = False  # whether the steps call one
    per_unit: tuple[str, ...] = ()
    moments: int = 0  # the real parts of the law's own
    graph: str = ""  # "fixed" or "random", if there is one
    mean_degree: float = dataclasses.field(default=0, compare=False, repr=False)
    samples: int = dataclasses.field(default=0, compare=False, repr=False)  # of the whole series
    whole_run_bytes: int = dataclasses.field(default=0, compare=False, repr=False)

    @classmethod
    def of(cls, settings: Settings, N: int) -> "Extras":
        return cls(
            variables_of(settings, N),
            settings.code.parts.records,
            skips_steps=bool(settings.record_stride),
            turning=FREQUENCY in settings.of_whole_run,
            memories=len(settings.memory),
            driven=bool(settings.drive),
            code=settings.code.parts.digest,
            law=settings.needs_law,
            per_unit=tuple(settings.per_unit),
            moments=settings.moments,
            graph=("random" if "first_seed" in settings.graph else "fixed") * bool(settings.graph),
            mean_degree=settings.mean_degree,
            samples=settings.samples,
            whole_run_bytes=8 * N * len(settings.of_whole_run),
        )

    @property
    def notes_energy(self) -> bool:
        """Whether each step must, because the mean fields do not give it."""
        return bool(self.graph) or not set(self.per_unit).isdisjoint(IN_ENERGY)

    @property
    def of_units(self) -> list[Variable]:
        return [v for v in self.variables if v.name not in (*FROM_FIELDS, CONTROLS)]

    @property
    def controls(self) -> int:
        """How many control variates each step computes."""
        return sum(v.shape[0] - len(RESPONSES) for v in self.variables if v.name == CONTROLS)

    @property
    def sample_bytes(self) -> int:
        """Of one population: a sample of its series, or else its further sums."""
        sizes = (np.dtype(v.dtype).itemsize if self.samples else 8 for v in self.variables)
        return sum(size * v.size for size, v in zip(sizes, self.variables, strict=True))

    @property
    def result_bytes(self) -> int:
        """Of one population."""
        return self.sample_bytes * max(self.samples, 1) + self.whole_run_bytes


def variables_of(settings: Settings, N: int) -> tuple[Variable, ...]:
    """Those that are sampled."""
    found = {
        name: Variable(name, settings.shape_of(name, N), about["dtype"])
        for name, about in settings.variables.items()
        if name not in settings.of_whole_run
    }
    if not settings.stride:
        return tuple(variable for name, variable in found.items() if name not in OBSERVABLES)
    usual = [name for name, o in OBSERVABLES.items() if o.in_series or not settings.brief]
    return tuple(({name: Variable(name, (), settings.dtype) for name in usual} | found).values())
