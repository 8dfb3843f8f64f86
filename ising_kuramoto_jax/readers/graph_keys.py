"""The keys of a sweep file that describe its graph."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .._support.paths import user_path
from ..errors import InputError, require_choice
from ..graphs.bonds import ROWS
from ..graphs.families import FAMILIES
from ..graphs.files import FORMATS
from ..graphs.graph import NORMALIZATIONS, Graph
from .names import recognise

_OF_FILES = ("rows", "format", "weight", "variable")
GRAPH_KEYS = ("graph", "dim", "periodic", "degree", "exponent", "normalize", *_OF_FILES)
# Their values are names, which keep their spelling.
NAMING_KEYS = ("graph", "weight", "variable")
_WORDS: dict[str, dict[str, Any]] = {
    "periodic": {"true": True, "false": False},
    "normalize": {name: name for name in NORMALIZATIONS} | {"none": None},
    "rows": {name: name for name in ROWS},
    "format": {name: name for name in FORMATS},
}


def _meaning(key: str, value: Any) -> Any:
    if key == "weight" and recognise(str(value), ("false", "none")):
        return False
    if (words := _WORDS.get(key)) is None:
        return value
    return words[require_choice(key, recognise(str(value), words) or value, words)]


def graph_from(keys: Mapping[str, Any], folder: Path) -> Graph | None:
    """`graph` names a family, or a file from `folder`."""
    given = {key: _meaning(key, value) for key, value in keys.items()}
    if "graph" not in given:
        for key in given:
            raise InputError(f'{key} needs a graph: add one to [model], as graph = "Lattice".')
        return None
    name = str(given.pop("graph"))
    family = FAMILIES.get(recognise(name, FAMILIES) or "")
    own = [f.name for f in dataclasses.fields(family) if f.init] if family else _OF_FILES  # type: ignore[arg-type]
    for key in given.keys() - {"normalize", *own}:
        raise InputError(f"{key} does not apply to the graph {name}: remove it.")
    if family:
        return Graph(family(**{key: given.pop(key) for key in own if key in given}), **given)
    if not (path := folder / user_path(name, "graph")).exists():
        raise InputError(
            f"graph = {name!r} is no family, and there is no file {path}: give one of "
            f"{', '.join(FAMILIES)}, or a path from the sweep file's folder."
        )
    return Graph(path, **given)
