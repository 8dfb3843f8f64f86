"""Short names for values, and for what a JAX function computes."""

import hashlib
import json
import re
import uuid
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .jax_settings import own_settings


def digest(*parts: Any) -> str:
    """A short name for arrays and JSON values."""
    hasher = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            hasher.update(str(part.shape).encode())
            hasher.update(np.ascontiguousarray(part, part.dtype.newbyteorder("<")).data)
        else:
            hasher.update(json.dumps(part, sort_keys=True).encode())
    return hasher.hexdigest()[:20]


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


class Trace(NamedTuple):
    """What a function computes now, with the present values of all that it refers to."""

    digest: str
    shapes: Any  # of its results
    has_callback: bool  # into Python, whose work the digest does not cover

    @property
    def key(self) -> str:
        """Functions with one key may share a compiled program."""
        return uuid.uuid4().hex if self.has_callback else self.digest


def traced(function: Callable[..., Any], *arguments: Any) -> Trace:
    with own_settings():
        # A new function each time: JAX would not see that a global has changed.
        jaxpr, shapes = jax.make_jaxpr(lambda x: function(*x), return_shape=True)(arguments)
        text = re.sub(r" at 0x[0-9a-f]+| at \S+:\d+", "", str(jaxpr))
        return Trace(digest(text, *map(_bits, _constants(jaxpr))), shapes, "_callback[" in text)
