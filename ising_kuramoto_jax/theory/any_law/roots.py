"""The characteristic equation of one harmonic, and its leading root.

With the noise, a root s solves det(1 - 2 chi(s - free) feedback) = 0, where chi is the paper's, of
a 2 x 2 matrix. The kinetic equation with few Hermite modes gives guesses, Newton's method makes
them exact, and the argument principle confirms that no root lies further right.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._support.arrays import lax, xp
from ..memory import ornstein_uhlenbeck as ou
from ..memory.hermite import ladder
from ..numerics.solvers import EPSILON, eigenvalues
from .harmonics import Harmonic

_LEVELS, _LIKELY_GUESSES, _CONTOUR_POINTS = 12, 4, 56
_MOST_STEPS, _PRECISION = 40, 1e-8
_STRETCHES, _SHARPEST_TURN = 4, 2.0


class Root(NamedTuple):
    s: Array
    error: Array  # infinite for a guess
    rival: Array  # the next root or guess


def _rate(harmonic: Harmonic) -> Array:
    return ou.decay_rate(harmonic.D, harmonic.tau)


def size_of(harmonic: Harmonic) -> Array:
    """No root in the right half-plane lies further from 0."""
    return xp.abs(harmonic.free).sum() + xp.abs(harmonic.feedback).sum() + harmonic.D + 1e-100


def scale_near(harmonic: Harmonic, s: Any) -> Array:
    """What the error of a root there is measured against."""
    return xp.abs(s) + _rate(harmonic) + 1e-6 * size_of(harmonic)


def acting(harmonic: Harmonic, s: Array | None = None) -> Harmonic:
    """An amplitude that takes no part is made to decay at once, which moves only its own root.

    One that decays faster than the root `s` stays, as derivatives and the mode depend on it.
    """
    stays = harmonic.takes_part
    if s is not None:
        own = xp.diag(harmonic.free).real - harmonic.D
        stays = stays | (own < s.real - _PRECISION * scale_near(harmonic, s))
    far = lax.stop_gradient(100 * size_of(harmonic))
    return harmonic._replace(free=harmonic.free - xp.diag(xp.where(stays, 0, far)))


def _split(free: Array, spread: Any) -> tuple[Array, Array]:
    """Its eigenvalues, with `spread` added to the discriminant; and how far the first is from the
    first element."""
    (a, b), (c, d) = free
    half, mixing = (a - d) / 2, b * c + spread
    root = xp.sqrt(half**2 + mixing)
    shift = mixing / (half + xp.where((root * half.conj()).real < 0, -root, root))
    return xp.stack([a + shift, d - shift]), shift


def resistance(harmonic: Harmonic, s: Array) -> Array:
    """The matrix 1 / (2 chi) of s - free, by Sylvester's formula, with the axes of s last.

    Where the eigenvalues of `free` meet, they are moved apart in two ways whose errors cancel.
    """
    (a, b), (c, d) = harmonic.free
    # That is by little on the scale of chi, and never so far to the right that chi has no value.
    most = xp.where(harmonic.D > 0, xp.abs(a - d) + xp.abs((a + d).real), xp.inf)
    scale = _rate(harmonic) + xp.minimum(xp.abs(s - (a + d) / 2), most / 2)
    least = lax.stop_gradient(1e-3 * scale + 1e-50) ** 2
    spread = xp.where(xp.abs(((a - d) / 2) ** 2 + b * c) < least / 2, least, 0)
    values, shift = _split(harmonic.free, xp.stack([spread, -spread]))
    first, second = ou.continued_inverse(s[None, None] - values, harmonic.D, harmonic.tau) / 2
    apart, difference = a - d + shift, first - second
    rows = [
        [first * apart + second * shift, b * difference],
        [c * difference, first * shift + second * apart],
    ]
    return (xp.array(rows) / (apart + shift)[None, None]).mean(2)


def characteristic(harmonic: Harmonic, s: Array, with_poles: Any = False) -> Array:
    """`with_poles`, those of chi, it tends to 1. Without, it has the zeros of chi as poles."""
    ((a, b), (c, d)), ((e, f), (g, h)) = resistance(harmonic, s), harmonic.feedback
    return ((a - e) * (d - h) - (b - f) * (c - g)) / xp.where(with_poles, a * d - b * c, 1)


def _guesses(harmonic: Harmonic) -> Array:
    """The eigenvalues of the kinetic equation with few Hermite modes, from the right."""
    D, tau = harmonic.D, xp.maximum(harmonic.tau, 1e-4 / scale_near(harmonic, 0))
    levels = np.arange(float(_LEVELS))
    # The last mode loses what would flow on to higher ones.
    outflow = (levels == _LEVELS - 1) * (xp.sqrt(_LEVELS**2 + 4 * _LEVELS * D * tau) - _LEVELS) / 2
    noise = (
        xp.sqrt(D / tau) * (ladder(_LEVELS).T - ladder(_LEVELS)) - xp.diag(levels + outflow) / tau
    )
    matrix = xp.kron(noise, np.eye(2)) + xp.kron(np.eye(_LEVELS), harmonic.free)
    values = eigenvalues(matrix + xp.kron(np.diag(1.0 * (levels == 0)), harmonic.feedback))
    return values[xp.argsort(-values.real)]


def _polished(harmonic: Harmonic, starts: Array, with_poles: Any, wanted: Any) -> Any:
    """The roots that Newton's method reaches from the `wanted` starts, and their errors. Any other
    start comes back, with an infinite error."""

    def improve(search: Any) -> Any:
        count, s, errors, is_open = search
        scale = scale_near(harmonic, s)
        value, beside = characteristic(harmonic, xp.stack([s, s + 1e-7 * scale]), with_poles)
        change = xp.where(is_open & (value != 0), 1e-7 * scale * value / (beside - value), 0)
        is_short = xp.abs(change) <= _PRECISION * scale
        # Newton's steps are short next to a pole too.
        is_root = is_open & is_short & ~(xp.ravel(with_poles) & (xp.abs(value) > 0.5))
        errors = xp.where(is_root, xp.abs(change), errors)
        return count + 1, s - change, errors, ~is_short & xp.isfinite(change)

    first = xp.array(0), starts, xp.full(len(starts), xp.inf), wanted
    _, roots, errors, _ = lax.while_loop(
        lambda x: x[3].any() & (x[0] < _MOST_STEPS), improve, first
    )
    return xp.where(errors < xp.inf, roots, starts), errors


def _rightmost(roots: Array, errors: Array) -> Root:
    """Of a pair that rounding alone tells apart, the one with Im s > 0."""
    first = xp.argmax(roots.real + 1e-10 * roots.imag)
    is_same = xp.abs(roots - roots[first]) <= 1e-6 * xp.abs(roots[first])
    rival = xp.argmax(xp.where(is_same, -xp.inf, roots.real))
    return Root(roots[first], errors[first], roots[rival])


def likely_root(harmonic: Harmonic) -> Root:
    """The leading one, if that is near the imaginary axis or right of it; else a fair estimate."""
    starts = _guesses(harmonic := acting(harmonic))[:_LIKELY_GUESSES]
    matter = starts.real > -0.05 * scale_near(harmonic, starts)
    return _rightmost(*_polished(harmonic, starts, False, matter))


def _turns_along(harmonic: Harmonic, edge: Array, heights: Array) -> Array:
    """How often `characteristic` circles 0 along a vertical line, or NaN if that is not resolved.
    The line is taken in a few stretches, which close in on where it turns too fast."""
    count = len(heights) // _STRETCHES

    def resolve(search: Any) -> Any:
        rounds, stretches, total, _ = search
        angles = xp.angle(characteristic(harmonic, edge + 1j * stretches, True))
        turns = ((xp.diff(angles) + math.pi) % math.tau - math.pi).ravel()
        order = xp.argsort(-xp.abs(turns))
        worst, is_open = order[:_STRETCHES], xp.abs(turns).max() > _SHARPEST_TURN
        total = total + turns.sum() - xp.where(is_open, turns[worst].sum(), 0)
        total = xp.where(xp.abs(turns[order[_STRETCHES]]) > _SHARPEST_TURN, xp.nan, total)
        ends = stretches[:, :-1].ravel()[worst], stretches[:, 1:].ravel()[worst]
        return rounds + 1, xp.linspace(*ends, count + 1, axis=1), total, is_open

    places = np.add.outer(count * np.arange(_STRETCHES), np.arange(count + 1))
    first = xp.array(0), heights[places.clip(max=len(heights) - 1)], xp.zeros(()), xp.array(True)
    _, _, total, is_open = lax.while_loop(lambda x: x[3] & (x[0] < 4), resolve, first)
    return xp.where(is_open, xp.nan, total / math.tau)


def is_rightmost(harmonic: Harmonic, root: Root, edge: Any) -> Array:
    """Whether no root lies right of Re s = `edge`, by the argument principle."""
    harmonic = acting(harmonic)
    rate, size, own = _rate(harmonic), size_of(harmonic), _split(harmonic.free, 1e-200)[0]
    margin = _PRECISION * (xp.abs(root.s) + rate) + 100 * EPSILON * size
    margin += xp.where(root.error < xp.inf, 20 * root.error, 0)
    edge = edge + margin
    # Points crowd towards what lies near the line, and are even where a Gaussian G makes chi turn.
    steps = xp.geomspace(margin / 4, 1e3 * (size + xp.abs(root.s)), _CONTOUR_POINTS)
    even = rate * np.linspace(0.2, 12, _CONTOUR_POINTS)
    centres = xp.append(own, xp.stack([root.s, root.rival])).imag
    around = centres[:, None] + xp.append(-steps, steps)[None]
    along = own.imag[:, None] + xp.append(-even, even)[None]
    turns = _turns_along(harmonic, edge, xp.sort(xp.append(around, along)))
    # Each pole of chi that lies right of the line hides one root.
    n = np.arange(ou.POLES_PASSED + 1.0)
    depths = harmonic.D + xp.where(n > 0, n / (harmonic.tau * (harmonic.D > 0)), 0)
    poles = (own.real[:, None] - depths[None] > edge).sum()
    return xp.abs(poles - turns) < 0.25


def certain_root(whole: Harmonic) -> Root:
    """The leading one wherever it lies, with an infinite error unless that is confirmed.

    Far left, few Hermite modes are a poor guide. So further guesses are tried, some at a time.
    """
    harmonic = acting(whole)
    poles = -harmonic.D - xp.where(harmonic.tau > 0, np.array([0, 0.5, 1]) / harmonic.tau, 0)
    gaussian = _rate(harmonic) * np.r_[ou.GAUSSIAN_ROOTS, ou.GAUSSIAN_ROOTS.conj()]
    further = _split(harmonic.free, 1e-200)[0][:, None] + xp.append(poles, gaussian)[None]
    starts = xp.append(_guesses(harmonic), further)
    starts = xp.resize(starts, (-(-len(starts) // _LEVELS), _LEVELS))
    forms, nowhere = np.repeat([False, True], _LEVELS), xp.asarray(-1e150 + 0j, complex)

    def attempt(search: tuple[Array, Root, Array]) -> tuple[Array, Root, Array]:
        count, best, _ = search
        roots, errors = _polished(harmonic, xp.tile(starts[count], 2), forms[None], forms | True)
        roots = xp.append(xp.where(errors < xp.inf, roots, nowhere), best.s)
        found = _rightmost(roots, xp.append(errors, best.error))
        return count + 1, found, (found.s != nowhere) & is_rightmost(whole, found, found.s.real)

    first = xp.array(0), Root(nowhere, xp.zeros(()), nowhere), ~whole.takes_part.any()
    _, root, is_certain = lax.while_loop(lambda x: ~x[2] & (x[0] < len(starts)), attempt, first)
    return root._replace(error=xp.where(is_certain, root.error, xp.inf))


def without_rounding(s: Array, harmonic: Harmonic) -> Array:
    """A steady mode has no frequency."""
    return xp.where(xp.abs(s.imag) > 1e-13 * size_of(harmonic), s, s.real)
