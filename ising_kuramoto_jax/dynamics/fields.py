"""The mean fields of a population, and the forces that they exert."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model import Model, given_fields
from .fusion import boundary, form
from .units import Ruler, cos_sin, spins_of, times_spin

# A CPU adds in sequence, so it sums blocks of this many units to keep float32 accurate at any N.
# A GPU adds in a tree by itself.
_BLOCK = 2048

Phasors = tuple[Array, Array]  # cos theta and sin theta


class MeanFields(NamedTuple):
    """m, Z = x + i y and Z_m = x_m + i y_m."""

    m: Array
    x: Array
    y: Array
    x_m: Array
    y_m: Array


def _summed(terms: Sequence[Array]) -> Sequence[Array]:
    """Each over its last axis, all in one pass."""
    return lax.reduce(
        tuple(terms),
        tuple(np.zeros((), term.dtype) for term in terms),
        lambda left, right: tuple(a + b for a, b in zip(left, right, strict=True)),
        (terms[0].ndim - 1,),
    )


def phasors_of(units: Array) -> Phasors:
    phasors = cos_sin(units)
    return boundary(phasors) if form().in_cache else phasors


def _sums(names: Sequence[str], units: Array, *phasors: Array) -> dict[str, Array]:
    (cos, sin), sigma = phasors or phasors_of(units), spins_of(units)
    if form().for_cpu:
        terms = MeanFields(sigma, cos, sin, sigma * cos, sigma * sin)
        return dict(zip(names, _summed([getattr(terms, name) for name in names]), strict=True))
    # XLA takes each term to compute its own cosine, and would store that to save the work.
    m, x, y = _summed((sigma, lax.complex(cos, sigma * cos), lax.complex(sin, sigma * sin)))
    return MeanFields(m, x.real, y.real, x.imag, y.imag)._asdict()


def _sums_in_blocks(names: Sequence[str], *arrays: Array) -> dict[str, Array]:
    end = len(arrays[0]) // _BLOCK * _BLOCK
    blocks = _sums(names, *(x[:end].reshape(-1, _BLOCK) for x in arrays))
    rests = _sums(names, *(x[end:] for x in arrays))
    return {name: blocks[name].sum() + rests[name] for name in blocks}


def mean_fields(units: Array, phasors: Phasors | None = None, **known: Array) -> MeanFields:
    """The units' `phasors` are used if they are at hand in a cache. A CPU skips `known` ones."""
    N, arrays = len(units), (units, *(phasors if phasors and form().in_cache else ()))
    names = [name for name in MeanFields._fields if name not in known]
    at_once, in_blocks = functools.partial(_sums, names), functools.partial(_sums_in_blocks, names)
    # The tuned form adds in at least 8 lanes, each of which is as good as a block.
    if _BLOCK * (8 if form().for_cpu else 1) >= N:
        sums = at_once(*arrays)
    elif form().for_cpu:
        sums = in_blocks(*arrays)
    else:
        sums = lax.platform_dependent(*arrays, cpu=in_blocks, default=at_once)
    return MeanFields(**(known | {name: total / N for name, total in sums.items()}))


class Couplings(NamedTuple):
    """The parameters that differ among points that share their noise, ready for a step of dt."""

    factors: Array  # stacked, which makes one small kernel of all the products in `pull`
    ruler: Ruler  # for the drift of a step
    tick: Array  # in radians

    @classmethod
    def of(cls, model: Model, dt: Array) -> "Couplings":
        strongest, external = jnp.abs(model.K) + jnp.abs(model.lam), []
        if given_fields(model):
            external = [jnp.asarray(h, dt.dtype) for h in (model.h, model.h_z, model.h_m)]
            strongest += jnp.abs(external[1]) + jnp.abs(external[2])
        ruler = Ruler.reaching(model.mu * strongest * dt / math.tau)
        mobility = model.mu * ruler.ticks / math.tau
        factors = jnp.stack([model.beta, mobility, model.J, model.K, model.lam, *external])
        return cls(factors, ruler, math.tau / ruler.ticks)

    def pull(self, fields: MeanFields) -> "Pull":
        (beta, mu, J, K, lam, *external), (m, x, y, x_m, y_m) = self.factors, fields
        on_m, on_x, on_x_m = J * m, lam * x, K * x_m
        if external:
            on_m, on_x, on_x_m = on_m + external[0], on_x + external[1], on_x_m + external[2]
        spin = (beta * on_m, beta * on_x_m, beta * (K * y_m))
        drift = (mu * on_x_m, mu * (K * y_m), mu * on_x, mu * (lam * y))
        return boundary(Pull(*spin, *drift))


class Pull(NamedTuple):
    """Mean fields times couplings, plus external fields. Drifts are in ticks of the ruler."""

    spin: Array  # beta J m
    spin_x: Array  # beta K Z_m
    spin_y: Array
    signed_x: Array  # mu K Z_m
    signed_y: Array
    plain_x: Array  # mu lam Z
    plain_y: Array


class Forces(NamedTuple):
    """On each unit."""

    field: Array  # beta h = beta J m + beta K Re(Z_m e^(-i theta))
    slope: Array  # its derivative in theta
    signed: Array  # mu K sigma Im(Z_m e^(-i theta))
    plain: Array  # mu lam Im(Z e^(-i theta))


def forces(p: Pull, units: Array, phasors: Phasors) -> Forces:
    """On the spins of these units, at these phases."""
    cos, sin = phasors
    return Forces(
        field=p.spin + p.spin_x * cos + p.spin_y * sin,
        slope=p.spin_y * cos - p.spin_x * sin,
        signed=times_spin(units, p.signed_y * cos - p.signed_x * sin),
        plain=p.plain_y * cos - p.plain_x * sin,
    )
