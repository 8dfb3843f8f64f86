"""The two ways in which Z_m answers a field: through the mean spin and its fluctuation.

A perturbation Z_m ~ e^(s t) is self-consistent when K R(s) = 1, with

    R(s) = (1 - m0^2) (mu + beta gamma) chi_(gamma + s) + mu m0^2 chi_s / (1 - mu lam chi_s).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...dynamics.background import background_field
from ...model import Model, given_fields


def spin_moments(model: Model) -> tuple[Array, Array]:
    """|m0|, and 1 - m0^2 without cancellation. Reversing all spins and h changes no mode."""
    y = background_field(model)
    decay = jnp.exp(-2 * y)
    return jnp.tanh(y), 4 * decay / (1 + decay) ** 2


def is_mixed(model: Model, m0: Array) -> Array:
    """Whether Z takes part in Z_m. At m0 = 0 it still does in the derivatives along h."""
    return (m0 > 0) | ("h" in given_fields(model))


class Loop(NamedTuple):
    """R(s) = fast chi_(gamma + s) + slow chi_s / (1 - feedback chi_s)."""

    fast: Array
    slow: Array
    feedback: Array
    gamma: Array


def loop_of(model: Model, m0: Array, variance: Array) -> Loop:
    fast = variance * (model.mu + model.beta * model.gamma)
    return Loop(fast, model.mu * m0**2, model.mu * model.lam, model.gamma)


class Pulls(NamedTuple):
    """What the couplings do to Z and W = Z_m - m0 Z, at the model's own K."""

    on_Z: Array  # mu (lam + K m0^2)
    on_W: Array
    feedback: Array

    def diagonal(self, slow_inverse: Array, fast_inverse: Array) -> tuple[Array, Array]:
        """What holds back Z and W, each without the other, given their 1 / chi."""
        return slow_inverse - self.on_Z, fast_inverse - self.on_W

    def determinant(self, slow_inverse: Array, fast_inverse: Array) -> Array:
        """(1 - feedback chi_s) (1 - K R(s)), with the poles of chi multiplied out."""
        stiffness = slow_inverse - self.feedback
        return (slow_inverse - self.on_Z) * fast_inverse - stiffness * self.on_W

    def joined(self, with_Z: Array, gamma: Array) -> "Pulls":
        """For derivatives. A root of Z that is left out can coincide with that of W, if that is
        frozen and free. The least lam then takes it in, and to the lead."""
        tied = ~with_Z & (gamma == 0) & (self.on_W == 0)
        return self._replace(on_W=self.on_W + jnp.where(tied, self.feedback, 0))

    def characteristic(self, slow: Array, fast: Array) -> Array:
        """(1 - feedback chi_s) (1 - K R(s)), from chi_s and chi_(gamma + s)."""
        return (1 - self.on_Z * slow) - (1 - self.feedback * slow) * self.on_W * fast

    def gradient(self, slow: Array, fast: Array) -> tuple[Array, Array]:
        """Of `characteristic`."""
        return self.feedback * self.on_W * fast - self.on_Z, (self.feedback * slow - 1) * self.on_W

    def excess(self, slow: Array, fast: Array) -> Array:
        """A bound on its distance from 1, from bounds on the two |chi|."""
        on_Z, on_W, feedback = map(jnp.abs, self)
        return on_Z * slow + (1 + feedback * slow) * on_W * fast

    def error(self, slow: Any, fast: Any) -> Array:
        """Of `characteristic`, from that of each `Spectrum`."""
        by_slow, by_fast = (jnp.abs(x).max() for x in self.gradient(slow.chi, fast.chi))
        return by_slow * slow.error + by_fast * fast.error


def pulls_of(model: Model, m0: Array, variance: Array) -> Pulls:
    K, lam, loop = model.K, model.lam, loop_of(model, m0, variance)
    # Near m0 = 1, all that is left of K = -lam is what m0^2 loses to rounding.
    net = jnp.where(variance < 0.5, (K + lam) - K * variance, lam + K * m0**2)
    return Pulls(model.mu * net, K * loop.fast, loop.feedback)
