"""What a step takes, and what it passes from one of its parts to the next."""

from typing import Any, NamedTuple

from jax import Array

from ..noise.ornstein_uhlenbeck import Transition
from .forces import MeanFields
from .local_fields import Phasors
from .sources import Memory


class Population(NamedTuple):
    """The state in the form that is fast to advance."""

    units: Array  # phases and spins; see `units`
    eta: Array
    hidden_variance: Array  # see `noise`
    fields: MeanFields  # where the last step observed
    memory: Memory
    moments: Any = None  # the real parts of a law's own, beside those fields
    turning: Any = None  # of each unit, in turns and in float64, if the run counts it
    # Only while steps are being taken:
    kept: Any = None  # those fields, as the couplings use them
    phasors: Any = None  # of the units, if keeping them is cheap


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
