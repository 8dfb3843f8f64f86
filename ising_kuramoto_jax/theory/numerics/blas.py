"""Limiting the threads of BLAS."""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController


@functools.cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (loads the LAPACK that JAX calls)

    return ThreadpoolController()


_limiting, _blas_users, _blas_limit = threading.Lock(), 0, contextlib.ExitStack()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our matrices gain nothing from threads, which cost tenfold and more on a busy machine.

    The limit is the process's, so the first thread to enter sets it and the last one lifts it.
    """
    global _blas_users
    with _limiting:
        if not _blas_users:
            _blas_limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _blas_users += 1
    try:
        yield
    finally:
        with _limiting:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.close()
