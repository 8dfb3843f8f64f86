"""A model's G(t): that of its own noise, times that of each source.

Sources whose G is an exponential only shift the argument of chi, which keeps the closed form of
`ornstein_uhlenbeck`. With any other source, G is integrated by `quadrature`.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from ..._support.arrays import as_numpy, in_numpy, xp
from ..._support.jax_settings import own_settings
from ..._support.xla import Effort
from ...compilation import run_compiled
from ...model import Model
from ...noise import OU, Gaussian, Lorentzian, Source, Telegraph, White
from ...noise.ornstein_uhlenbeck import phase_variance
from . import ornstein_uhlenbeck as ou
from .quadrature import Kernel, checked_kernel

# With the power of the harmonic that they grow by. By the method, as a subclass may have another G.
_DECAY_RATES: dict[Any, tuple[str, int]] = {White.G: ("D", 2), Lorentzian.G: ("width", 1)}


def other_sources(model: Model) -> tuple[Source, ...]:
    """Those whose G is no exponential."""
    return tuple(source for source in model.noise if type(source).G not in _DECAY_RATES)


def white_rate(model: Model, harmonic: Any = 1) -> Any:
    """The rate at which the exponential factors of G decay together."""
    rates = ((source, *_DECAY_RATES.get(type(source).G, ("", 0))) for source in model.noise)
    return sum(getattr(source, name) * harmonic**power for source, name, power in rates if name)


def has_closed_form(model: Model, G: Kernel | None = None) -> bool:
    return G is None and not other_sources(model)


def closed_inverse(model: Model, a: Array) -> Array:
    """1 / chi_a for Re a >= 0, of a model that has the closed form."""
    return ou.inverse(a + white_rate(model), model.D, model.tau)


def times_sources(G: Kernel, model: Model) -> Kernel:
    factors = [checked_kernel(s.G, f"{type(s).__name__}.G") for s in other_sources(model)]
    if len(factors) < len(model.noise):
        factors.append(lambda t: xp.exp(-white_rate(model) * t))

    def product(t: Array) -> Array:
        values = G(t)
        for factor in factors:
            values *= factor(t)
        return values

    return product


def kernel_of(model: Model, G: Kernel | None = None) -> Kernel:
    """A given `G` takes the place of the model's own noise, and not of its sources."""

    def own(t: Array) -> Array:
        return xp.exp(-model.D * phase_variance(t, model.tau))

    return times_sources(own if G is None else G, model)


def _sampled(model: Model, t: Array) -> Array:
    return kernel_of(model)(t)


def sampled_kernel(model: Model, times: np.ndarray) -> np.ndarray:
    if has_closed_form(model):
        with in_numpy():
            return _sampled(as_numpy(model), times)  # type: ignore[arg-type,return-value]
    with own_settings():
        return np.asarray(run_compiled(_sampled, model, times, effort=Effort.NONE))


def sources_may_oscillate(model: Model) -> bool:
    """False if the G of each source is known now to decrease."""

    def decreases(source: Source) -> bool:
        if type(source) is Telegraph:
            traced = any(isinstance(x, jax.core.Tracer) for x in (source.speed, source.rate))
            return not traced and bool(np.all(source.rate >= source.speed))
        return type(source) in (OU, Gaussian)

    return not all(map(decreases, other_sources(model)))
