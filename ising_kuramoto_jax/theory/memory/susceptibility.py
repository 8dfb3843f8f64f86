"""The free phase's memory: G(t), its Laplace transform chi, and its moments."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...errors import InputError, require_integer, warn
from ...model import checked_parameter
from ...noise.ornstein_uhlenbeck import spread
from ..numerics.solvers import Function, slope
from ..numerics.status import CERTAIN, Doubt
from . import ornstein_uhlenbeck as ou
from .evaluation import evaluate, evaluate_quietly, numbers
from .quadrature import Kernel, kernel_moment


def _noise(D: Any, tau: Any) -> tuple[Any, Any]:
    return checked_parameter("D", numbers("D", D)), checked_parameter("tau", numbers("tau", tau))


def _correlation(t: Array, D: Array, tau: Array) -> tuple[Array, Any]:
    exponent = D * spread(jnp.abs(t), tau)
    value = jnp.where(jnp.isinf(t), D == 0, jnp.exp(-exponent))
    return value, CERTAIN


def correlation(t: ArrayLike, D: ArrayLike, tau: ArrayLike) -> Array:
    """G(t) = exp(-D (t - tau (1 - e^(-t / tau)))), the free phase's correlation function."""
    t = numbers("t", t)
    if not isinstance(t, jax.core.Tracer) and np.isnan(t).any():
        warn("t holds NaN, and so does the result. Give times that are numbers.")
    # A G that has decayed out of float32 is no cause for a warning.
    return evaluate_quietly(_correlation, t, *_noise(D, tau))[0]


def _ou_moment(a: Array, D: Array, tau: Array, n: int, factor: float, left: bool) -> Any:
    inverse = ou.continued_inverse if left else ou.inverse
    derivative: Function = lambda a: 2 / inverse(a, D, tau)  # noqa: E731
    for _ in range(n):
        derivative = slope(derivative)
    return jnp.where(a + D == 0, jnp.inf, factor * (-1) ** n * derivative(a)), CERTAIN


def _kernel_moment(a: Array, n: int, factor: float, G: Kernel) -> tuple[Array, Array]:
    value = factor * kernel_moment(G, n, a)
    return value, Doubt.INTEGRAL.where(jnp.isnan(value))


def _scaled_moment(n: int, factor: float, a: Any, D: Any, tau: Any, G: Kernel | None) -> Array:
    if (D is None, tau is None) != (G is not None,) * 2:
        raise InputError("give either D and tau, or a correlation function G.")
    a = numbers("a", a, "iufc")
    if G is not None:
        return evaluate(_kernel_moment, a, n=n, factor=factor, G=G)
    # The continuation takes longer to compile, so it is left out where it cannot be needed.
    left = isinstance(a, jax.core.Tracer) or bool((a.real < 0).any())
    return evaluate(_ou_moment, a, *_noise(D, tau), n=n, factor=factor, left=left)


def susceptibility(
    a: ArrayLike,
    D: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    *,
    G: Kernel | None = None,
) -> Array:
    """chi_a = (1/2) Int_0^inf e^(-a t) G(t) dt, for real or complex a.

    G is the Ornstein–Uhlenbeck one of D and tau, or any function passed as `G`; the result is
    NaN, with a warning outside jit, if the integral of such a function does not converge.
    """
    return _scaled_moment(0, 0.5, a, D, tau, G)


def moment(
    n: int,
    a: ArrayLike,
    D: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    *,
    G: Kernel | None = None,
) -> Array:
    """M_n(a) = Int_0^inf t^n e^(-a t) G(t) dt = 2 (-d / da)^n chi_a."""
    return _scaled_moment(require_integer("n", n, 0, 8), 1.0, a, D, tau, G)
