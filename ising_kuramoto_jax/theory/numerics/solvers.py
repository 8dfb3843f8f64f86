"""Roots, eigenvalues, integrals and derivatives, in float64."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from ..._support.arrays import is_numpy, lax, value_and_slope, xp

Function = Callable[[Array], Array]

EPSILON = float(np.finfo(float).eps)
_may_be_differentiated = contextvars.ContextVar("may_be_differentiated", default=True)
may_be_differentiated = _may_be_differentiated.get


def eigenvalues(matrix: Array) -> Array:
    """By LAPACK on the host, also in a GPU's program, and NaN for a matrix that is not finite.

    JAX's default on CUDA is cuSOLVER, which raises an error where LAPACK gives NaN.
    """
    finite = xp.isfinite(matrix).all()
    if is_numpy():
        return np.linalg.eigvals(matrix) if finite else matrix[0] * complex(np.nan, np.nan)  # type: ignore[return-value]
    (values,) = lax.linalg.eig(
        xp.where(finite, matrix, 0),
        compute_left_eigenvectors=False,
        compute_right_eigenvectors=False,
        implementation=lax.linalg.EigImplementation.LAPACK,
    )
    return xp.where(finite, values, complex(np.nan, np.nan))


def slope(function: Function) -> Function:
    return lambda x: value_and_slope(function, x)[1]


@contextlib.contextmanager
def values_only(holds: bool = True) -> Iterator[None]:
    """For a formula that nobody will differentiate. Tracing `implicit` takes most of a second."""
    token = _may_be_differentiated.set(not holds)
    try:
        yield
    finally:
        _may_be_differentiated.reset(token)


def implicit(residual: Function, root: Array) -> Array:
    """A known root of `residual`, with the derivatives of the implicit function theorem."""
    if not may_be_differentiated():
        return root

    def solve_linear(linear: Function, target: Array) -> Array:
        if target.ndim:
            return xp.linalg.solve(jax.jacfwd(linear)(target), target)
        gain = linear(xp.ones_like(target))
        return target / xp.where(gain == 0, 1, gain)

    return lax.custom_root(residual, lax.stop_gradient(root), lambda _, x: x, solve_linear)


def newton(
    correction: Function, start: Array, goes_on: Callable[[Array, Array], Array], most: int
) -> tuple[Array, Array]:
    """Newton's method, x -= correction(x), while `goes_on(x, size of the last correction)`.

    Returns the last x and the size of the last correction.
    """

    def improve(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        change = correction(search[0])
        return search[0] - change, xp.abs(change), search[2] + 1

    first = start, xp.asarray(xp.inf, float), xp.array(0)
    return lax.while_loop(lambda s: goes_on(s[0], s[1]) & (s[2] < most), improve, first)[:2]


def relaxation_step(residual: Any, jacobian: Any, least_damping: Any) -> tuple[Any, Any, Any]:
    """Pseudo-transient continuation: a backward Euler step of dx / dt = residual(x).

    Its length in time is 1 / (`least_damping` + twice the largest growth rate). So near a stable
    root it becomes Newton's step, but unlike that it leaves an unstable one.

    Returns:
        The change of x, cut to at most 1/4; its size before that; and the largest growth rate.
    """
    growth = xp.maximum(eigenvalues(jacobian).real.max(), 0)
    change = xp.linalg.solve(
        (2 * growth + least_damping) * xp.eye(len(residual)) - jacobian, residual
    )
    size = xp.abs(change).max()
    return change / xp.maximum(1, 4 * size), size, growth


def bisect(is_past: Function, low: Array, high: Array) -> Array:
    """Bisection: the first float after low at which `is_past` is true, or high.

    Halving the count of floats between the ends takes 64 steps, whatever their scale.
    """

    def mirrored(bits: Array) -> Array:
        """Negative floats are stored in falling order."""
        return xp.where(bits < 0, np.iinfo(np.int64).min - bits, bits)

    def number(rank: Array) -> Array:
        return lax.bitcast_convert_type(mirrored(rank), np.float64)

    def halve(_: int, ends: tuple[Array, ...]) -> tuple[Array, ...]:
        middle = (ends[0] >> 1) + (ends[1] >> 1) + ((ends[0] | ends[1]) & 1)
        past = is_past(number(middle))
        return xp.where(past, ends[0], middle), xp.where(past, middle, ends[1])

    ends = tuple(mirrored(lax.bitcast_convert_type(x, np.int64)) for x in (low, high))
    return number(lax.fori_loop(0, 64, halve, ends)[1])


def only_if(needed: Array, compute: Function, otherwise: Array) -> Array:
    """`compute(otherwise)` where needed. Unlike `lax.cond`, it costs nothing under vmap when no
    element needs it."""
    pending = (needed, otherwise)
    return lax.while_loop(lambda s: s[0], lambda s: (xp.array(False), compute(s[1])), pending)[1]


def log_trapezoid(integrand: Function, low: Array, high: Array, count: int) -> tuple[Array, Array]:
    """The integral over t > 0 of a function that is negligible outside (low, high), and its error.

    The trapezoid rule in log t has no preferred scale, and converges exponentially.
    """
    low, high = lax.stop_gradient((xp.log(low), xp.log(high)))
    spacing = (high - low) / count
    nodes = xp.exp(low + spacing * xp.arange(count))
    terms = integrand(nodes) * nodes * spacing
    total = terms.sum()
    # Half the nodes have the square root of the error, so this is a generous estimate.
    return total, xp.abs(2 * terms[::2].sum() - total) + xp.abs(terms[:: count - 1]).sum() / spacing


def winding(values: Array) -> Array:
    """The argument principle: the number of zeros to the right of a vertical line.

    The `values` run along the line from the real axis upwards. The function must tend to 1, and
    not circle 0 after the last value.
    """
    angles = xp.angle(values)
    turns = (xp.diff(angles) + np.pi) % (2 * np.pi) - np.pi
    return (angles[-1] - turns.sum()) / np.pi


def squared(z: Array) -> Array:
    return z.real**2 + z.imag**2
