"""Compiled programs on disk, which spare a later process their tracing, lowering and compiling;
and the slow results of the theory that a run or a plot asks for by itself.

JAX's own cache would spare only the compiling, and is a setting of the whole process. Whatever goes
wrong here, the work is done as if there were no cache.
"""

import contextlib
import copyreg
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import re
import shutil
import sys
import tempfile
import types
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .paths import cache_directory
from .xla import FLAGS

LARGEST_CACHE = 2**29
# What any file counts for, which bounds their number too.
_SMALLEST_FILE = 2**17
_FORMAT_VERSION = 2
_PACKAGE = Path(__file__).parents[1]
_SOURCES = sorted(map(str, _PACKAGE.rglob("[!.]*.py")))


def _source_stamps() -> list[tuple[int, int]]:
    return [(facts.st_size, facts.st_mtime_ns) for facts in map(os.stat, _SOURCES)]


_STAMPS_AT_IMPORT = _source_stamps()


@functools.cache
def _processor() -> Any:
    """Machine code is for one kind of CPU, and the nodes of a cluster share a home."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        kind = r"^(?:model|cpu family|stepping|flags|Features|CPU part|cpu\s*:).*"
        if lines := re.findall(kind, file.read(2**13).partition("\n\n")[0], re.MULTILINE):
            return lines
    return platform.node(), platform.machine()


def _environment() -> Any:
    # XLA divides a large kernel among the cores that it sees.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    versions = _FORMAT_VERSION, sys.version, np.__version__, jax.__version__, jax.lib.__version__
    settings = [item for item in sorted(jax.config.values.items()) if "_log" not in item[0]]
    settings.append((FLAGS, os.environ.get(FLAGS)))
    return versions, _SOURCES, _STAMPS_AT_IMPORT, _processor(), cores, settings


def _described(part: Any) -> Any:
    """A part of a key, as text that means the same in every process. ValueError if it has none."""
    if isinstance(part, tuple):
        return [type(part).__name__, *map(_described, part)]
    if dataclasses.is_dataclass(part):
        values = (getattr(part, f.name) for f in dataclasses.fields(part) if f.compare)
        return [type(part).__name__, *map(_described, values)]
    if isinstance(part, types.FunctionType):
        if part.__closure__ or _PACKAGE not in Path(part.__code__.co_filename).parents:
            raise ValueError(part)
        return part.__module__, part.__qualname__, part.__code__.co_firstlineno
    if " at 0x" in repr(part):
        raise ValueError(part)
    return repr(part)


def _folder() -> Path:
    chosen = jax.config.values.get("jax_compilation_cache_dir")
    if not chosen or "://" in chosen:
        return cache_directory()
    # Release 0.3 used a name that JAX takes for an entry of its own, and then fails to evict.
    shutil.rmtree(Path(chosen, "ising_kuramoto_jax-cache"), ignore_errors=True)
    return Path(chosen, "ising_kuramoto_jax")


def path_for(key: Any) -> Path | None:
    """Where the content with this key is kept. None if it is not to be."""
    if os.environ.get("ISING_KURAMOTO_CACHE", "").lower() in ("off", "0", "false"):
        return None
    with contextlib.suppress(OSError, RuntimeError, ValueError):
        # After an edit or an upgrade, this process runs code that no file holds.
        if _STAMPS_AT_IMPORT and _source_stamps() == _STAMPS_AT_IMPORT:
            name = hashlib.sha256(repr((_described(key), _environment())).encode())
            return _folder() / f"{name.hexdigest()[:40]}.cached"
    return None


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def load(path: Path | None) -> Any:
    """None unless it is there and whole."""
    with contextlib.suppress(Exception), open(path or "", "rb") as file:
        facts, checksum, content = os.fstat(file.fileno()), file.read(32), file.read()
        # It holds code, so it must be a file that nobody else could have written.
        is_shared = hasattr(os, "getuid") and (facts.st_uid != os.getuid() or facts.st_mode & 0o22)
        if path and not is_shared and checksum == _checksum(path, content):
            with contextlib.suppress(OSError):
                os.utime(path)
            return pickle.loads(content)
    return None


def store(path: Path | None, value: Any) -> None:
    if path is None:
        return
    with contextlib.suppress(Exception):
        content = pickle.dumps(value)
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        descriptor, aside = tempfile.mkstemp(dir=path.parent)  # readable by its owner alone
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(path, content) + content)
            os.replace(aside, path)
        finally:
            Path(aside).unlink(missing_ok=True)
            _trim(path.parent, LARGEST_CACHE)


@functools.cache
def _load_lapack(device: Any) -> None:
    """JAX does so only when it lowers a call of LAPACK. Without it, such a call crashes."""
    lapack = jax.lax.linalg.EigImplementation.LAPACK
    with jax.default_device(device):
        jax.jit(lambda x: jax.lax.linalg.eig(x, implementation=lapack)).lower(np.eye(2, dtype="f"))


def load_program(path: Path | None, device: Any) -> Any:
    with contextlib.suppress(Exception):
        from jax.experimental.serialize_executable import deserialize_and_load

        code, *trees = load(path)
        if b"lapack_" in code or device.platform != "cpu":
            _load_lapack(device)
        place = {"backend": device.client, "execution_devices": [device]}
        return deserialize_and_load(code, *trees, **place)
    return None


def _default_layout() -> Any:
    return getattr(jax.core.ShapedArray((), np.float32), "layout", None)


def store_program(path: Path | None, program: Any) -> None:
    with contextlib.suppress(Exception):
        from jax.experimental.serialize_executable import serialize

        if layout := _default_layout():
            # JAX 0.12 knows it by its identity. With a copy, results have a type that grad refuses.
            own = _default_layout, ()
            copyreg.pickle(type(layout), lambda x: own if x is layout else x.__reduce_ex__(4))
        store(path, path and serialize(program))


def _trim(folder: Path, room: int) -> None:
    """Drop the files that were used longest ago. It needs no lock, which may not exist."""
    entries = []
    for entry in os.scandir(folder):
        with contextlib.suppress(OSError):
            if entry.is_file():
                entries.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    for _, size, path in sorted(entries, reverse=True):
        if (room := room - max(size, _SMALLEST_FILE)) < 0:
            Path(path).unlink(missing_ok=True)
