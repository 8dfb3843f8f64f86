"""The process-wide settings that only the command line may make."""

import gc
import os
import sys
from typing import Any


def prepare_jax() -> None:
    """float64 for the theory, and figures without a screen."""
    os.environ["MPLBACKEND"] = "agg"
    # Imports and tracing make millions of lasting objects, which the collector would keep visiting.
    gc.set_threshold(100_000)
    # A thread that feeds a core must not wait the usual 5 ms for one that draws or traces.
    sys.setswitchinterval(2e-4)
    import jax

    from .._support.jax_settings import share_gpu_memory

    share_gpu_memory()
    jax.config.update("jax_enable_x64", True)
    if "JAX_PERSISTENT_CACHE_ENABLE_XLA_CACHES" not in os.environ:
        # In XLA's own cache for GPUs, a write that fails makes the compilation fail.
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
