"""The lowest onset for an arbitrary G: the largest real value of R on the imaginary axis.

A Fourier transform gives R at every frequency that G holds, more finely than its narrowest
resonance. Each crossing of the real axis that could be the largest is then refined by
Newton's method.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from ..memory.quadrature import (
    NODES,
    ORDER,
    TO_LEGENDRE,
    WEIGHTS,
    Kernel,
    Survey,
    damped,
    frozen,
    reach,
    survey,
    times,
    transform,
    unresolved,
)
from ..numerics.solvers import squared
from .characteristic_equation import OpenLoop

# Panels, and the share of the integral of |G| that may lie beyond them.
_SCANS = ((2**9, 1e-9), (2**15, 1e-6))
_PADDING = 4
# The scan ends where a panel holds this many periods.
_PERIODS = 2
_CANDIDATES = 64
# The first panel is halved again and again towards t = 0, and then folded onto its own nodes.
_FIRST_EDGES = 2.0 ** np.arange(-112, 1)
_FIRST_NODES = _FIRST_EDGES[:-1, None] + np.outer(np.diff(_FIRST_EDGES), NODES)
_FOLD = legendre.legvander(2 * _FIRST_NODES.ravel() - 1, ORDER - 1) @ TO_LEGENDRE.T


class Point(NamedTuple):
    """R and its parts at s = i frequency."""

    frequency: Array
    value: Array
    slope: Array  # dR / ds
    slow: Array  # chi_s / (1 - feedback chi_s)
    fast: Array  # chi_(gamma + s)
    fast_slope: Array
    denominator: Array  # 1 - feedback chi_s


def both_transforms(G: Kernel, s: Array, gamma: Array, with_slow: Array) -> Array:
    """chi_s and chi_(gamma + s), each with its slope. Without `with_slow` the first is taken as
    0, so that G itself need not decay."""

    def half_transform(case: tuple[Array, Array]) -> Array:
        a, needed = case
        return lax.cond(needed, lambda: transform(G, a) / 2, lambda: jnp.zeros(2, complex))

    arguments = s + jnp.stack([0 * gamma, gamma])
    return lax.map(half_transform, (arguments, jnp.stack([with_slow, True])))


def point_at(G: Kernel, loop: OpenLoop, frequency: Array, with_slow: Array) -> Point:
    both = both_transforms(G, 1j * frequency, loop.gamma, with_slow)
    (slow, slow_slope), (fast, fast_slope) = both
    denominator = 1 - loop.feedback * slow
    value = loop.fast * fast + loop.slow * slow / denominator
    slope = loop.fast * fast_slope + loop.slow * slow_slope / denominator**2
    return Point(frequency, value, slope, slow / denominator, fast, fast_slope, denominator)


def _no_point() -> Point:
    return Point(jnp.zeros(()), *[jnp.zeros((), complex)] * 6)


def crossing_at(G: Kernel, loop: OpenLoop, frequency: Array, with_slow: Array) -> Point:
    """The point at a known crossing. Derivatives of its frequency flow through Newton steps."""

    def improve(_: int, state: tuple[Array, Point]) -> tuple[Array, Point]:
        point = point_at(G, loop, state[0], with_slow)
        return jnp.where(frequency > 0, state[0] - point.value.imag / point.slope.real, 0), point

    return lax.fori_loop(0, jnp.where(frequency > 0, 3, 1), improve, (frequency, _no_point()))[1]


class Spectrum(NamedTuple):
    chi: Array  # on equally spaced frequencies from 0
    error: Array
    beyond: Array  # a bound on |chi| at all higher ones

    def is_within(self, tolerance: float) -> Array:
        return self.error <= tolerance * jnp.sqrt(squared(self.chi).max())


def _spectrum(G: Kernel, seen: Survey, a: Array, end: Array, panels: int) -> Spectrum:
    width = end / panels
    edges = width * jnp.concatenate([_FIRST_EDGES, jnp.arange(2.0, panels + 1)])
    t, widths = times(edges), jnp.diff(edges)
    integrand = damped(G(t), t, a)
    terms = integrand * widths[:, None] * WEIGHTS[None] / 2
    first = len(_FIRST_NODES)
    rows = jnp.concatenate([(terms[:first].ravel() @ _FOLD)[None], terms[first:]])
    count = _PADDING * panels
    angles = lax.optimization_barrier(jnp.arange(count) * (math.tau / count))
    sums = jnp.fft.fft(rows.T, count) * jnp.exp(-1j * NODES[:, None] * angles[None])
    chi = jnp.dot(np.exp(-1j * math.tau * np.outer(np.arange(_PERIODS), NODES)), sums).ravel()
    later = jnp.where(seen.t[:, -1] > end, seen.masses(a), 0).sum()
    error = (unresolved(integrand) @ widths + later + seen.lost(a)) / 2
    # By parts, |chi| is at most the variation of the integrand over twice the frequency.
    variation = 1.1 * jnp.abs(jnp.diff(jnp.pad(integrand.ravel(), 1))).sum()
    beyond = jnp.minimum(variation * width / (2 * math.tau * _PERIODS), jnp.abs(terms).sum())
    return Spectrum(chi, error, beyond)


def spacing_for(end: Array) -> Array:
    """The frequency spacing of a `Spectrum` whose G is truncated at the time `end`."""
    return math.tau / (_PADDING * end)


def both_spectra(
    G: Kernel, seen: Survey, real: Array, gamma: Array, with_slow: Array, ends: Array, panels: int
) -> tuple[Spectrum, Spectrum]:
    """`both_transforms` along the line Re s = `real`."""
    nothing = Spectrum(jnp.zeros(_PERIODS * _PADDING * panels, complex), *jnp.zeros(2))
    both = lax.map(
        lambda case: lax.cond(
            case[2], lambda: _spectrum(G, seen, case[0], case[1], panels), lambda: nothing
        ),
        (real + jnp.stack([0 * gamma, gamma]), ends, jnp.stack([with_slow, True])),
    )
    return Spectrum(*(x[0] for x in both)), Spectrum(*(x[1] for x in both))


class _Candidates(NamedTuple):
    """The cells of frequency in which R may be real and large, the most promising first."""

    low: Array
    rising: Array  # whether Im R rises through 0
    ceiling: Array  # on Re R in the cell
    spacing: Array
    elsewhere: Array  # a ceiling on any crossing that is not among them


def _bend(x: Array) -> Array:
    return jnp.pad(jnp.abs(jnp.diff(x, 2)), 1, mode="edge")


def _scan(G: Kernel, seen: Survey, loop: OpenLoop, origin: Point, size: Any) -> _Candidates:
    panels, share = size
    with_slow = loop.slow != 0
    masses = seen.masses(jnp.where(with_slow, 0, loop.gamma))
    end = reach(masses, share * masses.sum())[0]
    spacing, ends = spacing_for(end), jnp.stack([end, end])
    slow, fast = both_spectra(G, seen, jnp.zeros(()), loop.gamma, with_slow, ends, panels)

    # R |denominator|^2 is as smooth as chi, however sharp a resonance the feedback makes.
    denominator = 1 - loop.feedback * slow.chi
    weight = squared(denominator)
    smooth = loop.fast * fast.chi * weight + loop.slow * slow.chi * denominator.conj()
    error = loop.fast * fast.error * weight + jnp.abs(loop.slow) * slow.error
    index = jnp.arange(len(smooth))
    at_zero = origin.slope.real * spacing * squared(origin.denominator)
    # Dividing by the frequency removes the crossing at 0, and uncovers one next to it.
    side = jnp.where(index == 0, at_zero, smooth.imag / index)
    top = smooth.real + _bend(smooth.real) + error
    step = jnp.sqrt(squared(jnp.diff(denominator)))
    nearest = jnp.maximum(jnp.sqrt(jnp.minimum(weight[:-1], weight[1:])) - step, 1e-30)
    ceiling = jnp.maximum(top[:-1], top[1:]) / nearest**2
    above = side > 0
    crosses = above[:-1] != above[1:]
    # Im R may also dip through 0 and back between two frequencies.
    touches = jnp.abs(side) < _bend(side) / 4 + error / jnp.maximum(index, 1)
    touches = touches[1:-1] & ~crosses[:-1] & ~crosses[1:]
    touches &= jnp.abs(side[1:-1]) <= jnp.minimum(jnp.abs(side[:-2]), jnp.abs(side[2:]))

    def take(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        best = jnp.argmax(left)
        return left.at[best].set(-jnp.inf), (best, left[best])

    rest, (cells, ceilings) = lax.scan(
        take, jnp.where(crosses, ceiling, -jnp.inf), length=_CANDIDATES
    )
    # Re chi >= 0 for any true correlation function, so negative feedback only weakens chi.
    is_passive = (loop.feedback <= 0) & (slow.chi.real >= -slow.error - 1e-4 * slow.beyond).all()
    room = jnp.where(is_passive, 1, jnp.maximum(1 - jnp.abs(loop.feedback) * slow.beyond, 0))
    higher = loop.fast * fast.beyond + jnp.where(loop.slow < 0, ~is_passive, 1) * (
        jnp.abs(loop.slow) * slow.beyond / room
    )
    elsewhere = jnp.stack([rest.max(), jnp.where(touches, ceiling[1:], 0).max(), higher]).max()
    resolved = slow.is_within(2e-5) & fast.is_within(2e-5)
    elsewhere = jnp.where(resolved, elsewhere, jnp.inf)
    return _Candidates(cells * spacing, ~above[cells], ceilings, spacing, elsewhere)


def _polish(G: Kernel, loop: OpenLoop, low: Array, high: Array, rising: Array) -> Point:
    """The zero of Im R in (low, high), by Newton's method safeguarded by bisection."""
    resolution = 1e-10 * (high - low) + 1e-15 * high

    def improve(search: Any) -> Any:
        frequency, low, high, _, count, _ = search
        point = point_at(G, loop, frequency, loop.slow != 0)
        past = (point.value.imag > 0) == rising
        low, high = jnp.where(past, low, frequency), jnp.where(past, frequency, high)
        newton = frequency - point.value.imag / (point.slope.real - point.value.imag / frequency)
        better = jnp.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        moving = (jnp.abs(better - frequency) > resolution) & jnp.isfinite(point.value)
        return better, low, high, moving, count + 1, point

    start = ((low + high) / 2, low, high, jnp.array(True), 0, _no_point())
    return lax.while_loop(lambda search: search[3] & (search[4] < 60), improve, start)[5]


def strongest_crossing(
    G: Kernel, loop: OpenLoop, oscillating: bool, floor: Array | float = 0.0
) -> tuple[Point, Array]:
    """The point at which R is real and largest, and whether that is certain; no derivatives.

    Crossings below `floor` are of no interest, and may be missed. Unless `oscillating`, G is known
    to decrease.
    """
    G, loop, floor = frozen(G), lax.stop_gradient(loop), lax.stop_gradient(floor)
    origin = point_at(G, loop, jnp.zeros(()), loop.slow != 0)
    known = jnp.isfinite(origin.value)
    if not oscillating:
        return origin, known
    seen = survey(G)
    # A positive G has |chi_s| <= chi_0, and a decreasing one has Im chi_s < 0 as well.
    plain = seen.is_positive() & (loop.slow >= 0) & ((loop.feedback >= 0) | (loop.slow == 0))
    stationary = plain | seen.is_decreasing() | ((loop.fast == 0) & (loop.slow == 0))

    def record(best: Point) -> Array:
        return jnp.maximum(best.value.real, floor)

    def search(state: Any) -> Any:
        attempt, best, _ = state
        scans = [lambda size=size: _scan(G, seen, loop, origin, size) for size in _SCANS]
        found = lax.switch(attempt, scans)

        def promising(tried: Any) -> Array:
            index, best, sound = tried
            return sound & (index < _CANDIDATES) & (found.ceiling[index] > record(best))

        def examine(tried: Any) -> Any:
            index, best, _ = tried
            low = found.low[index]
            point = _polish(G, loop, low, low + found.spacing, found.rising[index])
            # A crossing that merges with the one at 0 adds nothing to it.
            wins = point.value.real > best.value.real + 1e-13 * jnp.abs(best.value.real)
            best = Point(*(jnp.where(wins, x, y) for x, y in zip(point, best, strict=True)))
            return index + 1, best, jnp.abs(point.value.imag) <= 1e-5 * jnp.abs(point.value)

        start = (0, best, jnp.isfinite(found.elsewhere))
        _, best, sound = lax.while_loop(promising, examine, start)
        return attempt + 1, best, sound & (found.elsewhere <= record(best) * (1 + 1e-9))

    _, best, certain = lax.while_loop(
        lambda state: known & ~state[2] & (state[0] < len(_SCANS)), search, (0, origin, stationary)
    )
    return best, certain & known


class Instabilities(NamedTuple):
    """The first modes that K excites, and that a positive lam does by itself, in that order."""

    loops: OpenLoop
    frequencies: Array
    certain: Array
    unstable_by_lam: Array
    decided: Array  # whether that is certain


def instabilities(
    G: Kernel, loop: OpenLoop, oscillating: bool, *, with_K: bool, with_lam_c: bool
) -> Instabilities:
    """The onsets in K (if `with_K`) and in lam (if `with_lam_c`), and `unstable_by_lam`."""

    def search(case: tuple[OpenLoop, Array, Array]) -> tuple[Point, Array]:
        one, floor, needed = case
        skipped = (_no_point(), jnp.array(True))
        return lax.cond(
            needed, lambda: strongest_crossing(G, one, oscillating, floor), lambda: skipped
        )

    # lam alone has R = chi_s. A negative lam, with R = -chi_s, excites Z only if G is not positive
    # definite, but a user's G need not be.
    cases = (loop, OpenLoop(*jnp.array([1.0, 0, 0, 0])), OpenLoop(*jnp.array([0.0, -1, 0, 0])))
    loops = OpenLoop(*(jnp.stack(x) for x in zip(*cases, strict=True)))
    feedback = lax.stop_gradient(loop.feedback)
    floors = jnp.array([0, 0, -1 / feedback])
    needed = jnp.array([with_K, (feedback > 0) | with_lam_c, feedback < 0])
    points, certain = lax.map(search, (lax.stop_gradient(loops), floors, needed))
    which = jnp.where(feedback < 0, 2, 1)
    decided = certain[which] | (feedback == 0)
    unstable = decided & (jnp.abs(feedback) * points.value.real[which] > 1)
    loops = OpenLoop(*(x[:2] for x in loops))
    return Instabilities(loops, points.frequency[:2], certain[:2], unstable, decided)
