"""The law that a Dataset is of. It holds no code, so this process must have that."""

import contextlib
from collections.abc import Iterator

import numpy as np
import xarray as xr

from .._support.parametrised import names_in, unchecked
from ..errors import InputError
from ..model import Law, Model
from ..readers.flat_names import is_users_law, law_from, parameters_of_law
from ..request.fingerprints import agrees_with_text
from ..request.records import Tracing
from ..storage.results import LAW_SKETCH


def _kinds(base: type[Law]) -> Iterator[type[Law]]:
    """The latest first."""
    for kind in reversed(base.__subclasses__()):
        yield from _kinds(kind)
    yield base


def laws_named(label: str) -> Iterator[Law]:
    """With 0 for their parameters. A notebook has one for each time that their cell ran."""
    name, parameters = label.partition("(")[0], parameters_of_law(label)
    if not is_users_law(label):
        law_from(name.split("+"), ())  # makes the class of a combination
    for kind in dict.fromkeys(_kinds(Law)):
        if kind.__name__ == name and list(names_in(kind)) == parameters:
            yield unchecked(kind, [0.0] * len(parameters), None)


def has_law_of(model: Model, data: xr.Dataset | xr.DataArray) -> bool:
    """Whether its law computes what that of the data did. The model must have their fields."""
    texts = set(map(str, np.ravel(data.coords.get(LAW_SKETCH, "nan"))))
    with contextlib.suppress(InputError, ValueError):
        own = Tracing(model, "float64", []).law_fingerprint(None)
        return all(agrees_with_text(own, text) for text in texts)
    return False
