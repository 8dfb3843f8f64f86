"""Reading another code's table of results."""

import array
import csv
import difflib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._support.paths import user_path
from .._support.text import read_lines
from ..dynamics.observables import OBSERVABLES
from ..errors import InputError, unknown_name, warn
from ..model import PARAMETERS, checked_parameter
from ..storage.diagnostics import DESCRIPTIONS
from .names import recognise

LARGEST_TABLE = 2**30
REQUIRED = ("N", "K", "seed", "r_m")
MEASURED = ("r_m", "r_m2", "r_m4", "r")
_READ = (*dict.fromkeys((*REQUIRED, *PARAMETERS, *MEASURED)),)
# The other columns of our own CSV, which the analysis has no use for.
_UNUSED = (*OBSERVABLES, *DESCRIPTIONS, "K_relative", "scheme", "dt", "format_version")
_OF_GRAPHS = ("graph", "degree", "graph_seed")
_DELIMITERS = ("\t", ";", ",", "|", " ")
_COMMENT = "#%"
_HEADER_SEARCH = 1000
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][+-]?\d+)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ’_])\d{3}(\1\d{3})*([.,]0*)?")
_TO_PYTHON = str.maketrans(",dD", ".ee")


class Table(NamedTuple):
    """Columns of numbers, and the line that each row stands on. Seeds are numbered by rank."""

    path: Path
    columns: dict[str, np.ndarray]
    lines: np.ndarray
    graphs: list[str]  # the names in the column graph


class _Header(NamedTuple):
    line: int
    delimiter: str
    cells: list[str]


def _split(line: str, delimiter: str) -> list[str]:
    cells = line.split(None if delimiter == " " else delimiter)
    if '"' in line:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _find_header(path: Path, lines: list[str]) -> _Header:
    """The first line that names every required column; a commented one is second best."""
    best, best_score = _Header(0, ",", []), (0, False)
    for number, line in enumerate(lines[:_HEADER_SEARCH], 1):
        text = line[:4096].lstrip(" " + _COMMENT)
        if "k" not in text.lower() and "n" not in text.lower():
            continue
        for delimiter in _DELIMITERS:
            cells = _split(text, delimiter)
            named = {recognise(cell, REQUIRED) for cell in cells} - {None}
            plain = delimiter != " " and line.lstrip()[:1] not in _COMMENT
            if (len(named), plain) > best_score:
                best, best_score = _Header(number, delimiter, cells), (len(named), plain)
        if best_score == (len(REQUIRED), True):
            break
    if best_score[0] < 2:
        raise InputError(f"{path} has no header: add a line that names {', '.join(REQUIRED)}.")
    return best


def _column_positions(path: Path, header: _Header) -> dict[str, int]:
    where, positions, others = f"{path}, line {header.line}: ", {}, []
    of_graphs = _OF_GRAPHS * any(recognise(cell, ["graph"]) for cell in header.cells)
    for position, cell in enumerate(header.cells):
        name = recognise(cell, (*_READ, *_UNUSED, *of_graphs))
        if name in positions:
            raise InputError(f"{where}two columns are named {name}: remove one.")
        if name in (*_READ, *of_graphs[:2]):
            positions[name] = position
        elif name is None and cell:
            others.append(cell)
    absent = [name.casefold() for name in _READ if name not in positions and len(name) > 1]
    for cell in others:
        if difflib.get_close_matches(cell.casefold(), absent, cutoff=0.66):
            raise unknown_name("column", cell, _READ, where)
    if missing := [name for name in REQUIRED if name not in positions]:
        raise InputError(
            f"{where}the header has no column {missing[0]}, only {header.cells}: "
            f"name the columns {', '.join(REQUIRED)}."
        )
    if others:
        warn(f"{where}the columns {others} are not used. Known columns: {', '.join(_READ)}.")
    return positions


def _rows(path: Path, lines: list[str], header: _Header) -> Iterator[tuple[int, list[str]]]:
    width = len(header.cells)
    while not header.cells[width - 1]:
        width -= 1
    source = enumerate(lines[header.line :], header.line + 1)
    for number, line in source:
        if not line.strip(' \t,;|"') or line.lstrip(' "')[0] in _COMMENT:
            continue
        try:
            # A quoted cell may run over several lines.
            while line.count('"') % 2 and len(line) < 2**16:
                line += " " + next(source)[1]
            cells = _split(line, header.delimiter)
        except (StopIteration, csv.Error):
            raise InputError(f"{path}, line {number}: a quote is not closed: close it.") from None
        if len(cells) < width or any(cells[len(header.cells) :]):
            cause = "a cell is missing: fill it in"
            if len(cells) >= width:
                cause = "remove the extra ones, or use semicolons if these are decimal commas"
            raise InputError(
                f"{path}, line {number}: {len(cells)} cells, and the header has {width}; {cause}."
            )
        if cells[:width] != header.cells[:width]:
            yield number, cells


class _Numbers:
    """Reads the numbers of one file, which has one decimal mark."""

    def __init__(self, path: Path) -> None:
        self._path, self._mark, self._marked_on = path, "", 0

    def error(self, line: int, name: str, cell: str, problem: str) -> InputError:
        return InputError(f"{self._path}, line {line}: {name} = {cell[:40]!r} {problem}.")

    def real(self, line: int, name: str, cell: str) -> float:
        if not _NUMBER.fullmatch(cell):
            raise self.error(line, name, cell, "is not a number: correct it or remove the row")
        mark = "," if "," in cell else "." if "." in cell else self._mark
        if not self._mark:
            self._mark, self._marked_on = mark, line
        if mark != self._mark:
            problem = f"is ambiguous, as line {self._marked_on} has the decimal mark {self._mark!r}"
            raise self.error(line, name, cell, f"{problem}: use one mark, and none for thousands")
        value = float(cell.translate(_TO_PYTHON))
        if not math.isfinite(value) or (name in MEASURED and not 0 <= value <= 1 + 1e-5):
            raise self.error(line, name, cell, "is out of range: order parameters lie in [0, 1]")
        return value

    def size(self, line: int, cell: str) -> float:
        if grouped := _GROUPED.fullmatch(cell):
            if grouped[1] in ".," and self._mark in ("", grouped[1]):
                raise self.error(line, "N", cell, "is ambiguous: write it without a separator")
            value = float(re.sub(r"\D", "", cell.removesuffix(grouped[3] or "")))
        else:
            value = float(cell.translate(_TO_PYTHON)) if _NUMBER.fullmatch(cell) else 0.0
        if not 1 <= value <= 2**53 or value % 1:
            raise self.error(line, "N", cell, "is not a size: give a whole number from 1 up")
        return value


def _seed_order(label: str) -> tuple[int, float | str]:
    """Numbers in their order, whatever their spelling, and then other labels."""
    if label.isdecimal() and len(label) < 100:
        return 0, int(label)
    return (0, float(label.translate(_TO_PYTHON))) if _NUMBER.fullmatch(label) else (1, label)


def read_columns(source: str | os.PathLike[str]) -> Table:
    path = user_path(source)
    lines = read_lines(path, LARGEST_TABLE)
    header = _find_header(path, lines)
    positions, numbers = _column_positions(path, header), _Numbers(path)
    graph, graphs = positions.pop("graph", None), set()
    values = {name: array.array("d") for name in positions}
    # Every column but the measured ones repeats a few spellings, which are read once.
    seen: dict[str, dict[str, float]] = {name: {} for name in positions}
    # N comes last, when the row has shown the decimal mark.
    ordered = sorted(positions.items(), key=lambda column: column[0] == "N")
    line_numbers = array.array("q")
    for line, cells in _rows(path, lines, header):
        line_numbers.append(line)
        if graph is not None:
            graphs.add(cells[graph])
        for name, position in ordered:
            cell, known = cells[position], seen[name]
            if not cell:
                raise InputError(
                    f"{path}, line {line}: the cell for {name} is missing: fill it in or remove "
                    "the row."
                )
            if name in MEASURED:
                values[name].append(numbers.real(line, name, cell))
                continue
            if cell not in known:
                known[cell] = (
                    len(known) if name == "seed" else _coordinate(numbers, line, name, cell)
                )
            values[name].append(known[cell])
    if not line_numbers:
        raise InputError(f"{path} has no rows below its header on line {header.line}: add some.")
    columns = {name: np.array(column) for name, column in values.items()}
    labels = [_seed_order(label) for label in seen["seed"]]
    ranks = {label: rank for rank, label in enumerate(sorted(set(labels)))}
    columns["seed"] = np.array([ranks[label] for label in labels])[columns["seed"].astype(int)]
    return Table(path, columns, np.array(line_numbers), sorted(graphs))


def _coordinate(numbers: _Numbers, line: int, name: str, cell: str) -> float:
    if name == "N":
        return numbers.size(line, cell)
    value = numbers.real(line, name, cell)
    try:
        # Twelve digits make 0.3 and 0.30000000000000004 one grid point.
        return checked_parameter(name, float(f"{value:.12g}"))
    except InputError as error:
        raise numbers.error(line, name, cell, str(error).split(" ", 3)[3].rstrip(".")) from None
