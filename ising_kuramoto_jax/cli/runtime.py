"""The process-wide settings that only the command line may make."""

import contextlib
import os
import re
import sys
from typing import Any


def prepare_jax() -> None:
    """float64 for the theory, a compilation cache, and figures without a screen."""
    os.environ["MPLBACKEND"] = "agg"
    import jax

    from .._support.jax_settings import share_gpu_memory
    from ..storage.cache import cache_directory, trim_compiled_programs

    share_gpu_memory()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "JAX_PERSISTENT_CACHE_ENABLE_XLA_CACHES" not in os.environ:
        # In XLA's own cache for GPUs, a write that fails makes the compilation fail.
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    if not jax.config.values["jax_compilation_cache_dir"]:
        with contextlib.suppress(OSError, RuntimeError):
            cache_directory().mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(cache_directory()))
            trim_compiled_programs()


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    # JAX recompiles past a cache entry that a kill or a full disk cut short, but never replaces it.
    if broken := re.match(
        r"Error \w+ persistent compilation cache entry for '(\w+)'", str(message)
    ):
        from ..storage.cache import cache_directory

        with contextlib.suppress(OSError, RuntimeError):
            for entry in cache_directory().glob(f"{broken[1]}-*"):
                entry.unlink()
        return
    print(f"warning: {message}", file=sys.stderr)
