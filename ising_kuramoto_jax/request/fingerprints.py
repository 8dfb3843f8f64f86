"""Telling whether a user's function is the one that a stored run used."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ..errors import InputError
from ..jax_settings import own_settings
from .settings import digest

# JSON: "sketch" and "tolerance" always; for a JAX function also "program", "jax" and "N".
Fingerprint = dict[str, Any]
# A function and its arguments at a size N, as shapes.
AtSize = Callable[[int], tuple[Callable[..., Any], Any]]

_PROBE_SIZE, _PROJECTIONS = 257, 4
_sketches: dict[str, list[float]] = {}


def _scattered(count: int, first: int) -> np.ndarray:
    """Numbers in (0, 1) without a pattern, which are the same on every machine."""
    mixed = np.arange(first + 1, first + count + 1, dtype=np.uint64)
    for _ in range(2):
        mixed = mixed * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    return ((mixed >> np.uint64(40)) + 0.5) / 2**24


def sketch(values: np.ndarray, first: int = 0) -> np.ndarray:
    """The sum of squares, and a few projections. Those of consecutive blocks add up."""
    values = np.clip(np.nan_to_num(np.ravel(values).astype(float)), -1e30, 1e30)
    weights = _scattered(_PROJECTIONS * len(values), _PROJECTIONS * first) - 0.5
    return np.r_[values @ values, values @ weights.reshape(-1, _PROJECTIONS)]


def _constants(part: Any) -> Iterator[Any]:
    """The arrays in a jaxpr, which its text leaves out."""
    if isinstance(part, tuple | list):
        for item in part:
            yield from _constants(item)
    elif hasattr(part, "val"):
        yield part.val
    elif hasattr(part, "eqns"):
        yield from getattr(part, "consts", ())
        jaxpr = getattr(part, "jaxpr", part)
        yield from _constants(jaxpr.outvars)
        for equation in jaxpr.eqns:
            yield from _constants([*equation.invars, *equation.params.values()])


def _bits(constant: Any) -> np.ndarray:
    is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
    return np.frombuffer(
        np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes(), np.uint8
    )


def traced(at_size: AtSize, N: int) -> tuple[str, Any]:
    """A digest of what the function computes, and the shapes of its results."""
    function, arguments = at_size(N)
    with own_settings():
        # A new function each time: JAX would not see that a global has changed.
        jaxpr, shapes = jax.make_jaxpr(lambda x: function(*x), return_shape=True)(arguments)
        text = re.sub(r" at 0x[0-9a-f]+| at \S+:\d+", "", str(jaxpr))
        return digest(text, *map(_bits, _constants(jaxpr))), shapes


def _probed(at_size: AtSize) -> list[float]:
    """The sketch of its results for made-up arguments; empty if it needs a size of its own."""
    function, arguments = at_size(_PROBE_SIZE)
    leaves, structure = jax.tree.flatten(arguments)
    made_up = []
    for index, leaf in enumerate(leaves):
        values = _scattered(leaf.size, 1000 * index).reshape(leaf.shape)
        whole = np.issubdtype(leaf.dtype, np.integer)
        values = (
            (values - 0.5) * 2.0 ** (8 * leaf.dtype.itemsize) + values * 1e3 if whole else values
        )
        made_up.append(values.astype(np.int64 if whole else float).astype(leaf.dtype))
    with own_settings():
        try:
            results = jax.jit(lambda x: function(*x))(jax.tree.unflatten(structure, made_up))
        except InputError:
            return []
        return sketch(np.concatenate([np.ravel(x) for x in jax.tree.leaves(results)])).tolist()


def fingerprint(at_size: AtSize, N: int, stored: Fingerprint | None) -> Fingerprint:
    """The `stored` one, if it is of this function.

    Under one JAX the traced programs must be equal. Another JAX traces differently, so there it
    is the results on made-up arguments that must agree.
    """
    program = traced(at_size, N)[0]
    if program not in _sketches:
        _sketches[program] = _probed(at_size)
    own = {"program": program, "jax": jax.__version__, "N": N}
    own |= {"sketch": _sketches[program], "tolerance": 1e-4}
    if stored is None or "program" not in stored:
        return own
    if stored["jax"] != jax.__version__:
        return stored if agree(stored, own) else own
    try:
        return stored if traced(at_size, stored["N"])[0] == stored["program"] else own
    except InputError:
        return own


def agree(stored: Fingerprint, own: Fingerprint) -> bool:
    """In their sketches, but for rounding."""
    if not stored["sketch"] or len(stored["sketch"]) != len(own["sketch"]):
        return False
    gaps = np.subtract(stored["sketch"], own["sketch"])[1:]
    return bool(np.abs(gaps).max() <= own["tolerance"] * np.sqrt(own["sketch"][0]))
