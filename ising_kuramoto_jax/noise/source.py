"""What a source of phase noise is."""

import dataclasses
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Protocol, Self, dataclass_transform

import jax
from jax import Array

from .._support.ranges import in_range
from ..errors import InputError, require_choice

_HOW_TO_LIST = "list each parameter in the class as an annotation, such as `speed: float`"


class Random(Protocol):
    """What a `Source` draws from. Each call gives a new, independent number for each unit.

    Examples:
        >>> class Uniform(ik.noise.Source):
        ...     def start(self, random: ik.noise.Random):
        ...         return 2 * random.uniform() - 1
    """

    def normal(self) -> Array:
        """Standard normal numbers, of shape (N,)."""
        ...

    def uniform(self) -> Array:
        """Uniform numbers in (0, 1), of shape (N,)."""
        ...


class _FrozenSourceError(InputError, dataclasses.FrozenInstanceError):
    pass


@dataclass_transform(frozen_default=True)
class Source:
    r"""The base class of noise that turns each phase independently, alike in both directions.

    A subclass lists its parameters, which are real numbers from 0 up, as annotations. It becomes a
    frozen dataclass and a pytree. The simulator calls its JAX methods `start` and `move`, and the
    linear theory $G(t) = \langle \cos[\theta(t) - \theta(0)] \rangle$.

    Examples:
        >>> class Diffusion(ik.noise.Source):
        ...     D: float
        ...
        ...     def move(self, memory, dt, random):
        ...         return jnp.sqrt(2 * self.D * dt) * random.normal(), memory
        ...
        ...     def G(self, t):
        ...         return jnp.exp(-self.D * t)
        >>> print(f"{ik.theory.response(ik.Model(D=0, noise=[Diffusion(0.5)])):.4f}")
        1.0000
    """

    _has_own_init = False
    _fixed = None  # what a built-in source holds besides its parameters

    def __init_subclass__(cls) -> None:
        cls._has_own_init = "__init__" in vars(cls)
        if "__dataclass_fields__" not in vars(cls):  # as in the copy that slots=True makes
            dataclasses.dataclass(frozen=True)(cls)
            # This class freezes its subclasses, so that they can have a @dataclass of their own.
            del cls.__setattr__, cls.__delattr__
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda source: (
                [(jax.tree_util.GetAttrKey(n), getattr(source, n)) for n in names_in(cls)],
                source._fixed,
            ),
            lambda fixed, values: unchecked_source(cls, values, fixed),
        )

    def __new__(cls, *values: Any, **named: Any) -> Self:
        if not cls._has_own_init:
            if (values or named) and not names_in(cls):
                raise InputError(f"{cls.__name__} has no parameters: {_HOW_TO_LIST}.")
            for name in named:
                require_choice(f"parameter of {cls.__name__}", name, names_in(cls))
        return super().__new__(cls)

    def __setattr__(self, name: str, value: Any = None) -> None:
        raise _FrozenSourceError(
            f"{type(self).__name__}.{name} cannot be set, as a source is frozen. Write no __init__ "
            f"or __post_init__: {_HOW_TO_LIST}, and work out anything else in its methods. For "
            "another value, make a new source."
        )

    __delattr__ = __setattr__

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            raise AttributeError(
                f"{type(self).__name__} has no attribute {name!r}. A copy of a source keeps only "
                f"its parameters: {_HOW_TO_LIST}, and work out anything else in its methods."
            )

    def __post_init__(self) -> None:
        for name in names_in(type(self)):
            label = f"{type(self).__name__.lower()}_{name}"
            object.__setattr__(self, name, in_range(label, getattr(self, name), signed=False))

    def start(self, random: Random) -> Any:
        """What each unit remembers, drawn from its stationary law: arrays with one number for
        each unit, in a tuple if there are several. By default nothing."""
        return ()

    def move(self, memory: Any, dt: Array, random: Random) -> tuple[Array, Any]:
        """The turn of each phase over dt > 0, in radians, and the memory after it."""
        raise NotImplementedError

    def G(self, t: Array) -> Array:
        """The mean cosine of the turn over a time t >= 0."""
        raise NotImplementedError

    def longest_step(self) -> float:
        """The dt up to which `move` is accurate. By default it is exact."""
        return math.inf


def names_in(kind: Any) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(kind))


def unchecked_source(kind: type[Source], values: Iterable[Any], fixed: Any = None) -> Source:
    source = object.__new__(kind)
    if fixed is not None:
        object.__setattr__(source, "_fixed", fixed)
    for name, value in zip(names_in(kind), values, strict=True):
        object.__setattr__(source, name, value)
    return source
