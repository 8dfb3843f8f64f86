"""Computing in float64 inside a program of either precision, with forward-mode derivatives.

`jax.enable_x64` alone is not enough: vmap, grad and compilation revisit a traced function later,
under the caller's settings. So the function is wrapped in a primitive whose rules set float64.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

from ..._support.jax_settings import default_modes

Flat = Callable[..., Sequence[Array]]


@contextlib.contextmanager
def _float64() -> Iterator[None]:
    with default_modes(), jax.enable_x64(True):
        yield


def _traced(function: Flat, arguments: Sequence[Array]) -> ClosedJaxpr:
    with _float64():
        return jax.make_jaxpr(function)(*arguments)


def _run(*arguments: Array, program: ClosedJaxpr, in_turn: bool) -> Sequence[Array]:
    with _float64():
        return jaxpr_as_fun(program)(*arguments)


def _lower(context: Any, *arguments: Any, **parameters: Any) -> Any:
    with _float64():
        return mlir.lower_fun(_run, multiple_results=True)(context, *arguments, **parameters)


def one_by_one(function: Flat, axes: Sequence[int | None]) -> Flat:
    """As `jax.vmap`, but in a loop."""

    def mapped(*values: Array) -> Sequence[Array]:
        rows = {i: jnp.moveaxis(values[i], a, 0) for i, a in enumerate(axes) if a is not None}
        return lax.map(lambda row: function(*_replaced(values, row)), rows)

    return mapped


def _batch(arguments: Any, axes: Any, *, program: ClosedJaxpr, in_turn: bool) -> Any:
    function = (one_by_one if in_turn else jax.vmap)(jaxpr_as_fun(program), tuple(axes))
    results = _sealed.bind(*arguments, program=_traced(function, arguments), in_turn=in_turn)
    return results, [0] * len(results)


_sealed = Primitive("in_float64")
_sealed.multiple_results = True
# JAX 0.12 would ask for a rule for high-level primitives in the program. `_lower` handles them.
_sealed.is_high = lambda *_, **__: False  # type: ignore[method-assign]
_sealed.def_impl(_run)
_sealed.def_abstract_eval(lambda *_, program, in_turn: program.out_avals)
mlir.register_lowering(_sealed, _lower)
batching.primitive_batchers[_sealed] = _batch


def _replaced(values: Sequence[Any], changes: dict[int, Any]) -> list[Any]:
    return [changes.get(index, value) for index, value in enumerate(values)]


def _is_inexact(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def _with_jacobian(function: Flat, moving: list[int]) -> Flat:
    """The results, then the slopes of each along every number in the `moving` arguments.

    Each slope is taken upwards along one argument, so it is the one-sided one at a lower bound.
    """

    def extended(*arguments: Array) -> Sequence[Array]:
        point = {i: arguments[i] for i in moving}
        sizes = [x.size for x in point.values()]
        columns = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
        basis = {
            i: column.reshape(-1, *x.shape).astype(x.dtype)
            for (i, x), column in zip(point.items(), columns, strict=True)
        }

        def along(direction: dict[int, Any]) -> tuple[Any, Any]:
            values, slopes = jax.jvp(
                lambda x: function(*_replaced(arguments, x)), (point,), (direction,)
            )
            return values, [
                jnp.where(jnp.isfinite(x), slope, jnp.where(jnp.isnan(x), x, 0))
                for x, slope in zip(values, slopes, strict=True)
                if _is_inexact(x)
            ]

        values, slopes = jax.vmap(along, out_axes=(None, 0))(basis)
        return [*values, *slopes]

    return extended


def _differentiable(program: ClosedJaxpr, in_turn: bool) -> Flat:
    """The program as a function. Reverse mode sees only a product with its Jacobian."""

    @jax.custom_jvp
    def call(*arguments: Array) -> Sequence[Array]:
        return _sealed.bind(*arguments, program=program, in_turn=in_turn)

    def rule(arguments: Any, tangents: Any) -> Any:
        moving = [i for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)]
        extended = _traced(_with_jacobian(jaxpr_as_fun(program), moving), arguments)
        results, count = _differentiable(extended, in_turn)(*arguments), len(program.out_avals)
        values, slopes = results[:count], iter(results[count:])

        def change(value: Array) -> Any:
            if not _is_inexact(value):
                return np.zeros(value.shape, jax.dtypes.float0)
            step = jnp.concatenate([tangents[i].ravel().astype(value.dtype) for i in moving])
            return (next(slopes) * step.reshape(-1, *[1] * value.ndim)).sum(0)

        return values, [change(value) for value in values]

    call.defjvp(rule, symbolic_zeros=True)
    return call


def in_float64(function: Callable[..., Any], *arguments: Any, in_turn: bool = False) -> Any:
    """`function(*arguments)` with float64 at hand; it must return the caller's precision.

    It may close over tracers. With `in_turn`, vmap runs one case at a time, so that each takes
    only the branches and the memory that it needs.
    """
    with _float64():
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    traced = {i: x for i, x in enumerate(program.consts) if isinstance(x, jax.core.Tracer)}
    places, constants = list(traced), _replaced(program.consts, dict.fromkeys(traced))
    equations = program.jaxpr

    def flat(*values: Array) -> Sequence[Array]:
        closure = _replaced(constants, dict(zip(places, values, strict=False)))
        return jax.core.eval_jaxpr(equations, closure, *values[len(places) :])

    values = [*traced.values(), *jax.tree.leaves(arguments)]
    results = _differentiable(_traced(flat, values) if traced else program, in_turn)(*values)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
