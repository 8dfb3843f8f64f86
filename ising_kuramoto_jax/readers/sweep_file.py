"""Reading a TOML sweep file into the arguments of `sweep`."""

import contextlib
import json
import math
import os
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._support.paths import user_path
from .._support.per_unit import PerUnit
from .._support.text import read_lines
from ..dynamics.schemes import SCHEMES
from ..dynamics.state import STARTS
from ..errors import InputError, require_choice, require_integer, unknown_name
from ..model import Model
from ..noise import Frequencies
from ..request.grid import require_within_limit
from ..request.records import BUILT_IN
from .flat_names import NAMES, OF_LAWS, USUAL_NAMES, law_from, model_from
from .graph_keys import GRAPH_KEYS, NAMING_KEYS, graph_from
from .names import recognise
from .unit_column import Column, read_unit_column

LARGEST_SWEEP_FILE = 2**24
_LONGEST_RANGE = 10_000_000
# Far past every valid value, and small enough to take differences of.
_LARGEST_NUMBER = 1e300
_CHOICES = {
    "scheme": tuple(SCHEMES),
    "start": STARTS,
    "dtype": ("float32", "float64"),
}
_RUN_NUMBERS = ("seeds", "burn_in", "duration", "dt", "every", "seed", "bias_tolerance")
_PARAMETERS = (*NAMES, *OF_LAWS)
SECTIONS = {
    "model": (*_PARAMETERS, "N", *GRAPH_KEYS, "frequencies", "law"),
    "sweep": (*_PARAMETERS, "K_relative", "N", "degree"),
    "run": (*_RUN_NUMBERS, *_CHOICES, "record", "record_every", "N"),
    "drive": _PARAMETERS,
}
_RANGE_KEYS = ("start", "stop", "num", "scale")

_SECTION = re.compile(r"\s*\[\s*([^\W\d][^\[\]=,]*)\]\s*$")
_KEY = re.compile(r"(^|[{,;])\s*([^\s=\[\]{},;][^=\[\]{},;]{0,80})=")
_BARE_WORD = re.compile(r"=\s*([^\W\d][\w -]{0,80}?)\s*(?=$|[,}])")
# A path or a name keeps its points, commas and backslashes, and within quotes also its '#'.
_NAMING = re.compile(
    rf"""\s*["']?({"|".join(NAMING_KEYS)})["']?\s*=\s*(?:"([^"]*)"|'([^']*)'|([^#]*))""", re.I
)
# So do the entries of a table that names a file.
_FROM_FILE = re.compile(
    r"""\s*["']?([^\s="']{1,80})["']?\s*=\s*\{(?=.*\bfile["']?\s*=)(.*)\}""", re.I
)
_ENTRY = re.compile(r"""(\w{1,80})["']?\s*=\s*(?:"([^"]*)"|'([^']*)'|([^,;]*))""")
# tomllib takes quadratic time over the parts of a dotted name.
_DEEP_NAME = re.compile(r"\.(?:[^.,=]*+\.){8}")
_QUOTES = str.maketrans("“”„‘’", '"""\'\'')


class SweepFile(NamedTuple):
    path: Path
    parameters: dict[str, Any]  # of the Model
    over: dict[str, Any]
    N: Any
    run: dict[str, Any]
    lines: dict[str, int]  # of each name

    def model(self) -> Model:
        values = dict(self.parameters)
        keys = {key: values.pop(key) for key in GRAPH_KEYS if key in values}
        keys |= {"degree": self.over["degree"][0]} if self.over.get("degree") else {}
        for name, value in values.items():
            if isinstance(value, Column):
                values[name] = PerUnit(read_unit_column(self.path.parent, value))
        own = [Frequencies(values.pop("frequencies"))] if "frequencies" in values else []
        varied = (*self.over, *self.run.get("drive", ()))
        law = law_from(values.pop("law", ()), (*values, *varied))
        of_law = {name: values.pop(name) for name in OF_LAWS if name in values}
        model, graph = model_from(values, varied), graph_from(keys, self.path.parent)
        return model.replace(graph=graph, noise=[*model.noise, *own], law=law, **of_law)

    @contextlib.contextmanager
    def naming_lines(self) -> Iterator[None]:
        """Put the file and line in front of errors about one of its values."""
        try:
            yield
        except InputError as error:
            lead = r"unknown |the (?:times in the )?drive of |the drive leaves .*?: "
            subject = re.match(rf"(?:{lead})?(\w+) ", str(error))
            if subject is None or subject[1] not in self.lines:
                raise
            raise InputError(f"{self.path}, line {self.lines[subject[1]]}: {error}") from None


def _with_decimal_points(code: str, where: str) -> str:
    """Decimal commas, where they can mean nothing else."""
    code = code.rstrip("; \t")
    if ";" in code:
        return re.sub(r"(?<=\d),(?=\d)", ".", code).replace(";", ",")
    doubtful = re.search(r"=\s*[+-]?[1-9]\d{0,2},\d{3}(?!\d)", code)
    if "[" in code and "." not in code and re.search(r",\s", code):
        doubtful = doubtful or re.search(r"(?<![\deE])\d{1,2},\d", code)
    if doubtful:
        raise InputError(
            f"{where}the comma in {code.strip()[:60]!r} is ambiguous: write decimal points, "
            "and no thousands separators."
        )
    return re.sub(r"(=\s*[+-]?\d+),(?=\d)", r"\1.", code)


def _as_toml(path: Path, lines: list[str]) -> tuple[str, dict[tuple[str, ...], int]]:
    """Strict TOML with the same line numbers, and the line of each section and key."""
    strict: list[str] = []
    places: dict[tuple[str, ...], int] = {}
    section: tuple[str, ...] = ()
    for number, line in enumerate(lines, 1):
        if section and (named := _NAMING.match(line.translate(_QUOTES))):
            name, value = named[1].lower(), "".join(named.groups("")[1:]).strip()
            places[(*section, name)] = number
            strict.append(f"{name} = {json.dumps(value, ensure_ascii=False)}")
            continue
        if section and (table := _FROM_FILE.match(line.translate(_QUOTES))):
            places[(*section, table[1])] = number
            entries = ((key.lower(), "".join(parts)) for key, *parts in _ENTRY.findall(table[2]))
            listed = (
                f"'{key}' = {json.dumps(x.strip(), ensure_ascii=False)}" for key, x in entries
            )
            strict.append(f"'{table[1]}' = {{ {', '.join(listed)} }}")
            continue
        code = line.partition("#")[0].translate(_QUOTES)
        if not code.strip():
            strict.append("")
            continue
        if heading := _SECTION.match(code):
            section = tuple(part.strip(" \"'") for part in heading[1].split("."))
            places[section] = number
            code = "[" + ".".join(f"'{part}'" for part in section) + "]"
        elif code.lstrip().startswith((";", "//")) or (not section and _is_title(code)):
            code = ""
        else:
            code = _with_decimal_points(code, f"{path}, line {number}: ")
            if (key := _KEY.match(code)) and not key[1]:
                places[(*section, key[2].strip(" \t\"'"))] = number
            code = _KEY.sub(lambda key: "{} '{}' =".format(key[1], key[2].strip(" \t\"'")), code)
            code = _BARE_WORD.sub(r"= '\1'", code)
            code = re.sub(r"(?<![\w.])\.(?=\d)", "0.", re.sub(r"(?<=\d)\.(?!\d)", ".0", code))
        if _DEEP_NAME.search(code):
            raise InputError(
                f"{path}, line {number}: too many points in a row: write name = value, with commas "
                "between the values of a list."
            )
        strict.append(code)
    return "\n".join(strict), places


def _is_title(code: str) -> bool:
    """Prose, as opposed to a key that has lost its section."""
    before, equals, _ = code.partition("=")
    return not equals or len(before.split()) > 2


def _number(value: Any) -> Any:
    """A quoted number as a number; anything else is left for the checks that name it."""
    if isinstance(value, list):
        if any(isinstance(item, list | dict) for item in value):
            raise InputError("a list holds another list or a range: give a flat list of numbers.")
        return [_number(item) for item in value]
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            value = int(value) if value.strip().isdecimal() else float(value)
    if isinstance(value, int) and abs(value) > _LARGEST_NUMBER:
        raise InputError("a number has hundreds of digits: give a smaller one.")
    return value


def _range(name: str, table: dict[str, Any], other_points: int) -> list[float]:
    given: dict[str, Any] = {}
    for key, value in table.items():
        known = require_choice("range key", recognise(key, _RANGE_KEYS) or key, _RANGE_KEYS)
        if known in given:
            raise InputError(f"the range of {name} has {known} twice: keep one.")
        given[known] = _number(value)
    ends: list[Any] = [given.get(key) for key in ("start", "stop")]
    if "num" not in given or not all(
        type(end) in (int, float) and abs(end) <= _LARGEST_NUMBER for end in ends
    ):
        raise InputError(
            f"the range of {name} is incomplete: give numbers, as in "
            "{ start = 0.9, stop = 1.0, num = 5 }."
        )
    count = require_integer("num", given["num"], 1, _LONGEST_RANGE)
    require_within_limit(other_points * count)
    scale = str(given.get("scale", "linear")).strip().lower()
    logarithmic = require_choice("scale", scale, ("linear", "log")) == "log"
    if logarithmic and min(given["start"], given["stop"]) <= 0:
        raise InputError(f"the log range of {name} reaches 0: give a start and a stop above 0.")
    values = (np.geomspace if logarithmic else np.linspace)(float(ends[0]), float(ends[1]), count)
    if name == "N":
        return np.round(values).tolist()
    # So that a finer range holds the very points of a coarser one.
    tiny = 0 if logarithmic else 1e-15 * np.abs(values).max()
    return [float(f"{value:.13g}") if abs(value) > tiny else 0.0 for value in values.tolist()]


def _course(name: str, value: Any) -> tuple[Any, Any]:
    if isinstance(value, dict):
        given = {recognise(key, ("times", "values")): column for key, column in value.items()}
        value = [given.get("times"), given.get("values")] if len(value) == 2 else None
    if not (isinstance(value, list) and [type(column) for column in value] == [list, list]):
        raise InputError(
            f"the drive of {name} is not valid: give {{ times = [0, 100], values = [0.5, 1.5] }}."
        )
    return _number(value[0]), _number(value[1])


def _column(section: str, name: str, table: dict[str, Any]) -> Column:
    if section != "model" or name not in (*_PARAMETERS, "frequencies"):
        raise InputError(f"{name} cannot come from a file here: only a parameter in [model] can.")
    given = {require_choice("key", key, Column._fields): str(x) for key, x in table.items()}
    return Column(**{"column": name} | given)


def _records(value: Any) -> list[str]:
    names = map(str, value if isinstance(value, list) else [value])
    return [require_choice("record", recognise(name, BUILT_IN) or name, BUILT_IN) for name in names]


def _enter(found: SweepFile, section: str, key: str, value: Any, line: int) -> None:
    name = recognise(key, SECTIONS[section])
    if name is None:
        for other, names in SECTIONS.items():
            if recognise(key, names):
                raise InputError(f"{key!r} does not belong in [{section}]: move it to [{other}].")
        raise unknown_name(
            "key", key, (n for n in SECTIONS[section] if n in USUAL_NAMES or n not in NAMES)
        )
    # As in Python, a swept or driven parameter takes the place of the model's value.
    is_varied = name in found.over or name in found.run.get("drive", ())
    varies = section in ("sweep", "drive") and isinstance(value, dict | list)
    replaces = name in found.parameters and varies and not is_varied
    is_replaced = section == "model" and is_varied and name not in found.parameters
    if name in found.lines and not (replaces or is_replaced):
        raise InputError(f"{name} is already set on line {found.lines[name]}: keep one.")
    found.lines[name] = line
    if isinstance(value, dict) and "file" in value:
        found.parameters[name] = _column(section, name, value)
    elif section == "drive":
        found.run.setdefault("drive", {})[name] = _course(name, value)
    elif name == "law":
        found.parameters[name] = [str(x) for x in (value if isinstance(value, list) else [value])]
    elif name == "record":
        found.run[name] = _records(value)
    elif name in _CHOICES:
        # NumPy would parse a dtype with commas or brackets as a record.
        if not re.fullmatch(r"[\w <>=-]*", str(value)):
            require_choice(name, value, _CHOICES[name])
        found.run[name] = recognise(str(value), _CHOICES[name]) or value
    elif name in ("graph", "variable", "frequencies"):
        found.parameters[name] = _number(value) if name == "frequencies" else value
    elif name == "every" and isinstance(value, dict | list):
        found.run[name] = _range(name, value, 1) if isinstance(value, dict) else _number(value)
    elif isinstance(value, dict | list):
        if section != "sweep":
            advice = "move it to [sweep]" if name in SECTIONS["sweep"] else "give one number"
            raise InputError(f"{name} has several values in [{section}]: {advice}.")
        points = math.prod(map(len, found.over.values()))
        found.over[name] = (
            _range(name, value, points) if isinstance(value, dict) else _number(value)
        )
    elif name == "K_relative":
        found.over[name] = [_number(value)]
    else:
        (found.parameters if name in (*_PARAMETERS, *GRAPH_KEYS) else found.run)[name] = _number(
            value
        )


def read_sweep_file(source: str | os.PathLike[str]) -> SweepFile:
    path = user_path(source)
    text, places = _as_toml(path, read_lines(path, LARGEST_SWEEP_FILE))
    try:
        document = tomllib.loads(text + "\n")
    except (ValueError, RecursionError) as error:
        problem = re.sub(r", column \d+", "", str(error)).replace(
            "Cannot overwrite a value", "A key is set twice"
        )
        raise InputError(f"{path}: {problem}. Write each entry once, as name = value.") from None
    if not document:
        raise InputError(f"{path} has no entries: add [model], [sweep] or [run] sections.")
    found = SweepFile(path, {}, {}, None, {}, {})
    for heading, entries in document.items():
        line = places.get((heading,), 1)
        try:
            if not isinstance(entries, dict):
                raise InputError(
                    f"{heading!r} is in no section: put it under [model], [sweep] or [run]."
                )
            section = require_choice("section", recognise(heading, SECTIONS) or heading, SECTIONS)
            for key, value in entries.items():
                line = places.get((heading, key), line)
                _enter(found, section, key, value, line)
        except InputError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
    return found._replace(N=found.run.pop("N", None))
