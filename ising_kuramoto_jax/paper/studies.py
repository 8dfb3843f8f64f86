"""The design of the simulations. docs/reproduction.md gives the reasons."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .. import compilation
from .._support.interpreter import Interpreter
from ..dynamics.schemes import scheme_named
from ..ensemble.progress import Meter, Relay
from ..ensemble.sweeps import Sweep
from ..errors import StepBiasWarning, muted
from ..model import Model
from ..request.grid import Grid
from ..search.searches import checked_search, claim_for, run_search
from ..storage.directory import RunDirectory
from ..theory import step_bias

NONMAGNETIC, MAGNETISED, BIAS_MODEL = Model(J=0.4), Model(J=0.8), Model(gamma=2.0)
TAUS = (0.75, 1.0, 1.5)
GAMMAS = tuple(np.geomspace(0.35, 8, 8).round(4).tolist())
SEARCHED_GAMMAS = tuple(np.geomspace(0.35, 5, 5).round(4).tolist())
NEAR_THRESHOLD = (0.94, 0.97, 0.985, 1.0, 1.015, 1.03, 1.06)
ORDERED = (1.12, 1.2, 1.3)
BIAS_STEPS = {"paper": (0.025, 0.05, 0.1, 0.2), "second_order": (0.1, 0.2, 0.4, 0.8)}
ABOVE_ONSET = np.array([1.03, 1.06, 1.1, 1.15])
_STEP = {"second_order": 0.1, "paper": 0.02}
# Each study and search has a seed of its own, so that they are independent.
_FIRST_SEARCH, _SEEDS_PER_RUN = 20, 100


class Effort(NamedTuple):
    sizes: tuple[int, ...]
    seeds: int
    burn_in: float
    duration: float


class Tolerances(NamedTuple):
    """Of the searches."""

    nonmagnetic: float
    magnetised: float
    white: float
    optimum: float
    # Factors on that, by tau and rate: loosest where a threshold has least effect on gamma*.
    factors: Mapping[float, tuple[float, ...]] = {}


class Scale(NamedTuple):
    name: str
    nonmagnetic: Effort
    magnetised: Effort
    optimum: Effort
    ordered: Effort
    bias: Effort
    window: tuple[float, ...]  # K / K_c of the optimum study
    tolerances: Tolerances
    budget: float  # the unit-steps of all searches
    precision: float  # of gamma*, which these are meant to reach
    dt: float  # of the second-order sweeps across a threshold


FULL = Scale(
    "full",
    nonmagnetic=Effort((500, 1000, 2000, 4000, 8000), 8, 400, 4000),
    magnetised=Effort((1000, 2000, 4000, 8000, 16000), 8, 400, 4000),
    optimum=Effort((1000, 2000), 12, 400, 4000),
    ordered=Effort((16000, 32000, 64000), 8, 100, 450),
    bias=Effort((20000,), 8, 100, 500),
    window=(0.97, 0.982, 0.994, 1.006, 1.018, 1.03),
    tolerances=Tolerances(1e-3, 3e-3, 3e-3, 1.5e-4),
    budget=6e11,
    precision=0.005,
    dt=0.1,
)
QUICK = Scale(
    "quick",
    nonmagnetic=Effort((500, 1000, 2000), 12, 200, 1000),
    magnetised=Effort((1000, 2000, 4000), 8, 200, 1000),
    optimum=Effort((500, 1000), 6, 200, 1000),
    ordered=Effort((8000, 16000, 32000), 8, 60, 140),
    bias=Effort((5000,), 4, 80, 300),
    window=(0.95, 0.975, 1.0, 1.025, 1.05),
    tolerances=Tolerances(
        2e-3,
        7e-3,
        1e-2,
        8e-4,
        {0.75: (4, 4, 1, 4, 1), 1.0: (2, 1, 1.5, 1, 2), 1.5: (2, 1, 4, 1, 2)},
    ),
    budget=2.5e10,
    precision=0.02,
    dt=0.2,
)


def _seed(run: int, part: int) -> int:
    return (_SEEDS_PER_RUN * run + part) % 2**63


@dataclasses.dataclass(frozen=True)
class Study:
    """A sweep at finite N, as in the paper."""

    name: str
    model: Model
    over: dict[str, Any]
    effort: Effort
    scheme: str
    dt: float
    seed: int
    start: str = "incoherent"

    @property
    def _grid(self) -> Grid:
        over = self.over | {"N": self.effort.sizes}
        return Grid.checked(self.model, over, None, self.effort.seeds)

    @property
    def unit_steps(self) -> int:
        return self._grid.unit_steps(self.effort.burn_in, self.effort.duration, self.dt)

    def as_stored(self, directory: Path) -> "Study":
        """A stored run keeps any further seeds, and the shorter step of an earlier release."""
        if (manifest := RunDirectory(directory / self.name).manifest()) is None:
            return self
        effort = self.effort._replace(seeds=max(self.effort.seeds, manifest.request.grid.seeds))
        dt = min(self.dt, manifest.request.settings.dt)
        return dataclasses.replace(self, effort=effort, dt=dt)

    def run(self, directory: Path | None, meter: Meter | None = None) -> xr.Dataset:
        *_, burn_in, duration = self.effort
        options = {"burn_in": burn_in, "duration": duration, "scheme": self.scheme, "dt": self.dt}
        options |= {"seed": self.seed, "start": self.start}
        # So the short bias studies share the programs of the long ones.
        options |= {"least_effort": compilation.Effort.FULL}
        # The report states the bias of each study, and the bias studies are after it.
        with muted(StepBiasWarning):
            job = Sweep(self._grid, options, directory and directory / self.name, None)
        return job.run(meter).results.dataset()


class Search(NamedTuple):
    """For K_c at infinite N."""

    name: str
    model: Model
    tolerance: float
    seed: int

    def run(
        self, directory: Path, budget: float, meter: Meter, process: Interpreter | None
    ) -> xr.Dataset:
        problem, out = checked_search(self.model, "K", None), directory / self.name
        claim_for(out, problem, self.seed)
        arguments = problem, self.tolerance, self.seed, budget, out, None
        if process is None:
            return run_search(*arguments, meter)
        return process.call(run_search, *arguments, Relay(), listener=meter)


def bias_study(model: Model, scheme: str, dt: float, effort: Effort, seed: int) -> Study:
    """Just above the scheme's own threshold. The prediction only places the window."""
    over = {"K_relative": ABOVE_ONSET * round(1 + float(step_bias(model, dt, scheme)), 3)}
    return Study(f"bias-{scheme}-{dt:g}", model, over, effort, scheme, dt, seed, "ordered")


def studies(scale: Scale, scheme: str, seed: int = 0) -> list[Study]:
    scheme_named(scheme)
    dt, window = _STEP[scheme], scale.window
    if scheme == "paper":
        # Its threshold lies up to 4% higher.
        window += tuple(round(window[-1] + shift, 3) for shift in (0.02, 0.04))

    def main(name: str, model: Model, over: dict[str, Any], part: int) -> Study:
        # The paper's step gets as many steps as the other would take at dt = 0.1.
        effort: Effort = getattr(scale, name)
        total = (effort.burn_in + effort.duration) * dt / _STEP["second_order"]
        burn_in = min(effort.burn_in, total / 2)
        effort = effort._replace(burn_in=burn_in, duration=round(total - burn_in, 6))
        step = dt if scheme == "paper" else scale.dt
        return Study(name, model, over, effort, scheme, step, _seed(seed, part))

    steps = [(name, step) for name, ladder in BIAS_STEPS.items() for step in ladder]
    deep = {"K_relative": ORDERED[-1:]}
    return [
        main("nonmagnetic", NONMAGNETIC, {"K_relative": NEAR_THRESHOLD + ORDERED}, 1),
        main("magnetised", MAGNETISED, {"K_relative": NEAR_THRESHOLD}, 2),
        main("optimum", NONMAGNETIC, {"tau": TAUS, "gamma": GAMMAS, "K_relative": window}, 3),
        *(
            bias_study(BIAS_MODEL, *step, scale.bias, _seed(seed, part))
            for part, step in enumerate(steps, 4)
        ),
        # Not shortened for the paper's step, as order must grow. From an ordered start, m and r
        # would take longer to decay than that.
        Study("ordered", NONMAGNETIC, deep, scale.ordered, scheme, dt, _seed(seed, 4 + len(steps))),
    ]


def search_name(tau: float, gamma: float) -> str:
    return f"tau-{tau:g}-gamma-{gamma:g}"


def searches(scale: Scale, seed: int = 0) -> list[Search]:
    wanted = scale.tolerances
    parts = [
        ("nonmagnetic", NONMAGNETIC, wanted.nonmagnetic),
        ("magnetised", MAGNETISED, wanted.magnetised),
    ]
    for tau in (0.0, *TAUS):
        tolerance = wanted.optimum if tau else wanted.white
        factors = wanted.factors.get(tau, [1] * len(SEARCHED_GAMMAS))
        parts += [
            (search_name(tau, gamma), NONMAGNETIC.replace(tau=tau, gamma=gamma), factor * tolerance)
            for gamma, factor in zip(SEARCHED_GAMMAS, factors, strict=True)
        ]
    return [Search(*part, _seed(seed, k)) for k, part in enumerate(parts, _FIRST_SEARCH)]
