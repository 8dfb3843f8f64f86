"""The characteristic equation. Z_m responds through the mean spin and through its fluctuation.

A perturbation Z_m ~ e^(s t) is self-consistent when K R(s) = 1, with

    R(s) = (1 - m0^2) (mu + beta gamma) chi_(gamma + s) + mu m0^2 chi_s / (1 - mu lam chi_s).
"""

from typing import Any, NamedTuple

from jax import Array

from ..._support.arrays import xp
from ...dynamics.background import background_field
from ...model import Model, given_fields


def spin_moments(model: Model) -> tuple[Array, Array]:
    """|m0|, and 1 - m0^2 without cancellation. Reversing all spins and h changes no mode."""
    y = background_field(model)
    decay = xp.exp(-2 * y)
    return xp.tanh(y), 4 * decay / (1 + decay) ** 2


def is_mixed(model: Model, m0: Array) -> Array:
    """Whether Z and Z_m are linearly coupled: if m0 != 0, or if h is given (for d / dh)."""
    return (m0 > 0) | ("h" in given_fields(model))


class OpenLoop(NamedTuple):
    """R(s) = fast chi_(gamma + s) + slow chi_s / (1 - feedback chi_s)."""

    fast: Array  # (1 - m0^2) (mu + beta gamma), through the spins' fluctuations
    slow: Array  # mu m0^2, through their mean
    feedback: Array  # mu lam
    gamma: Array


def open_loop(model: Model, m0: Array, variance: Array) -> OpenLoop:
    fast = variance * (model.mu + model.beta * model.gamma)
    return OpenLoop(fast, model.mu * m0**2, model.mu * model.lam, model.gamma)


class LoopGains(NamedTuple):
    """The feedback of Z and of W = Z_m - m0 Z on themselves, at the model's own K."""

    on_Z: Array  # mu (lam + K m0^2)
    on_W: Array  # K (1 - m0^2) (mu + beta gamma)
    feedback: Array  # mu lam

    def diagonal(self, slow_inverse: Array, fast_inverse: Array) -> tuple[Array, Array]:
        """1 / chi less the gain, for Z and for W: the diagonal of their linear equations."""
        return slow_inverse - self.on_Z, fast_inverse - self.on_W

    def determinant(self, slow_inverse: Array, fast_inverse: Array) -> Array:
        """(1 - feedback chi_s) (1 - K R(s)), with the poles of chi multiplied out."""
        stiffness = slow_inverse - self.feedback
        return (slow_inverse - self.on_Z) * fast_inverse - stiffness * self.on_W

    def joined(self, with_Z: Array, gamma: Array) -> "LoopGains":
        """For the derivative in lam at lam = m0 = 0, where the root of Z is left out.

        With gamma = K = 0 that root equals the root of W. Any lam > 0 splits the degenerate
        roots and puts that of Z first, so W takes over its gain.
        """
        tied = ~with_Z & (gamma == 0) & (self.on_W == 0)
        return self._replace(on_W=self.on_W + xp.where(tied, self.feedback, 0))

    def characteristic(self, slow: Array, fast: Array) -> Array:
        """(1 - feedback chi_s) (1 - K R(s)), from chi_s and chi_(gamma + s)."""
        return (1 - self.on_Z * slow) - (1 - self.feedback * slow) * self.on_W * fast

    def gradient(self, slow: Array, fast: Array) -> tuple[Array, Array]:
        """The derivatives of `characteristic` in its two arguments."""
        return self.feedback * self.on_W * fast - self.on_Z, (self.feedback * slow - 1) * self.on_W

    def excess(self, slow: Array, fast: Array) -> Array:
        """A bound on |characteristic - 1|, from bounds on |chi_s| and |chi_(gamma + s)|."""
        on_Z, on_W, feedback = map(xp.abs, self)
        return on_Z * slow + (1 + feedback * slow) * on_W * fast

    def error(self, slow: Any, fast: Any) -> Array:
        """The error of `characteristic`, from that of each `Spectrum`."""
        by_slow, by_fast = (xp.abs(x).max() for x in self.gradient(slow.chi, fast.chi))
        return by_slow * slow.error + by_fast * fast.error


def loop_gains(model: Model, m0: Array, variance: Array) -> LoopGains:
    K, lam, loop = model.K, model.lam, open_loop(model, m0, variance)
    # Near m0 = 1, all that is left of K = -lam is what m0^2 loses to rounding.
    net = xp.where(variance < 0.5, (K + lam) - K * variance, lam + K * m0**2)
    return LoopGains(model.mu * net, K * loop.fast, loop.feedback)
