"""Linear response of the incoherent state: threshold, unstable mode and fluctuations.

A perturbation Z_m ~ e^(s t) is self-consistent when K R(s) = 1, with

    R(s) = (1 - m0^2) (mu + beta gamma) chi_(gamma + s) + mu m0^2 chi_s / (1 - mu lam chi_s).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..dynamics.background import background_field
from ..errors import warn
from ..model import Model
from .memory import Kernel, compiled_for_kernel, inverse_susceptibility
from .numerics import as_arrays, bisect, half_line_integral, implicit, over_fields, slope


class Onset(NamedTuple):
    """Where the incoherent state loses stability as K rises from 0."""

    K_c: Array
    frequency: Array  # of the unstable mode; 0 unless a custom G oscillates
    mode_ratio: Array  # r / r_m of that mode
    unstable_by_lam: Array  # if so there is no threshold, and the three above are NaN
    lam_c: Array  # the lam at which that happens, 1 / (mu chi_0)


def spin_moments(model: Model) -> tuple[Array, Array]:
    """m0, and 1 - m0^2 without cancellation."""
    y = background_field(model)
    decay = jnp.exp(-2 * y)
    return jnp.tanh(y), 4 * decay / (1 + decay) ** 2


class Channels:
    """The two ways in which Z_m answers a field: through the mean spin and its fluctuation."""

    def __init__(self, model: Model, G: Kernel | None = None, depth: int = 512) -> None:
        self.model = model
        self.inverse = inverse_susceptibility(model, G, depth)
        self.m0, self.spin_variance = spin_moments(model)
        self.spin_gain = self.spin_variance * (model.mu + model.beta * model.gamma)

    def stiffness(self, s: Array) -> Array:
        """1 / chi_s - mu lam, which vanishes where Z is unstable by itself."""
        return self.inverse(s) - self.model.mu * self.model.lam

    def projection(self, s: Array) -> Array:
        """Z / (K Z_m)."""
        return self.model.mu * self.m0 / jnp.where(self.m0 > 0, self.stiffness(s), 1)

    def loop(self, s: Array) -> Array:
        """R(s)."""
        return self.spin_gain / self.inverse(self.model.gamma + s) + self.m0 * self.projection(s)


def _strongest_resonance(channels: Channels, zero: Array) -> Array:
    """The frequency at which R(i w) is real and largest."""
    grid = zero + channels.inverse(zero) * jnp.geomspace(1e-3, 1e3, 384)
    loop = channels.loop(1j * grid)
    sign = jnp.sign(loop.imag)
    crosses = sign[:-1] * sign[1:] < 0
    best = jnp.argmax(jnp.where(crosses, loop.real[:-1], -jnp.inf))
    frequency = bisect(
        lambda w: jnp.sign(channels.loop(1j * w).imag) != sign[best], grid[best], grid[best + 1]
    )
    wins = crosses[best] & (channels.loop(1j * frequency).real > channels.loop(zero))
    return jnp.where(wins, frequency, zero)


@compiled_for_kernel
@over_fields
def _onset(model: Model, G: Kernel | None) -> Onset:
    channels = Channels(model, G)
    zero = jnp.zeros_like(model.K)
    frequency = s = zero
    # A decreasing G, such as the Ornstein–Uhlenbeck one, has Im R(i w) < 0 for every w > 0.
    if G is not None:
        resonance = lax.stop_gradient(_strongest_resonance(channels, zero))
        frequency = implicit(
            lambda w: jnp.where(resonance > 0, channels.loop(1j * w).imag, w), resonance
        )
        s = 1j * frequency
    K_c = 1 / channels.loop(s).real
    ratio = K_c * jnp.abs(jnp.where(channels.m0 > 0, channels.projection(s), 1))
    ratio = jnp.where(channels.m0 > 0, ratio, 0)
    # Without noise a mode that nothing damps grows at any K > 0.
    slow = (channels.stiffness(zero) == 0) & (channels.m0 > 0)
    frozen = channels.inverse(model.gamma) == 0
    K_c = jnp.where((slow | frozen) & (model.lam >= 0), 0, K_c)
    ratio = jnp.where(
        slow, jnp.where(frozen, channels.m0, 1 / jnp.where(slow, channels.m0, 1)), ratio
    )
    unstable = channels.stiffness(zero) < 0
    K_c, frequency, ratio = (jnp.where(unstable, jnp.nan, x) for x in (K_c, frequency, ratio))
    return Onset(K_c, frequency, ratio, unstable, channels.inverse(zero) / model.mu)


def onset(model: Model, *, G: Kernel | None = None) -> Onset:
    """The first instability of the incoherent state for K > 0; `model.K` is not used.

    `G` replaces the Ornstein–Uhlenbeck correlation function of `model.D` and `model.tau`.
    """
    return _onset(model, G)


def _onset_or_warning(model: Model, G: Kernel | None) -> Onset:
    found = onset(model, G=G)
    if not isinstance(found.unstable_by_lam, jax.core.Tracer) and found.unstable_by_lam.any():
        warn(
            "lam alone makes the incoherent state unstable, so there is no threshold in K and "
            "the result is NaN. Keep lam below theory.onset(model).lam_c."
        )
    return found


def critical_coupling(model: Model, *, G: Kernel | None = None) -> Array:
    """K_c; for lam = 0 it is 1 / (mu m0^2 chi_0 + (1 - m0^2) (mu + beta gamma) chi_gamma).

    NaN, with a warning outside jit, when lam alone makes the incoherent state unstable.
    """
    return _onset_or_warning(model, G).K_c


def mode_ratio(model: Model, *, G: Kernel | None = None) -> Array:
    """r / r_m of the mode that grows at K_c; for lam = 0 it is mu K_c m0 chi_0."""
    return _onset_or_warning(model, G).mode_ratio


def white_noise_coupling(model: Model) -> Array:
    """K_c at tau = 0; for m0 = lam = 0 it is 2 (D + gamma) / (mu + beta gamma)."""
    return critical_coupling(model.replace(tau=0.0))


def response_at(gamma: Array, model: Model, G: Kernel | None) -> Array:
    return (model.mu + model.beta * gamma) / inverse_susceptibility(model, G)(gamma)


def response(model: Model, *, G: Kernel | None = None) -> Array:
    """The paper's F(gamma) = (mu + beta gamma) chi_gamma, which is 1 / K_c when m0 = 0."""
    model = as_arrays(model)
    return response_at(model.gamma, model, G)


def response_slope(model: Model, *, G: Kernel | None = None) -> Array:
    """F'(gamma) = (beta M_0 - (mu + beta gamma) M_1) / 2."""
    model = as_arrays(model)
    return slope(lambda gamma: response_at(gamma, model, G))(model.gamma)


@jax.jit
@over_fields
def fluctuations(model: Model) -> Array:
    """N <|Z_m|^2> in the incoherent state, for large N.

    Infinite where that state is unstable, and NaN if the integral does not converge.
    """
    channels = Channels(model)

    def spectrum(frequency: Array) -> Array:
        s = 1j * frequency
        slow, fast = channels.inverse(s), channels.inverse(model.gamma + s)
        # Re chi = Re(1 / chi) |chi|^2.
        stiffness = jnp.where(channels.m0 > 0, slow - model.mu * model.lam, 1)
        source = channels.spin_variance * fast.real / _squared(fast)
        source += channels.m0**2 * slow.real / _squared(stiffness)
        return 4 / math.pi * source / _squared(1 - model.K * channels.loop(s))

    total, converged = half_line_integral(spectrum)
    found = _onset(model, None)
    stable = ~found.unstable_by_lam & (found.K_c > model.K)
    return jnp.where(stable, jnp.where(converged, total, jnp.nan), jnp.inf)


def _squared(z: Array) -> Array:
    return z.real**2 + z.imag**2
