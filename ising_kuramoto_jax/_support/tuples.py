"""Giving a released named tuple a further attribute, while it unpacks as before."""

from typing import Any, ClassVar, Self

import jax


class WithExtra:
    """A base beside a named tuple. The attribute that a subclass names as `extra` is no field, but
    the last child of its pytree."""

    _extra: ClassVar[str]

    def __init_subclass__(cls, extra: str) -> None:
        cls._extra = extra
        setattr(cls, extra, None)
        names = (*cls._fields, extra)  # type: ignore[attr-defined]
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda self: ([(jax.tree_util.GetAttrKey(n), getattr(self, n)) for n in names], None),
            lambda _, values: cls._with_extra(*values),
        )

    @classmethod
    def _with_extra(cls, *values: Any) -> Self:
        made = cls(*values[:-1])
        setattr(made, cls._extra, values[-1])
        return made
