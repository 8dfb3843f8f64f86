"""Limiting the threads of BLAS."""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

from ..._support.arrays import is_numpy


@functools.cache
def _libraries(with_jax: bool) -> ThreadpoolController:
    if with_jax:
        import scipy.linalg  # noqa: F401 (loads the LAPACK that JAX calls)
    return ThreadpoolController()


_limiting = threading.Lock()


@contextlib.contextmanager
def one_blas_thread(with_jax: bool = True) -> Iterator[None]:
    """Our matrices gain nothing from threads, which cost tenfold and more on a busy machine.

    The limit is the process's, and only the thread that set it can lift it. Unless it is
    `with_jax`, the import of JAX's LAPACK is spared.
    """
    with contextlib.ExitStack() as stack:
        if _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            libraries = _libraries(with_jax and not is_numpy())
            stack.enter_context(libraries.limit(limits=1, user_api="blas"))
        yield
