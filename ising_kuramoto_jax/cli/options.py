"""The model that a command's options describe."""

import typer

from ..errors import InputError, unknown_name
from ..model import PARAMETERS, Model
from ..readers.flat_names import NAMES, OF_LAWS, USUAL_NAMES, law_from, model_from
from ..readers.names import recognise


def model_in(context: typer.Context) -> Model:
    values = {name: context.params[name] for name in PARAMETERS}
    words = iter(part for word in context.args for part in word.split("=", 1))
    for word in words:
        name = recognise(word, (*NAMES, *OF_LAWS)) if word.startswith("--") else None
        if name is None:
            own = (option for parameter in context.command.params for option in parameter.opts)
            flat = (f"--{name}" for name in (*USUAL_NAMES, *OF_LAWS))
            raise unknown_name("option", word, (*own, *flat))
        try:
            values[name] = float(next(words, ""))
        except ValueError:
            raise InputError(f"{word} has no value: give a number after it.") from None
    varied = [context.params.get("along", "")]
    return model_from(values, varied, law_from(context.params.get("law") or (), [*values, *varied]))
