"""Ornstein–Uhlenbeck noise over one step: the phase increment and the next value of eta.

Both schemes spend one normal number z for each unit:

    increment = carried * eta + deviation * z,        eta' = eta - decay * eta + gain * z.

The paper's rule updates eta exactly and integrates it with the trapezoid. The exact rule
draws the integral itself. That would take a second normal number, but phases feel the
increments alone, so it tracks the mean of eta given all past increments (a Kalman filter),
with one `hidden_variance` for the rest. `reveal` draws that rest when a true eta is wanted.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..noise.ornstein_uhlenbeck import Transition, root


class NoiseStep(NamedTuple):
    """The weights of one step, and the hidden variance after it."""

    carried: Array
    deviation: Array
    decay: Array
    gain: Array
    hidden_variance: Array

    def increment(self, eta: Array, normal: Array) -> Array:
        """Of the phase, in radians."""
        return self.carried * eta + self.deviation * normal

    def next_eta(self, eta: Array, normal: Array) -> Array:
        return eta + (self.gain * normal - self.decay * eta)


def noise_step(rule: Transition, hidden_variance: Array) -> NoiseStep:
    kept = 1 - rule.decay
    deviation = root(rule.carried**2 * hidden_variance + rule.increment_variance)
    covariance = kept * rule.carried * hidden_variance + rule.covariance
    gain = covariance / jnp.where(deviation > 0, deviation, 1)
    hidden_variance = kept**2 * hidden_variance + rule.eta_variance - gain**2
    # The paper's rule hides nothing: what is left of it here is rounding.
    hidden_variance = jnp.where(hidden_variance > 1e-5 * rule.eta_variance, hidden_variance, 0)
    return NoiseStep(rule.carried, deviation, rule.decay, gain, hidden_variance)


def reveal(eta: Array, hidden_variance: Array, normal: Array) -> Array:
    """A true eta, from its conditional mean."""
    return eta + root(hidden_variance) * normal
