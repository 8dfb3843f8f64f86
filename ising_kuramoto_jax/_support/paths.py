"""Users' paths."""

import os
from pathlib import Path
from typing import Any

from ..errors import InputError, warn

PathLike = str | os.PathLike[str]


def user_path(path: Any, name: str = "path") -> Path:
    """`path`, with a leading ~ for the home directory."""
    if not isinstance(path, str | bytes | os.PathLike) or "\0" in os.fsdecode(path):
        raise InputError(
            f"{name} = {path!r:.80} is not a path: give the name of a file or directory."
        )
    literal = Path(os.fsdecode(path))
    expanded = Path(os.path.expanduser(literal))
    # Release 0.1 stored runs under a directory named ~.
    if len(literal.parts) > 1 and not os.path.exists(expanded) and os.path.exists(literal):
        warn(f"{expanded} does not exist, so {literal.absolute()} is used: move it there.")
        return literal.absolute()
    return expanded


def cache_directory() -> Path:
    """For what is kept between runs. All of it is safe to delete."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ising_kuramoto_jax"
