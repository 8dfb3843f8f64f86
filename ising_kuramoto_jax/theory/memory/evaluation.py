"""A formula of float64 scalars, over a caller's arrays.

A few cases of a formula that is written with `xp` run in NumPy, and all else is compiled. The
arguments alone decide which, so a result never depends on a cache.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._support.arrays import as_numpy, in_numpy, stacked
from ..._support.jax_settings import default_modes, on_host
from ..._support.waiting import waiting_for
from ..._support.xla import Effort
from ...compilation import UsersCode, code_key, is_plain, run_compiled
from ...errors import InputError, require_unmasked
from ...model import Model
from ..numerics.blas import one_blas_thread
from ..numerics.float64 import in_float64
from ..numerics.precision import in_parts, summed, with_precision
from ..numerics.solvers import values_only
from ..numerics.status import Status, known_maximum, warn_of
from .model_kernel import has_closed_form, sources_may_oscillate
from .quadrature import Kernel, checked_kernel, survey

# Scalars and options in; a result and its flags of `Status` out.
Formula = Callable[..., tuple[Any, Any]]
# Up to this many cases take less time than optimising their program would.
_FEW_CASES, _FEW_CASES_IN_TURN = 1024, 32


def numbers(name: str, value: Any, kinds: str = "iuf") -> Any:
    """Anything that NumPy takes for an array of numbers, or tracers."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value)
    require_unmasked(name, value)
    array = np.asarray(value)
    if array.dtype.kind not in kinds:
        raise InputError(f"{name} = {value!r} is not valid: give a number or an array of numbers.")
    return array


def _mapped(
    first: Any,
    *rests: Any,
    formula: Formula,
    field: str | None,
    in_turn: bool,
    plain: bool,
    **options: Any,
) -> tuple[Any, Array]:
    """The arguments are the sum of `first` and the `rests`, which only float32 has."""
    single, structure = bool(rests), jax.tree.structure(first)
    parts = [list(one) for one in zip(*map(jax.tree.leaves, (first, *rests)), strict=True)]
    if options.get("G") is not None:
        with jax.enable_x64(not single):
            options["G"] = checked_kernel(options["G"])

    def scalar(parts: list[list[Array]]) -> tuple[Any, Array]:
        arguments = jax.tree.unflatten(structure, map(summed, parts))
        return with_precision(formula(*arguments, **options), field, single)

    shape = jnp.broadcast_shapes(*(one[0].shape for one in parts))
    function: Any = scalar if plain else functools.partial(in_float64, scalar, in_turn=in_turn)
    for _ in shape:
        function = functools.partial(lax.map, function) if plain and in_turn else jax.vmap(function)
    with values_only(plain):
        return function(jax.tree.map(lambda x: jnp.broadcast_to(x, shape), parts))


def numpy_result(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Of a function that is written with `xp`, at once and in float64."""
    with in_numpy(), values_only(), one_blas_thread():
        return function(*as_numpy(arguments), **options)


def _in_numpy(
    formula: Formula, arguments: Any, shape: tuple[int, ...], field: str | None, elementwise: bool
) -> tuple[Any, Array]:
    single = not jax.enable_x64.value
    with in_numpy(), values_only(), on_host():
        # Through its parts, a number is the same as in a compiled call.
        arguments = jax.tree.map(lambda x: summed(in_parts(x, single)), arguments)
        arguments = jax.tree.map(lambda x: np.broadcast_to(x, shape) if shape else x, arguments)
        if elementwise or not shape:
            outcome = formula(*arguments)
        else:
            cases = (jax.tree.map(operator.itemgetter(at), arguments) for at in np.ndindex(shape))
            outcomes = stacked([formula(*case) for case in cases])
            outcome = jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), outcomes)
        result, flags = with_precision(outcome, field, single, shape)
        return jax.device_put(result), flags


def _compiled(arguments: Any, cases: int, in_turn: bool, **options: Any) -> tuple[Any, Array]:
    """Under the caller's jit, vmap or grad it keeps their precision, and is differentiable."""
    (leaves, structure), first, G = jax.tree.flatten(arguments), arguments[0], options.get("G")
    parts = [in_parts(leaf, single=not jax.enable_x64.value) for leaf in leaves]
    trees = [jax.tree.unflatten(structure, part) for part in zip(*parts, strict=True)]
    in_turn |= not has_closed_form(first, G) if isinstance(first, Model) else G is not None
    if G is not None:
        options["G"] = UsersCode(G, code_key(G, 0))
    is_few = cases <= (_FEW_CASES_IN_TURN if in_turn else _FEW_CASES)
    options |= {"in_turn": in_turn, "effort": Effort.NONE if is_few else Effort.FULL}
    if not is_plain(leaves):
        return run_compiled(_mapped, *trees, plain=False, **options)
    with jax.enable_x64(True):
        return jax.block_until_ready(run_compiled(_mapped, *trees, plain=True, **options))


def _shape_of(arguments: Any) -> tuple[int, ...]:
    leaves = jax.tree.leaves(arguments)
    try:
        return np.broadcast_shapes(*map(np.shape, leaves))
    except ValueError:
        shapes = ", ".join(str(np.shape(leaf)) for leaf in leaves if np.ndim(leaf))
        raise InputError(f"the shapes {shapes} do not broadcast: give arrays that do.") from None


def runs_in_numpy(arguments: Any, most_cases: int) -> bool:
    return (
        is_plain(jax.tree.leaves(arguments)) and 0 < math.prod(_shape_of(arguments)) <= most_cases
    )


def evaluate_quietly(
    formula: Formula,
    *arguments: Any,
    field: str | None = None,
    in_turn: bool = False,
    numpy_cases: int = 0,
    elementwise: bool = False,
    **options: Any,
) -> tuple[Any, Array]:
    """The result of `formula`, or one `field` of it, and its flags, over broadcast arguments.

    Args:
        in_turn: loop over the cases. Iterative solvers need it, as under vmap every case would
            cost as much as the slowest. Integrals of a G always loop.
        numpy_cases: it is written with `xp`, and this many cases take less time than compiling.
        elementwise: it is written with `xp`, and takes whole arrays.
    """
    cases = math.prod(shape := _shape_of(arguments))
    with default_modes(), waiting_for("computing the theory"):
        if runs_in_numpy(arguments, _FEW_CASES if elementwise else numpy_cases):
            formula = functools.partial(formula, **options)
            return _in_numpy(formula, arguments, shape, field, elementwise)
        return _compiled(arguments, cases, in_turn, formula=formula, field=field, **options)


def evaluate(
    formula: Formula, *arguments: Any, reported: Status | None = None, **options: Any
) -> Any:
    """`evaluate_quietly`, with warnings for all flags but one that the result reports itself."""
    result, flags = evaluate_quietly(formula, *arguments, **options)
    with default_modes():
        warn_of(flags, reported)
    return result


def _rises(G: Kernel) -> Array:
    checked = checked_kernel(G)
    return in_float64(lambda: ~survey(checked).is_decreasing())


def may_oscillate(model: Model, G: Kernel | None = None) -> bool:
    """False if G is known now to decrease, which saves compiling the search for resonances."""
    if G is None or sources_may_oscillate(model):
        return sources_may_oscillate(model)
    with default_modes():
        rises = run_compiled(_rises, G=UsersCode(G, code_key(G, 0)), effort=Effort.NONE)
        return known_maximum(rises) != 0
