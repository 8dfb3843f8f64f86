"""What is kept between runs, in the user's cache. All of it is safe to delete."""

import contextlib
import json
import os
from pathlib import Path
from typing import Any

from .._support.digests import digest
from .files import write_whole

_TIMING_VERSION = 1
LARGEST_CACHE = 2**29


def cache_directory() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ising_kuramoto_jax"


def _timing_path(subject: dict[str, Any]) -> Path:
    return cache_directory() / "timings" / f"{digest(subject)}.json"


def remembered_timing(subject: dict[str, Any]) -> float | None:
    with contextlib.suppress(OSError, RuntimeError, ValueError, KeyError, TypeError):
        record = json.loads(_timing_path(subject).read_bytes())
        if record["format_version"] == _TIMING_VERSION and record["seconds"] > 0:
            return record["seconds"]
    return None


def remember_timing(subject: dict[str, Any], seconds: float) -> None:
    # Without a home to write to, the next run times again.
    with contextlib.suppress(OSError, RuntimeError):
        path = _timing_path(subject)
        path.parent.mkdir(parents=True, exist_ok=True)
        record = {"format_version": _TIMING_VERSION, **subject, "seconds": seconds}
        write_whole(path, json.dumps(record, indent=1))


def trim_compiled_programs() -> None:
    """Drop those that were used longest ago. JAX's own limit needs locks, which may not exist."""
    entries = []
    for path in cache_directory().iterdir():
        with contextlib.suppress(OSError):
            if path.is_file():
                facts = path.stat()
                entries.append((max(facts.st_atime, facts.st_mtime), facts.st_size, path))
    kept = 0
    for _, size, path in sorted(entries, reverse=True):
        if (kept := kept + size) > LARGEST_CACHE:
            path.unlink(missing_ok=True)
