"""From a caller's arguments to a formula of float64 scalars, and back to the caller's precision."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._support.jax_settings import default_modes
from ...compilation import UsersCode, code_key, run_compiled
from ...errors import InputError, require_unmasked, warn
from ...model import Model
from ..numerics.float64 import in_float64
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


def _parts(value: Any, single: bool) -> list[Any]:
    """Arrays in the caller's precision that add up to `value`: three float32 hold a float64."""
    dtype = jnp.result_type(complex if jnp.iscomplexobj(value) else float)
    if isinstance(value, jax.core.Tracer):
        return [jnp.asarray(value).astype(dtype), *[np.zeros(value.shape, dtype)] * (2 * single)]
    value = np.asarray(value)
    with np.errstate(all="ignore"):
        parts = [value.astype(dtype)]
        if single and _is_lost(value, parts[0], np).any():
            warn(Status.FLOAT32.value)
        for _ in range(2 * single):
            value = np.where(np.isfinite(parts[-1]), value - parts[-1], 0)
            parts.append(value.astype(dtype))
    return parts


def _is_lost(exact: Any, rounded: Any, xp: Any) -> Any:
    tiny = (exact != 0) & (xp.abs(exact) < np.finfo(np.float32).tiny)
    return tiny | (xp.isfinite(exact) & xp.isinf(rounded))


def _mapped(
    first: Any, *rests: Any, formula: Formula, field: str | None, in_turn: bool, **options: Any
) -> tuple[Any, Array]:
    """The arguments are the sum of `first` and the `rests`, which only float32 has."""
    single, structure = bool(rests), jax.tree.structure(first)
    parts = [list(one) for one in zip(*map(jax.tree.leaves, (first, *rests)), strict=True)]
    if options.get("G") is not None:
        options["G"] = checked_kernel(options["G"])

    def rounded(x: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.inexact):
            return x
        narrow, wide = (np.complex64, complex) if jnp.iscomplexobj(x) else (np.float32, float)
        return x.astype(narrow if single else wide)

    def scalar(parts: list[list[Array]]) -> tuple[Any, Array]:
        leaves = [sum(x.astype(jnp.result_type(x, np.float64)) for x in one) for one in parts]
        result, flags = formula(*jax.tree.unflatten(structure, leaves), **options)
        result = result if field is None else getattr(result, field)
        unexplained = ~jnp.any(flags)
        for x in jax.tree.leaves(result):
            flags |= Status.UNDEFINED.where(unexplained & jnp.isnan(x).any())
            # Beside larger elements, one that underflows is no loss.
            size = jnp.abs(x).max().astype(float)
            flags |= Status.FLOAT32.where(single & _is_lost(size, rounded(size), jnp))
        return jax.tree.map(rounded, result), flags

    shape = jnp.broadcast_shapes(*(one[0].shape for one in parts))
    function = functools.partial(in_float64, scalar, in_turn=in_turn)
    for _ in shape:
        function = jax.vmap(function)  # type: ignore[assignment]
    return function(jax.tree.map(lambda x: jnp.broadcast_to(x, shape), parts))


def evaluate_quietly(
    formula: Formula,
    *arguments: Any,
    field: str | None = None,
    in_turn: bool = False,
    **options: Any,
) -> tuple[Any, Array]:
    """The result of `formula`, or one `field` of it, and its flags, over broadcast arguments.

    `in_turn` loops over the cases. Iterative solvers need it, as under vmap every case would cost
    as much as the slowest. Integrals of a G always loop.
    """
    leaves, structure = jax.tree.flatten(arguments)
    try:
        cases = math.prod(np.broadcast_shapes(*map(np.shape, leaves)))
    except ValueError:
        shapes = ", ".join(str(np.shape(leaf)) for leaf in leaves if np.ndim(leaf))
        raise InputError(f"the shapes {shapes} do not broadcast: give arrays that do.") from None
    single, first, G = not jax.enable_x64.value, arguments[0], options.get("G")
    in_turn |= not has_closed_form(first, G) if isinstance(first, Model) else G is not None
    options |= {"formula": formula, "field": field, "in_turn": in_turn}
    if G is not None:
        options["G"] = UsersCode(G, code_key(G, 0))
    options["brief"] = cases <= (_FEW_CASES_IN_TURN if in_turn else _FEW_CASES)
    with default_modes():
        parts = zip(*(_parts(leaf, single) for leaf in leaves), strict=True)
        return run_compiled(_mapped, *(jax.tree.unflatten(structure, x) for x in parts), **options)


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
        return known_maximum(run_compiled(_rises, G=UsersCode(G, code_key(G, 0)), brief=True)) != 0
