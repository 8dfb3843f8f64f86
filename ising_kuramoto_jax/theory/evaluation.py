"""From a caller's arguments to a formula of float64 scalars, and back to the caller's precision."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import InputError, warn
from ..jax_settings import default_modes
from ..model import Model, honoured
from ..noise import Source
from .dephasing import has_closed_form, sources_may_oscillate
from .doubts import Doubt, known_maximum, warn_of
from .kernel import Kernel, checked_kernel, survey
from .precision import in_float64

# Scalars and options in; a result and its flags of `Doubt` out.
Formula = Callable[..., tuple[Any, Any]]


def numbers(name: str, value: Any, kinds: str = "iuf") -> Any:
    """Anything that NumPy takes for an array of numbers, or tracers."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value)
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
            warn(Doubt.FLOAT32.value)
        for _ in range(2 * single):
            value = np.where(np.isfinite(parts[-1]), value - parts[-1], 0)
            parts.append(value.astype(dtype))
    return parts


def _is_lost(exact: Any, rounded: Any, xp: Any) -> Any:
    tiny = (exact != 0) & (xp.abs(exact) < np.finfo(np.float32).tiny)
    return tiny | (xp.isfinite(exact) & xp.isinf(rounded))


def _mapped(
    parts: list[list[Array]], formula: Formula, structure: Any, options: Any, field: str | None
) -> tuple[Any, Array]:
    single = len(parts[0]) > 1

    def rounded(x: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.inexact):
            return x
        narrow, wide = (np.complex64, complex) if jnp.iscomplexobj(x) else (np.float32, float)
        return x.astype(narrow if single else wide)

    def scalar(parts: list[list[Array]]) -> tuple[Any, Array]:
        leaves = [sum(x.astype(jnp.result_type(x, np.float64)) for x in one) for one in parts]
        result, flags = formula(*jax.tree.unflatten(structure, leaves), **dict(options))
        result = result if field is None else getattr(result, field)
        unexplained = ~jnp.any(flags)
        for x in jax.tree.leaves(result):
            flags |= Doubt.UNDEFINED.where(unexplained & jnp.isnan(x).any())
            # Beside larger elements, one that underflows is no loss.
            size = jnp.abs(x).max().astype(float)
            flags |= Doubt.FLOAT32.where(single & _is_lost(size, rounded(size), jnp))
        return jax.tree.map(rounded, result), flags

    shape = jnp.broadcast_shapes(*(one[0].shape for one in parts))
    # A search costs each case a different amount, and under vmap all would pay the most.
    first, G = jax.tree.unflatten(structure, parts)[0], dict(options).get("G")
    integrates = not has_closed_form(first, G) if isinstance(first, Model) else G is not None
    in_turn = integrates or dict(options).get("may_repel", False)
    function = functools.partial(in_float64, scalar, in_turn=in_turn)
    for _ in shape:
        function = jax.vmap(function)  # type: ignore[assignment]
    return function(jax.tree.map(lambda x: jnp.broadcast_to(x, shape), parts))


_compiled = jax.jit(_mapped, static_argnums=(1, 2, 3, 4))


def evaluate_quietly(
    formula: Formula, *arguments: Any, field: str | None = None, **options: Any
) -> tuple[Any, Array]:
    """The result of `formula`, or one `field` of it, and its flags, over broadcast arguments."""
    leaves, structure = jax.tree.flatten(arguments)
    try:
        np.broadcast_shapes(*map(np.shape, leaves))
    except ValueError:
        shapes = ", ".join(str(np.shape(leaf)) for leaf in leaves if np.ndim(leaf))
        raise InputError(f"the shapes {shapes} do not broadcast: give arrays that do.") from None
    single = not jax.config.values["jax_enable_x64"]
    with default_modes():
        parts = [_parts(leaf, single) for leaf in leaves]
        G: Kernel | None = options.get("G")
        if G is None:
            return _compiled(parts, formula, structure, tuple(options.items()), field)
        # G may close over values that change, or over tracers, so it is traced for each call.
        options["G"] = checked_kernel(G)
        return jax.jit(lambda x: _mapped(x, formula, structure, options.items(), field))(parts)


def evaluate(formula: Formula, *arguments: Any, told: Doubt | None = None, **options: Any) -> Any:
    """`evaluate_quietly`, with warnings for the flags, unless the result has `told` it."""
    result, flags = evaluate_quietly(formula, *arguments, **options)
    with default_modes():
        warn_of(flags, told)
    return result


def may_oscillate(model: Model, G: Kernel | None = None) -> bool:
    """False if G is known now to decrease, which saves compiling the search for resonances."""
    if G is None or sources_may_oscillate(model):
        return sources_may_oscillate(model)
    G = checked_kernel(G)
    with default_modes():
        rises = jax.jit(lambda: in_float64(lambda: ~survey(G).is_decreasing()))()
        return known_maximum(rises) != 0


def linear_model(model: Model, function: str) -> Model:
    """h_z and h_m order the phases, and leave no incoherent state to linearise about."""
    return honoured(model, f"theory.{function}", ("h",), (Source,))
