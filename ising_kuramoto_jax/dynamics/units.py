"""A unit's phase and spin in one integer, of 32 bits for float32 and 64 for float64.

The integer's range is one turn, so a phase wraps by overflow and is equally precise everywhere.
Its lowest bit is set if the spin is down. A kernel that moves and flips thus has one output.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .elementary import cosine, wrap


def _turn(like: Array) -> float:
    return 2.0 ** (8 * like.dtype.itemsize)


def _word(like: Array) -> np.dtype:
    return np.dtype(f"i{like.dtype.itemsize}")


def float_type_of(units: Array) -> np.dtype:
    return np.dtype(f"f{units.dtype.itemsize}")


def rotation(turns: Array) -> Array:
    """What to add to units to move them by less than a turn, either way."""
    return (turns * (_turn(turns) / 2)).astype(_word(turns)) << 1


class FixedPointScale(NamedTuple):
    """Small rotations as whole counts, which take three instructions to round and not eight."""

    counts: Array  # in a turn
    shift: Array

    @classmethod
    def reaching(cls, turns: Array) -> "FixedPointScale":
        """The finest scale on which a rotation of this size fits."""
        digits, bits = jnp.finfo(turns.dtype).nmant - 1, 8 * turns.dtype.itemsize
        shift = jnp.clip(-jnp.frexp(jnp.maximum(1.01 * turns, 1e-9))[1] - 1, 0, bits - digits - 1)
        return cls(jnp.ldexp(jnp.ones_like(turns), digits + shift), shift.astype(_word(turns)))

    def rotation(self, counts: Array) -> Array:
        digits, bits = jnp.finfo(counts.dtype).nmant - 1, 8 * counts.dtype.itemsize
        # This sum has the nearest whole number of counts in its last digits.
        rounded = lax.bitcast_convert_type(counts + 3.0 * 2**digits, _word(counts))
        return (rounded << (bits - digits)) >> self.shift


class WholeTurns(NamedTuple):
    """In place of a `FixedPointScale`, where the drift has no useful bound, as at a hub."""

    counts: Array  # 1

    def rotation(self, turns: Array) -> Array:
        return rotation(wrap(turns))


def flipped(units: Array, which: Array) -> Array:
    return units ^ which.astype(units.dtype)


def packed(turns: Array, sigma: Array) -> Array:
    return flipped(rotation(wrap(turns)), sigma < 0)


def _count(units: Array) -> Array:
    return (units >> 1).astype(float_type_of(units))


def turns_of(units: Array) -> Array:
    """theta / 2 pi, within [-1/2, 1/2]."""
    return _count(units) * (2 / _turn(units))


def cos_sin(units: Array) -> tuple[Array, Array]:
    quarter, turns_each = int(_turn(units) / 4), 2 / _turn(units)
    return cosine(_count(units), turns_each), cosine(_count(units - quarter), turns_each)


def times_spin(units: Array, values: Array) -> Array:
    sign = units << (8 * units.dtype.itemsize - 1)
    bits = lax.bitcast_convert_type(values, units.dtype)
    return lax.bitcast_convert_type(bits ^ sign, values.dtype)


def spins_of(units: Array) -> Array:
    return times_spin(units, jnp.ones((), float_type_of(units)))
