"""A law's kinetic equation, linearised about its incoherent state.

Rotation leaves each harmonic n to itself. Its two amplitudes are Z = <e^(i n theta)> and
W = <(sigma - m0) e^(i n theta)>. Apart from the Ornstein–Uhlenbeck noise they obey

    d (Z, W) / dt = (free + feedback) (Z, W).

`free` is what a unit does in the background, and `feedback` what the changed means do to it. That
is read off the derivative of the law along one further unit at theta = 0.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...dynamics.law_calls import moments, response, terms
from ...model import Model
from ...model.law import Means
from ..memory.model_kernel import white_rate
from ..numerics.solvers import EPSILON
from ..numerics.status import Status
from .background import ANGLES, SPINS, Background, background, mixture

# The last lies off the grid, and shows whether the grid has missed a harmonic.
_ANGLES = np.r_[ANGLES, 1.0]
_ORDERS = np.arange(1, len(ANGLES) // 2 + 1)
# Slopes are taken this far to either side of the background, where a rate may have a kink.
_SIDE = 1e-9


class Harmonic(NamedTuple):
    free: Array  # 2 x 2, with the white noise and the Lorentzian frequencies
    feedback: Array  # 2 x 2
    D: Array  # n^2 times the model's
    tau: Array
    m0: Array
    takes_part: Array  # for Z and W. An amplitude that acts on nothing has no root of its own


def _motion(model: Model, angles: Any, mean: Means) -> Array:
    """Over (velocity or rate, spin, angle)."""
    z = jnp.exp(1j * jnp.asarray(angles))
    return jnp.stack([response(model, x, SPINS[:, None], z, mean) for x in ("velocity", "rate")])


def _faults_in_order(model: Model) -> Array:
    """Flags from a made-up population, and from the same one after a rotation."""

    def turned(angle: Any) -> Array:
        units = terms(model, np.array([1, -1, 1]), jnp.exp(1j * (angle + np.array([0, 0.7, 2.9]))))
        return _motion(model, angle + ANGLES, mixture(np.array([0.5, 0.3, 0.2]), units))

    before, after = jax.vmap(turned)(np.array([0.3, 1.3]))
    changes = jnp.abs(after - before).max((1, 2)) > 1e-9 * jnp.abs(before).max((1, 2)) + 1e-300
    return Status.ASYMMETRIC.where(changes.any())


def _changes(motion: Array, shares: Array) -> Array:
    """The three things that velocities and rates do: move all units, move the two spins apart, and
    raise the magnetisation."""
    (v_up, v_down), (w_up, w_down) = motion
    up, down = shares
    return jnp.stack(
        [up * v_up + down * v_down, up * down * (v_up - v_down), down * w_down - up * w_up]
    )


def _gain(model: Model) -> Array:
    """Roughly how much a rate can change with the means."""
    return jnp.maximum(model.beta * (jnp.abs(model.J) + jnp.abs(model.K) + jnp.abs(model.lam)), 1)


def _negligible(model: Model) -> Array:
    """A slope below this, such as a higher-order term has beside the background, counts as 0."""
    rates = model.D + model.gamma + white_rate(model)
    return 1e-6 * jnp.where(rates > 0, rates, 1)


def _responses(model: Model, state: Background) -> tuple[Array, Array, Array]:
    """The `_motion` in the background; the slopes of its `_changes`, over (Z or W, change, angle);
    and whether those are slopes at all."""
    units = terms(model, SPINS, jnp.ones(2, complex))
    side = lax.stop_gradient(_SIDE / _gain(model))

    def along(weights: Array, amount: Array) -> tuple[Array, Array]:
        extra = mixture(weights, units)

        def moved(x: Array) -> Array:
            return _motion(model, _ANGLES, jax.tree.map(lambda a, b: a + x * b, state.mean, extra))

        return jax.jvp(moved, (amount,), (jnp.ones_like(amount),))

    weights, amounts = jnp.stack([state.shares, SPINS / 2]), side * SPINS
    # Over (side, Z or W, velocity or rate, spin, angle).
    values, slopes = jax.vmap(jax.vmap(along, (0, None)), (None, 0))(weights, amounts)
    changes = jax.vmap(jax.vmap(lambda x: _changes(x, state.shares)))

    def ripple(x: Array) -> Array:
        """What is the same at all angles acts on no harmonic."""
        return jnp.ptp(x, axis=-1).max(0)

    # A jump shows in the difference of the values, and a kink that does not cancel in the slopes'.
    across, (above, below) = changes(values[:1] - values[1:])[0] / (2 * side), changes(slopes)
    size = jnp.abs(values).max((0, 1, 3, 4))[np.array([0, 0, 1])]
    allowed = 1e-3 * jnp.abs(slopes).max((0, 1, 3, 4))[np.array([0, 0, 1])]
    allowed += 100 * EPSILON * size / side + _negligible(model)
    slope = (above + below) / 2
    is_smooth = (ripple(across - slope) <= allowed) & (ripple(above - below) <= allowed)
    return values[..., 0].mean((0, 1)), slope, is_smooth.all()


def harmonic_count(model: Model) -> int:
    """The most harmonics that can have feedback: each takes two real moments."""
    shapes = jax.eval_shape(lambda z: moments(model, 1, z), jax.ShapeDtypeStruct((), complex))
    return min(1 + sum(1 + (x.dtype.kind == "c") for x in shapes.values()) // 2, len(_ORDERS))


def harmonics(model: Model) -> tuple[Harmonic, Array]:
    """The first and all others that have feedback, along a first axis; and flags of `Status`."""
    state = background(model)
    motion, slopes, is_smooth = _responses(model, state)
    waves = np.exp(1j * np.outer(_ANGLES, _ORDERS))
    spectrum = slopes[..., :-1] @ waves[:-1] / len(ANGLES)
    # Velocities and rates each have their own scale. The slope of a saturated rate is rounding.
    scale = jnp.abs(slopes).max((0, 2), keepdims=True).at[:, :2].max(jnp.abs(slopes[:, :2]).max())
    scale = scale.at[:, 2].max(1e-6 * _gain(model) * motion[1].sum())
    scale = jnp.maximum(scale, 1e-3 * _negligible(model))
    series = slopes[..., :-1].mean(-1) + 2 * (spectrum @ waves[-1].conj()).real
    is_missed = (jnp.abs(series - slopes[..., -1]) > 1e-6 * scale[..., 0] + 1e-300).any()
    acts = (jnp.abs(spectrum) > 1e-8 * scale).any(1)
    strength = (jnp.abs(spectrum) / (scale + 1e-300)).max((0, 1)).at[0].set(jnp.inf)

    def harmonic(index: Array) -> Harmonic:
        n = index + 1.0
        (up, down), (w_up, w_down) = state.shares, motion[1]
        (common, apart, _), (v_up, v_down) = _changes(motion, state.shares), motion[0]
        turning = [[common, (v_up - v_down) / 2], [2 * apart, down * v_up + up * v_down]]
        decay = white_rate(model, n) + np.array([0, 1]) * (w_up + w_down)
        free = 1j * n * jnp.array(turning) - jnp.diag(decay)
        common, apart, flips = spectrum[..., index].T
        feedback = jnp.stack([1j * n * common, 2j * n * apart + 2 * flips])
        # The paper's Z takes part if m0 or lam is not 0, and its W always.
        always = (index == 0) & jnp.array([state.m != 0, True])
        is_mixed = (v_up != v_down) & ((index == 0) | acts[:, index].any())
        takes_part = acts[:, index] | always | is_mixed
        return Harmonic(free, feedback, n**2 * model.D, model.tau, state.m, takes_part)

    strongest = jnp.argsort(-lax.stop_gradient(strength))[: harmonic_count(model)]
    is_valid = (motion[1] >= 0).all() & jnp.isfinite(motion).all() & jnp.isfinite(slopes).all()
    flags = _faults_in_order(model)
    is_open = ~flags.any()
    flags |= Status.NOT_LINEAR.where(is_open & ~(is_valid & is_smooth))
    flags |= Status.HIGH_HARMONIC.where(is_open & is_valid & is_smooth & is_missed)
    return jax.vmap(harmonic)(strongest), flags
