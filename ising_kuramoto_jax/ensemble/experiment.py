"""A checked request: the grid, the settings and the time step."""

import dataclasses
from collections.abc import Callable
from typing import Any

from ..dynamics.schemes import scheme_named
from ..dynamics.state import float_type
from ..errors import require_integer, require_number
from .grid import Grid
from .settings import Settings, checked_start, digest, step_count
from .timestep import DEFAULT_TOLERANCE, WARNING_BIAS, choose_step, largest_bias, warn_of_bias

DEFAULT_BURN_IN, DEFAULT_DURATION = 100.0, 400.0


@dataclasses.dataclass(frozen=True)
class Experiment:
    grid: Grid
    settings: Settings
    step_bias: float  # the largest predicted shift of the threshold
    bias_tolerance: float | None  # what dt was chosen from; None if it was given

    def as_json(self) -> dict[str, Any]:
        return {
            "grid": dataclasses.asdict(self.grid),
            # JSON objects have no order, and the axes do.
            "axis_order": list(self.grid.axes),
            "settings": self.settings.as_json(),
            "step_bias": self.step_bias,
            "bias_tolerance": self.bias_tolerance,
        }

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Experiment":
        axes = {name: record["grid"]["axes"][name] for name in record["axis_order"]}
        grid = Grid(record["grid"]["fixed"], axes, record["grid"]["seeds"])
        return cls(
            grid, Settings(**record["settings"]), record["step_bias"], record["bias_tolerance"]
        )

    def request_name(self) -> str:
        grid = self.grid
        return digest(grid.fixed, list(grid.axes.items()), grid.seeds, self.settings.as_json())


def design(
    grid: Grid,
    require_room: Callable[[int, str], None],
    *,
    burn_in: Any = DEFAULT_BURN_IN,
    duration: Any = DEFAULT_DURATION,
    dt: Any = None,
    scheme: Any = "paper",
    seed: Any = 0,
    start: Any = "incoherent",
    dtype: Any = "float32",
    bias_tolerance: Any = DEFAULT_TOLERANCE,
    stored_dt: float | None = None,
) -> Experiment:
    """Check every value, and only then compile the theory that settles dt.

    `require_room(N, dtype)` refuses a size that does not fit. A `stored_dt` is kept when dt is
    left out, so that new points share their noise with the stored ones.
    """
    scheme_named(scheme)
    burn_in = require_number("burn_in", burn_in, allow_zero=True)
    duration = require_number("duration", duration)
    tolerance = require_number("bias_tolerance", bias_tolerance)
    seed = require_integer("seed", seed, 0, 2**63 - 1)
    dtype = float_type(dtype).name
    start, given = checked_start(start, grid.values("N"), dtype)
    chosen = dt is None
    if not chosen:
        dt = require_number("dt", dt)
    require_room(max(grid.values("N")), dtype)
    dt = dt or stored_dt or choose_step(grid, scheme, tolerance, duration)
    steps = step_count("burn_in", burn_in, dt), step_count("duration", duration, dt)
    bias = largest_bias(grid, dt, scheme)
    warn_of_bias(grid, dt, scheme, bias, tolerance if chosen else WARNING_BIAS)
    settings = Settings(scheme, dt, *steps, seed, dtype, start, given=given)
    return Experiment(grid, settings, bias, tolerance if chosen else None)
