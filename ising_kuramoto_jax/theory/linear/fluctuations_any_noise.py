"""The fluctuations of Z_m for an arbitrary G: adaptive panels over its interpolated spectrum."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...model import Model
from ..memory.model_kernel import kernel_of
from ..memory.quadrature import ORDER, WEIGHTS, reach, survey, times, unresolved
from ..numerics.solvers import squared, winding
from ..numerics.status import Status
from .characteristic_equation import LoopGains, is_mixed, loop_gains, spin_moments
from .oscillating_onset import both_spectra, spacing_for

_PANELS = (2**9, 2**13)
_ROUNDS, _SPLITS = 40, 8
_TAPS = np.arange(-5, 7)
_BARYCENTRIC = np.array([(-1) ** n * math.comb(len(_TAPS) - 1, n) for n in range(len(_TAPS))])
_TOLERANCE = 1e-5


def _interpolated(chi: Array, position: Array, last: int) -> Array:
    """Barycentric interpolation, up to the `last` sample.

    Beyond it, 1 / chi is that of white noise."""
    inside = jnp.minimum(position, last - 0.5)
    index = jnp.floor(inside).astype(int)[..., None] + _TAPS[None, None]
    offsets = inside[..., None] - index
    weights = _BARYCENTRIC[None, None] / jnp.where(offsets == 0, 1e-100, offsets)
    samples = chi[jnp.abs(index)]
    between = (weights * jnp.where(index < 0, samples.conj(), samples)).sum(-1) / weights.sum(-1)
    inverse = 1 / chi[last]
    beyond = jnp.where(chi[last] == 0, 0, 1 / (inverse.real + 1j * inverse.imag * position / last))
    return jnp.where(position < last - 0.5, between, beyond)


class _Fluctuations(NamedTuple):
    chi: Array  # of Z and W, at equally spaced frequencies
    spacings: Array
    weights: Array  # m0^2 and 1 - m0^2
    gains: LoopGains

    def excess(self, edges: Array, share: float = 1.0) -> tuple[Array, Array]:
        """The spectrum less that of free units, which adds up to 1, and the characteristic
        function; from this share of the samples."""
        frequency, last = times(edges), int(share * self.chi.shape[1]) - len(_TAPS)
        slow, fast = jax.vmap(lambda chi, step: _interpolated(chi, frequency / step, last))(
            self.chi, self.spacings
        )
        function = self.gains.characteristic(slow, fast)
        gain = 1 / squared(function)
        from_fast = fast.real * (gain * squared(1 - self.gains.feedback * slow) - 1)
        total = self.weights[0] * slow.real * (gain - 1) + self.weights[1] * from_fast
        return 4 / math.pi * total, function

    def edges(self) -> Array:
        """Edges of Gauss–Legendre panels in frequency, bisected adaptively around resonances."""
        count = self.chi.shape[1]
        top = 1e6 * (count * self.spacings.max() + jnp.abs(jnp.stack(self.gains)).sum())
        even = jnp.outer(self.spacings, jnp.arange(0.0, count + 1, ORDER)).ravel()
        wide = jnp.geomspace(self.spacings.min(), top, 128)

        def refine(state: Any) -> Any:
            edges, rounds, _ = state
            spectrum, function = self.excess(edges)
            widths = jnp.diff(edges)
            size = 1 + jnp.abs(spectrum) @ WEIGHTS @ widths
            # A root next to the axis must be resolved to be counted, even if Z_m hides it.
            missed = unresolved(spectrum) * widths / size
            missed += jnp.where(unresolved(1 / function) * jnp.abs(function).min(1) > 1e-3, 1, 0)
            largest, worst = lax.top_k(missed, _SPLITS)
            edges = edges.at[-_SPLITS:].set(edges[worst] + widths[worst] / 2)
            return jnp.sort(edges), rounds + 1, largest[0] > 1e-10

        edges = jnp.sort(jnp.concatenate([even, wide, jnp.full(_ROUNDS * _SPLITS, wide[-1])]))
        start = (edges, 0, jnp.array(True))
        return lax.while_loop(lambda state: state[2] & (state[1] < _ROUNDS), refine, start)[0]


def kernel_fluctuations(model: Model) -> tuple[Array, Array]:
    m0, variance = spin_moments(model)
    G, gains = kernel_of(model), loop_gains(model, m0, variance)
    with_Z, seen = is_mixed(model, m0) | (model.lam != 0), survey(G)
    gamma = lax.stop_gradient(model.gamma)
    masses = jax.vmap(seen.masses)(jnp.stack([jnp.where(with_Z, 0, gamma), gamma]))
    ends = jax.vmap(lambda mass: reach(mass, 1e-13 * mass.sum())[0])(masses)

    def attempt(panels: int) -> Array:
        slow, fast = both_spectra(G, seen, jnp.zeros(()), model.gamma, with_Z, ends, panels)
        chi, weights = jnp.stack([slow.chi, fast.chi]), jnp.stack([m0**2, variance])
        spectra = _Fluctuations(chi, spacing_for(ends), weights, gains)
        fixed = lax.stop_gradient(spectra)
        edges = fixed.edges()
        widths, (spectrum, function) = jnp.diff(edges), spectra.excess(edges)
        total = 1 + spectrum @ WEIGHTS @ widths
        # What half of the frequencies give shows what the unknown higher ones may change.
        error = unresolved(spectrum) @ widths
        error += jnp.abs(spectrum - fixed.excess(edges, 0.5)[0]) @ WEIGHTS @ widths
        nearest = jnp.sqrt(squared(function).min())
        sound = gains.error(slow, fast) <= _TOLERANCE * nearest
        sound &= slow.is_within(1e-6) & fast.is_within(1e-6)
        total = jnp.where(error <= _TOLERANCE * total, total, jnp.nan)
        return jnp.where(sound, jnp.where(winding(function.ravel()) > 0.5, jnp.inf, total), jnp.nan)

    value = attempt(_PANELS[0])
    value = lax.cond(jnp.isnan(value), lambda: attempt(_PANELS[1]), lambda: value)
    return value, Status.INTEGRAL.where(jnp.isnan(value))
