"""The leading root for an arbitrary G.

The argument principle counts the roots to the right of a vertical line. Bisection moves the line
onto the last of them, and Newton's method polishes all that lie near it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...model import Model
from ..memory.model_kernel import kernel_of
from ..memory.quadrature import Kernel, Survey, frozen, reach, survey
from ..numerics.solvers import newton, squared, winding
from ..numerics.status import Status
from .characteristic_equation import LoopGains, is_mixed, loop_gains, spin_moments
from .oscillating_onset import both_spectra, both_transforms, spacing_for

_PANELS = (2**9, 2**13)
_HALVINGS, _CANDIDATES = 28, 8


class _Equation(NamedTuple):
    G: Kernel
    gains: LoopGains
    gamma: Array
    with_Z: Array

    def newton_step(self, s: Array, with_slow: Array) -> Array:
        slow, fast = both_transforms(self.G, s, self.gamma, with_slow)
        slow = jnp.where(self.with_Z | jnp.isfinite(slow), slow, 0)
        value = self.gains.characteristic(slow[0], fast[0])
        slope = jnp.stack(self.gains.gradient(slow[0], fast[0])) @ jnp.stack([slow[1], fast[1]])
        return value / jnp.where((value == 0) & (slope == 0), 1, slope)


class _Line(NamedTuple):
    """The characteristic function at equally spaced frequencies from 0."""

    values: Array
    spacing: Array
    sound: Array


def _line(equation: _Equation, seen: Survey, real: Array, panels: int) -> _Line:
    G, gains, gamma, with_Z = equation
    masses = seen.masses(real + jnp.where(with_Z, 0, gamma))
    end = reach(masses, 1e-10 * masses.sum())[0]
    slow, fast = both_spectra(G, seen, real, gamma, with_Z, jnp.stack([end, end]), panels)
    sound = (gains.error(slow, fast) < 1e-5) & (gains.excess(slow.beyond, fast.beyond) < 1)
    return _Line(gains.characteristic(slow.chi, fast.chi), spacing_for(end), sound)


def _locate(equation: _Equation, seen: Survey, panels: int) -> tuple[Array, Array, Array]:
    """Starts for Newton's method (NaN pads them), the line's real part, and its resolution."""
    gains, t = equation.gains, seen.t.ravel()
    rate = 0.1 / t[jnp.argmax(jnp.append(seen.values.ravel()[:-1] < 0.9, True))]
    # No root lies further right, because |chi_s| <= 1 / (2 Re s).
    bound = jnp.abs(gains.on_Z) + jnp.abs(gains.on_W) + jnp.abs(gains.feedback)
    scale = 1e-2 * rate + 1e-9 * bound

    def real(u: Array) -> Array:
        return scale * jnp.sinh(u) - jnp.where(equation.with_Z, 0, equation.gamma)

    def halve(_: int, state: Any) -> Any:
        low, high, sound = state[:3]
        middle = (low + high) / 2
        line = _line(equation, seen, real(middle), panels)
        # A line on which the integrals diverge lies left of any root that they can show.
        left = ~line.sound | (winding(line.values) > 0.5)
        low, high = jnp.where(left, middle, low), jnp.where(left, high, middle)
        return low, high, jnp.where(left, line.sound, sound), line

    low, high = jnp.arcsinh(jnp.stack([-200 * rate - scale, bound]) / scale)
    shapes = jax.eval_shape(lambda: _line(equation, seen, high, panels))
    start = (low, high, jnp.array(False), jax.tree.map(jnp.zeros_like, shapes))
    _, high, sound, line = lax.fori_loop(0, _HALVINGS, halve, start)
    # The squared distance to a root from the middle of each cell, in cells.
    distance = squared(line.values[:-1] + line.values[1:]) / squared(2 * jnp.diff(line.values))
    padded = jnp.pad(distance, 1, constant_values=jnp.inf)
    near = (distance < 2) & (distance <= padded[:-2]) & (distance < padded[2:])
    cells = jnp.nonzero(near, size=_CANDIDATES, fill_value=-1)[0]
    # Of two real roots that the line cannot tell apart, the first start finds the right one.
    heights = jnp.append(jnp.where(distance[0] < 2, 0, -1), cells + 0.5)
    usable = (heights >= 0) & sound & (near.sum() <= _CANDIDATES)
    starts = real(high) + line.spacing * (0.25 + 1j * heights)
    return jnp.where(usable, starts, jnp.nan), real(high), line.spacing


def _polish(equation: _Equation, start: Array, spacing: Array) -> Array:
    """NaN unless Newton's method converges next to the start."""

    def goes_on(s: Array, change: Array) -> Array:
        return (change > 1e-9 * spacing + 1e-15 * jnp.abs(s)) & (jnp.abs(s - start) < 3 * spacing)

    s, change = newton(lambda s: equation.newton_step(s, equation.with_Z), start, goes_on, 60)
    return jnp.where(change <= 1e-7 * spacing + 1e-15 * jnp.abs(s), s, jnp.nan)


def _search(equation: _Equation) -> Array:
    seen = survey(equation.G)

    def attempt(search: Any) -> Any:
        sizes = [lambda panels=panels: _locate(equation, seen, panels) for panels in _PANELS]
        starts, real, spacing = lax.switch(search[0], sizes)
        roots = lax.map(lambda start: _polish(equation, start, spacing), starts)
        best = roots[jnp.nanargmax(roots.real)]
        # Next to a complex pair, the real start need not converge.
        found = jnp.isfinite(roots) | jnp.isnan(starts)
        certain = found[1:].all() & (jnp.abs(best.real - real) < spacing)
        frequency = jnp.where(jnp.abs(best.imag) > 1e-7 * spacing, jnp.abs(best.imag), 0)
        return search[0] + 1, jnp.where(certain, lax.complex(best.real, frequency), jnp.nan)

    return lax.while_loop(
        lambda search: (search[0] < len(_PANELS)) & jnp.isnan(search[1]),
        attempt,
        (0, jnp.asarray(jnp.nan, complex)),
    )[1]


def kernel_root(model: Model) -> tuple[Array, Array]:
    m0, variance = spin_moments(model)
    G, gains, with_Z = (
        kernel_of(model),
        loop_gains(model, m0, variance),
        (m0 > 0) | (model.lam != 0),
    )
    root = _search(_Equation(frozen(G), *lax.stop_gradient((gains, model.gamma)), with_Z))
    equation, with_slow = _Equation(G, gains, model.gamma, with_Z), with_Z | is_mixed(model, m0)
    # Derivatives flow through these further Newton steps, which leave the value as it is.
    root = lax.fori_loop(0, 2, lambda _, s: s - equation.newton_step(s, with_slow), root)
    return root, Status.HIDDEN_ROOT.where(jnp.isnan(root))
