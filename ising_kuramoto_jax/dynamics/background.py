"""The magnetisation of the incoherent state."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..model import Model
from ..polynomials import polynomial

# (y coth y - 1) / y^2 in y^2.
_LANGEVIN_SERIES = (1 / 3, -1 / 45, 2 / 945, -1 / 4725, 2 / 93555, -1382 / 638512875)


def coth_excess(y: Array) -> Array:
    """y coth y - 1, without cancellation at small y."""
    small = jnp.minimum(y, 0.15) ** 2
    return jnp.where(y < 0.15, small * polynomial(_LANGEVIN_SERIES, small), y / jnp.tanh(y) - 1)


def _floating(x: Array) -> Array:
    return x if jnp.issubdtype(jnp.result_type(x), jnp.floating) else jnp.asarray(x, float)


def background_field(model: Model) -> Array:
    """beta J m0, the largest root y of y = beta J tanh(y)."""
    coupling = jnp.asarray(_floating(model.beta) * _floating(model.J))
    ordered = coupling > 1
    target = jnp.where(ordered, coupling - 1, 1)

    def newton(_: int, y: Array) -> Array:
        value, slope = jax.jvp(coth_excess, (y,), (jnp.ones_like(y),))
        return y - (value - target) / slope

    # The start has both limits right and the function is convex: 8 steps are more than enough,
    # also for the derivatives that flow through them.
    start = jnp.sqrt(target) * jnp.sqrt(3 + target)
    return jnp.where(ordered, lax.fori_loop(0, 8, newton, start), 0)


@jax.jit
def magnetization(model: Model) -> Array:
    """m0, the largest root of m0 = tanh(beta J m0); 0 unless beta J > 1."""
    return jnp.tanh(background_field(model))
