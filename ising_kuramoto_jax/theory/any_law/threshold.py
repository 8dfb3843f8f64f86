"""A law's leading root over all harmonics, and the least K or lam at which it crosses the axis."""

import operator
from typing import Any, NamedTuple

import jax
from jax import Array

from ..._support.arrays import lax, xp
from ...model import Model, with_values
from ..memory import ornstein_uhlenbeck as ou
from ..memory.model_kernel import white_rate
from ..numerics.solvers import EPSILON, implicit, may_be_differentiated
from ..numerics.status import NO_FLAGS, Status
from .evaluation import LawCode, compiled
from .harmonics import Harmonic, harmonics
from .roots import (
    Root,
    acting,
    certain_root,
    characteristic,
    is_rightmost,
    likely_root,
    resistance,
    scale_near,
    size_of,
    without_rounding,
)

# Over the coupling that would balance the model's rates: what counts as 0, the first trial, from
# where the steps grow, and what counts as infinite.
_LEAST, _FIRST, _FAR, _MOST = 1e-12, 1 / 4, 100, 1e8
_MOST_TRIALS, _ON_AXIS = 200, 1e-10


class Threshold(NamedTuple):
    value: Array
    frequency: Array
    mode_ratio: Array
    unstable: Array  # without this coupling


class _Search(NamedTuple):
    """For the zero of the growth rate, by secants. It lies between `low` and `high`."""

    trials: Array
    trial: Array  # the next coupling, or NaN at the end
    last: Array  # the coupling and the growth rate of the trial before
    step: Array  # that led to it
    low: Array
    high: Array
    harmonics: Harmonic
    roots: Root
    flags: Array


def _one(tree: Any, index: Array) -> Any:
    return jax.tree.map(operator.itemgetter(index), tree)


def noise_rate(model: Model) -> Array:
    """Roughly the rate at which G falls."""
    return ou.decay_rate(model.D, model.tau) + white_rate(model)


def magnetization(model: Model, law: LawCode) -> tuple[Array, Array]:
    every, flags = compiled(harmonics, model, law=law)
    return every.m0[0] * xp.where(flags.any(), xp.nan, 1), flags


def leading_root(model: Model, law: LawCode) -> tuple[Array, Array]:
    every, flags = compiled(harmonics, model, law=law)
    fixed = lax.stop_gradient(every)
    roots = lax.map(certain_root, fixed)
    index = xp.argmax(roots.s.real)
    s = without_rounding(roots.s[index], _one(fixed, index))
    harmonic = acting(_one(every, index), s)
    flags = flags | Status.ROOT.where(~flags.any() & (roots.error == xp.inf).any())
    s = implicit(lambda s: characteristic(harmonic, s), s)
    return s * xp.where(flags.any(), xp.nan, 1), flags


def _first_search(count: int) -> _Search:
    """It tries the coupling 0."""
    zero, each, matrices = xp.zeros(()), xp.zeros(count), xp.zeros((count, 2, 2), complex)
    blank = Harmonic(matrices, matrices, each, each, each, xp.zeros((count, 2), bool))
    roots, flags = Root(each + 0j, each, each + 0j), xp.asarray(NO_FLAGS)
    return _Search(xp.array(0), zero, xp.zeros(2), zero, zero, zero + xp.inf, blank, roots, flags)


def _next_trial(search: _Search, growth: Array, low: Array, high: Array, scale: Array) -> Array:
    """Before the zero is passed, no step goes beyond the secant's. That finds a narrow window of
    instability too, as the growth rate is concave there."""
    now, (before, earlier) = search.trial, search.last
    secant = now - growth * (now - before) / (growth - earlier)
    furthest = xp.where(now < _FAR * scale, 2, 10) * now
    onwards = xp.where(secant >= now, xp.minimum(secant, furthest), furthest)
    onwards = xp.where(now > 0, onwards, _FIRST * scale)
    shrinks = xp.abs(secant - now) <= xp.abs(search.step) / 2
    is_inside = (secant > low) & (secant < high)
    within = xp.where(is_inside & shrinks, secant, (low + high) / 2)
    trial = xp.where(high < xp.inf, within, onwards)
    is_over = (xp.abs(secant - now) < 40 * EPSILON * now) | (high < _LEAST * scale)
    # After so short a step, the next secant would be rounding.
    is_over |= xp.abs(now - before) < 1e-12 * now
    return xp.where(is_over | (low > _MOST * scale), xp.nan, trial)


def _is_stable(found: tuple[Harmonic, Root]) -> Array:
    """But for its root, if that lies on the axis."""
    harmonic, root = found
    return is_rightmost(harmonic, root, xp.clip(root.s.real, 0, _ON_AXIS * size_of(harmonic)))


def _mode_ratio(harmonic: Harmonic, s: Array) -> Array:
    matrix = resistance(harmonic, s) - harmonic.feedback
    sizes = xp.abs(matrix).sum(1) / (xp.abs(harmonic.feedback).sum(1) + xp.abs(matrix).sum(1))
    # Either row gives the mode, but one may have cancelled.
    W, minus_Z = matrix[xp.argmax(xp.nan_to_num(sizes))]
    return xp.abs(minus_Z) / xp.abs(W - harmonic.m0 * minus_Z)


def threshold(
    model: Model, law: LawCode, along_lam: Any = False, mode: bool = False
) -> tuple[Threshold, Array]:
    """In K; or in lam, at K = 0. The ratio has derivatives only if the `mode` is asked for."""

    def at(coupling: Array, model: Model) -> tuple[Harmonic, Array]:
        K, lam = xp.where(along_lam, 0, coupling), xp.where(along_lam, coupling, model.lam)
        return compiled(harmonics, with_values(model, {"K": K, "lam": lam}), law=law)

    fixed = lax.stop_gradient(model)
    scale = (noise_rate(fixed) + fixed.gamma) / (fixed.mu + fixed.beta * fixed.gamma)
    scale = xp.where((scale > 0) & (scale < xp.inf), scale, 1)

    def root_of(harmonic: Harmonic) -> tuple[Root, Array]:
        root = likely_root(harmonic)
        return root, root.s.real > 4 * EPSILON * scale_near(harmonic, root.s)

    def attempt(search: _Search) -> _Search:
        every, flags = at(now := search.trial, fixed)
        roots, growing = lax.map(root_of, every)
        # Without noise a mode may stay neutral, which would mislead a secant. NaN has it bisect.
        growth, grows = xp.where(noise_rate(fixed) > 0, roots.s.real.max(), xp.nan), growing.any()
        low, high = xp.where(grows, search.low, now), xp.where(grows, now, search.high)
        trial = xp.where(flags.any(), xp.nan, _next_trial(search, growth, low, high, scale))
        last, step = xp.stack([now, growth]), now - search.last[0]
        return _Search(search.trials + 1, trial, last, step, low, high, every, roots, flags)

    found = _first_search(law.harmonics)
    found = lax.while_loop(lambda x: (x.trial >= 0) & (x.trials < _MOST_TRIALS), attempt, found)

    index = xp.argmax(found.roots.s.real)
    root, harmonic = _one((found.roots, found.harmonics), index)
    unstable, is_zero = found.high == 0, found.high < _LEAST * scale
    is_never = found.low > _MOST * scale
    is_clear = lax.map(_is_stable, (found.harmonics, found.roots)).all()
    is_on_axis = (root.error < xp.inf) & (xp.abs(root.s.real) <= _ON_AXIS * size_of(harmonic))
    is_certain = xp.where(is_zero, root.error < xp.inf, is_clear & (is_never | is_on_axis))
    flags = found.flags | Status.ONSET.where(~found.flags.any() & ~is_certain)
    # A law may overflow, or drown in rounding, at couplings that nobody would use.
    is_lost = flags.any() & (found.low >= _FAR * scale)
    failed, is_never = flags.any() & ~is_lost, is_never | is_lost
    flags = xp.where(is_lost, Status.FAR_ONSET.where(True), flags)

    def residual(point: Array) -> Array:
        value = characteristic(acting(_one(at(point[0], model)[0], index), root.s), 1j * point[1])
        return xp.where(is_never, point - known, xp.stack([value.real, value.imag]))

    frequency = xp.where(is_never, 0, without_rounding(root.s, harmonic).imag)
    known = xp.stack([found.last[0], frequency])
    value, frequency = implicit(residual, known)
    if mode and may_be_differentiated():
        harmonic = _one(at(value, model)[0], index)
    ratio = xp.where(
        is_never, 0, _mode_ratio(acting(harmonic, root.s), root.s.real + 1j * frequency)
    )
    value = xp.where(is_never, xp.inf, value - xp.where(is_zero, known[0], 0))
    value, frequency, ratio = (
        x * xp.where(failed | unstable, xp.nan, 1) for x in (value, frequency, ratio)
    )
    unstable &= ~failed
    return Threshold(value, frequency, ratio, unstable), flags | Status.UNSTABLE.where(unstable)
