"""`reproduce` and `theory`."""

import collections
import textwrap
from collections.abc import Sequence
from pathlib import Path

import jax

from .. import theory
from .._support import jsonable
from .._support.arrays import in_numpy
from ..model import Model, scalar_parameters
from .output import print_table, width

_TABLE_WIDTH = 140


def _say(text: str, first: int = 0, others: int = 0) -> None:
    """With these indents."""
    print(textwrap.fill(text, width(), initial_indent=" " * first, subsequent_indent=" " * others))


def _print_findings(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    if width() >= _TABLE_WIDTH:
        return print_table(headings, rows)
    # A narrower table would break its numbers over several lines.
    for quantity, paper, predicted, simulation, interval, remark in rows:
        _say(f"{quantity}{' = ' * bool(simulation)}{simulation} {interval}", 2, 4)
        others = (paper and f"paper {paper}", predicted and f"theory {predicted}", remark)
        _say("; ".join(filter(None, others)), 6, 6)


def reproduce_paper(full: bool, scheme: str, seed: int, out: Path, as_json: bool) -> None:
    from ..paper.claims import RULE
    from ..paper.findings import HEADINGS, by_section
    from ..paper.reproduction import reproduce
    from ..paper.studies import FULL, QUICK
    from .runs import telling_how_to_resume

    with telling_how_to_resume(out):
        result = reproduce(FULL if full else QUICK, scheme, seed, out)
    if as_json:
        print(jsonable.as_json(result.summary))
        return
    for number, claim in enumerate(result.claims, 1):
        _say(f"{number}. {claim.verdict.upper()}: {claim.statement}", 0, 3)
        for evidence in claim.evidence:
            _say(f"{evidence}; needs: {evidence.needs}", 3, 5)
    print()
    _say(RULE)
    for title, rows in by_section(result.findings).items():
        print()
        _say(f"{title}.")
        _print_findings(HEADINGS, [row.cells() for row in rows])
    print()
    for note in result.notes:
        _say(f"- {note}", 0, 2)
    verdicts = collections.Counter(claim.verdict for claim in result.claims)
    tally = ", ".join(f"{count} {verdict}" for verdict, count in verdicts.items())
    # The claims may have scrolled away.
    print(f"\nClaims: {tally}. Report: {out / 'report.html'}")


def show_theory(model: Model, as_json: bool) -> None:
    onset, best, m0 = (
        theory.onset(model),
        theory.optimal_rate(model),
        float(theory.magnetization(model)),
    )
    with in_numpy():
        lam_frequency = float(jax.device_get(onset).lam_frequency)
    rows = [
        ("background", "magnetised" if m0 else "nonmagnetic", "of the incoherent state"),
        ("m0", m0, "its magnetisation"),
        ("K_c", float(onset.K_c), "threshold"),
        ("frequency", float(onset.frequency), "of the mode that grows there"),
        ("mode_ratio", float(onset.mode_ratio), "r / r_m at threshold"),
        ("growth_rate", float(theory.growth_rate(model)), f"at K = {model.K:g}"),
        ("lam_c", float(onset.lam_c), "lam that orders the phases by itself"),
        ("lam_frequency", lam_frequency, "of the mode that grows there"),
        ("unstable_by_lam", bool(onset.unstable_by_lam), "whether lam is above lam_c"),
        ("gamma_star", float(best.gamma), "switching rate with the lowest threshold"),
        ("K_c_min", float(best.K_c), "that threshold"),
        ("interior", bool(best.interior), "whether gamma_star is finite and above 0"),
    ]
    if model.law:
        rows.insert(0, ("law", type(model.law).__name__, "in place of the paper's"))
    else:
        conditions = theory.existence_conditions(model)
        rows += [
            ("slow_margin", float(conditions.slow_margin), "beta M_0(0) - mu M_1(0)"),
            ("fast_margin", float(conditions.fast_margin), "mu + beta G'(0+)"),
        ]
    parameters = scalar_parameters(model)
    if as_json:
        print(jsonable.as_json({"model": parameters, **{name: value for name, value, _ in rows}}))
    else:
        print(", ".join(f"{name} = {value:g}" for name, value in parameters.items()))
        print_table(("quantity", "value", "meaning"), rows)
