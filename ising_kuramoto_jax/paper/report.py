"""The self-contained HTML report."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape

from .figures import FIGURES
from .findings import HEADINGS, Finding
from .published import CITATION

_STYLE = """
body { font: 16px/1.5 Georgia, serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
table { border-collapse: collapse; font: 14px/1.4 system-ui, sans-serif; width: 100%; }
th, td { padding: .25rem .6rem; text-align: left; font-variant-numeric: tabular-nums; }
th { border-bottom: 2px solid; } tbody tr:nth-child(even) { background: #f3f3f3; }
figure { margin: 2rem 0; } img { max-width: 100%; max-height: 22rem; }
"""


def _row(tag: str, cells: Iterable[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def page(notes: Sequence[str], rows: Sequence[Finding], images: Mapping[str, bytes]) -> str:
    figures = (
        f'<figure><img alt="{escape(figure.name)}" src="data:image/png;base64,'
        f'{base64.b64encode(images[figure.name]).decode()}">'
        f"<figcaption><b>Figure {number}.</b> {escape(figure.caption)}</figcaption></figure>"
        for number, figure in enumerate(FIGURES, 1)
    )
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>Ising–Kuramoto reproduction</title><style>{_STYLE}</style></head><body>",
        f"<h1>Reproduction</h1><p>Of {escape(CITATION)}.",
        "Intervals are 95% seed-bootstrap intervals.</p>",
        f"<ul>{''.join(f'<li>{escape(note)}</li>' for note in notes)}</ul>",
        f"<h2>Numbers</h2><table><thead>{_row('th', HEADINGS)}</thead><tbody>",
        *(_row("td", row.cells()) for row in rows),
        "</tbody></table><h2>Figures</h2>",
        *figures,
        "</body></html>",
    ]
    return "\n".join(parts)
