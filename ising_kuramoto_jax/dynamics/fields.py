"""The mean fields of a population, and the drift and local field that they exert."""

from typing import NamedTuple

import numpy as np
from jax import Array, lax

from ..model import Model
from .elementary import cos_sin

# Sums run over blocks of this many units, which keeps float32 accurate at any N.
_BLOCK = 2048


class MeanFields(NamedTuple):
    """m, Z = x + i y and Z_m = x_m + i y_m."""

    m: Array
    x: Array
    y: Array
    x_m: Array
    y_m: Array


def _sums(turns: Array, sigma: Array) -> tuple[Array, ...]:
    """All five sums over the last axis, in one pass over the units."""
    cos, sin = cos_sin(turns)
    sigma = sigma.astype(turns.dtype)
    return lax.reduce(
        (sigma, cos, sin, sigma * cos, sigma * sin),
        (np.zeros((), turns.dtype),) * 5,
        lambda left, right: tuple(a + b for a, b in zip(left, right, strict=True)),
        (turns.ndim - 1,),
    )


def mean_fields(turns: Array, sigma: Array) -> MeanFields:
    N = turns.shape[0]
    if N <= _BLOCK:
        return MeanFields(*(total / N for total in _sums(turns, sigma)))
    whole = N - N % _BLOCK
    blocks = _sums(turns[:whole].reshape(-1, _BLOCK), sigma[:whole].reshape(-1, _BLOCK))
    rests = _sums(turns[whole:], sigma[whole:])
    return MeanFields(*((b.sum() + rest) / N for b, rest in zip(blocks, rests, strict=True)))


def drift(model: Model, fields: MeanFields, turns: Array, sigma: Array, scale: Array) -> Array:
    """`scale` times mu K sigma Im(Z_m e^(-i theta)) + mu lam Im(Z e^(-i theta)).

    The scale is applied to the fields, so it costs nothing for each unit.
    """
    cos, sin = cos_sin(turns)
    sigma = sigma.astype(turns.dtype)
    composite, plain = scale * model.mu * model.K, scale * model.mu * model.lam
    pull_x = sigma * (composite * fields.x_m) + plain * fields.x
    pull_y = sigma * (composite * fields.y_m) + plain * fields.y
    return pull_y * cos - pull_x * sin


def local_field(model: Model, fields: MeanFields, turns: Array) -> Array:
    """h = J m + K Re(Z_m e^(-i theta))."""
    cos, sin = cos_sin(turns)
    return model.J * fields.m + (model.K * fields.x_m) * cos + (model.K * fields.y_m) * sin


def field_slope(model: Model, fields: MeanFields, turns: Array) -> Array:
    """dh / d theta = K Im(Z_m e^(-i theta))."""
    cos, sin = cos_sin(turns)
    return (model.K * fields.y_m) * cos - (model.K * fields.x_m) * sin
