"""The self-contained HTML report."""

import base64
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape

from .claims import RULE, Claim
from .figures import FIGURES
from .findings import HEADINGS, Finding, by_section
from .published import CITATION

_STYLE = """
body { font: 16px/1.5 Georgia, serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem;
  color: #1a1a1a; background: white; }
h1, h2, h3 { line-height: 1.25; } h2 { margin-top: 2.5rem; } a { color: inherit; }
table { border-collapse: collapse; font: 14px/1.4 system-ui, sans-serif; width: 100%; }
th, td { padding: .25rem .6rem; text-align: left; font-variant-numeric: tabular-nums; }
th { border-bottom: 2px solid; } tbody tr:nth-child(even) { background: #f3f3f3; }
.wide { overflow-x: auto; } .wide td:not(:last-child) { white-space: nowrap; }
.wide td:last-child { min-width: 11rem; }
figure { margin: 1.5rem 0; } figcaption, small { font-size: 14px; color: #444; }
img { max-width: 100%; max-height: 22rem; }
ol { padding-left: 1.5rem; } ol li { margin: .6rem 0; } ol small { display: block; }
.verdict { font: bold 13px system-ui, sans-serif; padding: .1rem .5rem; border-radius: .7rem;
  white-space: nowrap; color: white; background: #7a5c00; }
.confirmed { background: #00694d; } .contradicted { background: #b3261e; }
@media (max-width: 40rem) {
  h1 { font-size: 1.5rem; } h2 { font-size: 1.15rem; }
  table { font-size: 12px; } th, td { padding: .2rem .3rem; }
}
"""


def _row(tag: str, cells: Iterable[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _table(headings: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    body = "\n".join(_row("td", row) for row in rows)
    return f"<table><thead>{_row('th', headings)}</thead><tbody>\n{body}</tbody></table>"


def _figure(name: str, images: Mapping[str, bytes]) -> str:
    return (
        f'<figure><img alt="{escape(name)}" src="data:image/png;base64,'
        f'{base64.b64encode(images[name]).decode()}">'
        f"<figcaption>{escape(FIGURES[name].caption)}</figcaption></figure>"
    )


def _badge(claim: Claim) -> str:
    return f'<span class="verdict {claim.verdict.replace(" ", "-")}">{claim.verdict}</span>'


def _claims(claims: Sequence[Claim], images: Mapping[str, bytes]) -> Iterator[str]:
    yield "<ol>"
    for number, claim in enumerate(claims, 1):
        yield f'<li>{_badge(claim)} <a href="#claim-{number}">{escape(claim.statement)}</a>'
        first, more = claim.decisive, len(claim.evidence) - 1
        yield f"<small>{escape(str(first))}{f', and {more} more below' * bool(more)}</small></li>"
    yield f"</ol><p><small>{escape(RULE)}</small></p>"
    for number, claim in enumerate(claims, 1):
        yield f'<h2 id="claim-{number}">{number}. {escape(claim.statement)} {_badge(claim)}</h2>'
        rows = ((x.quantity, x.number, x.needs, x.verdict) for x in claim.evidence)
        yield _table(("quantity", "simulation", "needs", "verdict"), rows)
        yield _figure(claim.figure, images)


def page(
    claims: Sequence[Claim],
    rows: Sequence[Finding],
    notes: Sequence[str],
    images: Mapping[str, bytes],
) -> str:
    shown = {claim.figure for claim in claims}
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>Ising–Kuramoto reproduction</title><style>{_STYLE}</style></head><body>",
        f"<h1>The paper's claims, simulated</h1><p>{escape(CITATION)}.</p>",
        *_claims(claims, images),
        "<h2>All numbers</h2>",
        *(
            f'<p>{escape(title)}.</p><div class="wide" tabindex="0">'
            f"{_table(HEADINGS, (row.cells() for row in section))}</div>"
            for title, section in by_section(rows).items()
        ),
        f"<h2>Notes</h2><ul>{''.join(f'<li>{escape(note)}</li>' for note in notes)}</ul>",
        "<h2>Further checks</h2>",
        *(_figure(name, images) for name in FIGURES if name not in shown),
        "</body></html>",
    ]
    return "\n".join(parts)
