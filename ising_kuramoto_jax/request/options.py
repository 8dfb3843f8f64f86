"""The arguments of a run, besides its grid."""

import dataclasses
from typing import Any

import numpy as np

from .._support.xla import Effort
from ..dynamics.schemes import scheme_named
from ..dynamics.state import float_type
from ..errors import InputError, require_integer, require_number
from ..model import require_concrete
from .sampling import checked_times, divides, is_listed
from .timestep import DEFAULT_TOLERANCE

DEFAULT_BURN_IN, DEFAULT_DURATION = 100.0, 400.0


def checked_seed(seed: Any) -> int:
    if str(getattr(seed, "dtype", "")).startswith("key") or np.shape(seed) == (2,):
        raise InputError(
            "seed is a JAX key: give a whole number such as seed=0, or draw one with "
            "int(jax.random.bits(key))."
        )
    return require_integer("seed", seed, 0, 2**63 - 1)


@dataclasses.dataclass
class Options:
    """Those of `sweep`. The numbers are checked here, and the rest once the model is known."""

    burn_in: Any = DEFAULT_BURN_IN
    duration: Any = DEFAULT_DURATION
    dt: Any = None
    scheme: Any = "paper"
    seed: Any = 0
    start: Any = "incoherent"
    dtype: Any = "float32"
    bias_tolerance: Any = DEFAULT_TOLERANCE
    every: Any = None
    drive: Any = None
    record: Any = None
    record_every: Any = None
    # A list that is given as `every` moves here.
    times: list[float] = dataclasses.field(default_factory=list, init=False)
    # Only `simulate` has this.
    stride: int | None = None
    # Only a search sets these. It measures the error of its dt, and its sweeps share programs.
    examine_dt: bool = True
    controls: bool = False
    least_effort: Effort = Effort.NONE
    allows_host_records: bool = True
    # Of the graphs of earlier sweeps, if this one is to share their programs; it adds its own.
    layouts: dict[Any, Any] | None = None

    def __post_init__(self) -> None:
        times = self.burn_in, self.duration, self.dt, self.every, self.record_every
        require_concrete("an argument", (times, self.seed, self.bias_tolerance, self.drive))
        scheme_named(self.scheme)
        self.burn_in = require_number("burn_in", self.burn_in, allow_zero=True)
        self.duration = require_number("duration", self.duration)
        self.bias_tolerance = require_number("bias_tolerance", self.bias_tolerance)
        self.seed, self.dtype = checked_seed(self.seed), float_type(self.dtype).name
        if self.dt is not None:
            self.dt = require_number("dt", self.dt)
        if self.every is not None and self.stride not in (None, 1):
            raise InputError("both every and stride are given: keep one.")
        if self.every is not None and self.record_every is not None:
            raise InputError(
                "record_every is for averages, and with every= a record is a series: keep one."
            )
        if is_listed(self.every):
            self.every, self.times = None, checked_times(self.every, self.duration)
        self.every = self._checked_period("every")
        self.record_every = self._checked_period("record_every")

    def _checked_period(self, name: str) -> float | None:
        if getattr(self, name) is None:
            return None
        period, duration, dt = require_number(name, getattr(self, name)), self.duration, self.dt
        if period > duration:
            raise InputError(
                f"{name} = {period:g} is longer than the duration: give up to {duration:g}."
            )
        if dt and not divides(dt, period):
            raise InputError(
                f"{name} = {period:g} is not a multiple of dt = {dt:g}: change one, or leave dt "
                "out."
            )
        return period

    @property
    def period(self) -> float | None:
        """Of the samples, which dt must divide."""
        return self.every or self.record_every
