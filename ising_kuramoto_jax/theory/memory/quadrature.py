"""Integrals of an arbitrary correlation function G(t), on Gauss–Legendre panels.

The highest Legendre coefficients on a panel measure what it fails to resolve. Unlike a
comparison of two sums, they cannot cancel by chance when G oscillates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from ...errors import InputError

# A correlation function of one time t >= 0, written with jax.numpy.
Kernel = Callable[[Array], Array]

ORDER = 16
_ROOTS, _WEIGHTS = legendre.leggauss(ORDER)
# On the unit interval.
NODES, WEIGHTS = (_ROOTS + 1) / 2, _WEIGHTS / 2
# Values at the nodes, times this, are the Legendre coefficients.
TO_LEGENDRE = legendre.legvander(_ROOTS, ORDER - 1) * np.outer(WEIGHTS, 2 * np.arange(ORDER) + 1)

_PANELS_PER_E = 8
_GRADED = 512
# The survey covers 1e-35 < t < 1e35.
_SURVEY_EDGES = np.exp(np.arange(-640, 641) / _PANELS_PER_E)
# Equal panels, and the share of the integral that may be left unresolved beyond them.
_ATTEMPTS = np.array([(2**9, 1e-14), (2**12, 1e-14), (2**15, 1e-14), (2**18, 1e-14), (2**18, 3e-7)])
_AIM, _TOLERANCE = 1e-9, 1e-6


def checked_kernel(G: Any, name: str = "G") -> Kernel:
    """G on arrays of times, in float64."""
    if not callable(G):
        raise InputError(f"G = {G!r} is not a function: give one such as lambda t: jnp.exp(-t).")
    narrow = jnp.result_type(float)

    def on_array(t: Array) -> Array:
        try:
            try:
                values = jax.vmap(G)(t.ravel())
            except TypeError:
                # jax.lax does not mix G's own float32 constants with a float64 time.
                values = jax.vmap(G)(t.ravel().astype(narrow))
        except (jax.errors.JAXTypeError, jax.errors.TracerArrayConversionError) as error:
            raise InputError(
                f"{name} cannot be traced: write it with jax.numpy, and jnp.where in place of if."
            ) from error
        if getattr(values, "shape", None) != (t.size,) or jnp.iscomplexobj(values):
            raise InputError(
                f"{name} must return one real number for one time t: check its definition."
            )
        return values.astype(float).reshape(t.shape)

    return on_array


def frozen(G: Kernel) -> Kernel:
    """G under stop_gradient, for root searches that are not differentiated."""
    return lambda t: lax.stop_gradient(G(t))


def times(edges: Any) -> Array:
    """The nodes of each panel, a panel to a row."""
    return edges[:-1, None] + jnp.diff(edges)[:, None] * NODES[None]


def damped(values: Array, t: Array, a: Array) -> Array:
    """G e^(-a t). Where G's formula has overflowed it counts as 0; `Survey.lost` checks that."""
    return jnp.where(jnp.isfinite(values) & (values != 0), values * jnp.exp(-a * t), 0)


def unresolved(integrand: Array) -> Array:
    """For each panel, the size of what its polynomial misses."""
    highest = integrand @ TO_LEGENDRE[:, -2:]
    return (jnp.abs(highest.real) + jnp.abs(highest.imag)).sum(-1)


class Survey(NamedTuple):
    """Samples of G at every time scale, on panels that grow geometrically."""

    t: Array
    values: Array

    def masses(self, a: Array) -> Array:
        """The integral of |G e^(-a t)| over each panel."""
        return jnp.abs(damped(self.values, self.t, a.real)) @ WEIGHTS * np.diff(_SURVEY_EDGES)

    def lost(self, a: Array) -> Array:
        """A bound on the integral over times at which G is not known."""
        size = jnp.abs(self.values).ravel()
        density = jnp.abs(damped(self.values, self.t, a.real) * self.t).ravel()
        unknown = jnp.pad(~jnp.isfinite(size), 1, constant_values=True)
        borders = unknown[:-2] | unknown[2:] | (size < 1e-290)
        return jnp.where(unknown.all(), jnp.inf, jnp.where(borders, density, 0).sum())

    def is_positive(self) -> Array:
        return ~(self.values < -1e-14).any()

    def is_decreasing(self) -> Array:
        rises = jnp.diff(self.values.ravel())
        return self.is_positive() & (jnp.where(rises > 0, rises, 0).sum() < 1e-9)


def survey(G: Kernel) -> Survey:
    t = times(lax.optimization_barrier(jnp.asarray(_SURVEY_EDGES)))
    return Survey(t, frozen(G)(t))


def reach(amounts: Array, allowance: Array) -> tuple[Array, Array]:
    """The time beyond which the survey's panels hold less than `allowance`, and what they hold."""
    beyond = jnp.append(lax.cumsum(amounts, reverse=True), 0)
    index = jnp.argmax(beyond <= allowance)
    return jnp.asarray(_SURVEY_EDGES)[index], beyond[index]


def _edges(index: Array, count: Array, end: Array) -> Array:
    """`count` equal panels up to `end`, with geometric ones towards 0 and beyond `end`."""
    early = _PANELS_PER_E * jnp.exp(index / _PANELS_PER_E - 1)
    late = count * jnp.exp((index - count) / _PANELS_PER_E)
    return jnp.where(index < _PANELS_PER_E, early, jnp.where(index > count, late, index)) * (
        end / count
    )


def transform(G: Kernel, a: Array) -> Array:
    """Int G e^(-a t) dt and its derivative in a, by adaptive Gauss–Legendre quadrature.

    NaN unless the integral has converged.
    """
    fixed, seen = lax.stop_gradient(a), survey(G)
    masses = seen.masses(fixed)
    mass = masses.sum()
    missed = unresolved(damped(seen.values, seen.t, fixed)) * np.diff(_SURVEY_EDGES)
    bulk = reach(masses, mass / 2)[0]

    def attempt(search: Any) -> Any:
        index, best, least = search
        count, share = jnp.asarray(_ATTEMPTS)[index]
        end = jnp.maximum(reach(missed, share * mass)[0], bulk)

        def add(block: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            edges = _edges(_GRADED * (block - 1.0) + jnp.arange(_GRADED + 1), count, end)
            t, widths = times(edges), jnp.diff(edges)
            integrand = damped(G(t), t, a)
            terms = jnp.stack([integrand, -t * integrand]) @ WEIGHTS @ widths
            return sums[0] + terms, sums[1] + unresolved(lax.stop_gradient(integrand)) @ widths

        blocks = (count // _GRADED).astype(int) + 2
        total, error = lax.fori_loop(0, blocks, add, (jnp.zeros_like(best), jnp.zeros(())))
        # What lies beyond the last panel.
        last = end * np.exp(_GRADED / _PANELS_PER_E)
        error += jnp.where(last < _SURVEY_EDGES[1:], masses, 0).sum()
        return index + 1, jnp.where(error < least, total, best), jnp.fmin(error, least)

    lost = seen.lost(fixed)
    may_converge = lost <= _TOLERANCE * mass
    _, total, error = lax.while_loop(
        lambda search: may_converge & (search[0] < len(_ATTEMPTS)) & (search[2] > _AIM * mass),
        attempt,
        (0, jnp.zeros(2, a.dtype), jnp.asarray(jnp.inf, float)),
    )
    return jnp.where((error + lost <= _TOLERANCE * mass) & jnp.isfinite(mass), total, jnp.nan)


def kernel_moment(G: Kernel, n: int, a: Array) -> Array:
    """M_n(a), with a check of its own convergence."""
    return transform(lambda t: jnp.where(G(t) == 0, 0, t) ** n * G(t), a)[0]
