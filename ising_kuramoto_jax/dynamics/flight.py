"""The part of a step that needs no coupling: the noise, and the thresholds of the flips.

A Glauber flip has probability q / (1 + exp(2 beta sigma h)), or 1 - exp of minus that. Either
way a unit flips when beta sigma h is below a threshold that depends on its random number and
on gamma dt alone, so populations that share their noise also share every logarithm. Any other
rate is compared with the random number itself; see `flips`.

What they share is worth storing, so most of a step's kernels are placed here.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from .draws import Draws
from .elementary import exponential_quantile, log, wrap
from .fusion import boundary, form, stored
from .local_fields import beside
from .noise import noise_step
from .population import Coefficients, Population
from .sources import turn_by_sources
from .turning import counting_flight

_TURNS_PER_RADIAN = 1 / math.tau


def _flip_threshold(scale: Array, variate: Array) -> Array:
    """The value of beta sigma h below which variate < scale / (1 + exp(2 beta sigma h))."""
    odds = scale * stored(1 / variate) - 1  # both thresholds of a step share the division
    return jnp.where(odds > 0, log(jnp.abs(odds)) / 2, -jnp.inf)


def free_flight(
    before: Population, couplings: Any, c: Coefficients, draws: Draws
) -> tuple[Population, Array]:
    """The population with its noise advanced, and the rotation that the noise gives its units."""
    step, normal = boundary(noise_step(c.noise, before.hidden_variance)), draws.normal
    radians = step.increment(before.eta, normal)
    if c.sources:
        sources, flight = c.sources
        more, memory = turn_by_sources(sources, before.memory, flight, draws.stream, len(normal))
        radians, before = radians + more, before._replace(memory=memory)
    before, turns = counting_flight(before, radians * _TURNS_PER_RADIAN)
    turned = couplings.free_rotation(wrap(turns))
    # Finishing the rotation first lets eta be updated in place.
    turned, eta = stored((turned, before.eta))
    eta = step.next_eta(eta, normal)
    return before._replace(eta=eta, hidden_variance=step.hidden_variance), turned


def paper_flight(
    before: Population, couplings: Any, c: Coefficients, draws: Draws
) -> tuple[Population, Array, Array]:
    """As `free_flight`, and the threshold of a flip with probability 1 - exp(-w dt)."""
    after, turned = free_flight(before, couplings, c, draws)
    threshold = exponential_quantile(draws.uniform)
    if couplings.is_glauber:
        threshold = _flip_threshold(c.flip_scale, threshold)
    turned, threshold, eta = boundary((turned, threshold, after.eta))
    return after._replace(eta=eta), beside(before.units, turned), beside(before.units, threshold)


def staggered_flight(
    before: Population, couplings: Any, c: Coefficients, draws: Draws
) -> tuple[Population, Array, Array]:
    """The population with its units turned too, and the thresholds of a flip by the middle of the
    step and by its end. Both come from one uniform number."""
    after, turned = free_flight(before, couplings, c, draws)
    units, eta, uniform = before.units + beside(before.units, turned), after.eta, draws.uniform
    if not (form().stores_noise or form().for_cpu):
        # One population on a GPU: storing the uniform number moves fewer bytes than two thresholds.
        units, eta, uniform = boundary((units, eta, uniform))
    early = late = uniform
    if couplings.is_glauber:
        early, late = (_flip_threshold(x, uniform) for x in (c.half_flip_scale, c.flip_scale))
    if form().stores_noise:
        turned, eta, early, late = boundary((turned, eta, early, late))
        units = before.units + beside(before.units, turned)
    if couplings.neighbours is not None:
        units = boundary(units)  # each neighbour reads them
    return after._replace(units=units, eta=eta), beside(units, early), beside(units, late)
