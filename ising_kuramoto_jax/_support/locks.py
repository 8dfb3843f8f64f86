"""Taking turns with the settings that all threads of a process share."""

import contextlib
import threading
from collections.abc import Iterator

_lock = threading.RLock()


@contextlib.contextmanager
def one_at_a_time() -> Iterator[None]:
    """For code that changes such a setting and restores it, which two threads would do in the wrong
    order: xarray's reductions change the warning filters, and our plots Matplotlib's style."""
    with _lock:
        yield
