"""A model's parameters by flat names, as `K`, `white_D` or a law's `alpha`. Nothing is checked."""

import collections
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from .._support.parametrised import Part, names_in, unchecked
from .._support.per_unit import PerUnit
from ..errors import InputError, require_choice
from ..noise.source import Source
from ..noise.sources import KINDS
from .table import FIELDS, PARAMETERS, PARTS

if TYPE_CHECKING:
    from .model import Model


def given(model: "Model") -> dict[str, Any]:
    """The eight parameters, and whichever fields and parts the model was given. A model stores only
    these, and finds the rest in its class, so that what is unused adds no leaf."""
    return vars(model)


def given_fields(model: "Model") -> tuple[str, ...]:
    return tuple(name for name in FIELDS if name in given(model))


def holding(kind: type["Model"], values: Mapping[str, Any]) -> "Model":
    """A model that was given these."""
    model = object.__new__(kind)
    vars(model).update(values)
    return model


def with_parts(model: "Model", **parts: Any) -> "Model":
    """A part that is None is left out."""
    values = given(model) | parts
    names = [name for name in (*PARAMETERS, *FIELDS) if name in values]
    names += [name for name in PARTS if values.get(name) is not None]
    return holding(type(model), {name: values[name] for name in names})


def with_graph(model: "Model", graph: Any) -> "Model":
    """Inside a compiled run, the graph is the `NeighbourTable` of one seed."""
    return with_parts(model, graph=graph)


def source_names(sources: Iterable[Source]) -> list[str]:
    """The names of their classes in lower case, with a number from the second of a kind on."""
    names, seen = [], collections.Counter[str]()
    for source in sources:
        seen[kind := type(source).__name__.lower()] += 1
        names.append(kind + (str(seen[kind]) if seen[kind] > 1 else ""))
    return names


def source_parameters(model: "Model") -> dict[str, Any]:
    return {
        f"{prefix}_{name}": value
        for prefix, source in zip(source_names(model.noise), model.noise, strict=True)
        for name in names_in(source)
        if (value := getattr(source, name)) is not None
    }


def law_parameters(model: "Model") -> dict[str, Any]:
    return {name: getattr(model.law, name) for name in names_in(model.law)}


def parameters_of(model: "Model") -> dict[str, Any]:
    own = {name: value for name, value in given(model).items() if name not in PARTS}
    return own | law_parameters(model) | source_parameters(model)


def per_unit_parameters(model: "Model") -> dict[str, PerUnit]:
    return {name: x for name, x in parameters_of(model).items() if isinstance(x, PerUnit)}


def with_values(model: "Model", values: Mapping[str, Any]) -> "Model":
    def changed(part: Part, prefix: str) -> Part:
        new = (values.get(prefix + name, getattr(part, name)) for name in names_in(part))
        return unchecked(type(part), new, part._fixed)

    sources = zip(model.noise, source_names(model.noise), strict=True)
    return with_parts(
        model,
        **{name: values[name] for name in (*PARAMETERS, *FIELDS) if name in values},
        noise=tuple(changed(source, f"{name}_") for source, name in sources) or None,
        law=model.law and changed(model.law, ""),
    )


def require_parameter(model: "Model", name: Any, *others: str) -> str:
    """`name`, if this model has or can take such a parameter."""
    valid = (*PARAMETERS, *FIELDS, *law_parameters(model), *source_parameters(model), *others)
    if name == "degree" and name not in valid:
        raise InputError(
            "degree is no parameter of the model. It can only be swept, on a random family, as in "
            'sweep(Model(graph=ik.graphs.RandomRegular(4)), {"degree": [4, 8]}).'
        )
    if name not in valid and isinstance(getattr(type(model.law), str(name), None), int | float):
        raise InputError(
            f"unknown parameter {name!r}: it is a constant of the law, so annotate it, as in "
            f"`{name}: float = 0.0`."
        )
    kind = str(name).partition("_")[0]
    if name not in valid and kind in KINDS and kind not in source_names(model.noise):
        raise InputError(
            f"unknown parameter {name!r}: the model has no such source, so add it, as in "
            f"Model(noise=[ik.noise.{KINDS[kind].__name__}(...)])."
        )
    return require_choice("parameter", name, valid)
