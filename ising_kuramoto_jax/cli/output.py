"""Tables and text on standard output."""

import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text


def _cell(value: Any) -> Text:
    if isinstance(value, bool):
        value = "yes" if value else "no"
    elif isinstance(value, float):
        value = "-" if math.isnan(value) else f"{value:.7g}"
    # Text, so that brackets in a user's path are never read as markup.
    return Text(str(value))


def width() -> int:
    """Of the terminal. A file has room."""
    return Console().width if sys.stdout.isatty() else 400


def print_table(
    headings: Sequence[str] | None, rows: Iterable[Iterable[Any]], title: str = ""
) -> None:
    table = Table(
        box=box.SIMPLE_HEAD if headings else None,
        show_header=bool(headings),
        show_edge=False,
        pad_edge=False,
    )
    for heading in headings or ("", ""):
        table.add_column(Text(heading), overflow="fold")
    for row in rows:
        table.add_row(*map(_cell, row))
    if title:
        print(f"\n{title}")
    Console(width=width()).print(table)


def print_records(title: str, records: Sequence[Mapping[str, Any]]) -> None:
    if records:
        print_table(list(records[0]), (record.values() for record in records), title)


def format_seconds(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.1f} seconds"
