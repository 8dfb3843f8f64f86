"""Choosing dt from the errors that it is predicted to cause, and warning of a poor one."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._support.jax_settings import quiet_theory
from ..compilation import remembered
from ..dynamics.schemes import SCHEMES
from ..errors import InputError, StepBiasWarning, is_muted, warn
from ..model import Model, without_zero_fields
from ..theory.memory.model_kernel import has_closed_form
from ..theory.step_errors import StepErrors, incoherent_errors, ordered_errors
from ..theory.step_errors.threshold_shift import step_bias
from .driving import Driving
from .grid import Grid, in_blocks

DEFAULT_TOLERANCE = 1e-3
LONGEST_STEP = 0.1  # `threshold` may exceed it, as it measures its own dt error
_LADDER = [float(f"{digit}e-{power}") for power in range(1, 8) for digit in (5, 2, 1)][1:]
# How many points of a grid are examined. An ordered state, or the threshold of a G without a
# closed form, takes a tenth of a second to find.
_MOST_PROBES, _MOST_SLOW_PROBES = 256, 16
_MOST_WITHOUT_COMPILING = 64
_BLOCK, _DRIVEN_LEVELS = 8, 9
# Unit-steps from which a slow scheme costs the user more than some seconds. A step of a small
# run costs as much as one of the second number of units.
_LONG_RUN, _FEWEST_UNITS = 2e9, 1000


class Limits(NamedTuple):
    threshold: float
    order: float
    variance: float

    @classmethod
    def of(cls, tolerance: float) -> "Limits":
        # The order's limit leaves a sixth of the promised 0.003 to the error of its estimate.
        return cls(tolerance, 2.5 * tolerance, 20 * tolerance)


FAR_OFF = Limits(0.01, 0.015, 0.1)


class Probes:
    """The points of a grid at which the errors of a step are predicted."""

    def __init__(self, grid: Grid, driving: Driving, resolution: float) -> None:
        """A drive counts with the whole range that it shows to steps of `resolution`."""
        self._driving, self._noise, self._ranges = driving, grid.noise, driving.surveys(resolution)
        levels = {n: np.linspace(s.low, s.high, _DRIVEN_LEVELS) for n, s in self._ranges.items()}
        grid = grid.spanning({name: np.unique(values).tolist() for name, values in levels.items()})
        self._is_quick = has_closed_form(grid.model())
        self._points = grid.sample(_MOST_PROBES if self._is_quick else _MOST_SLOW_PROBES)
        self._models = _models(grid.model(), self._points)
        self._few_models = _models(grid.model(), grid.sample(_MOST_SLOW_PROBES))
        self._biases: dict[tuple[float, str], np.ndarray] = {}
        # Transients are not examined, and their drift can be as stiff as this.
        stiffness = max(m.mu * sum(map(abs, (m.K, m.lam, m.h_z, m.h_m))) for m in self._models)
        self._ceiling = 0.25 / max(stiffness, 1)

    def covers(self, dt: float) -> bool:
        """False if steps this short find the drive far outside the range that was examined."""
        for name, (low, high, *_) in self._driving.surveys(dt).items():
            known = self._ranges[name]
            if max(known.low - low, high - known.high) > 0.05 * max(-known.low, known.high):
                return False
        return True

    def _bias(self, dt: float, scheme: str) -> np.ndarray:
        """The shift of each point's threshold; 0 if it has none."""
        if (dt, scheme) in self._biases:
            return self._biases[dt, scheme]
        # A field on Z or Z_m leaves no threshold, but the response that sets it still matters.
        names = [name for name in self._points if name not in ("K", "h_z", "h_m")]
        table = np.column_stack([self._points[name] for name in names])
        distinct, place = np.unique(table, axis=0, return_inverse=True)
        columns = dict(zip(names, distinct.T, strict=True))

        def predicted(parameters: dict[str, np.ndarray]) -> np.ndarray:
            if not self._is_quick or len(distinct) <= _MOST_WITHOUT_COMPILING:
                models = _models(Model(noise=self._noise), parameters)
                return np.array([_remembered_bias(model, dt, scheme) for model in models])
            return in_blocks(
                lambda model: step_bias(model, dt, scheme), parameters, _BLOCK, self._noise
            )

        bias = predicted(columns)
        if np.isnan(bias).any():
            # Where lam alone orders the phases, the threshold at lam = 0 is used.
            bias = np.where(np.isnan(bias), predicted(columns | {"lam": 0 * columns["lam"]}), bias)
        # Units that nothing moves have an infinite threshold.
        bias[columns["mu"] + columns["beta"] * columns["gamma"] == 0] = 0
        return self._biases.setdefault((dt, scheme), np.nan_to_num(bias)[place])

    def largest_bias(self, dt: float, scheme: str) -> float:
        return float(max(self._bias(dt, scheme), key=abs))

    def faults(self, dt: float, scheme: str, limits: Limits) -> Iterator[str]:
        """What passes its limit, in words; the most expensive test comes last."""
        for source in (source for model in self._models for source in model.noise):
            if dt > source.longest_step():
                yield f"is too long for the {type(source).__name__} noise"
        yield from self._step_faults(dt, scheme, limits)
        for name, survey in self._driving.surveys(dt).items():
            if survey.roughness > limits.order:
                yield f"is too long to follow the drive of {name}"

    def _step_faults(self, dt: float, scheme: str, limits: Limits) -> Iterator[str]:
        if abs(bias := self.largest_bias(dt, scheme)) > limits.threshold:
            yield f"shifts the threshold by {bias:+.2%} (the step bias)"
        points = zip(self._models, self._bias(dt, scheme).tolist(), strict=True)
        yield from _beyond([incoherent_errors(m, dt, scheme, bias) for m, bias in points], limits)
        yield from _beyond([ordered_errors(m, dt, scheme) for m in self._few_models], limits)

    def largest_step(self, scheme: str, tolerance: float, ceiling: float) -> float | None:
        steps = (dt for dt in _LADDER if dt <= min(ceiling, self._ceiling))
        limits = Limits.of(tolerance)
        return next((dt for dt in steps if not any(self.faults(dt, scheme, limits))), None)


@remembered
def _remembered_bias(model: Model, dt: float, scheme: str) -> float:
    with quiet_theory():
        return float(step_bias(model, dt, scheme))


def _models(model: Model, points: dict[str, np.ndarray]) -> list[Model]:
    rows = (dict(zip(points, row, strict=True)) for row in zip(*points.values(), strict=True))
    return [without_zero_fields(model.replace(**row)) for row in rows]


def _beyond(errors: list[StepErrors], limits: Limits) -> Iterator[str]:
    order, variance = np.max(errors, axis=0)
    if not np.isfinite([order, variance]).all():
        yield "is unstable"
    elif order > limits.order:
        yield f"puts order parameters off by about {min(order, 1):.2g}"
    elif variance > limits.variance:
        yield f"puts N m2 or N r_m2 off by about {variance:.0%}"


def choose_step(probes: Probes, scheme: str, tolerance: float, ceiling: float) -> float:
    """The largest of 0.2, 0.1, 0.05, 0.02, ... that meets the tolerance at every point."""
    dt = probes.largest_step(scheme, tolerance, ceiling)
    if dt is None:
        other = ', or use scheme="second_order"' if scheme == "paper" else ""
        raise InputError(
            f"no dt down to {_LADDER[-1]:g} suits these parameters with a bias within "
            f"{tolerance:g}: give dt, or raise bias_tolerance{other}."
        )
    return dt


def warn_of_errors(probes: Probes, dt: float, scheme: str, limits: Limits, stored: bool) -> None:
    if is_muted(StepBiasWarning):
        return
    faults = list(dict.fromkeys(probes.faults(dt, scheme, limits)))
    if not faults:
        return
    smaller = probes.largest_step(
        scheme, min(limits.threshold, DEFAULT_TOLERANCE), min(dt, LONGEST_STEP)
    )
    remedies = [f"dt = {smaller:g} or less" if smaller else "a smaller dt"]
    if scheme == "paper":
        remedies.insert(0, 'scheme="second_order"')
    last = "in a new directory: a stored run keeps its dt" if stored else "or leave dt out"
    warn(
        f"dt = {dt:g} with the {scheme} scheme {' and '.join(faults)}. "
        f"Use {', or '.join(remedies)}, {last}.",
        StepBiasWarning,
    )


def mention_cheaper_scheme(
    probes: Probes, dt: float, scheme: str, tolerance: float, time: float, units: int
) -> None:
    if max(units, _FEWEST_UNITS) * time / dt < _LONG_RUN:
        return
    for other in SCHEMES.keys() - {scheme}:
        longer = probes.largest_step(other, tolerance, min(time, LONGEST_STEP)) or 0
        if longer >= 10 * dt or math.isclose(longer, 10 * dt):
            warn(
                f'the {scheme} scheme needs dt = {dt:g} here. scheme="{other}" meets the same '
                f"tolerance with dt = {longer:g}, and would be about {longer / dt:,.0f} times "
                "faster. Give dt to go on without this message.",
                UserWarning,
            )
