"""The search for the rate with the lowest onset, for an arbitrary G.

The onset may oscillate at some rates and not at others, so the search follows 1 / K_c itself. Its
jumps and kinks are never maxima, so every peak is a zero of its slope.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...model import Model
from ..memory.quadrature import Kernel, reach, survey
from .characteristic_equation import OpenLoop, open_loop, spin_moments
from .oscillating_onset import Point, strongest_crossing

_GRID = 96
# Enough to refine the six highest peaks.
_TRIALS = _GRID + 6 * 48


class _Trial(NamedTuple):
    gamma: Array
    gain: Array  # 1 / K_c; NaN unless certain
    response: Array  # the part of it that is F, over 1 - m0^2
    rise: Array
    frequency: Array


class BestRate(NamedTuple):
    gamma: Array
    frequency: Array  # of the onset there
    interior: Array
    unbounded: Array  # if so, gamma stands for infinity
    certain: Array


def loop_at(model: Model, gamma: Array) -> OpenLoop:
    return open_loop(model.replace(gamma=gamma), *spin_moments(model))


def rise(model: Model, gamma: Array, point: Point) -> Array:
    """d (1 / K_c) / d gamma over 1 - m0^2, while the frequency moves to keep R real."""
    direct = model.beta * point.fast + (model.mu + model.beta * gamma) * point.fast_slope
    drift = direct.imag * point.slope.imag / point.slope.real
    return direct.real + jnp.where(point.frequency > 0, drift, 0)


def _grid(model: Model, G: Kernel) -> Array:
    """0, a logarithmic grid around every time scale of G, and a rate that stands for infinity."""
    seen = survey(G)
    t, values = seen.t.ravel(), seen.values.ravel()
    first = values[jnp.argmax(jnp.isfinite(values))]
    fast = 1 / t[jnp.argmax(jnp.abs(values - first) > 0.01 * jnp.abs(first))]
    masses = seen.masses(jnp.zeros(()))
    slow = 1 / reach(masses, 0.1 * masses.sum())[0]
    # A smooth G has its peak near beta / mu times its curvature.
    high = 100 * fast * jnp.clip(jnp.nan_to_num(model.beta * fast / model.mu), 1, 1e8)
    grid = jnp.geomspace(jnp.minimum(slow, fast) / 100, high, _GRID - 2)
    return jnp.concatenate([jnp.zeros(1), grid, 1e9 * high[None]])


def best_rate(model: Model, G: Kernel, oscillating: bool) -> BestRate:
    """A grid search, and then bisection of the intervals that hold a peak, the highest first."""
    variance, grid = spin_moments(model)[1], _grid(model, G)

    def peaks(table: Array) -> tuple[_Trial, Array, Array]:
        """The trials in order, their heights, and the height of any peak after each."""
        order = jnp.argsort(table[:, 0])
        trials = _Trial(*table[order].T)
        # Deep in the magnetised phase F is lost in 1 / K_c. It then decides alone, as it does
        # whenever the frequency stays the same.
        by_response = ~(trials.frequency > 0).any() | (variance < 1e-7)
        heights = jnp.where(by_response, trials.response, trials.gain / variance)
        # Far out, F is flat to rounding and shows false peaks.
        noise = 1e-12 * jnp.abs(trials.response) / jnp.maximum(trials.gamma, grid[1])
        rises = trials.rise > jnp.where(order < _GRID, noise, 0)
        past = (trials.rise[1:] <= 0) | (heights[1:] < heights[:-1] * (1 - 1e-6))
        holds = rises[:-1] & past & (trials.gamma[1:] < grid[-1])
        return trials, heights, jnp.where(holds, jnp.maximum(heights[:-1], heights[1:]), -jnp.inf)

    def attempt(search: Any) -> Any:
        count, gamma, table, _ = search
        point, certain = strongest_crossing(G, loop_at(model, gamma), oscillating)
        response = (model.mu + model.beta * gamma) * point.fast.real
        row = _Trial(gamma, point.value.real, response, rise(model, gamma, point), point.frequency)
        table = table.at[count].set(jnp.stack(row))
        trials, _, scores = peaks(table)
        wide = jnp.diff(trials.gamma) > 1e-13 * jnp.maximum(trials.gamma[1:], grid[1])
        scores = jnp.where(wide, scores, -jnp.inf)
        cell = jnp.argmax(scores)
        middle = (trials.gamma[cell] + trials.gamma[cell + 1]) / 2
        middle = jnp.where(scores[cell] > -jnp.inf, middle, jnp.nan)
        return count + 1, jnp.where(count + 1 < _GRID, grid[count + 1], middle), table, certain

    _, _, table, certain = lax.while_loop(
        lambda search: (search[0] < _TRIALS) & ~jnp.isnan(search[1]) & search[3],
        attempt,
        (0, grid[0], jnp.full((_TRIALS, 5), jnp.nan), jnp.array(True)),
    )
    trials, heights, scores = peaks(table)
    last = jnp.nanargmax(trials.gamma)
    # A tie within rounding goes to gamma = 0, and a peak must be clearly above the limit.
    interior = scores.max() > jnp.maximum(heights[0] * (1 - 1e-14), heights[last] * (1 + 1e-11))
    unbounded = ~interior & (heights[last] > heights[0] * (1 + 1e-11))
    best = jnp.where(interior, jnp.argmax(scores), jnp.where(unbounded, last, 0))
    certain &= ~jnp.isnan(grid).any() & (jnp.nanmax(heights) <= heights[best] * (1 + 1e-9))
    return BestRate(trials.gamma[best], trials.frequency[best], interior, unbounded, certain)
