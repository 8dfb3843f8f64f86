"""Refusing a model that a function cannot honour."""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from ..errors import InputError
from ..noise.source import Source
from ..noise.sources import Frequencies
from .model import Model
from .names import given, holding, law_parameters, parameters_of, per_unit_parameters
from .table import FIELDS, checked_parameter


def is_mean_field(model: Model) -> bool:
    """Whether the units are all alike and all coupled by the paper's law, as the theory assumes."""
    has_frequencies = any(isinstance(source, Frequencies) for source in model.noise)
    return model.graph is None and not (model.law or has_frequencies or per_unit_parameters(model))


def require_papers_law(model: Model, user: str, remedy: str) -> None:
    if model.law:
        raise InputError(
            f"{user} is for the paper's law, and the model has {type(model.law).__name__}: "
            f"{remedy}. model.replace(law=None) is the paper's."
        )


def require_mean_field(model: Model, user: str, remedy: str = "") -> None:
    """Units that are all alike and all coupled, by any law."""
    remedy = remedy or "simulate it with ik.sweep"
    if model.graph is not None:
        raise InputError(
            f"{user} is for all-to-all coupling, and the model has a graph: {remedy}, and find a "
            "threshold with ik.threshold or ik.analysis.scaling. model.replace(graph=None) is "
            "all-to-all."
        )
    if per_unit_parameters(model) and not any(isinstance(s, Frequencies) for s in model.noise):
        raise InputError(
            f"{user} is for units that are all alike, and {min(per_unit_parameters(model))} is a "
            f"PerUnit: {remedy}, or give one number."
        )
    if any(isinstance(source, Frequencies) for source in model.noise):
        raise InputError(
            f"{user} is for infinite N, and Frequencies are those of N units: {remedy}, or give "
            "their distribution, such as ik.noise.Gaussian."
        )


def without_zero_fields(model: Model) -> Model:
    """Fields that are known to be 0 change nothing, and should cost nothing."""
    if not isinstance(model, Model):
        raise InputError(f"model is a {type(model).__name__}: give a Model, such as Model(K=1.2).")

    def is_zero(value: Any) -> bool:
        return not isinstance(value, jax.core.Tracer) and np.ndim(value) == 0 and value == 0

    kept = {n: v for n, v in given(model).items() if not (n in FIELDS and is_zero(v))}
    return holding(type(model), kept)


def _is_of(source: Source, kinds: tuple[Any, ...]) -> bool:
    """A subclass with a G of its own is another noise."""
    return any(isinstance(source, k) and (k is Source or type(source).G is k.G) for k in kinds)


def require_supported(
    model: Model,
    user: str,
    parameters: Collection[str],
    sources: tuple[type, ...],
    for_laws: str = "simulate it with ik.sweep",
) -> Model:
    """`without_zero_fields`, if the model has only these parameters and kinds of source. Unless
    "law" is among the parameters, a law is refused with the remedy `for_laws`."""
    require_mean_field(model := without_zero_fields(model), user)
    if "law" not in parameters:
        require_papers_law(model, user, for_laws)
    refused = [
        f"the {'field' if name in FIELDS else 'parameter'} {name}"
        for name in given(model)
        if name not in (*parameters, "noise")
    ]
    refused += [f"{type(s).__name__} noise" for s in model.noise if not _is_of(s, sources)]
    if refused:
        raise InputError(
            f"{user} cannot honour {' or '.join(refused)}: leave that out of the model, or "
            "simulate it with ik.sweep."
        )
    return model


def scalar_parameters(model: Model) -> dict[str, float]:
    """The parameters of a model that holds one number in each, but for fields that are 0."""
    parameters = parameters_of(without_zero_fields(model))
    for name, value in parameters.items():
        if np.ndim(value):
            raise InputError(
                f"model.{name} holds several values: give one, and sweep with "
                f'over={{"{name}": [...]}}. For a value for each unit, give ik.PerUnit(values).'
            )
        require_concrete(f"model.{name}", value)
    of_law = law_parameters(model)
    return {n: checked_parameter(n, np.asarray(v), of_law) for n, v in parameters.items()}


def require_concrete(name: str, values: Any) -> None:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
        raise InputError(
            f"{name} is traced by jit, vmap or grad, and this function needs plain values: call it "
            "outside them. A sweep maps over parameters by itself, and init, step and most of "
            "ik.theory go through jit and vmap."
        )
