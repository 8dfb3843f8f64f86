"""Choosing dt from the predicted shift of the threshold, and warning of a large shift."""

import itertools
from typing import Any

import numpy as np

from ..errors import InputError, StepBiasWarning, warn
from ..model import PARAMETERS
from ..theory.discrete import step_bias
from .grid import Grid, in_blocks

DEFAULT_TOLERANCE = 1e-3
WARNING_BIAS = 1e-2
_LADDER = [float(f"{digit}e-{power}") for power in range(1, 8) for digit in (5, 2, 1)][2:]
_MOST_PROBES = 256
_BLOCK = 8


def _probes(grid: Grid) -> dict[str, np.ndarray]:
    """The parameter sets to predict the bias at: all, or a subgrid with every corner."""
    values = {name: np.sort(grid.values(name)) for name in PARAMETERS if name != "K"}
    while np.prod([len(axis) for axis in values.values()], dtype=float) > _MOST_PROBES:
        name = max(values, key=lambda name: len(values[name]))
        values[name] = np.append(values[name][:-1:2], values[name][-1])
    return dict(zip(values, np.array(list(itertools.product(*values.values()))).T, strict=True))


def largest_bias(grid: Grid, dt: float, scheme: str) -> float:
    """The predicted bias of largest size; 0 if no point has a threshold."""

    def predicted(parameters: dict[str, np.ndarray]) -> np.ndarray:
        return in_blocks(lambda model: step_bias(model, dt, scheme), parameters, _BLOCK)

    probes = _probes(grid)
    bias = predicted(probes)
    if np.isnan(bias).any():
        # Where lam alone orders the phases, the threshold at lam = 0 stands in.
        bias = np.where(np.isnan(bias), predicted(probes | {"lam": 0 * probes["lam"]}), bias)
    bias = np.nan_to_num(bias)
    return float(bias[np.abs(bias).argmax()])


def _largest_step(grid: Grid, scheme: str, tolerance: float, ceiling: float) -> float | None:
    steps = (dt for dt in _LADDER if dt <= ceiling)
    return next((dt for dt in steps if abs(largest_bias(grid, dt, scheme)) <= tolerance), None)


def choose_step(grid: Grid, scheme: str, tolerance: float, duration: float) -> float:
    """The largest of 0.1, 0.05, 0.02, 0.01, ... that meets the tolerance at every point."""

    def largest(name: str) -> Any:
        return np.abs(grid.spread(name)).max()

    # The threshold says nothing about a stiff drift far above it.
    stiffness = largest("mu") * (largest("K") + largest("lam"))
    dt = _largest_step(grid, scheme, tolerance, min(duration, 0.25 / max(stiffness, 1)))
    if dt is None:
        raise InputError(
            f"no dt down to {_LADDER[-1]:g} suits these parameters with a bias within "
            f'{tolerance:g}: give dt, raise bias_tolerance, or use scheme="second_order".'
        )
    return dt


def warn_of_bias(grid: Grid, dt: float, scheme: str, bias: float, limit: float) -> None:
    if abs(bias) <= limit:
        return
    smaller = _largest_step(grid, scheme, DEFAULT_TOLERANCE, dt)
    remedies = [f"dt = {smaller:g} or less" if smaller else "a smaller dt"]
    if scheme == "paper":
        remedies.insert(0, 'scheme="second_order"')
    warn(
        f"dt = {dt:g} with the {scheme} scheme shifts the threshold by {bias:+.2%} (the step "
        f"bias). Use {', or '.join(remedies)}, or leave dt out to have it chosen.",
        StepBiasWarning,
    )
