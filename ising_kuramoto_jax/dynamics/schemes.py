"""The two time steps, as docs/schemes.md has them. Sweeps and `step` both run these functions.

Phases are integers, to which a rotation is added; see `units`. A spin's threshold stands for its
random number; see `flight`. `boundary` returns its argument, and ends a kernel there.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._support.arrays import xp
from ..errors import require_choice
from ..model import Model
from ..noise.ornstein_uhlenbeck import transition
from .draws import Draws
from .fields import phasors_of
from .flight import paper_flight, staggered_flight
from .flips import Forces, flips_as_two_states, flips_at_its_rate
from .fusion import boundary, form
from .law_couplings import AnyCouplings, LawCouplings
from .midpoints import as_seen, forces_at
from .population import Coefficients, Foresight, Midpoint, Population
from .turning import counting_drift
from .units import flipped, marked, turns_of


def _paper_step(
    before: Population, couplings: AnyCouplings, c: Coefficients, draws: Draws
) -> tuple[Population, None]:
    """A Heun step of the phases, then flips with probability 1 - exp(-w dt)."""

    def half_drift(forces: Forces) -> Array:
        return (forces.signed + forces.plain) * c.half_dt

    # 1. The noise.
    after, turned, threshold = paper_flight(before, couplings, c, draws)

    # 2. The drift: an Euler predictor, and then the mean of the drifts at both of its ends.
    phasors = before.phasors or phasors_of(before.units)
    felt: Any = couplings.last_felt(before, phasors)
    early = half_drift(couplings.forces(felt, before.units, phasors))
    first_half = couplings.rotation(early)
    predicted = boundary(before.units + turned + 2 * first_half)
    phasors = phasors_of(predicted)
    # The paper's drift does not depend on m, nor its flips on Z, so those sums are skipped.
    unfelt = jnp.zeros((), after.eta.dtype)
    felt = couplings.felt_by(predicted, phasors, m=unfelt)
    forces = couplings.forces(felt, before.units, phasors)
    # Integers are exact, so the first kick need not be stored.
    kick, late = predicted - before.units - turned, half_drift(forces)
    if isinstance(couplings, LawCouplings):
        # Its kick may have wrapped past half a turn, but the two kicks differ by less.
        correction = (2 * couplings.rotation(late) - kick) >> 1
        moved, drift = predicted + correction, 2 * (late - math.tau * turns_of(correction))
    else:
        moved, drift = predicted - (kick >> 1) + couplings.rotation(late), None
    moved = marked(moved, forces.drift_check)
    after, moved = counting_drift(after, before.units + turned, moved, drift, couplings)
    moved = boundary(moved)

    # 3. The flips, in the fields at the new phases.
    phasors = phasors_of(moved)
    felt = couplings.felt_by(moved, phasors, x=unfelt, y=unfelt)
    forces = couplings.forces(felt, moved, phasors)
    flips = flips_at_its_rate(moved, forces, threshold, c.dt)
    units = boundary(marked(flipped(moved, flips), forces.flip_check))

    after = after._replace(units=units, phasors=phasors if before.phasors else None)
    return couplings.observing(after, units, phasors), None


def _moved(
    units: Array, forces: Forces, threshold: Array, time: Array, flipped_spin: Array, couplings: Any
) -> tuple[Array, Array]:
    """The units after drift and flips together, under constant forces; and that drift. A spin that
    flips drifts as a blend of its old and its new value, `flipped_spin` times the old one."""
    flips, flipped_spin = flips_as_two_states(units, forces, threshold, time, flipped_spin)
    drift = (jnp.where(flips, flipped_spin, 1) * forces.signed + forces.plain) * time
    return flipped(units + couplings.rotation(drift), flips), drift


def _reach_midpoint(
    before: Population, couplings: AnyCouplings, c: Coefficients, draws: Draws
) -> tuple[Population, Midpoint]:
    """Exact free flight, then the first half of an exponential midpoint rule.

    The midpoint is a real configuration, sampled with the step's own random numbers, so the
    observables taken there carry the spins' full fluctuations. The fields of the last midpoint
    are good enough to reach it, which leaves one sum over the units in a step.
    """
    # The noise, and the thresholds of a flip by the middle of the step and by its end.
    now, early, late = staggered_flight(before, couplings, c, draws)

    # 1. Spins and phases advance by dt / 2. A spin meets the field that its drift takes it to.
    phasors = phasors_of(now.units)
    felt: Any = couplings.last_felt(now, phasors)
    forces = couplings.forces(felt, now.units, phasors, ahead=c.half_dt)
    middle, _ = _moved(now.units, forces, early, c.half_dt, c.half_flipped_spin, couplings)
    will_flip, _ = flips_as_two_states(now.units, forces, late, c.dt, c.flipped_spin)
    middle = as_seen(middle, now.units, will_flip, couplings)

    # 2. The midpoint's mean fields.
    now = couplings.observing(now, middle, phasors_of(middle))
    return now, Midpoint(middle, late, Foresight(phasors, now.eta, forces.field))


def _leave_midpoint(
    now: Population, midpoint: Midpoint, couplings: AnyCouplings, c: Coefficients
) -> Population:
    # 3 and 4. From where the flight left them, spins and phases advance by dt in those fields.
    forces = forces_at(midpoint.units, now, couplings, c)
    units, drift = _moved(now.units, forces, midpoint.threshold, c.dt, c.flipped_spin, couplings)
    units = marked(units, forces.drift_check, forces.flip_check)
    now, units = counting_drift(now, now.units, units, drift, couplings)
    return now._replace(units=units)


def old_spin_weight(x: Any) -> Any:
    """The w for which w sigma(0) + (1 - w) sigma(dt) is correlated with sigma(dt) exactly as
    the spin's average over the step is, at x = gamma dt."""
    safe = xp.where(x < 0.02, 1, x)
    return xp.where(x < 0.02, 0.5 + x / 12 - x**3 / 720, -1 / xp.expm1(-safe) - 1 / safe)


class Scheme(NamedTuple):
    # Up to where a step observes, and from there on.
    begin: Callable[[Population, AnyCouplings, Coefficients, Draws], tuple[Population, Any]]
    finish: Callable[[Population, Any, AnyCouplings, Coefficients], Population]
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


def ready(population: Population, couplings: AnyCouplings) -> Population:
    """With what the steps keep from one to the next."""
    phasors = phasors_of(population.units) if form().in_cache else None
    return couplings.keeping(population)._replace(phasors=phasors)
