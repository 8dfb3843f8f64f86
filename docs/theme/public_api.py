"""A Griffe extension that describes each public name as `help()` finds it at run time.

The source alone does not do: the package imports its names lazily, dataclasses generate their
signatures, and a function may have the name of the internal module that defines it.
"""

import inspect
import re
from importlib import import_module
from typing import Any

import griffe


def _docstring(value: Any) -> griffe.Docstring | None:
    if not value.__doc__:
        return None
    # In an entry for several names, Griffe would take what follows a plain space for a type.
    names = re.compile(r"\b\w+(, \w+)+(?=:)")
    lines = [
        names.sub(lambda found: found[0].replace(" ", "\N{NO-BREAK SPACE}"), line, count=1)
        if names.match(line.lstrip())
        else line
        for line in value.__doc__.splitlines()
    ]
    return griffe.Docstring("\n".join(lines))


def _parameters(value: Any) -> griffe.Parameters:
    return griffe.Parameters(
        *(
            griffe.Parameter(
                "self" if p.name == "_cls" else p.name,  # as a named tuple calls it
                kind=griffe.ParameterKind[p.kind.name.lower()],
                default=None if p.default is p.empty else repr(p.default),
            )
            for p in inspect.signature(value).parameters.values()
        )
    )


def _function(name: str, value: Any) -> griffe.Function:
    return griffe.Function(name, parameters=_parameters(value), docstring=_docstring(value))


def _class(name: str, value: type) -> griffe.Class:
    described = griffe.Class(name, docstring=_docstring(value))
    constructor = value.__new__ if issubclass(value, tuple) else value.__init__
    if inspect.isfunction(constructor) and not getattr(value, "_is_protocol", False):
        described.set_member(
            "__init__", griffe.Function("__init__", parameters=_parameters(constructor))
        )
    for key, member in vars(value).items():
        if key.startswith("_"):
            continue
        # A method without a docstring of its own is described by the base class.
        if inspect.isfunction(member) and (member.__doc__ or not hasattr(value.__base__, key)):
            described.set_member(key, _function(key, member))
        elif isinstance(member, property) and member.__doc__:
            described.set_member(key, griffe.Attribute(key, docstring=_docstring(member)))
    return described


def _describe(module: griffe.Module) -> None:
    imported = import_module(module.path)
    for name in imported.__all__:
        value = getattr(imported, name)
        if inspect.ismodule(value):
            _describe(module[name])
        elif callable(value):
            module.members.pop(name, None)
            module.imports.pop(name, None)
            module.set_member(name, (_class if inspect.isclass(value) else _function)(name, value))


class PublicAPI(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        _describe(pkg)
