"""The terms of the kinetic equation that come from a law, on a grid of theta.

There n is the density of the units, and q that of their spins.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...dynamics.law_calls import response, terms
from ...model import Model
from ...model.law import Means
from .space import Space

_SPINS = np.array([[1.0], [-1.0]])
# The share of the units that is added to see how a law responds.
_NUDGE = 1e-3


def rate_unit(gamma: Any) -> Any:
    return gamma + (gamma == 0)


def _means(model: Model, n: Array, q: Array, space: Space) -> Means:
    densities = jnp.stack([n + q, n - q]) / 2
    each = terms(model, _SPINS, jnp.stack([space.z, space.z]))
    return jax.tree.map(lambda x: (densities * x).sum(0).mean(), each)


def _parts(model: Model, method: str, z: Array, mean: Means) -> tuple[Array, Array]:
    """Half the sum and half the difference for the two spins."""
    up, down = response(model, method, _SPINS, z, mean)
    return (up + down) / 2, (up - down) / 2


def forces(model: Model, moments: Array, space: Space) -> Array:
    """The rate of change from drift and flips, but for the -gamma q that is stepped implicitly."""
    n, q = space.on_grid(moments[:, 0]), space.on_grid(moments[:, 1])
    mean = _means(model, n[0], q[0], space)
    (plain, signed), (rate, bias) = (
        (x[None] for x in _parts(model, method, space.z, mean)) for method in ("velocity", "rate")
    )
    flows = (
        plain * n + signed * q,
        plain * q + signed * n,
        (model.gamma - 2 * rate) * q - 2 * bias * n,
    )
    of_n, of_q, flips = jnp.split(space.from_grid(jnp.vstack(flows)), 3)
    turning = 1j * np.arange(moments.shape[-1])[None]
    return jnp.stack([turning * of_n, turning * of_q + flips], 1)


def flips_and_heat(model: Model, moments: Array, space: Space) -> Array:
    n, q = space.on_grid(moments[0])
    mean = _means(model, n, q, space)
    rate, bias = _parts(model, "rate", space.z, mean)
    field = response(model, "field", None, space.z, mean)
    return jnp.stack([rate * n + bias * q, -2 * field * (rate * q + bias * n)]).mean(-1)


def paces(model: Model, moments: Array, space: Space) -> tuple[Array, Array]:
    """The speed of the drift and the growth rate of a disturbance, as a few more units at theta = 0
    show them. The second is NaN if a rate is negative."""
    model, (n, q) = lax.stop_gradient((model, space.on_grid(moments[0])))
    mean, extra = _means(model, n, q, space), terms(model, 1, jnp.ones((), complex))

    def motion(share: Any) -> Any:
        moved = jax.tree.map(lambda a, b: a + share * (b - a), mean, extra)
        return [response(model, method, _SPINS, space.z, moved) for method in ("velocity", "rate")]

    (velocities, nudged), (rates, nudged_rates) = jax.vmap(motion)(np.array([0, _NUDGE]))
    pull = jnp.ptp(nudged - velocities, axis=1).max() / (2 * _NUDGE)
    up, down = (nudged_rates - rates) / _NUDGE
    gain = jnp.abs(space.from_grid((down * (n - q) - up * (n + q))[None])).max()
    total = rates.sum(0).mean()
    growth = pull / 2 + jnp.maximum(gain - total, 0) + jnp.maximum(model.gamma - total, 0)
    speed = jnp.maximum(pull, jnp.ptp(velocities, axis=1).max() / 2)
    growth = jnp.where((rates < 0).any(), jnp.nan, growth)
    # Long steps or few modes can lead to means that no units have. The runs then differ anyway.
    return speed, jnp.where(jnp.abs(moments[0]).max() <= 1.01, growth, 0)


def has_harmonics_above(model: Model, highest: int) -> Array:
    """Whether they are over a tenth of a moment, or of the velocity among ordered units."""
    model, z = lax.stop_gradient(model), jnp.asarray(np.exp(1j * math.tau * np.arange(1021) / 1021))
    velocities = response(model, "velocity", _SPINS, z, terms(model, 1, jnp.ones((), complex)))
    parts = jnp.vstack([*jax.tree.leaves(terms(model, _SPINS, jnp.stack([z, z]))), velocities])
    power = jnp.abs(jnp.fft.fft(parts)) ** 2
    orders = np.abs(np.fft.fftfreq(len(z), 1 / len(z)))
    return (power @ (orders > highest) > 0.01 * power @ (orders > 0) + 1e-20 * power[:, 0]).any()
