"""Sources for the tests, among them one as a user would write it."""

import jax.numpy as jnp

from ising_kuramoto_jax import noise


class Ringing(noise.Source):
    """A Gaussian velocity of correlation spread^2 cos(omega t): it oscillates without damping."""

    spread: float
    omega: float

    def start(self, random):
        return random.normal(), random.normal()

    def move(self, memory, dt, random):
        (x, y), cos, sin = memory, jnp.cos(self.omega * dt), jnp.sin(self.omega * dt)
        turn = self.spread * (x * sin + y * (1 - cos)) / self.omega
        return turn, (x * cos + y * sin, y * cos - x * sin)

    def G(self, t):
        return jnp.exp(-((self.spread / self.omega) ** 2) * (1 - jnp.cos(self.omega * t)))


EACH = [
    noise.White(0.3),
    noise.OU(0.6, 0.4),
    noise.Telegraph(2, 3),
    noise.Gaussian(0.7),
    noise.Lorentzian(0.4),
    noise.Bimodal(1.3),
    Ringing(1.5, 2),
]
