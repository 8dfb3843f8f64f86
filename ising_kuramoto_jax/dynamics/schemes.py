"""The two time steps. Sweeps and the public `step` both run these functions.

A Glauber flip has probability q / (1 + exp(2 beta sigma h)), or 1 - exp of minus that. Either
way a unit flips when beta sigma h is below a threshold that depends on its random number and
on gamma dt alone, so populations that share their noise also share every logarithm.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._support.arrays import xp
from ..errors import require_choice
from ..model import Model
from ..noise.ornstein_uhlenbeck import Transition, transition
from .draws import Draws
from .elementary import exponential_quantile, log, wrap
from .fields import Couplings, Forces, Phasors, ScaledFields, forces, mean_fields, phasors_of
from .forces import MeanFields
from .fusion import boundary, form, stored
from .local_fields import beside, with_both_spins
from .noise import noise_step
from .sources import Memory, turn_by_sources
from .units import flipped, rotation, times_spin

_TURNS_PER_RADIAN = 1 / math.tau


class Population(NamedTuple):
    """The state in the form that is fast to advance."""

    units: Array  # phases and spins; see `units`
    eta: Array
    hidden_variance: Array  # see `noise`
    fields: MeanFields  # where the last step observed
    memory: Memory
    # Only while steps are being taken:
    scaled: Any = None  # the `ScaledFields` of those fields
    phasors: Any = None  # of the units, if keeping them is cheap

    def ready(self, couplings: Couplings) -> "Population":
        phasors = phasors_of(self.units) if form().in_cache else None
        return self.with_scaled_fields(couplings)._replace(phasors=phasors)

    def with_scaled_fields(self, couplings: Couplings) -> "Population":
        return self._replace(scaled=couplings.kept(self.fields))


class Foresight(NamedTuple):
    """What a step knows once the noise has acted, before it looks at its uniform numbers."""

    phasors: Phasors
    eta: Array
    field: Array  # beta h, as expected at the midpoint


class Midpoint(NamedTuple):
    """What the rest of a step needs, once the step has observed."""

    units: Array
    threshold: Array
    foresight: Any = None  # for control variates


class Coefficients(NamedTuple):
    """What a step needs that does not change from one step to the next."""

    noise: Transition
    dt: Array  # of the interaction
    half_dt: Array
    flip_scale: Array
    half_flip_scale: Array
    flipped_spin: Array  # effective sigma / old sigma in the drift of a unit that flips
    half_flipped_spin: Array
    sources: Any  # the model's, and the length of the flight; None if it has none


def _flip_threshold(scale: Array, variate: Array) -> Array:
    """The value of beta sigma h below which variate < scale / (1 + exp(2 beta sigma h))."""
    odds = scale * stored(1 / variate) - 1  # both thresholds of a step share the division
    return jnp.where(odds > 0, log(jnp.abs(odds)) / 2, -jnp.inf)


def free_flight(before: Population, c: Coefficients, draws: Draws) -> tuple[Population, Array]:
    """The population with its noise advanced, and the rotation that the noise gives its units."""
    step, normal = boundary(noise_step(c.noise, before.hidden_variance)), draws.normal
    radians = step.increment(before.eta, normal)
    if c.sources:
        sources, flight = c.sources
        more, memory = turn_by_sources(sources, before.memory, flight, draws.stream, len(normal))
        radians, before = radians + more, before._replace(memory=memory)
    turned = rotation(wrap(radians * _TURNS_PER_RADIAN))
    # Finishing the rotation first lets eta be updated in place.
    turned, eta = stored((turned, before.eta))
    eta = step.next_eta(eta, normal)
    return before._replace(eta=eta, hidden_variance=step.hidden_variance), turned


def _paper_step(
    before: Population, couplings: Couplings, c: Coefficients, draws: Draws
) -> tuple[Population, None]:
    """A Heun step of the phases, then flips with probability 1 - exp(-w dt)."""
    after, turned = free_flight(before, c, draws)
    threshold = _flip_threshold(c.flip_scale, exponential_quantile(draws.uniform))
    turned, threshold, eta = boundary((turned, threshold, after.eta))
    turned, threshold = beside(before.units, turned), beside(before.units, threshold)

    def half_kick(scaled: ScaledFields, phasors: Phasors) -> Array:
        felt = forces(scaled, before.units, phasors)
        return couplings.scale.rotation((felt.signed + felt.plain) * c.half_dt)

    phasors = before.phasors or phasors_of(before.units)
    first_half = half_kick(before.scaled or couplings.felt_by(before.units, phasors), phasors)
    predicted = boundary(before.units + turned + 2 * first_half)
    phasors = phasors_of(predicted)
    # The drift does not depend on m, nor the flips on Z, so those sums are skipped.
    unfelt = jnp.zeros((), eta.dtype)
    second_half = half_kick(couplings.felt_by(predicted, phasors, m=unfelt), phasors)
    # Integers are exact, so the first kick need not be stored.
    first_half = (predicted - before.units - turned) >> 1
    moved = boundary(predicted - first_half + second_half)
    phasors = phasors_of(moved)
    field = forces(couplings.felt_by(moved, phasors, x=unfelt, y=unfelt), moved, phasors).field
    units = boundary(flipped(moved, times_spin(moved, field) < threshold))
    fields = mean_fields(units, phasors)
    kept = phasors if before.phasors else None
    scaled = couplings.kept(fields)
    return after._replace(units=units, eta=eta, fields=fields, scaled=scaled, phasors=kept), None


def _moved(
    units: Array,
    felt: Forces,
    threshold: Array,
    flipped_spin: Array,
    time: Array,
    scale: Any,
) -> Array:
    """Drift and flips together, under constant forces."""
    flips = times_spin(units, felt.field) < threshold
    drift = jnp.where(flips, flipped_spin, 1) * felt.signed + felt.plain
    return flipped(units + scale.rotation(drift * time), flips)


def _reach_midpoint(
    before: Population, couplings: Couplings, c: Coefficients, draws: Draws
) -> tuple[Population, Midpoint]:
    """Exact free flight, then drift and flips together by an exponential midpoint rule.

    The midpoint is a real configuration, sampled with the step's own random numbers, so the
    observables taken there carry the spins' full fluctuations. The fields of the last midpoint
    are good enough to reach it, which leaves one sum over the units in a step.

    On a graph, one flip changes a neighbour's rate by a finite factor, so the two must flip in
    turn. They do, in the order of their numbers, which each step reverses: the later one sees the
    spin that the earlier one is predicted to end with. That fails only in chains of three flips.
    """
    after, turned = free_flight(before, c, draws)
    free, eta, uniform = before.units + beside(before.units, turned), after.eta, draws.uniform
    if not (form().stores_noise or form().for_cpu):
        free, eta, uniform = boundary((free, eta, uniform))
    early, late = (_flip_threshold(scale, uniform) for scale in (c.half_flip_scale, c.flip_scale))
    if form().stores_noise:
        turned, eta, early, late = boundary((turned, eta, early, late))
        free = before.units + beside(before.units, turned)
    on_graph = couplings.neighbours is not None
    free, early, late = (
        boundary(free) if on_graph else free,
        beside(free, early),
        beside(free, late),
    )
    phasors = phasors_of(free)
    start = forces(before.scaled or couplings.felt_by(free, phasors), free, phasors)
    # The field that a spin meets at the midpoint, to first order in its drift.
    ahead = (
        start.field
        + (start.signed + start.plain) * start.slope * couplings.radians_per_count * c.half_dt
    )
    felt = start._replace(field=ahead)
    middle = _moved(free, felt, early, c.half_flipped_spin, c.half_dt, couplings.scale)
    if on_graph:
        middle = boundary(with_both_spins(middle, free, times_spin(free, ahead) < late))
    else:
        middle = stored(middle)
    fields = mean_fields(middle, phasors_of(middle))
    after = after._replace(units=free, eta=eta, fields=fields, scaled=couplings.kept(fields))
    return after, Midpoint(middle, late, Foresight(phasors, eta, ahead))


def _with_own_response(units: Array, field: Array, own: Array, flip_scale: Array) -> Array:
    """For a spin that adds `own` sigma to its beta h, through a loop. Its rates of flipping and of
    flipping back do not add up to gamma. This field gives it the exact probability of a flip."""
    aligned = times_spin(units, field)
    forth = jax.nn.sigmoid(-2 * aligned)
    both = forth + jax.nn.sigmoid(2 * aligned - 4 * own)
    share = forth / both * -jnp.expm1(both * jnp.log1p(-flip_scale)) / flip_scale
    return times_spin(units, jnp.log(jnp.maximum(1 / share - 1, 0)) / 2)


def _leave_midpoint(
    now: Population, midpoint: Midpoint, couplings: Couplings, c: Coefficients
) -> Population:
    scaled, phasors, graph = now.scaled, phasors_of(midpoint.units), couplings.neighbours
    if graph is not None:
        scaled = couplings.scaled_fields(graph.fields(midpoint.units, phasors, in_turn=True))
    felt = forces(scaled, now.units, phasors)
    if graph is not None and graph.table.loops is not None:
        own = beside(now.units, graph.table.loops) * couplings.beta_times_J_plus_K
        felt = felt._replace(field=_with_own_response(now.units, felt.field, own, c.flip_scale))
    units = _moved(now.units, felt, midpoint.threshold, c.flipped_spin, c.dt, couplings.scale)
    return now._replace(units=units)


def old_spin_weight(x: Any) -> Any:
    """The w for which w sigma(0) + (1 - w) sigma(dt) is correlated with sigma(dt) exactly as
    the spin's average over the step is, at x = gamma dt."""
    safe = xp.where(x < 0.02, 1, x)
    return xp.where(x < 0.02, 0.5 + x / 12 - x**3 / 720, -1 / xp.expm1(-safe) - 1 / safe)


class Scheme(NamedTuple):
    # Up to where a step observes, and from there on.
    begin: Callable[[Population, Couplings, Coefficients, Draws], tuple[Population, Any]]
    finish: Callable[[Population, Any, Couplings, Coefficients], Population]
    # Free flight and interaction alternate, half a step apart, as in leapfrog.
    staggered: bool

    def coefficients(self, model: Model, flight: Array, interaction: Array) -> Coefficients:
        """For a step whose noise acts for `flight` and whose couplings act for `interaction`."""
        x = model.gamma * interaction
        return Coefficients(
            noise=transition(model, flight, exact_integral=self.staggered),
            dt=interaction,
            half_dt=interaction / 2,
            flip_scale=-jnp.expm1(-x) if self.staggered else x,
            half_flip_scale=-jnp.expm1(-x / 2),
            flipped_spin=2 * old_spin_weight(x) - 1,
            half_flipped_spin=2 * old_spin_weight(x / 2) - 1,
            sources=(model.noise, flight) if model.noise else None,
        )


SCHEMES = {
    "paper": Scheme(_paper_step, lambda now, *_: now, staggered=False),
    "second_order": Scheme(_reach_midpoint, _leave_midpoint, staggered=True),
}


def scheme_named(name: str) -> Scheme:
    return SCHEMES[require_choice("scheme", name, SCHEMES)]
