"""Writing files so that a kill or a full disk leaves the old version whole, and locking them."""

import contextlib
import errno
import functools
import os
import re
import socket
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, TypeVar

import psutil

from ..errors import InputError

_PARTIAL_SUFFIX = ".partial"
_ABANDONED_AFTER_SECONDS = 3600
_PAUSES = [0.01 * 2**k for k in range(9)]  # five seconds in all

Result = TypeVar("Result")


def when_free(operation: Callable[[], Result]) -> Result:
    """On Windows a file cannot be replaced or deleted while anyone reads it, nor opened while it
    is being replaced. That passes."""
    for pause in _PAUSES:
        try:
            return operation()
        except PermissionError:
            time.sleep(pause)
    return operation()


def remove_if_possible(path: Path) -> None:
    """For a file that does no harm if it stays."""
    with contextlib.suppress(PermissionError):
        when_free(lambda: path.unlink(missing_ok=True))


def require_known_version(version: object, newest: int, path: Path) -> None:
    if isinstance(version, int) and version > newest:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {newest}: "
            "upgrade ising_kuramoto_jax."
        )


@functools.cache
def _machine() -> str:
    """A name for the set of processes whose numbers this one can look up."""
    names = socket.gethostname()
    with contextlib.suppress(OSError):
        names += Path("/proc/sys/kernel/random/boot_id").read_text()
        names += os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32(names.encode()):08x}"


def remove_abandoned_files(folder: Path) -> None:
    """Half-written files whose writer is surely gone. No lock shows that on every file system."""
    for path in folder.glob(f".*{_PARTIAL_SUFFIX}"):
        writer = re.search(rf"\.{_machine()}-(\d+)-", path.name)
        ended = writer is not None and not psutil.pid_exists(int(writer[1]))
        with contextlib.suppress(FileNotFoundError):
            if ended or time.time() - path.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                remove_if_possible(path)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete and on disk."""
    writer = f"{_machine()}-{os.getpid()}-{uuid.uuid4().hex}"
    aside = path.with_name(f".{path.name}.{writer}{_PARTIAL_SUFFIX}")
    try:
        with aside.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        when_free(lambda: aside.replace(path))
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        remove_if_possible(aside)
    # Not every file system can sync a directory.
    with contextlib.suppress(OSError):
        directory = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)


def write_whole(path: Path, content: str | bytes | memoryview) -> None:
    with replacing(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


@contextlib.contextmanager
def locked(path: Path, *, shared: bool = False, wait: bool = False) -> Iterator[None]:
    """Hold a lock that ends with the process; BlockingIOError if another has it.

    On a file system without locks it does nothing, and two runs only repeat work.
    """
    with path.open("a+b") as file:
        try:
            import fcntl

            kind = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
            fcntl.flock(file, kind if wait else kind | fcntl.LOCK_NB)
            held = True
        except ImportError:
            held = False
        except OSError as error:
            # File systems have many ways to say that they cannot lock, and one to say "taken".
            if error.errno == errno.EWOULDBLOCK:
                raise
            held = False
        try:
            yield
        finally:
            # A forked worker shares the descriptor, and would keep the lock alive.
            if held:
                with contextlib.suppress(OSError):
                    fcntl.flock(file, fcntl.LOCK_UN)
