"""Models from flat names alone, as in sweep files, on the command line and in Datasets."""

import functools
import re
from collections.abc import Iterable, Mapping
from typing import Any

from .. import laws
from .._support.parametrised import names_in
from ..errors import InputError, require_choice
from ..model import FIELDS, PARAMETERS, Law, Model
from ..noise.sources import KINDS
from .names import recognise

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
LAWS = {name: getattr(laws, name) for name in laws.__all__}
# The built-in law that each name belongs to.
OF_LAWS = {parameter: name for name, kind in LAWS.items() for parameter in names_in(kind)}
# The labels by which a result says that it is not of the paper's model.
VARIANTS = ("law", "per_unit")


def parameters_of_law(label: str) -> list[str]:
    """From a result's label, such as "PhaseLag(alpha)"."""
    return re.findall(r"\w+", label.partition("(")[2])


def is_users_law(label: str) -> bool:
    return not set(label.partition("(")[0].split("+")) <= LAWS.keys()


@functools.cache
def _combined(names: tuple[str, ...]) -> Any:
    kinds = tuple(LAWS[name] for name in names)
    return kinds[0] if len(kinds) == 1 else type("+".join(names), kinds, {})


def law_from(named: Iterable[str], parameters: Iterable[str]) -> Law | None:
    """The built-in laws that are named, and those that have any of these parameters, as one."""
    names = {require_choice("law", recognise(name, LAWS) or name, LAWS) for name in named}
    names |= {OF_LAWS[name] for name in parameters if name in OF_LAWS}
    return _combined(tuple(sorted(names)))() if names else None


def model_from(
    values: Mapping[str, Any], varied: Iterable[str] = (), law: Law | None = None
) -> Model:
    """Naming a parameter of a built-in source adds that source. The `varied` ones get 0."""
    values = {name: 0.0 for name in varied if name in _OWNERS} | dict(values)
    for name in values.keys() - {*NAMES, *names_in(law)}:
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
    return Model(noise=sources, law=law).replace(**values)
