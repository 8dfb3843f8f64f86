"""Saying what a call is waiting for, once it has taken two seconds.

Waits nest. The outermost one starts the clock, and the innermost one is shown. They belong to the
process and not to a thread, because a sweep compiles in threads of its own.
"""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator

_PATIENCE_SECONDS, _POLL_SECONDS = 2.0, 0.2
_PREFIX = "ising_kuramoto_jax: "


def _display() -> Callable[[str], None]:
    """Shows a line in place of the last one; "" takes it away. A log keeps each line, once."""
    ipython = sys.modules.get("IPython")
    if ipython and hasattr(ipython.get_ipython(), "kernel"):
        handle = ipython.display.display({}, raw=True, display_id=True)
        return lambda line: handle.update({"text/plain": line}, raw=True)
    logged = {""}

    def write(line: str) -> None:
        if sys.stderr.isatty():
            sys.stderr.write(f"\r\x1b[K{line}\r")
        elif line not in logged:
            logged.add(line)
            sys.stderr.write(f"{line}\n")
        sys.stderr.flush()

    return write


class _Waits:
    def __init__(self) -> None:
        self.reasons: list[str | None] = []  # None silences all
        self._lock, self._since, self._is_watched = threading.Lock(), 0.0, False
        self._line = ""
        self._write: Callable[[str], None] | None = None

    def _show(self, line: str) -> None:
        if line != self._line:
            # A stream that is closed or missing is no reason to lose a result.
            with contextlib.suppress(OSError, ValueError, AttributeError):
                self._write = self._write or _display()
                self._write(line)
            self._line = line

    def _watch(self) -> None:
        while True:
            time.sleep(_POLL_SECONDS)
            with self._lock:
                if not self.reasons:
                    self._is_watched = False
                    return
                is_long = time.monotonic() - self._since > _PATIENCE_SECONDS
                if is_long and None not in self.reasons and not _is_switched_off():
                    self._show(f"{_PREFIX}{self.reasons[-1]} ...")

    def enter(self, reason: str | None) -> None:
        with self._lock:
            self._since = self._since if self.reasons else time.monotonic()
            self.reasons.append(reason)
            if reason is None:
                self._show("")
            elif not self._is_watched:
                self._is_watched = True
                threading.Thread(target=self._watch, daemon=True).start()

    def leave(self, reason: str | None) -> None:
        with self._lock:
            self.reasons.remove(reason)
            if not self.reasons:
                self._show("")
                self._write = None


def _is_switched_off() -> bool:
    return os.environ.get("ISING_KURAMOTO_WAITS", "").lower() in ("off", "0", "false")


_waits = _Waits()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: globals().update(_waits=_Waits()))


@contextlib.contextmanager
def waiting_for(reason: str | None) -> Iterator[None]:
    """None silences every wait meanwhile: the caller wants no output, or shows a bar."""
    (waits := _waits).enter(reason)
    try:
        yield
    finally:
        waits.leave(reason)


def reason_under_bar() -> str | None:
    """The innermost wait that began after the latest silence."""
    return next(reversed(list(_waits.reasons)), None)
