"""The timings of an accelerator, which are kept between runs in the user's cache."""

import contextlib
import json
from pathlib import Path
from typing import Any

from .._support.digests import digest
from .._support.paths import cache_directory
from .files import write_whole

_TIMING_VERSION = 1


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
