"""Ornstein–Uhlenbeck noise in the Hermite modes of eta.

Mode n decays at the rate n / tau. Multiplying by eta couples it to its two neighbours:

    eta He_n = sqrt(D / tau) (sqrt(n + 1) He_(n + 1) + sqrt(n) He_(n - 1)).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from ..._support.arrays import lax, xp


def ladder(count: int) -> np.ndarray:
    """The matrix with sqrt(n + 1) at (n, n + 1). With its transpose, it is eta / sqrt(D / tau)."""
    return np.diag(np.sqrt(np.arange(1.0, count)), 1)


def eliminate_modes(
    noise: Any, count: int, generator: Callable[[Array], Array], turned: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """A matrix continued fraction for the stationary state, from the highest mode down.

    Mode n has R_n = (n - tau L_n + (n + 1) D tau turned(R_(n + 1)))^-1, where L_n = generator(n)
    and turned(R) = -(d / d theta) R (d / d theta).

    Returns:
        The generator of mode 0, with all higher modes in it; and R_1, R_2 and so on.
    """
    own = generator(xp.array(0))
    identity = xp.eye(len(own))

    def eliminate(above: Array, level: Array) -> tuple[Array, Array]:
        n = level.astype(float)
        higher = noise.D * noise.tau * (n + 1) * turned(above)
        inverse = xp.linalg.inv(n * identity - noise.tau * generator(level) + higher)
        return inverse, inverse

    first, inverses = lax.scan(eliminate, xp.zeros_like(own), xp.arange(count - 1, 0, -1))
    return own - noise.D * turned(first), inverses[::-1]
