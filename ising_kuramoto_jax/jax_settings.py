"""Keeping the caller's JAX settings and processes out of a simulation."""

import contextlib
import os
import warnings
from collections.abc import Iterator

import jax

from . import _forks
from .errors import InputError


@contextlib.contextmanager
def default_modes() -> Iterator[None]:
    """Branches that are not taken may hold NaN, and real and complex numbers mix freely."""
    with jax.debug_nans(False), jax.debug_infs(False), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """JAX's defaults, and float64, for code that takes and returns NumPy arrays only."""
    with default_modes(), jax.enable_x64(True), jax.disable_jit(False), jax.transfer_guard("allow"):
        yield


@contextlib.contextmanager
def quiet_theory() -> Iterator[None]:
    """For our own use of the theory, where a NaN is handled and is no news to the user."""
    with own_settings(), warnings.catch_warnings(action="ignore"):
        yield


def share_gpu_memory() -> None:
    """For our own processes: JAX would take 75% of a GPU at once, and leave others too little."""
    if not _forks.jax_has_started() and "XLA_PYTHON_CLIENT_MEM_FRACTION" not in os.environ:
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def require_usable_jax() -> None:
    if _forks.inherited_jax:
        raise InputError(
            "this process was forked from one that had used JAX, which would hang here: start "
            'processes with multiprocessing.get_context("spawn"), or pass your pool as executor=.'
        )
    with own_settings():
        if isinstance(jax.device_put(0), jax.core.Tracer):
            raise InputError(
                "a simulation cannot run inside jit: call it outside. It compiles its own loop, "
                "and init and step go through jit."
            )
