"""Compiling the programs of `loop` for a device, each once."""

import contextlib
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax

from .._support.jax_settings import own_settings
from ..compilation import Effort, executable
from ..dynamics.fusion import traced_in
from ..errors import warn
from .loop import advance_batch
from .program import THREADED_UNITS, Program

# Lanes that need one program wait for it, and no others do.
_compiling: Any = weakref.WeakValueDictionary()
_choosing = threading.Lock()
# Passes of XLA. The first removes the barriers by which `stored` cuts kernels, and the second
# makes one kernel of a tiny loop, which then fails on a barrier.
_BARRIERS = "cse_barrier_expander,small-while-loop-hoisting"
_THREADS = "cpu-parallel-task-assigner"


def _cpu_options(program: Program, is_loop: bool) -> dict[str, Any]:
    if program.effort is Effort.NONE or (program.effort is Effort.SOME and not is_loop):
        # The barriers stay, or each kernel would hold a copy of the generator.
        return Effort.NONE.options | {"xla_disable_hlo_passes": f"{_BARRIERS},{_THREADS}"}
    if not is_loop:
        return Effort.SOME.options if program.units < THREADED_UNITS else {}
    # Reassociation lets sums vectorise; every other option of fast math is off.
    # XLA stops at 256-bit vectors unless it is asked.
    honoured = ("infs", "nans", "division", "functions")
    # XLA does not vectorise a kernel that its threads share unevenly, and a graph fixes N.
    is_uneven = bool(program.extras.graph) and program.N % 2 == 1
    passes = [_BARRIERS] + [_THREADS] * (program.units < THREADED_UNITS or is_uneven)
    return program.effort.options | {
        "xla_disable_hlo_passes": ",".join(passes),
        # Else it copies what control variates read, and so many copies wake a second thread.
        "xla_cpu_copy_insertion_use_region_analysis": bool(program.extras.controls),
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_enable_fast_math": True,
        **{f"xla_cpu_fast_math_honor_{name}": True for name in honoured},
    }


@contextlib.contextmanager
def tracing(program: Program) -> Iterator[None]:
    # The recorder needs float64, and no array of a population takes its type from this setting.
    with own_settings(), traced_in(program.form):
        yield


class Executable:
    """It takes any arguments with the right leaves, so a class that is defined anew may use it."""

    def __init__(self, compiled: Any) -> None:
        self._compiled = compiled

    def __call__(self, *arguments: Any) -> Any:
        return self._compiled(*jax.tree.leaves(arguments))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._compiled, name)


def _compile(lowered: Any, function: Callable[..., Any], program: Program) -> Any:
    if not program.for_cpu:
        return lowered.compile()
    try:
        return lowered.compile(_cpu_options(program, function is advance_batch))
    except jax.errors.JaxRuntimeError as error:
        warn(f"this XLA rejects the CPU tuning, so runs are several times slower: {error}")
        return lowered.compile()


def shapes_on(device: Any, arguments: Any) -> Any:
    # Later JAX releases deprecate the class for this function.
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    place = (make or jax.sharding.SingleDeviceSharding)(device)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), arguments)


def compiled(function: Callable[..., Any], program: Program, device: Any, *arguments: Any) -> Any:
    """`function`, compiled once for each program, device and set of shapes."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((x.shape, x.dtype) for x in leaves)

    def flat(*leaves: Any) -> Any:
        return function(program, *jax.tree.unflatten(structure, leaves))

    flat.__name__ = function.__name__
    donated = tuple(range(len(jax.tree.leaves(arguments[:2])) * (function is advance_batch)))
    with _choosing:
        lock = _compiling.setdefault((function, program), threading.RLock())
    with lock, tracing(program):
        return Executable(
            executable(
                (function, program, str(structure), shapes),
                device,
                lambda: jax.jit(flat, donate_argnums=donated).trace(*shapes_on(device, leaves)),
                lambda lowered: _compile(lowered, function, program),
            )
        )
