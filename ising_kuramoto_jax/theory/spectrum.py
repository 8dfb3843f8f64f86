"""The leading root of the characteristic equation."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..model import Model
from .linear import Channels
from .numerics import epsilon, implicit, only_if, over_fields, value_and_slope

# Left of the imaginary axis the fraction for chi converges more slowly.
_DEPTH = 2048
_HERMITE_MODES = 24


def _determinant(model: Model, s: Array) -> Array:
    """(1 - mu lam chi_s) (1 - K R(s)), with the poles of chi multiplied out."""
    channels = Channels(model, depth=_DEPTH)
    # With m0 = lam = 0, Z takes no part and has no root.
    stiffness = jnp.where((channels.m0 > 0) | (model.lam != 0), channels.stiffness(s), 1)
    fast = channels.inverse(model.gamma + s)
    mixing = model.K * model.mu * channels.m0**2
    return stiffness * (fast - model.K * channels.spin_gain) - mixing * fast


def _rate_bound(model: Model) -> Array:
    """No root has a larger real part, because |chi_s| <= 1 / (2 Re s)."""
    couplings = model.mu * (jnp.abs(model.lam) + jnp.abs(model.K))
    return (couplings + jnp.abs(model.K) * model.beta * model.gamma) / 2


def _newton(model: Model, start: Array) -> Array:
    """The root that Newton's method reaches from `start`, or -inf."""
    scale = _rate_bound(model) + model.D + model.gamma

    def improve(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        value, slope = value_and_slope(lambda s: _determinant(model, s), search[0])
        change = jnp.where(value == 0, 0, value / slope)
        return search[0] - change, jnp.abs(change), search[2] + 1

    root, change, _ = lax.while_loop(
        lambda search: (search[1] > 4 * epsilon() * scale) & (search[2] < 80),
        improve,
        (start, jnp.full_like(scale, jnp.inf), jnp.array(0)),
    )
    return jnp.where(change <= epsilon() ** 0.5 * scale, root, -jnp.inf)


def _truncated_spectrum(model: Model) -> Array:
    """Eigenvalues of the linearised kinetic equation with few Hermite modes: first guesses."""
    channels = Channels(model)
    tau = jnp.maximum(model.tau, 1e-4 / (_rate_bound(model) + model.D + 1e-6))
    n = jnp.arange(_HERMITE_MODES, dtype=float)
    ladder = jnp.sqrt(n[1:] * model.D / tau)
    free = jnp.diag(-n / tau) + jnp.diag(ladder, -1) - jnp.diag(ladder, 1)
    corner = jnp.zeros_like(free).at[0, 0].set(0.5)
    push, spin = model.mu * model.K * channels.m0, model.K * channels.spin_gain
    damping = model.gamma * jnp.eye(_HERMITE_MODES)
    # The unknowns are Z and Z_m - m0 Z.
    rows = [
        [free + (model.mu * model.lam + push * channels.m0) * corner, push * corner],
        [spin * channels.m0 * corner, free - damping + spin * corner],
    ]
    return jnp.linalg.eigvals(jnp.block(rows))


@jax.jit
@over_fields
def leading_root(model: Model) -> Array:
    """The root s of the characteristic equation with the largest real part, with Im s >= 0.

    It is real when K >= 0 and lam >= 0. NaN if no root is found.
    """
    fixed = lax.stop_gradient(model)

    def best_of_all(real_root: Array) -> Array:
        found = jax.vmap(_newton, (None, 0))(fixed, _truncated_spectrum(fixed))
        roots = jnp.append(found, real_root)
        best = roots[jnp.argmax(roots.real)]
        return lax.complex(best.real, jnp.abs(best.imag))

    real_root = _newton(fixed, 1.01 * _rate_bound(fixed) + 0.01 * fixed.D + 0j)
    root = only_if((fixed.K < 0) | (fixed.lam < 0), best_of_all, real_root)
    root = jnp.where(jnp.isfinite(root), root, jnp.nan)
    return implicit(lambda s: _determinant(model, s), root)


def growth_rate(model: Model) -> Array:
    """The real part of `leading_root`: positive where the incoherent state is unstable.

    For m0 = lam = 0 it solves the paper's 1 = K (mu + beta gamma) chi_(gamma + s).
    """
    return leading_root(model).real
