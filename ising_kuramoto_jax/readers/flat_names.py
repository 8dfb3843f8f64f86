"""Models from flat names alone, as in sweep files, on the command line and in Datasets."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from ..errors import InputError, require_choice
from ..model import FIELDS, PARAMETERS, Model
from ..noise.source import names_in
from ..noise.sources import KINDS

_MOST_OF_A_KIND = 4
# The source that each name belongs to, as "white", "ou" or "ou2".
_OWNERS = {
    f"{name}{number}_{parameter}": f"{name}{number}"
    for name, kind in KINDS.items()
    for number in ("", *range(2, _MOST_OF_A_KIND + 1))
    for parameter in names_in(kind)
}
NAMES = (*PARAMETERS, *FIELDS, *_OWNERS)
USUAL_NAMES = tuple(name for name in NAMES if not re.search(r"\d", name))


def model_from(values: Mapping[str, Any], varied: Iterable[str] = ()) -> Model:
    """Naming a parameter of a built-in source adds that source. The `varied` ones get 0."""
    values = {name: 0.0 for name in varied if name in _OWNERS} | dict(values)
    for name in values.keys() - NAMES:
        require_choice("parameter", name, USUAL_NAMES)
    owners = dict.fromkeys(_OWNERS[name] for name in values if name in _OWNERS)
    sources = []
    for first in dict.fromkeys(owner.rstrip("234") for owner in owners):
        last = max(
            int(owner.removeprefix(first) or 1) for owner in owners if owner.startswith(first)
        )
        for owner in (first, *(f"{first}{number}" for number in range(2, last + 1))):
            names = [name for name in _OWNERS if _OWNERS[name] == owner]
            if missing := [name for name in names if name not in values]:
                raise InputError(f"the noise source {owner} lacks {' and '.join(missing)}: set it.")
            sources.append(KINDS[first](*[0.0] * len(names)))
    return Model(noise=sources).replace(**values)
