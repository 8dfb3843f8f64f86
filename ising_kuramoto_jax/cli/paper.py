"""`reproduce` and `theory`."""

from pathlib import Path

from .. import jsonable, theory
from ..model import Model, scalar_parameters
from .output import print_table


def reproduce_paper(full: bool, scheme: str, out: Path, as_json: bool) -> None:
    from ..paper.findings import HEADINGS
    from ..paper.reproduction import reproduce
    from ..paper.studies import FULL, QUICK

    result = reproduce(FULL if full else QUICK, scheme, out)
    if as_json:
        print(jsonable.as_json(result.summary))
        return
    columns = len(HEADINGS) if full else -1
    print_table(HEADINGS[:columns], (row.cells()[:columns] for row in result.findings))
    print("", *result.notes, f"Report: {out / 'report.html'}", sep="\n")


def show_theory(model: Model, as_json: bool) -> None:
    onset, best, m0 = (
        theory.onset(model),
        theory.optimal_rate(model),
        float(theory.magnetization(model)),
    )
    conditions = theory.existence_conditions(model)
    rows = [
        ("background", "magnetised" if m0 else "nonmagnetic", "of the incoherent state"),
        ("m0", m0, "its magnetisation"),
        ("K_c", float(onset.K_c), "threshold"),
        ("mode_ratio", float(onset.mode_ratio), "r / r_m at threshold"),
        ("growth_rate", float(theory.growth_rate(model)), f"at K = {model.K:g}"),
        ("lam_c", float(onset.lam_c), "lam that orders the phases by itself"),
        ("unstable_by_lam", bool(onset.unstable_by_lam), "whether lam is above it"),
        ("gamma_star", float(best.gamma), "switching rate with the lowest threshold"),
        ("K_c_min", float(best.K_c), "that threshold"),
        ("interior", bool(best.interior), "whether gamma_star is finite and above 0"),
        ("slow_margin", float(conditions.slow_margin), "beta M_0(0) - mu M_1(0)"),
        ("fast_margin", float(conditions.fast_margin), "mu + beta G'(0+)"),
    ]
    parameters = scalar_parameters(model)
    if as_json:
        print(jsonable.as_json({"model": parameters, **{name: value for name, value, _ in rows}}))
    else:
        print(", ".join(f"{name} = {value:g}" for name, value in parameters.items()))
        print_table(("quantity", "value", "meaning"), rows)
