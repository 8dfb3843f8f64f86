"""One source for formulas that run in JAX, or at once in NumPy where compiling would not pay.

`xp` and `lax` are `jax.numpy` and `jax.lax`. Inside `in_numpy()` they are NumPy and Python loops,
and derivatives are complex steps, which are exact to rounding for real, analytic functions.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

_in_numpy = contextvars.ContextVar("in_numpy", default=False)
is_numpy = _in_numpy.get
_COMPLEX_STEP = 1e-60


@contextlib.contextmanager
def in_numpy(holds: bool = True) -> Iterator[None]:
    token = _in_numpy.set(holds)
    try:
        # As in JAX, branches that are not taken may hold NaN.
        with np.errstate(all="ignore"):
            yield
    finally:
        _in_numpy.reset(token)


def as_numpy(tree: Any) -> Any:
    """With NumPy's numbers for Python's, which would raise an error for 1 / 0."""
    return jax.tree.map(lambda x: np.asarray(x, np.result_type(x, float))[()], tree)


def stacked(results: list[Any]) -> Any:
    return jax.tree.map(lambda *values: np.array(values), *results)


def _while_loop(goes_on: Any, body: Any, state: Any) -> Any:
    while goes_on(state):
        state = body(state)
    return state


def _fori_loop(first: int, end: int, body: Any, state: Any) -> Any:
    for index in range(first, end):
        state = body(index, state)
    return state


def _scan(body: Any, state: Any, rows: np.ndarray) -> Any:
    results = []
    for row in rows:
        state, result = body(state, row)
        results.append(result)
    return state, None if results[0] is None else np.array(results)


def _map(function: Any, rows: Any) -> Any:
    leaves, structure = jax.tree.flatten(rows)
    return stacked(
        [function(jax.tree.unflatten(structure, row)) for row in zip(*leaves, strict=True)]
    )


def _nan_if_singular(function: Any) -> Any:
    """As in JAX."""

    def call(*arrays: np.ndarray) -> np.ndarray:
        try:
            return function(*arrays)
        except np.linalg.LinAlgError:
            return np.nan * arrays[-1]

    return call


class _Library:
    def __init__(self, for_jax: Any, for_numpy: Any) -> None:
        self._libraries = for_jax, for_numpy

    def __getattr__(self, name: str) -> Any:
        return getattr(self._libraries[is_numpy()], name)


if TYPE_CHECKING:
    import jax.numpy as xp
    from jax import lax
else:
    _solvers = {name: _nan_if_singular(getattr(np.linalg, name)) for name in ("inv", "solve")}
    _linalg = SimpleNamespace(**vars(np.linalg) | _solvers)
    xp = _Library(jax.numpy, SimpleNamespace(**vars(np) | {"linalg": _linalg}))
    lax = _Library(
        jax.lax,
        SimpleNamespace(
            while_loop=_while_loop,
            fori_loop=_fori_loop,
            scan=_scan,
            map=_map,
            cond=lambda holds, then, otherwise: then() if holds else otherwise(),
            stop_gradient=lambda x: x,
            bitcast_convert_type=lambda x, dtype: np.asarray(x).view(dtype),
        ),
    )


def vmap(function: Callable[..., Any]) -> Callable[..., Any]:
    """Over the first axis of arrays."""
    if is_numpy():
        return lambda *arrays: stacked(list(map(function, *arrays)))
    return jax.vmap(function)


def with_entry(array: Any, index: Any, value: Any) -> Any:
    """A copy in which `array[index] = value`."""
    if not is_numpy():
        return array.at[index].set(value)
    array = array.astype(np.result_type(array, value))
    array[index] = value
    return array


def value_and_slope(function: Callable[[Any], Any], x: Any) -> tuple[Any, Any]:
    """f(x) and f'(x) of an elementwise function: real, or in JAX also holomorphic."""
    if not is_numpy():
        return jax.jvp(function, (x,), (jax.numpy.ones_like(x),))
    value = function(x + 1j * _COMPLEX_STEP)
    return value.real, value.imag / _COMPLEX_STEP


def value_and_jacobian(function: Callable[[Any], Any], x: Any) -> tuple[Any, Any]:
    """Of a function from a real vector to another."""
    if not is_numpy():
        value, linear = jax.linearize(function, x)
        return value, jax.vmap(linear, out_axes=1)(jax.numpy.eye(len(x)))
    values = vmap(function)(x + 1j * _COMPLEX_STEP * np.eye(len(x)))
    return values[0].real, values.imag.T / _COMPLEX_STEP
