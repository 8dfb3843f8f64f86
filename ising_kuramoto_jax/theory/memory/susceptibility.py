"""The free phase's memory: G(t), its Laplace transform chi, and its moments."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...errors import InputError, require_integer, warn
from ...model import checked_parameter
from ...noise.ornstein_uhlenbeck import phase_variance
from ..numerics.solvers import Function, slope
from ..numerics.status import NO_FLAGS, Status
from . import ornstein_uhlenbeck as ou
from .evaluation import evaluate, evaluate_quietly, numbers
from .quadrature import Kernel, kernel_moment


def _noise(D: Any, tau: Any) -> tuple[Any, Any]:
    return checked_parameter("D", numbers("D", D)), checked_parameter("tau", numbers("tau", tau))


def _correlation(t: Array, D: Array, tau: Array) -> tuple[Array, Any]:
    exponent = D * phase_variance(jnp.abs(t), tau)
    value = jnp.where(jnp.isinf(t), D == 0, jnp.exp(-exponent))
    return value, NO_FLAGS


def correlation(t: ArrayLike, D: ArrayLike, tau: ArrayLike) -> Array:
    r"""The correlation function of a free phase in Ornstein–Uhlenbeck noise.

    $$G(t) = \exp\left[-D \left(|t| - \tau (1 - e^{-|t|/\tau})\right)\right]$$

    Args:
        t: the time.
        D: the intensity of the noise.
        tau: its correlation time; 0 is white noise.

    Returns:
        G, in the shape that the arguments broadcast to.

    Examples:
        >>> print(f"{ik.theory.correlation(1.0, D=1, tau=1):.4f}")
        0.6922
    """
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
    return jnp.where(a + D == 0, jnp.inf, factor * (-1) ** n * derivative(a)), NO_FLAGS


def _kernel_moment(a: Array, n: int, factor: float, G: Kernel) -> tuple[Array, Array]:
    value = factor * kernel_moment(G, n, a)
    return value, Status.INTEGRAL.where(jnp.isnan(value))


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
    r"""The paper's damped susceptibility, by a continued fraction, or for `G` by quadrature.

    $$\chi_a = \frac12 \int_0^\infty e^{-a t} G(t)\,dt$$

    Args:
        a: the damping rate, real or complex.
        D: the intensity of Ornstein–Uhlenbeck noise.
        tau: its correlation time.
        G: in place of `D` and `tau`, any function of one time, written with `jax.numpy`.

    Returns:
        $\chi_a$, in the shape that the arguments broadcast to. NaN, with a warning outside jit, if
        the integral of a given `G` does not converge. With `D` and `tau`, Re a < -D gives the
        analytic continuation, as far as Re a = -D - 10 / tau.

    Examples:
        >>> print(f"{ik.theory.susceptibility(1.0, D=1, tau=1):.4f}")
        0.3591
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
    r"""A damped moment of the correlation function.

    $$M_n(a) = \int_0^\infty t^n e^{-a t} G(t)\,dt = 2 \left(-\frac{d}{da}\right)^n \chi_a$$

    Args:
        n: the order, from 0 to 8.
        a: the damping rate, real or complex.
        D: the intensity of Ornstein–Uhlenbeck noise.
        tau: its correlation time.
        G: in place of `D` and `tau`, any function of one time, written with `jax.numpy`.

    Returns:
        $M_n(a)$, in the shape that the arguments broadcast to.

    Examples:
        >>> print(f"{ik.theory.moment(1, 1.0, D=1, tau=0):.4f}")
        0.2500
    """
    return _scaled_moment(require_integer("n", n, 0, 8), 1.0, a, D, tau, G)
