import json
import re

import pytest

from ising_kuramoto_jax.paper import studies
from ising_kuramoto_jax.paper.figures import FIGURES
from ising_kuramoto_jax.paper.findings import Finding
from ising_kuramoto_jax.paper.report import page
from ising_kuramoto_jax.paper.studies import Effort

THREE_SIZES = Effort((100, 200, 400), 8, 50, 250)
TINY = studies.QUICK._replace(
    nonmagnetic=THREE_SIZES,
    magnetised=THREE_SIZES,
    optimum=Effort((100, 200), 8, 50, 200),
    bias=Effort((2000,), 4, 20, 40),
    window=(0.85, 0.95, 1.05, 1.15),
)


def test_reproduce_writes_figures_report_and_summary(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(studies, "QUICK", TINY)
    done = cli("reproduce", "--out", tmp_path)
    assert done.code == 0, done.err
    assert "Scaled down" in done.out
    assert re.search(r"tau = 1: gamma\* +1.826 +1.825828", done.out)
    for figure in FIGURES:
        assert (tmp_path / f"{figure.name}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / f"{figure.name}.pdf").read_bytes().startswith(b"%PDF")
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.findall(r'(?:src|href)="(.{5})', report) == ["data:"] * len(FIGURES)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["format_version"], summary["scheme"]) == (1, "second_order")
    rows = {row["quantity"]: row for row in summary["findings"]}
    for name in ("J = 0.8: m0", "J = 0.4: r_m at K = 1.3 K_c"):
        row = rows[name]
        # Corrections are a few / N, at N = 400.
        assert row["simulation"] == pytest.approx(row["theory"], abs=10 / 400)
        assert row["low"] < row["simulation"] < row["high"]


def test_the_full_design_has_the_papers_sizes():
    by_name = {study.name: study for study in studies.studies(studies.FULL, "paper")}
    assert by_name["optimum"].effort.sizes == (1000, 2000)
    assert by_name["optimum"].scheme == "paper"
    assert len({study.seed for study in by_name.values()}) == len(by_name)


@pytest.mark.parametrize(
    ("simulation", "verdict"), [(1.09, "met"), (0.89, "MISSED"), (float("nan"), "MISSED")]
)
def test_a_miss_is_reported_as_a_miss(simulation, verdict):
    assert (
        Finding("x", theory=1.0, simulation=simulation).within(0.1).cells()[-1].startswith(verdict)
    )


def test_text_stays_text_in_the_report():
    images = {figure.name: b"" for figure in FIGURES}
    html = page(["<script>a & b"], [Finding("<b>x")], images)
    assert "&lt;script&gt;a &amp; b" in html
    assert "&lt;b&gt;x" in html
