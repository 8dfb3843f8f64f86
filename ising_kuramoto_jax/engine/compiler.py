"""Compiling the programs of `loop` for a device, each once."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax

from ..dynamics.fusion import traced_in
from ..errors import warn
from ..jax_settings import own_settings
from .loop import advance_batch
from .program import THREADED_UNITS, Program

_compiling = threading.Lock()


def _cpu_options(units: int) -> dict[str, Any]:
    # Keeping the barriers lets `stored` cut kernels.
    # Reassociation lets sums vectorise; every other liberty of fast math is taken back.
    # XLA stops at 256-bit vectors unless it is asked.
    passes = ["cse_barrier_expander"] + ["cpu-parallel-task-assigner"] * (units < THREADED_UNITS)
    honoured = ("infs", "nans", "division", "functions")
    return {
        "xla_disable_hlo_passes": ",".join(passes),
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_enable_fast_math": True,
        **{f"xla_cpu_fast_math_honor_{name}": True for name in honoured},
    }


@contextlib.contextmanager
def tracing(program: Program) -> Iterator[None]:
    # The recorder needs float64, and no array of a population takes its type from this setting.
    with own_settings(), traced_in(program.form):
        yield


def _lowered(function: Callable[..., Any], program: Program, *arguments: Any) -> Any:
    """`function`, traced for the shapes and the device of the arguments."""
    donated = (1, 2) if function is advance_batch else ()
    with tracing(program):
        return jax.jit(function, static_argnums=0, donate_argnums=donated).lower(
            program, *arguments
        )


@functools.lru_cache(maxsize=256)
def _compile(function: Any, program: Program, structure: Any, leaves: tuple[Any, ...]) -> Any:
    arguments = structure.unflatten(leaves)
    traced = _lowered(function, program, *arguments)
    if function is advance_batch and program.for_cpu:
        try:
            return traced.compile(_cpu_options(program.units))
        except jax.errors.JaxRuntimeError as error:
            warn(f"this XLA rejects the CPU tuning, so runs are several times slower: {error}")
    return traced.compile()


def shapes_on(device: Any, arguments: Any) -> Any:
    # Later JAX releases deprecate the class for this function.
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    place = (make or jax.sharding.SingleDeviceSharding)(device)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), arguments)


def compiled(function: Callable[..., Any], program: Program, device: Any, *arguments: Any) -> Any:
    """`function`, compiled once for each program, device and set of shapes."""
    leaves, structure = jax.tree.flatten(shapes_on(device, arguments))
    with _compiling:
        return _compile(function, program, structure, tuple(leaves))
