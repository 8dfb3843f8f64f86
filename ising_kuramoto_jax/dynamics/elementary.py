"""Cosine, logarithm and normal quantile, in forms that a compiler vectorises.

In float32 each is a minimax fit whose error is at rounding level (the tests bound it).
In float64 each is the library function.
"""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from .._support.polynomials import polynomial

# Coefficients, lowest power first.
# sin(2 pi t) / t, in t^2, for |t| <= 1/4.
_SINE = (6.28318516, -41.34165503, 81.60100407, -76.54978231, 39.53670619)
# (log(1 + x) - x) / x^2 for 1 + x within a factor sqrt(2) of 1.
_LOG = (
    -0.499999916,
    0.3333395031,
    -0.2500175566,
    0.1996206835,
    -0.1657049449,
    0.1491800342,
    -0.143076453,
    0.087349134,
)
# sqrt(2) erfinv(x) / x as a ratio of polynomials in w = -log(1 - x^2), for w <= 44.
_QUANTILE_TOP = (
    1.2533140866,
    0.46057290682,
    0.096976391828,
    0.013881868361,
    1.3403662196e-3,
    8.3017219089e-5,
    5.891676932e-7,
)
_QUANTILE_BOTTOM = (
    1.0,
    0.10568350428,
    0.036680928954,
    2.7227798911e-3,
    3.0783561249e-4,
    6.739955008e-6,
    1.0864707875e-8,
)
_SQRT_HALF_BITS = 0x3F3504F3


def wrap(turns: Array) -> Array:
    """The same angle within [-1/2, 1/2] turns."""
    return turns - jnp.round(turns)


def cosine(count: Array, turns_each: float) -> Array:
    """cos(2 pi count turns_each), for an angle of at most half a turn."""
    if count.dtype == jnp.float64:
        return jnp.cos(math.tau * turns_each * count)
    complement = 0.25 - jnp.abs(count) * turns_each
    return complement * polynomial(_SINE, complement * complement)


def _log1p_near_zero(x: Array) -> Array:
    return x + x * x * polynomial(_LOG, x)


def _split_exponent(x: Array) -> tuple[Array, Array]:
    """(e, f) with x = 2^e (1 + f) and 1 + f within a factor sqrt(2) of 1."""
    bits = lax.bitcast_convert_type(x, jnp.int32) - _SQRT_HALF_BITS
    mantissa = lax.bitcast_convert_type((bits & 0x7FFFFF) + _SQRT_HALF_BITS, jnp.float32)
    return (bits >> 23).astype(jnp.float32), mantissa - 1


def log(x: Array) -> Array:
    """Logarithm of a positive, finite x."""
    if x.dtype == jnp.float64:
        return jnp.log(x)
    exponent, fraction = _split_exponent(x)
    return exponent * math.log(2) + _log1p_near_zero(fraction)


def exponential_quantile(u: Array) -> Array:
    """-log(1 - u), with full relative precision for small u."""
    if u.dtype == jnp.float64:
        return -jnp.log1p(-u)
    exponent, fraction = _split_exponent(1 - u)
    return -(exponent * math.log(2) + _log1p_near_zero(jnp.where(exponent == 0, -u, fraction)))


def normal_from_tail(tail: Array) -> Array:
    """The z with P(|Z| > |z|) = |tail| and the sign of `tail`, for |tail| >= 2^-63."""
    size = jnp.abs(tail)
    if tail.dtype == jnp.float64:
        return jnp.copysign(ndtri(size / 2), tail)
    w = -log(size * (2 - size))
    ratio = polynomial(_QUANTILE_TOP, w) / polynomial(_QUANTILE_BOTTOM, w)
    return jnp.copysign(1 - size, tail) * ratio
