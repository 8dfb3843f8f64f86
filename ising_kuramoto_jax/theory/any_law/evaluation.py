"""A formula of a model that has a law, over a caller's arrays.

Outside jit, vmap and grad it runs in NumPy, and only what calls the law is compiled. So a law
compiles once, for all shapes and quantities.
"""

import contextlib
import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._support.arrays import in_numpy, is_numpy
from ..._support.jax_settings import default_modes, own_settings
from ..._support.xla import Effort
from ...compilation import code_key, run_compiled
from ...dynamics.law_calls import response, terms
from ...dynamics.law_checks import require_valid_law
from ...errors import InputError
from ...model import Model
from ..memory.evaluation import Formula, evaluate_quietly
from ..numerics.blas import one_blas_thread
from ..numerics.status import Status, known_maximum, on_numpy, warn_of
from .harmonics import harmonic_count

_REFUSED = (Status.ASYMMETRIC, Status.NOT_LINEAR, Status.HIGH_HARMONIC)


class LawCode(NamedTuple):
    key: str  # of what its methods compute
    harmonics: int  # that can have feedback


def _methods(model: Model, sigma: Array, x: Array) -> list[Array]:
    mean = terms(model, sigma, z := jax.lax.complex(x, x))
    return [response(model, name, sigma, z * z, mean) for name in ("velocity", "field", "rate")]


@functools.lru_cache(maxsize=1024)
def _checked(key: str) -> list[LawCode]:
    """Empty until the law with this key is found valid."""
    return []


def law_code(model: Model) -> LawCode:
    plain = jax.tree.map(lambda _: 1.0, model)
    if (key := code_key(_methods, plain, 0, 0)) is None:
        with contextlib.suppress(jax.errors.TracerArrayConversionError):
            require_valid_law(plain)
        # The derivatives of the theory follow only a model's own parameters.
        raise InputError(
            f"{type(model.law).__name__} refers to a value that jit, vmap or grad traces: make "
            "that a parameter of the law, by an annotation."
        )
    if not _checked(key):
        require_valid_law(plain)
        with own_settings():
            _checked(key).append(LawCode(key, harmonic_count(plain)))
    return _checked(key)[0]


def compiled(function: Callable[..., Any], *arguments: Any, law: LawCode, **options: Any) -> Any:
    """The result of a JAX function, for a formula that may be running in NumPy."""
    if not is_numpy():
        return function(*arguments, **options)
    with in_numpy(False), jax.enable_x64(True):
        arguments = jax.tree.map(np.asarray, arguments)
        result = run_compiled(function, *arguments, effort=Effort.SOME, code=(law.key,), **options)
        return jax.tree.map(np.asarray, result)


@one_blas_thread()
def evaluate_law(
    formula: Formula, model: Model, *others: Any, reported: Status | None = None, **options: Any
) -> Any:
    """As `memory.evaluation.evaluate`. The formula also gets the `law_code`, as `law`."""
    options |= {"numpy_cases": sys.maxsize, "in_turn": True, "law": law_code(model)}
    result, flags = evaluate_quietly(formula, model, *others, **options)
    with default_modes():
        for status in _REFUSED:
            if known_maximum(on_numpy(flags)[..., list(Status).index(status)]):
                raise InputError(f"{type(model.law).__name__} {status.value}")
        warn_of(flags, reported)
    return result
