"""The incoherent state of a law: even phases, and the magnetisation at which the flips balance."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...dynamics.background import background_field, favoured_sign
from ...dynamics.law_calls import response, terms
from ...model import Model, with_values
from ...model.law import Means
from ..numerics.solvers import EPSILON, implicit

SPINS = np.array([1.0, -1.0])
# Means over these are exact for the harmonics up to 30, in products of two.
ANGLES = math.tau * np.arange(61) / 61
# Where the search for a balance looks first, in atanh(m) from its start.
_REACH = np.r_[0, np.geomspace(1e-6, 800, 127)]
_ROUNDS = 9
_SLOWEST = 1e-300


class Background(NamedTuple):
    m: Array
    shares: Array  # of the spins up and down
    mean: Means


def mixture(weights: Any, parts: Means) -> Means:
    """Over their last axis."""
    return jax.tree.map(lambda x: (jnp.broadcast_to(weights, x.shape) * x).sum(-1), parts)


def _even_phases(model: Model) -> Means:
    """The means of units with either spin. What cancels is exactly 0, as a kink may lie there."""

    def average(values: Array) -> Array:
        mean = values.mean(-1)
        is_rounding = jnp.abs(mean) < 100 * EPSILON * jnp.abs(values).max(-1)
        return mean - lax.stop_gradient(jnp.where(is_rounding, mean, 0))

    z = np.tile(np.exp(1j * ANGLES), (2, 1))
    return jax.tree.map(average, terms(model, SPINS[:, None], jnp.asarray(z)))


def _state(y: Array, even: Means) -> Background:
    shares = jax.nn.sigmoid(2 * y * SPINS)
    return Background(jnp.tanh(y), shares, mixture(shares, even).replace(m=jnp.tanh(y)))


def _rates(model: Model, y: Array, even: Means) -> Array:
    return response(model, "rate", SPINS, jnp.ones((), complex), _state(y, even).mean)


def background(model: Model) -> Background:
    """The state that the spins reach from the paper's m0, as in a run's incoherent start. They
    leave an unstable one to the side that h favours. The unknown is y = atanh(m)."""
    even = _even_phases(model)
    start = lax.stop_gradient(favoured_sign(model) * background_field(model)).clip(-300, 300)
    # Frozen spins have the state of slow ones, as in the paper.
    is_frozen = (model.gamma == 0) & (_rates(model, start, even).sum() == 0)
    model = with_values(model, {"gamma": jnp.where(is_frozen, 1, model.gamma)})

    def imbalance(y: Array, model: Model, even: Means) -> Array:
        """It has the sign of dm / dt."""
        up, down = jnp.maximum(_rates(model, y, even), _SLOWEST)
        return jnp.where(up + down <= 2 * _SLOWEST, start, jnp.log(down / up) / 2) - y

    def pushes(direction: Array, points: Array) -> Array:
        values = jax.vmap(imbalance, (0, None, None))(points, *lax.stop_gradient((model, even)))
        return direction * values > 8 * EPSILON * (1 + jnp.abs(points))

    def narrow(_: int, points: Array) -> Array:
        last = jnp.argmin(jnp.append(pushes(direction, points[1:-1]), False))
        return jnp.linspace(points[last], points[last + 1], len(points))

    favoured = favoured_sign(model)
    direction = jnp.where(pushes(-favoured, start[None])[0], -favoured, favoured)
    y = lax.fori_loop(0, _ROUNDS, narrow, start + direction * _REACH)[0]
    return _state(implicit(lambda y: imbalance(y, model, even), y), even)
