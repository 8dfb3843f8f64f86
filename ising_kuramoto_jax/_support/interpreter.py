"""Calls that run in a fresh Python process, which has a JAX and an interpreter lock of its own."""

import atexit
import contextlib
import gc
import os
import pickle
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable
from typing import Any

from ..errors import RunError, warn
from .waiting import waiting_for

_answers: Any = None  # in that process, the pipe to its caller
_answering = threading.Lock()


class Interpreter:
    """It takes one call at a time."""

    def __init__(self) -> None:
        # Ctrl-C reaches it too, and is the caller's to report.
        code = "import signal, sys; signal.signal(signal.SIGINT, signal.SIG_DFL); "
        code += f"sys.path[:] = {sys.path!r}; from {__name__} import serve; serve()"
        self._child: Any = subprocess.Popen(
            [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )

    def call(self, function: Callable[..., Any], *arguments: Any, listener: Any = None) -> Any:
        """Its result, errors and warnings arrive here, and what it `tell`s at the `listener`."""
        held = []
        try:
            pickle.dump((function, arguments), self._child.stdin)
            self._child.stdin.flush()
            while (message := pickle.load(self._child.stdout))[0] not in ("return", "raise"):
                if message[0] == "warn":
                    held.append(message[1:])
                else:
                    getattr(listener, message[0])(*message[1:])
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            raise RunError(
                f"a process of this run ended with code {self._child.wait()}, as when memory runs "
                "out: repeat the run. With a directory, its work is kept."
            ) from None
        # Only now: one that is set to be an error would leave this answer for the next call.
        for warning in held:
            warn(*warning)
        if message[0] == "raise":
            raise message[1]
        return message[1]

    def stop(self) -> None:
        """A sweep in it first writes its checkpoints."""
        self._child.terminate()
        self._child.wait()

    def close(self) -> None:
        with contextlib.suppress(BrokenPipeError), self._child:
            pass


def tell(method: str, *arguments: Any) -> None:
    """From inside a call. It fails once the caller is gone, and so ends the call."""
    with _answering:
        _answers.write(pickle.dumps((method, *arguments)))
        _answers.flush()


@waiting_for(None)
def serve() -> None:
    """Answer pickled calls on standard input until it closes."""
    global _answers
    _answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    collect_garbage_rarely()
    warnings.showwarning = lambda message, category, *_: tell("warn", str(message), category)  # type: ignore[assignment]
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            function, arguments = pickle.load(sys.stdin.buffer)
            try:
                tell("return", function(*arguments))
            except Exception as error:
                tell("raise", error)


def collect_garbage_rarely() -> None:
    """For our own processes: imports and tracing make millions of objects that last."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
