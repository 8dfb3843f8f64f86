"""Computing in float64 with true reverse-mode derivatives, for functions of many numbers.

`in_float64` differentiates along each number in turn, and a drive has thousands.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .float64 import Flat, in_float64, one_by_one


def _run(*arguments: Array, function: Flat) -> Sequence[Array]:
    return in_float64(function, *arguments)


def _shapes(*arguments: Any, function: Flat) -> list[Any]:
    results = jax.eval_shape(lambda *values: _run(*values, function=function), *arguments)
    return [jax.core.ShapedArray(x.shape, x.dtype) for x in results]


def _of_some(function: Flat, arguments: Sequence[Any], places: list[int]) -> Flat:
    """`function` of the arguments in these places, with the others held."""

    def partial(*values: Array) -> Sequence[Array]:
        changes = dict(zip(places, values, strict=True))
        return function(*(changes.get(i, x) for i, x in enumerate(arguments)))

    return partial


def _jvp(arguments: Any, tangents: Any, *, function: Flat) -> Any:
    moving = [i for i, x in enumerate(tangents) if not isinstance(x, ad.Zero)]
    count = len(arguments)

    def change(*values: Array) -> Sequence[Array]:
        point = tuple(values[i] for i in moving)
        return jax.jvp(_of_some(function, values[:count], moving), point, values[count:])[1]

    changes = _wide.bind(*arguments, *(tangents[i] for i in moving), function=change)
    return _wide.bind(*arguments, function=function), changes


def _transpose(cotangents: Any, *arguments: Any, function: Flat) -> Any:
    linear = [i for i, x in enumerate(arguments) if ad.is_undefined_primal(x)]
    held = [i for i in range(len(arguments)) if i not in linear]
    shapes = [arguments[i].aval for i in linear]

    def pulled_back(*values: Array) -> Sequence[Array]:
        known = dict(zip(held, values, strict=False))
        partial = _of_some(function, [known.get(i) for i in range(len(held + linear))], linear)
        origin = (jnp.zeros(x.shape, x.dtype) for x in shapes)
        return list(jax.vjp(partial, *origin)[1](list(values[len(held) :])))

    given = [arguments[i] for i in held] + [ad.instantiate_zeros(x) for x in cotangents]
    results = dict(zip(linear, _wide.bind(*given, function=pulled_back), strict=True))
    return [results.get(i) for i in range(len(arguments))]


def _batch(arguments: Any, axes: Any, *, function: Flat) -> Any:
    """One case at a time: two batches of LAPACK calls at once can deadlock XLA's threads."""
    results = _wide.bind(*arguments, function=one_by_one(function, axes))
    return results, [0] * len(results)


_wide = Primitive("with_adjoint")
_wide.multiple_results = True
_wide.def_impl(_run)
_wide.def_abstract_eval(_shapes)
mlir.register_lowering(_wide, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_wide] = _jvp
ad.primitive_transposes[_wide] = _transpose
batching.primitive_batchers[_wide] = _batch


def with_adjoint(function: Callable[..., Array], *arguments: Any) -> Array:
    """`function` of its arguments in float64. It closes over no tracer, and its one real result
    is rounded to the caller's precision."""
    leaves, structure = jax.tree.flatten(arguments)
    precision = jnp.result_type(float)

    def flat(*values: Array) -> Sequence[Array]:
        wide = [x.astype(float) if x.dtype.kind == "f" else x for x in values]
        return [function(*jax.tree.unflatten(structure, wide)).astype(precision)]

    return _wide.bind(*leaves, function=flat)[0]
