"""Order in space, and unit by unit. The first axis of each result runs over the `ORDERS`."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..graphs.families import Lattice
from .forces import MeanFields
from .units import by_spin, cos_sin, spins_of, turns_of

# Those of psi = sigma, z and sigma z. Spins have no vortices, so that record has the last two.
ORDERS = ("abs_m", "r", "r_m")


def _on_sites(lattice: Lattice, values: Array) -> Array:
    return values.reshape(len(values), *(lattice.side_near(values.shape[1]),) * lattice.dim)


def _lines(lattice: Lattice, units: Array) -> list[Array]:
    """For each of the lattice's axes, psi over (order, line, place on that line)."""
    sigma, (cos, sin) = spins_of(units), cos_sin(units)
    psi = lax.complex(jnp.stack([sigma, cos, sigma * cos]), jnp.stack([0 * sin, sin, sigma * sin]))
    psi = _on_sites(lattice, psi)
    shape = len(psi), -1, psi.shape[-1]
    return [jnp.moveaxis(psi, axis, -1).reshape(shape) for axis in range(1, psi.ndim)]


def _power(lines: Array, length: int) -> Array:
    """The mean over the lines, which zeros fill up to this length."""
    waves = jnp.fft.fft(lines, length)
    return (waves.real**2 + waves.imag**2).mean(1)


def correlation(lattice: Lattice, units: Array) -> Array:
    """Over the distances from 0: to half the side if it is periodic, and else to the far end."""
    lines = jnp.concatenate(_lines(lattice, units), axis=1)
    side = lines.shape[-1]
    # The zeros keep an open line's ends from meeting.
    sums = jnp.fft.ifft(_power(lines, side if lattice.periodic else 2 * side)).real
    pairs = np.full(side // 2 + 1, side) if lattice.periodic else np.arange(side, 0, -1)
    return sums[:, : len(pairs)] / pairs[None].astype(sums.dtype)


def structure_factor(lattice: Lattice, units: Array) -> Array:
    """Over the `wave_numbers`, as the mean of k and -k."""
    profiles = jnp.stack([lines.sum(1) for lines in _lines(lattice, units)], axis=1)
    side = profiles.shape[-1]
    power, waves = _power(profiles, side), np.arange(side // 2 + 1)
    return (power[:, waves] + power[:, -waves]) / (2 * len(units))


def wave_numbers(side: int) -> np.ndarray:
    # Dividing first gives equal fractions of two sides the same bits.
    return 2 * np.pi * (np.arange(side // 2 + 1) / side)


def vortex_density(lattice: Lattice, units: Array) -> Array:
    turns = turns_of(units)
    turns = _on_sites(lattice, jnp.stack([turns, by_spin(units, turns, turns + 0.5)]))
    axes, densities = tuple(range(1, turns.ndim)), []
    for corners in lattice.plaquettes:
        phases = [jnp.roll(turns, tuple(-corner), axes) for corner in corners]
        # The differences add up to 0, so the winding is what wrapping them takes away.
        winding = sum(jnp.round(b - a) for a, b in itertools.pairwise([*phases, phases[0]]))
        counts = jnp.abs(winding).astype(jnp.int32)
        if not lattice.periodic:
            counts = counts[:, *(slice(turns.shape[1] - reach) for reach in corners.max(0))]
        densities.append(counts.sum(axes).astype(turns.dtype) / counts[0].size)
    return jnp.stack(densities).mean(0)


def local_order(units: Array, fields: MeanFields) -> Array:
    """Re(psi conj(Psi)) / |Psi|, whose mean over the units is the order parameter |Psi|."""
    sigma, (cos, sin) = spins_of(units), cos_sin(units)

    def along(x: Array, y: Array) -> Array:
        size = jnp.hypot(x, y)
        size = jnp.where(size > 0, size, 1)
        return cos * (x / size) + sin * (y / size)

    m, x, y, x_m, y_m = fields
    return jnp.stack([sigma * jnp.sign(m), along(x, y), sigma * along(x_m, y_m)])
