"""Numerical building blocks of the theory: roots, derivatives and half-line integrals."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from threadpoolctl import ThreadpoolController

from ..model import Model

Result = TypeVar("Result")
Function = Callable[[Array], Array]

# The trapezoid rule in log t: it has no preferred scale, and converges exponentially.
_LOG_SPACING = 1 / 48
_NODES = np.exp(np.arange(-60 * 48, 26 * 48) * _LOG_SPACING)


def epsilon() -> float:
    """The rounding unit of the caller's precision."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


@functools.cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (loads the LAPACK that JAX calls)

    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our matrices gain nothing from threads, which cost tenfold and more on a busy machine."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield


def as_arrays(model: Model) -> Model:
    """The model with every field an array of one shape, in the caller's precision."""
    leaves, structure = jax.tree.flatten(model)
    arrays = jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in leaves))
    return jax.tree.unflatten(structure, arrays)


def over_fields(function: Callable[..., Result]) -> Callable[..., Result]:
    """Let a function of one model take a model whose fields are arrays that broadcast."""

    @functools.wraps(function)
    def mapped(model: Model, *args: Any, **kwargs: Any) -> Result:
        model = as_arrays(model)

        def single(one: Model) -> Result:
            return function(one, *args, **kwargs)

        return functools.reduce(lambda f, _: jax.vmap(f), model.K.shape, single)(model)

    return mapped


def value_and_slope(function: Function, x: Array) -> tuple[Array, Array]:
    """f(x) and f'(x) of an elementwise function, real or holomorphic."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def slope(function: Function) -> Function:
    return lambda x: value_and_slope(function, x)[1]


def implicit(residual: Function, root: Array) -> Array:
    """A known root of `residual`, with the derivatives of the implicit function theorem."""

    def solve_linear(linear: Function, target: Array) -> Array:
        if target.ndim:
            return jnp.linalg.solve(jax.jacfwd(linear)(target), target)
        gain = linear(jnp.ones_like(target))
        return target / jnp.where(gain == 0, 1, gain)

    return lax.custom_root(residual, lax.stop_gradient(root), lambda _, x: x, solve_linear)


def bisect(is_past: Function, low: Array, high: Array) -> Array:
    """Where `is_past` turns true between low and high, to the last bit."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        past = is_past(middle)
        return jnp.where(past, ends[0], middle), jnp.where(past, middle, ends[1])

    return lax.fori_loop(0, jnp.finfo(low.dtype).nmant + 8, halve, (low, high))[1]


def only_if(needed: Array, compute: Function, otherwise: Array) -> Array:
    """`compute(otherwise)` where needed, with no derivative. Unlike `lax.cond`, it costs nothing
    under vmap when no element needs it."""
    pending = (needed, otherwise)
    return lax.while_loop(lambda s: s[0], lambda s: (jnp.array(False), compute(s[1])), pending)[1]


def half_line_integral(integrand: Function) -> tuple[Array, Array]:
    """The integral over t > 0, and whether it converged. The nodes are on the last axis."""
    nodes = jnp.asarray(_NODES, float)
    values = integrand(nodes)
    terms = values * jnp.broadcast_to(nodes * _LOG_SPACING, values.shape).astype(values.dtype)
    total = terms.sum(-1)
    # Half the nodes have the square root of the error, so this is a generous estimate.
    error = jnp.abs(2 * terms[..., ::2].sum(-1) - total) + jnp.abs(terms[..., -48:]).sum(-1)
    return total, error <= max(1e-5, 300 * epsilon()) * jnp.abs(terms).sum(-1)
