"""Telling whether a user's function is the one that a stored run used."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._support.digests import Trace, digest, traced
from .._support.jax_settings import on_host, own_settings
from .._support.xla import Effort, compile_with, cpu_options
from ..errors import InputError

# JSON: "sketch" and "tolerance" always; for a JAX function also "program", "N" and its `_tracer`.
Fingerprint = dict[str, Any]
# A function and its arguments at a size N, as shapes.
AtSize = Callable[[int], tuple[Callable[..., Any], Any]]

_PROBE_SIZE, _PROJECTIONS = 257, 4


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


def sketch_as_text(found: Fingerprint) -> str:
    """With so few digits that machines agree on them."""
    return " ".join(f"{value:.4g}" for value in found["sketch"])


def agrees_with_text(own: Fingerprint, text: str) -> bool:
    return agree({"sketch": list(map(float, text.split()))}, own | {"tolerance": 2e-3})


def traced_at(at_size: AtSize, N: int) -> Trace:
    function, arguments = at_size(N)
    return traced(function, *arguments)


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
    arguments = jax.tree.unflatten(structure, made_up)
    with own_settings(), on_host():
        try:
            lowered = jax.jit(lambda x: function(*x)).lower(arguments)
            results = compile_with(lowered, cpu_options(Effort.NONE))(arguments)
        except InputError:
            return []
        return sketch(np.concatenate([np.ravel(x) for x in jax.tree.leaves(results)])).tolist()


@functools.lru_cache(maxsize=4096)
def _known_sketch(key: str) -> list[list[float]]:
    """Empty until the function with this `Trace.key` has been probed."""
    return []


@functools.cache
def _package_digest() -> str:
    files = sorted(Path(__file__).parents[1].rglob("[!.]*.py"), key=Path.as_posix)
    return digest([file.read_text(encoding="utf-8") for file in files])


def _tracer() -> dict[str, str]:
    """What a trace depends on besides the user's code, which may call ours, as `ik.observe`."""
    return {"jax": jax.__version__, "package": _package_digest()}


def program_at(at_size: AtSize, N: int) -> list[str]:
    """The digests of the `_tracer` and of the trace. Code may do something else at each size, and a
    run gains sizes as it is extended, so these are kept beside its fingerprints."""
    return [digest(_tracer()), traced_at(at_size, N).digest]


def changed_programs(stored: Mapping[str, list[str]], own: Mapping[str, list[str]]) -> list[str]:
    """The names of those that differ under one tracer."""
    known = ((name, stored[name], own[name]) for name in own if name in stored)
    return [name for name, before, now in known if before[0] == now[0] and before != now]


def fingerprint(at_size: AtSize, N: int, stored: Fingerprint | None) -> Fingerprint:
    """The `stored` one, if it is of this function.

    Under one `_tracer` the traced programs must be equal. Another may trace differently, and a
    trace does not show what a callback does, so there the results on made-up arguments must agree.
    """
    trace, stored = traced_at(at_size, N), stored or {}
    same_program = False
    if "program" in stored:
        with contextlib.suppress(InputError):
            same_program = traced_at(at_size, stored["N"]).digest == stored["program"]
    if same_program and not (trace.has_callback and stored["sketch"]):
        return stored
    if not (known := _known_sketch(trace.key)):
        known.append(_probed(at_size))
    own = {"program": trace.digest, "N": N} | _tracer()
    own |= {"sketch": known[0], "tolerance": 1e-4}
    comparable = same_program or ("program" in stored and not _tracer().items() <= stored.items())
    return stored if comparable and agree(stored, own) else own


def agree(stored: Fingerprint, own: Fingerprint) -> bool:
    """In their sketches, but for rounding."""
    if not stored["sketch"] or len(stored["sketch"]) != len(own["sketch"]):
        return False
    gaps = np.subtract(stored["sketch"], own["sketch"])[1:]
    return bool(np.abs(gaps).max() <= own["tolerance"] * np.sqrt(own["sketch"][0]))
