"""The model's noise sources, acting on a population."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ..compilation import code_key
from ..errors import InputError
from ..model import source_names
from ..noise import Source
from ..noise.sources import is_built_in
from .draws import Purpose, Stream, two_fractions, uniform_from
from .elementary import normal_from_tail
from .fusion import stored

# What the units remember of the sources, by "telegraph", or "mine_0" and "mine_1" for a tuple.
Memory = dict[str, Array]
_BLOCKS_EACH = 256


class _Random:
    """Each block of the generator serves two calls."""

    def __init__(self, stream: Stream, N: int, dtype: DTypeLike, first: int) -> None:
        blocks = (two_fractions(stream, N, dtype, first + k) for k in range(_BLOCKS_EACH))
        self._fractions = itertools.chain.from_iterable(blocks)

    def _next(self) -> Array:
        if (fraction := next(self._fractions, None)) is None:
            raise InputError(f"a noise source draws over {2 * _BLOCKS_EACH} numbers: use fewer.")
        return fraction

    def stratify_next(self) -> None:
        """Unit i then draws from the i-th of N equally likely ranges. An average over the units
        keeps its mean, and loses the scatter that this number causes."""

        def stratified(fraction: Array) -> Array:
            unit = jnp.arange(len(fraction), dtype=fraction.dtype)
            return jnp.copysign((unit + jnp.abs(fraction)) / len(fraction), fraction)

        first = map(stratified, itertools.islice(self._fractions, 1))
        self._fractions = itertools.chain(first, self._fractions)

    def normal(self) -> Array:
        return stored(normal_from_tail(self._next()))

    def uniform(self) -> Array:
        return uniform_from(self._next())


def with_streams(
    sources: Sequence[Source], stream: Stream, N: int, dtype: DTypeLike
) -> Iterator[tuple[str, Source, _Random, _Random]]:
    """Each with its name, and the numbers with which it starts and moves."""
    for index, (name, source) in enumerate(zip(source_names(sources), sources, strict=True)):
        first = Purpose.SOURCES + 2 * index * _BLOCKS_EACH
        starting, moving = (_Random(stream, N, dtype, first + k) for k in (0, _BLOCKS_EACH))
        yield name, source, starting, moving


def _for_each_unit(source: Source, method: str, value: Any, N: int, dtype: DTypeLike) -> Array:
    if jnp.shape(value) not in ((), (N,)) or jnp.iscomplexobj(value):
        raise InputError(
            f"{type(source).__name__}.{method} returns an array of shape {jnp.shape(value)} and "
            f"type {jnp.result_type(value)}: return arrays with one real number for each unit."
        )
    floating = jnp.issubdtype(jnp.result_type(value), jnp.floating)
    return jnp.broadcast_to(jnp.asarray(value, dtype if floating else None), N)


def _keys(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}_{index}" for index in range(count)]


def new_memory(
    sources: Sequence[Source], stream: Stream, N: int, dtype: DTypeLike, stratified: bool = False
) -> Memory:
    """Only the first memory can be `stratified`, as two would be correlated."""
    memory: Memory = {}
    for name, source, random, _ in with_streams(sources, stream, N, dtype):
        if stratified and not memory:
            random.stratify_next()
        leaves = jax.tree.leaves(source.start(random))
        for key, leaf in zip(_keys(name, len(leaves)), leaves, strict=True):
            memory[key] = _for_each_unit(source, "start", leaf, N, dtype)
    return memory


def turn_by_sources(
    sources: Sequence[Source], memory: Memory, dt: Array, stream: Stream, N: int
) -> tuple[Array, Memory]:
    """The turn of each phase in radians, and the memory after it. Here dt may be 0."""
    total, after, moves = jnp.zeros(N, dt.dtype), {}, dt > 0
    for name, source, starting, random in with_streams(sources, stream, N, dt.dtype):
        form: Any = jax.tree.structure(source.start(starting))
        keys = _keys(name, form.num_leaves)
        if not set(keys) <= set(memory):
            raise InputError(
                f"the state has no memory of the {type(source).__name__} noise: make it with "
                "ik.init from this model, and change it with state._replace."
            )
        before = form.unflatten([memory[key] for key in keys])
        moved = source.move(before, jnp.where(moves, dt, 1), random)
        leaves = jax.tree.leaves(moved[1]) if isinstance(moved, tuple) and len(moved) == 2 else None
        if leaves is None or len(leaves) != len(keys):
            raise InputError(
                f"{type(source).__name__}.move must return a pair: the turn, and a memory of the "
                "form that start returns."
            )
        total += _for_each_unit(source, "move", moved[0], N, dt.dtype)
        for key, leaf in zip(keys, leaves, strict=True):
            new = _for_each_unit(source, "move", leaf, N, dt.dtype)
            if jnp.issubdtype(new.dtype, jnp.floating) and new.dtype != memory[key].dtype:
                raise InputError(
                    f"{type(source).__name__}.start returns integers where move returns floats: "
                    "start with floats, such as 0.0."
                )
            kept = leaf is memory[key]
            after[key] = (
                leaf if kept else jnp.where(moves, new.astype(memory[key].dtype), memory[key])
            )
    return jnp.where(moves, total, 0), memory | after


class _Symbolic:
    """Stands for the generator, which takes far longer to trace than a source does."""

    def __init__(self, numbers: Array) -> None:
        self._numbers, self._calls = numbers, itertools.count()

    def normal(self) -> Array:
        return self._numbers + next(self._calls)

    def uniform(self) -> Array:
        return self._numbers - next(self._calls)


def motion_keys(sources: Sequence[Source], N: int) -> tuple[str | None, ...]:
    """The `code_key` of `start` and `move`, for each of the user's own sources."""

    def motion(source: Source, dt: Array) -> Any:
        random = _Symbolic(jnp.broadcast_to(dt, N))
        return (memory := source.start(random)), source.move(memory, dt, random)

    own = (source for source in sources if not is_built_in(source))
    return tuple(code_key(motion, jax.tree.map(lambda _: 0, source), 0) for source in own)
