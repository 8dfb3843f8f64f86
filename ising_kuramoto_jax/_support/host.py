"""The memory and the cores that this process may use: the machine's, or its job's."""

import contextlib
import math
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import psutil

_ROOT = Path("/")


def _control_groups(controller: str) -> Iterator[Path]:
    """The directories of this process's cgroup and its ancestors, in either version of cgroups."""
    try:
        lines = (_ROOT / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines if line.count(":") > 1):
        if not controllers or controller in controllers.split(","):
            # A container sees only the end of the path, as the root of its mount.
            group = Path(path.lstrip("/"))
            for mount in {controllers, controller if controllers else ""}:
                yield from (_ROOT / "sys/fs/cgroup" / mount / at for at in (group, *group.parents))


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def free_bytes() -> int:
    free = psutil.virtual_memory().available
    for group in _control_groups("memory"):
        words = _words(group / "memory.stat")
        # Cached files count towards the limit too, but the kernel frees them when it must.
        usage = dict(zip(words[::2], words[1::2], strict=False))
        used = next((usage[name] for name in ("anon", "total_rss", "rss") if name in usage), 0)
        for limit in _words(group / "memory.max") + _words(group / "memory.limit_in_bytes"):
            with contextlib.suppress(ValueError):  # "max"
                free = min(free, int(limit) - int(used))
    return max(free, 0)


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = cores or 1
    for group in _control_groups("cpu"):
        names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        words = [word for name in names for word in _words(group / name)]
        # No quota reads "max" or -1.
        if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
            cores = min(cores, math.ceil(int(words[0]) / int(words[1])))
    return cores


def nvidia_driver_version() -> str | None:
    return " ".join(_words(_ROOT / "proc/driver/nvidia/version")) or None


def nvidia_driver_present() -> bool:
    return bool(nvidia_driver_version()) or bool(shutil.which("nvidia-smi"))
