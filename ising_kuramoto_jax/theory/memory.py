"""The free phase's memory: G(t), its Laplace transform chi, and its moments."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..dynamics.elementary import polynomial
from ..errors import InputError, require_integer
from ..model import Model, checked_parameter
from .numerics import Function, Result, half_line_integral, slope

# A correlation function of one time t >= 0, written with jax.numpy.
Kernel = Callable[[Array], Array]

# (y - 1 + e^-y) / y^2 in y.
_BALLISTIC_SERIES = tuple((-1) ** n / math.factorial(n + 2) for n in range(14))


def correlation(t: ArrayLike, D: ArrayLike, tau: ArrayLike) -> Array:
    """G(t) = exp(-D (t - tau (1 - e^(-t / tau)))), the free phase's correlation function."""
    t, D, tau = jnp.abs(t), checked_parameter("D", D), checked_parameter("tau", tau)
    safe_tau = jnp.where(jnp.asarray(tau) > 0, tau, 1.0)
    y = t / safe_tau
    early = jnp.minimum(y, 0.5)
    spread = jnp.where(
        y < 0.5, t * early * polynomial(_BALLISTIC_SERIES, early), t + safe_tau * jnp.expm1(-y)
    )
    return jnp.exp(-jnp.where(jnp.asarray(tau) > 0, spread, t - tau * (t > 0)) * D)


@jax.jit(static_argnames="depth")
def _ou_inverse(a: Array, D: Array, tau: Array, depth: int) -> Array:
    """1 / chi = 2 (a + D / c_1), with c_n = a tau + n + (n + 1) D tau / c_(n + 1).

    The fraction eliminates the noise's Hermite modes one by one. It has no singular point at
    tau = 0, takes complex a, and needs about 15 (D tau)^(1/3) levels.
    """
    dtype = jnp.result_type(a, D, tau, float)
    a, D, tau = jnp.broadcast_arrays(*(jnp.asarray(value, dtype) for value in (a, D, tau)))
    shift, x = a * tau, D * tau
    # The recurrence's fixed point stands in for the levels below.
    last = shift + depth
    tail = last * (1 + jnp.sqrt(1 + 4 * (depth + 0.5) * x / last / last)) / 2
    levels = jnp.arange(depth - 1, 0, -1).astype(dtype)
    first, _ = lax.scan(lambda c, n: (shift + n + (n + 1) * x / c, None), tail, levels)
    return 2 * (a + D / first)


def _laplace(G: Kernel, a: Array) -> Array:
    def integrand(t: Array) -> Array:
        values = jax.vmap(G)(t)
        if values.shape != t.shape or jnp.iscomplexobj(values):
            raise InputError("G must return one real number for one time t: check its definition.")
        damped = jnp.vectorize(lambda one: jnp.exp(-one * t) * values, signature="()->(n)")
        return damped(a)

    total, converged = half_line_integral(integrand)
    # A factor, so that the derivatives of a failed integral are NaN too.
    return total * jnp.where(converged, 1, jnp.nan)


def inverse_susceptibility(model: Model, G: Kernel | None = None, depth: int = 512) -> Function:
    """The function a -> 1 / chi_a. It stays finite for D = 0, where chi_0 does not."""
    if G is None:
        return lambda a: _ou_inverse(a, model.D, model.tau, depth)
    if not callable(G):
        raise InputError(f"G = {G!r} is not a function: give one such as lambda t: jnp.exp(-t).")
    return lambda a: 2 / _laplace(G, a)


def compiled_for_kernel(
    function: Callable[[Model, Kernel | None], Result],
) -> Callable[[Model, Kernel | None], Result]:
    """jit for a function of (model, G). A user's G may close over values that change, or over
    tracers, so it is traced anew for each call."""
    ornstein_uhlenbeck = jax.jit(lambda model: function(model, None))

    def call(model: Model, G: Kernel | None) -> Result:
        if G is None:
            return ornstein_uhlenbeck(model)
        return jax.jit(lambda model: function(model, G))(model)

    return call


def _inverse_for(D: Any, tau: Any, G: Kernel | None) -> Function:
    if (D is None, tau is None) != (G is not None,) * 2:
        raise InputError("give either D and tau, or a correlation function G.")
    return inverse_susceptibility(Model(D=D, tau=tau) if G is None else Model(), G)


def susceptibility(
    a: ArrayLike,
    D: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    *,
    G: Kernel | None = None,
) -> Array:
    """chi_a = (1/2) Int_0^inf e^(-a t) G(t) dt, for real or complex a.

    G is the Ornstein–Uhlenbeck one of D and tau, or any function passed as `G`; the result is
    NaN if the integral of such a function does not converge.
    """
    return 1 / _inverse_for(D, tau, G)(jnp.asarray(a) * 1.0)


def moment(
    n: int,
    a: ArrayLike,
    D: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    *,
    G: Kernel | None = None,
) -> Array:
    """M_n(a) = Int_0^inf t^n e^(-a t) G(t) dt = 2 (-d / da)^n chi_a."""
    n = require_integer("n", n, 0, 8)
    a = jnp.asarray(a) * 1.0
    inverse = _inverse_for(D, tau, G)
    if G is not None:
        return _laplace(lambda t: jnp.where(G(t) == 0, 0, t) ** n * G(t), a)
    derivative: Function = lambda a: 2 / inverse(a)  # noqa: E731
    for _ in range(n):
        derivative = slope(derivative)
    return (-1) ** n * derivative(a)
