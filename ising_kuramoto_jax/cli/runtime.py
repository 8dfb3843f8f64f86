"""The process-wide settings that only the command line may make."""

import os
import sys
from typing import Any


def prepare_jax() -> None:
    """float64 for the theory, and figures without a screen."""
    os.environ["MPLBACKEND"] = "agg"
    import jax

    from .._support.jax_settings import share_gpu_memory

    share_gpu_memory()
    jax.config.update("jax_enable_x64", True)


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
