"""Edge lists, as people and programs save them."""

import csv
import itertools
import math
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ..errors import InputError, warn
from .bonds import Bonds, as_labels, from_matrix, sparse_matrix

_DELIMITERS = ("\t", ";", ",", "|", " ")
_COMMENTS = ("#", "%", "//")
_SAMPLE = 1000
_HEADINGS = {
    "source": r"(source|src|from|tail|start|origin)(node)?(id)?",
    "target": r"(target|dst|dest|destination|to|head|end)(node)?(id)?",
    "weight": r"w|weights?|value|strength|coupling|[jw]ij",
    "node": r"[ijuv]|(node|vertex|id|site|unit|v|n)[012abijuv]",
}
_NUMBER = re.compile(r"[+-]?((\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?|nan|inf(inity)?)", re.I)
_WHOLE = re.compile(r"[+-]?\d{1,18}([.,]0*)?|\d\.\d+[eE]\+?\d{1,2}")
# NetworkX ends a line with the attributes of its edge.
_ATTRIBUTES = re.compile(r"\{((['\"].*)?)\}\s*$")
_WEIGHT = re.compile(r"""['"]weight['"]\s*:\s*(?:np\.\w+\()?([^,)]+)""")
_DIRECTED = re.compile(r"\b(directed|asym)\b", re.I)
_NO_EDGES = "has no edges: write one on each line, as two nodes and perhaps a weight."


class _Row(NamedTuple):
    line: int
    cells: list[str]


def as_number(name: str) -> int | None:
    """The node's number, also where `numpy.savetxt` or a spreadsheet has written it as a float."""
    if name.isdecimal() and len(name) < 19:
        return int(name)
    value = float(name.replace(",", ".")) if _WHOLE.fullmatch(name) else math.nan
    return int(value) if value.is_integer() else None


def _refuse(path: Path, row: _Row, problem: str) -> NoReturn:
    raise InputError(f"{path}, line {row.line}: {' '.join(row.cells)[:60]!r} {problem}.")


def _cells(line: str, delimiter: str) -> list[str]:
    weight = []
    if "{" in line and (found := _ATTRIBUTES.search(line)):
        line, given = line[: found.start()], _WEIGHT.search(found[1])
        weight = [given[1].strip() if given else "1"]
    if '"' in line:
        line = line.replace("\t", " ") if delimiter == " " else line
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.partition(" #")[0].split(None if delimiter == " " else delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells + weight


def _rows(lines: list[str]) -> list[_Row]:
    """With the first delimiter that cuts most lines of the file's second half."""
    kept = [
        (number, line)
        for number, line in enumerate(lines, 1)
        if line.strip(' \t,;|"') and not line.lstrip(' \t"').startswith(_COMMENTS)
    ]
    sample = [_ATTRIBUTES.sub("", line) for _, line in kept[len(kept) // 2 :][:_SAMPLE]]
    scores = {d: sum(len(_cells(line, d)) > 1 for line in sample) for d in _DELIMITERS}
    # In "1 2 0,5" the comma is a decimal mark.
    if all(re.fullmatch(r"\s*[^\s,]+ +[^\s,]+ +[+-]?\d+(,\d\S*)?\s*", line) for line in sample):
        scores[","] = 0
    delimiter = next((d for d in _DELIMITERS if 2 * scores[d] >= len(sample)), " ")
    if delimiter == "\t" and scores[" "] > scores["\t"]:
        delimiter = " "
    rows = [_Row(number, _cells(line, delimiter)) for number, line in kept]
    if rows and rows[0].line > 1:
        # `numpy.savetxt` writes its header as a comment.
        above = re.findall(r"\w+", lines[rows[0].line - 2])
        if {"source", "target"} <= set(map(_role, above)) and len(above) == len(rows[0].cells):
            return [_Row(rows[0].line - 1, above), *rows]
    return rows


def _role(heading: str) -> str | None:
    plain = re.sub(r"[\W_]", "", heading).lower()
    return next((role for role, form in _HEADINGS.items() if re.fullmatch(form, plain)), None)


def _named_columns(path: Path, header: _Row) -> list[int]:
    """Where the two nodes stand, and perhaps the weight."""
    roles = [_role(cell) for cell in header.cells]
    named = [index for index, cell in enumerate(header.cells) if cell]
    ends = [i for i in named if roles[i] == "node"] or [i for i in named if roles[i] != "weight"]
    if {"source", "target"} <= set(roles):
        ends = [roles.index("source"), roles.index("target")]
    weights = [index for index in named if roles[index] == "weight"]
    others = [header.cells[index] for index in named if index not in (*ends[:2], *weights)]
    if len(ends) < 2 or len(weights) > 1:
        _refuse(path, header, "is ambiguous as a header: name the columns source, target, weight")
    if len(others) == 1 and not any(roles):
        warn(f"{path}: {header.cells} is read as source, target, weight. If it is not, name them.")
        return named
    if others and not weights:
        warn(f"{path}: the columns {others} are not used. Name one weight, if it is the weight.")
    return ends[:2] + weights


def _without_header(path: Path, rows: list[_Row]) -> tuple[list[_Row], _Row | None]:
    """The rows below a title and a header. Those are made of words that are no node's name."""
    for index, row in enumerate(rows[:20]):
        roles = [_role(cell) for cell in row.cells]
        is_named = {"source", "target"} <= set(roles) or roles.count("node") > 1
        if is_named and not _is_among_nodes(row, rows[index + 1 :]):
            if any(_is_numbered(above) for above in rows[:index]):
                _refuse(path, row, "is a header below an edge: move it to the top")
            return [below for below in rows[index + 1 :] if below.cells != row.cells], row
    first = next((index for index, row in enumerate(rows[:20]) if _is_numbered(row)), 0)
    if first and all(map(_is_numbered, rows[first : first + _SAMPLE])):
        if _is_among_nodes(rows[first - 1], rows[first:]):
            return rows, None
        is_header = len(rows[first - 1].cells) == len(rows[first].cells)
        return rows[first:], rows[first - 1] if is_header else None
    top, *rest = rows
    if not rest or _is_numbered(top) or _is_among_nodes(top, rest):
        return rows, None
    if len(top.cells) != len(rest[0].cells) or len(top.cells) < 3:
        _refuse(path, top, "may be an edge or a header: make the first line source, target")
    return (rows, None) if _NUMBER.fullmatch(top.cells[2]) else (rest, top)


def _is_numbered(row: _Row) -> bool:
    return len(row.cells) > 1 and None not in map(as_number, row.cells[:2])


def _is_among_nodes(row: _Row, others: list[_Row]) -> bool:
    names = set(row.cells[:2]) - {""}
    return any(names.intersection(o.cells[:2]) for o in others if o.cells != row.cells)


def _require_edges(path: Path, rows: list[_Row]) -> None:
    """Without a header, other kinds of table could pass for an edge list."""
    top, rest = rows[0], rows[1:]
    counts = [as_number(cell) for cell in top.cells]
    is_square = len(top.cells) == len(rows) > 2 and all(map(_NUMBER.fullmatch, top.cells))
    if is_square and (
        len(rows) > 3 or len({tuple(row.cells[:2]) for row in rows}) < 3 or "0" in top.cells[::2]
    ):
        _refuse(
            path,
            top,
            "may be a matrix's row: pass numpy.loadtxt(path) for a matrix, or make the first line "
            "source, target, weight",
        )
    if len(top.cells) > 3:
        _refuse(path, top, "has too many cells: add a header that names source, target and weight")
    if None not in counts and counts[-1] == len(rest) > 2:
        nodes = {cell for row in rest for cell in row.cells[:2]}
        if len(nodes) <= counts[0]:  # type: ignore[operator]
            _refuse(
                path,
                top,
                "may be the numbers of nodes and edges: put # before it, or for an edge put the "
                "line source, target above it",
            )


def _warn_of_pandas(path: Path, rows: list[_Row]) -> None:
    """Without names, its header and its index are numbers."""
    top, *rest = rows
    if top.cells in (["0", "1"], ["0", "1", "2"]) and rest and not _is_among_nodes(top, rest):
        warn(f"{path}: line {top.line} is read as an edge. If it is a header, name the columns.")
    is_counted = all(row.cells[:1] == [str(index)] for index, row in enumerate(rows))
    if is_counted and len({as_number(row.cells[-1]) for row in rows if len(row.cells) == 3}) > 2:
        warn(f"{path}: the first column is read as nodes. If it is an index, remove it.")


def _weights(path: Path, rows: list[_Row], column: int) -> Iterator[float]:
    marks: set[str] = set()
    for row in rows:
        cell = row.cells[column]
        value = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan
        if not math.isfinite(value):
            _refuse(path, row, f"has the weight {cell[:20]!r}: give a finite number")
        marks |= {",", "."}.intersection(cell)
        if len(marks) > 1:
            _refuse(path, row, "has another decimal mark: use one, and none for thousands")
        yield value


def _warn_of_near_namesakes(path: Path, names: list[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        if (other := seen.setdefault(name.casefold().rstrip("."), name)) != name:
            return warn(f"{path}: {other!r} and {name!r} are two nodes. If they are one, mend it.")


def _nodes(path: Path, names: list[str]) -> tuple[np.ndarray, list[Any]]:
    """The place of each name among the sorted nodes, so that the order of lines does not count."""
    known: dict[str, Any] = {name: as_number(name) for name in set(names)}
    if None in known.values():
        known = {name: unicodedata.normalize("NFC", name) for name in known}
        _warn_of_near_namesakes(path, sorted(set(known.values())))
    nodes = sorted(set(known.values()))
    if isinstance(nodes[0], int) and (missing := nodes[-1] - min(nodes[0], 1) + 1 - len(nodes)):
        warn(
            f"{path} numbers its nodes up to {nodes[-1]}, and {missing} of the numbers have no "
            f"edge. They are left out, so N = {len(nodes)}. To keep an isolated node, join it to "
            "any node with the weight 0."
        )
    places = {node: place for place, node in enumerate(nodes)}
    return np.array([places[known[name]] for name in names]).reshape(-1, 2), nodes


def _undirected(path: Path, rows: list[_Row], ends: np.ndarray, weights: Any, matrix: Any) -> Any:
    """From a list that has every edge once, or every edge both ways."""
    N, (first, second) = matrix.shape[0], ends.T
    is_loop = first == second
    is_paired = np.isin(second * N + first, first * N + second) & ~is_loop
    if not is_paired.any():
        return matrix + sparse_matrix(N, second, first, weights * ~is_loop)
    if (odd := np.flatnonzero(matrix[second, first] != weights)).size:
        _refuse(
            path,
            rows[odd[0]],
            "has no reverse of the same weight, though some edges stand both ways. List each edge "
            "once; or, if the first node acts on the second, give "
            'ik.graphs.Graph(path, rows="sources")',
        )
    return matrix


def read_edge_list(path: Path, lines: list[str], directed: str | None) -> Bonds:
    """`directed` is the `rows` of a `Graph`."""
    rows, header = _without_header(path, found) if (found := _rows(lines)) else ([], None)
    if not rows:
        raise InputError(f"{path} {_NO_EDGES}")
    if header is None:
        _require_edges(path, rows)
        _warn_of_pandas(path, rows)
    width = max(len((header or rows[0]).cells), 2)
    columns = _named_columns(path, header) if header else list(range(width))
    for row in rows:
        if len(row.cells) <= max(columns) or not all(row.cells[column] for column in columns):
            _refuse(path, row, "lacks a node or a weight: fill it in, or put # before the line")
        if len(row.cells) > width:
            _refuse(path, row, f"has {len(row.cells)} cells, and the first line {width}: mend one")
    ends, nodes = _nodes(path, [row.cells[column] for row in rows for column in columns[:2]])
    ones = itertools.repeat(1.0, len(rows))
    weights = np.fromiter(_weights(path, rows, columns[2]) if len(columns) > 2 else ones, float)
    _, first, same = np.unique(ends @ [len(nodes), 1], return_index=True, return_inverse=True)
    if (repeats := np.flatnonzero(first[same] != np.arange(len(rows)))).size:
        earlier = rows[first[same[repeats[0]]]].line
        _refuse(path, rows[repeats[0]], f"repeats line {earlier}: keep one, with the whole weight")
    matrix = sparse_matrix(len(nodes), ends[:, 0], ends[:, 1], weights)
    if not directed and (matrix != matrix.T).nnz and _DIRECTED.search("\n".join(lines[:20])):
        warn(
            f"{path} calls itself directed, but is read as undirected. For directed edges, give "
            'ik.graphs.Graph(path, rows="sources").'
        )
    matrix = matrix if directed else _undirected(path, rows, ends, weights, matrix)
    return from_matrix(matrix, directed or "targets", str(path), as_labels(nodes))
