"""The modes of the kinetic equation in time, and the grid of theta that goes with them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Space(NamedTuple):
    """The modes of one run. Those beyond its highest stay 0, so all runs share one program."""

    harmonics: Array
    hermite: Array
    scale: Array
    waves: Array  # cos(k theta) and then sin(k theta), on a grid

    def cropped(self, moments: Array) -> Array:
        n, _, k = np.indices(moments.shape, float, sparse=True)
        return jnp.where((n < self.hermite) & (k <= self.harmonics), moments, 0)

    def on_grid(self, moments: Array) -> Array:
        """2 pi times the density that has these moments over k."""
        doubled = moments * np.where(np.arange(moments.shape[-1]), 2.0, 1.0)[None]
        return jnp.hstack([doubled.real, doubled.imag]) @ self.waves

    def from_grid(self, density: Array) -> Array:
        return lax.complex(*jnp.split(density @ self.waves.T / density.shape[-1], 2, axis=1))

    @property
    def z(self) -> Array:
        """e^(i theta) on the grid."""
        return lax.complex(self.waves[1], self.waves[len(self.waves) // 2 + 1])
