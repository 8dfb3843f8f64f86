"""1 / chi_a for Ornstein–Uhlenbeck noise: the paper's incomplete gamma, as a continued fraction."""

import math
from collections.abc import Callable

import numpy as np
from jax import Array

from ..._support.arrays import lax, vmap, xp
from ..._support.polynomials import polynomial

_DEPTH = 64
_SMOOTHINGS = 8
# ((1 + u) log(1 + u) - u) / u^2 in u.
_ENTROPY_SERIES = tuple((-1) ** n / (n + 1) / (n + 2) for n in range(16))
_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_STIRLING_SHIFT = 24
# chi has poles at a = -D - n / tau, and is continued past this many of them.
POLES_PASSED = 10
# At large D tau, G is a Gaussian. In units of its rate, the leading roots then lie near these.
_DEPTHS = np.arange(1.0, 13)
GAUSSIAN_ROOTS = np.append(
    -_DEPTHS + 1j * math.pi / _DEPTHS, [-1.2 + 2j, -1.5 + 1.7j, -1.8 + 2.3j, -1.9 + 2.8j]
)


def decay_rate(D: Array, tau: Array) -> Array:
    """Roughly the rate at which G falls: D, or sqrt(D / tau) if it falls within tau."""
    return D / xp.sqrt(1 + D * tau)


def _fraction(level: Callable[[Array], tuple[Array, Array]]) -> Array:
    """The continued fraction c_1 of c_n = b_n + a_n / c_(n + 1), where level(n) = (b_n, a_n).

    It is summed backwards from the fixed point of a deep level.
    """

    def fixed_point(n: Array) -> tuple[Array, Array, Array]:
        b, a = xp.broadcast_arrays(*level(n))
        root = xp.sqrt(b * b + 4 * a * ((n + 0.5) / (n + 1)))
        return b, a, (b + xp.where((root * b.conj()).real < 0, -root, root)) / 2

    b, a, tail = vmap(fixed_point)(_DEPTH + xp.arange(_SMOOTHINGS + 1.0))

    # At large D tau an error in the fixed point above survives every level, changing sign at
    # each. Averaging one level with the next cancels it, by a further order each time.
    def smooth(_: int, c: Array) -> Array:
        return (c + b + a / xp.roll(c, -1, 0)) / 2

    def rise(c: Array, n: Array) -> tuple[Array, None]:
        b, a = level(n)
        return b + a / c, None

    tail = lax.fori_loop(0, _SMOOTHINGS, smooth, tail)[0]
    return lax.scan(rise, tail, xp.arange(_DEPTH - 1.0, 0, -1))[0]


def damping(shift: Array, D: Array, tau: Array) -> Array:
    """1 / (2 chi_a) - a at shift = a tau, for Re a >= 0.

    It is D / c_1, with c_n = a tau + n + (n + 1) D tau / c_(n + 1), which eliminates the noise's
    Hermite modes one by one and has no singular point at tau = 0.
    """
    return D / _fraction(lambda n: (shift + n, (n + 1) * D * tau))


def _reciprocal_gamma(shift: Array, alpha: Array, x: Array) -> Array:
    """x^alpha e^-x / Gamma(alpha) for alpha = x + shift, by Stirling's series."""
    raised, u = alpha + _STIRLING_SHIFT, (shift + _STIRLING_SHIFT) / x
    log = xp.log(raised / x)
    entropy = xp.where(xp.abs(u) < 0.1, u * u * polynomial(_ENTROPY_SERIES, u), (1 + u) * log - u)
    power = _STIRLING_SHIFT * log - x * entropy - polynomial(_STIRLING_SERIES, raised**-2) / raised
    factors = lax.fori_loop(
        0, _STIRLING_SHIFT, lambda k, p: p * (alpha + k) / raised, xp.ones_like(alpha)
    )
    # Beyond e^200 the term that this divides is lost in rounding anyway.
    return factors * xp.sqrt(raised / math.tau) * xp.exp(xp.where(power.real > 200, 200, power))


def continued_inverse(a: Array, D: Array, tau: Array) -> Array:
    """1 / chi_a on both sides of the imaginary axis, and NaN beyond POLES_PASSED poles.

    Left of the axis the fraction of `damping` amplifies rounding without bound as D tau grows.
    There the incomplete gamma function is taken as the complete one less Legendre's fraction.
    """
    shift, x, alpha = a * tau, D * tau, (D + a) * tau
    # Without noise there is one pole only, and the fraction only has to stay finite.
    shift = xp.where((D == 0) & (shift.real <= -1), 0, shift)
    left = (x > 0.75) & (shift.real < -1)

    def level(n: Array) -> tuple[Array, Array]:
        b = xp.where(left, 2 * n + 1 - shift, shift + n)
        return b, (n + 1) * xp.where(left, alpha - n - 1, x)

    first = _fraction(level)
    complete, upper = _reciprocal_gamma(shift, alpha, x), 1 / (1 - shift + (alpha - 1) / first)
    half = xp.where(left, complete / (1 - complete * upper) / tau, a + D / first)
    return xp.where((alpha.real > -POLES_PASSED) | (D == 0), 2 * half, xp.nan)


def inverse(a: Array, D: Array, tau: Array) -> Array:
    """1 / chi_a for Re a >= 0. It stays finite for D = 0, where chi_0 does not."""
    return 2 * (a + damping(a * tau, D, tau))
