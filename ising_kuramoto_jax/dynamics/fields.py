"""A population's mean fields, and the force law of forces.py in fixed-point phase units."""

import functools
import math
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model import FIELDS, Model, given_fields
from .forces import EffectiveFields, MeanFields
from .fusion import boundary, form
from .local_fields import Neighbours, Phasors
from .units import FixedPointScale, WholeTurns, cos_sin, spins_of, times_spin

# A CPU adds in sequence, so it sums blocks of this many units to keep float32 accurate at any N.
# A GPU adds in a tree by itself.
_BLOCK = 2048
_SLICES = 16


def summed(terms: Sequence[Array]) -> Sequence[Array]:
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
        return dict(zip(names, summed([getattr(terms, name) for name in names]), strict=True))
    # Given five real terms, XLA would write the cosines to memory. Two complex terms avoid that.
    m, x, y = summed((sigma, lax.complex(cos, sigma * cos), lax.complex(sin, sigma * sin)))
    return MeanFields(m, x.real, y.real, x.imag, y.imag)._asdict()


def _sums_in_blocks(names: Sequence[str], *arrays: Array) -> dict[str, Array]:
    end = len(arrays[0]) // _BLOCK * _BLOCK
    blocks = _sums(names, *(x[:end].reshape(-1, _BLOCK) for x in arrays))
    rests = _sums(names, *(x[end:] for x in arrays))
    return {name: blocks[name].sum() + rests[name] for name in blocks}


def mean_over_units(values: Array) -> Array:
    """Over the first axis. A CPU adds slices in a tree, which vectorises in any layout and keeps
    float32 accurate at any N."""
    N, total = len(values), jnp.zeros(values.shape[1:], values.dtype)
    while form().for_cpu and len(values) > _SLICES:
        length = len(values) // _SLICES
        *slices, rest = jnp.split(values, length * np.arange(1, _SLICES + 1))
        values, total = boundary(functools.reduce(jnp.add, slices)), total + rest.sum(0)
    return (total + values.sum(0)) / N


def mean_fields(units: Array, phasors: Phasors | None = None, **known: Array) -> MeanFields:
    """m, Z and Z_m. A CPU reuses `phasors` if they are cached, and skips the sums in `known`."""
    if units.ndim > 1:
        (cos, sin), sigma = phasors or phasors_of(units), spins_of(units)
        return MeanFields(*map(mean_over_units, (sigma, cos, sin, sigma * cos, sigma * sin)))
    N, arrays = len(units), (units, *(phasors if phasors and form().in_cache else ()))
    names = [name for name in MeanFields._fields if name not in known]
    at_once, in_blocks = functools.partial(_sums, names), functools.partial(_sums_in_blocks, names)
    # A CPU's vectors hold at least 8 partial sums, each of which is as accurate as a block.
    if _BLOCK * (8 if form().for_cpu else 1) >= N:
        sums = at_once(*arrays)
    elif form().for_cpu:
        sums = in_blocks(*arrays)
    else:
        sums = lax.platform_dependent(*arrays, cpu=in_blocks, default=at_once)
    return MeanFields(**(known | {name: total / N for name, total in sums.items()}))


class Couplings(NamedTuple):
    """The parameters that differ among points that share their noise, ready for a step of dt.

    A step asks `felt_by` for the fields on its units, and so serves a graph and all-to-all alike.
    """

    factors: Array  # stacked, which makes one small kernel of the products in `scaled_fields`
    scale: Any  # for the drift of a step
    radians_per_count: Array
    neighbours: Neighbours | None = None

    @classmethod
    def of(cls, model: Model, dt: Array, on_graph: bool = False) -> "Couplings":
        strongest, external = jnp.abs(model.K) + jnp.abs(model.lam), []
        if given_fields(model):
            external = [jnp.asarray(h, dt.dtype) for h in (model.h, model.h_z, model.h_m)]
            strongest += jnp.abs(external[1]) + jnp.abs(external[2])
        reach = model.mu * strongest * dt / math.tau
        scale = WholeTurns(jnp.ones_like(reach)) if on_graph else FixedPointScale.reaching(reach)
        mobility = model.mu * scale.counts / math.tau
        factors = jnp.stack([model.beta, mobility, model.J, model.K, model.lam, *external])
        return cls(factors, scale, math.tau / scale.counts)

    def felt_by(self, units: Array, phasors: Phasors, **unfelt: Array) -> "ScaledFields":
        """The sums in `unfelt` may be skipped."""
        if self.neighbours is None:
            return self.scaled_fields(mean_fields(units, phasors, **unfelt))
        return self.scaled_fields(self.neighbours.fields(units, phasors))

    def kept(self, fields: MeanFields) -> "ScaledFields | None":
        """What a later part of a step can reuse: nothing, if each unit has fields of its own."""
        return self.scaled_fields(fields) if self.neighbours is None else None

    def scaled_fields(self, fields: MeanFields) -> "ScaledFields":
        beta, mu, *values = self.factors
        names = ("J", "K", "lam", *FIELDS * (len(values) > 3))
        model = SimpleNamespace(**dict(zip(names, values, strict=True)))
        effective = EffectiveFields.of(model, fields)
        # What a force does not use is left out, so that no kernel stores it.
        on_spins = effective.times(beta)._replace(x=None, y=None)
        scaled = ScaledFields(on_spins, effective.times(mu)._replace(uniform=None))
        return boundary(scaled) if self.neighbours is None else scaled

    @property
    def beta_times_J_plus_K(self) -> Array:
        beta, _, J, K, *_ = self.factors
        return beta * (J + K)


class ScaledFields(NamedTuple):
    """The effective fields times beta, and times mu in counts of the fixed-point scale."""

    on_spins: EffectiveFields
    on_phases: EffectiveFields


class Forces(NamedTuple):
    """On each unit."""

    field: Array  # beta h
    slope: Array  # its derivative in theta
    signed: Array  # the velocity that depends on the spin
    plain: Array  # and the one that does not


def forces(scaled: ScaledFields, units: Array, phasors: Phasors) -> Forces:
    """On the spins of these units, at these phases."""
    return Forces(
        field=scaled.on_spins.on_spin(*phasors),
        slope=scaled.on_spins.signed_torque(*phasors),
        signed=times_spin(units, scaled.on_phases.signed_torque(*phasors)),
        plain=scaled.on_phases.plain_torque(*phasors),
    )
