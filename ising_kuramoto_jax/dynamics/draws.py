"""Random numbers as a pure function of (key, unit, step, purpose).

The generator is Philox4x32 of Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy
as 1, 2, 3". They report that 7 rounds pass BigCrush and know of no flaw from 8 rounds on.
One 128-bit block gives a unit one normal and one uniform number, of 64 bits each.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .elementary import normal_from_tail
from .fusion import form, stored

ROUNDS = 8
GENERATOR = f"philox4x32-{ROUNDS}"
# A unit's index is one word of the counter, and XLA indexes arrays with signed words.
MAX_UNITS = 2**31 - 1

_MULTIPLIERS = (np.uint32(0xD2511F53), np.uint32(0xCD9E8D57))
_KEY_INCREMENTS = (np.uint32(0x9E3779B9), np.uint32(0xBB67AE85))

Words = tuple[Array, Array, Array, Array]


class Purpose(enum.IntEnum):
    """The last word of the counter, which keeps the uses of one step's numbers apart."""

    STEP = 0
    INITIAL_PHASE = 1
    INITIAL_SPIN = 2
    CLOSING_NOISE = 3
    HIDDEN_NOISE = 4
    SOURCES = 256  # and all that follow


class Stream(NamedTuple):
    """A position in one population's random numbers."""

    key: Array  # two uint32
    step: Array  # two uint32: the low and high words of the step count


class Draws(NamedTuple):
    normal: Array
    uniform: Array  # in (0, 1)
    stream: Stream  # for the noise sources, which draw their own


def philox(key: Array, counter: Words, rounds: int = ROUNDS) -> Words:
    k0, k1 = key[0], key[1]
    c0, c1, c2, c3 = counter
    m0, m1 = _MULTIPLIERS
    for _ in range(rounds):
        c0, c1, c2, c3 = lax.mulhi(m1, c2) ^ c1 ^ k0, m1 * c2, lax.mulhi(m0, c0) ^ c3 ^ k1, m0 * c0
        k0, k1 = k0 + _KEY_INCREMENTS[0], k1 + _KEY_INCREMENTS[1]
    return c0, c1, c2, c3


def signed_fraction(high: Array, low: Array, dtype: DTypeLike) -> Array:
    """A uniform number in [-1, 1], never 0, whose relative precision holds down to 2^-62.

    The usual 24 bits would cut a Gaussian at 5.4 sigma and flip probabilities at 6e-8.
    """
    whole = lax.bitcast_convert_type(high, jnp.int32)
    # Mirroring the negative half keeps the sum below free of cancellation.
    size = (whole ^ (whole >> 31)).astype(dtype)
    fraction = lax.bitcast_convert_type((low >> 1) | np.uint32(1), jnp.int32).astype(dtype)
    value = size * 2.0**-31 + fraction * 2.0**-62
    return jnp.where(whole < 0, -value, value)


def _fractions(stream: Stream, N: int, dtype: DTypeLike, purpose: int) -> tuple[Array, Array]:
    unit = lax.iota(jnp.uint32, N)
    # A 0 that depends on the unit keeps a GPU from launching kernels for the words that all share.
    zero = jnp.uint32(0) if form().for_cpu else (unit & stream.key[0]) >> 31
    counter = (unit + zero, stream.step[0] + zero, stream.step[1] + zero, np.uint32(purpose) + zero)
    w0, w1, w2, w3 = philox(stream.key, counter)
    return signed_fraction(w0, w1, dtype), signed_fraction(w2, w3, dtype)


def uniform_from(fraction: Array) -> Array:
    # A Python float: in the threads of NumPy 2.1.0 and 2.1.1, 1 - float32 is a float64.
    return jnp.minimum(jnp.abs(fraction), 1 - float(jnp.finfo(fraction.dtype).epsneg))


def two_fractions(stream: Stream, N: int, dtype: DTypeLike, purpose: int) -> tuple[Array, Array]:
    """For each of N units; either can become a normal or a uniform number."""
    pair = stored(lax.complex(*_fractions(stream, N, dtype, purpose)))
    return pair.real, pair.imag


def draw(stream: Stream, N: int, dtype: DTypeLike, purpose: int = Purpose.STEP) -> Draws:
    """One normal and one uniform number for each of N units."""
    tail, fraction = _fractions(stream, N, dtype, purpose)
    # A CPU kernel has one output: as a complex pair, both numbers come from one pass of Philox.
    pair = stored(lax.complex(tail, uniform_from(fraction)))
    return Draws(stored(normal_from_tail(pair.real)), pair.imag, stream)
