import json
import re
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import xarray as xr

import ising_kuramoto_jax as ik
from ising_kuramoto_jax.cli import paper
from ising_kuramoto_jax.engine.run import BatchRun
from ising_kuramoto_jax.paper import simulations, studies
from ising_kuramoto_jax.paper.claims import Claim, Evidence
from ising_kuramoto_jax.paper.figures import FIGURES
from ising_kuramoto_jax.paper.findings import Finding
from ising_kuramoto_jax.paper.report import page
from ising_kuramoto_jax.paper.studies import Effort, Study, Tolerances
from ising_kuramoto_jax.search.refinement import Estimate
from ising_kuramoto_jax.storage.directory import RunDirectory
from tests.support import SIGMAS, exact_chi

THREE_SIZES = Effort((100, 200, 400), 8, 50, 250)
TINY = studies.QUICK._replace(
    nonmagnetic=THREE_SIZES,
    magnetised=THREE_SIZES,
    optimum=Effort((100, 200), 8, 50, 200),
    ordered=THREE_SIZES,
    bias=Effort((2000,), 4, 20, 40),
    window=(0.85, 0.95, 1.05, 1.15),
    tolerances=Tolerances(0.02, 0.02, 0.02, 0.02),
)


def stored_unit_steps(directory):
    paths = directory.rglob("experiment.json")
    requests = [RunDirectory(path.parent).manifest().request for path in paths]
    return sum(request.grid.units * (request.settings.last_step + 1) for request in requests)


@pytest.fixture
def _made_up_curves(monkeypatch):
    """Only the two backgrounds are searched. The rest is exact, but for one search that fails."""
    run, real = studies.Search.run, {}

    def stand_in(search, *arguments):
        if not search.name.startswith("tau"):
            real[search.name] = run(search, *arguments)
            return real[search.name]
        tau, gamma = search.model.tau, search.model.gamma
        K_c = float(1 / ((1 + 2 * gamma) * exact_chi(gamma, 1, tau)))
        found = real["nonmagnetic"].assign(value=K_c, low=0.999 * K_c, high=1.001 * K_c)
        if (tau, gamma) == (1.5, 5):
            found = found.assign(value=np.nan, low=np.nan, high=np.nan, status="unresolved")
        return found.assign_coords(tau=tau, gamma=gamma).assign_attrs(unit_steps=0)

    monkeypatch.setattr(studies.Search, "run", stand_in)


@pytest.mark.slow
@pytest.mark.usefixtures("_made_up_curves")
def test_reproduce_writes_figures_report_and_summary(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(studies, "QUICK", TINY)
    done = cli("reproduce", "--out", tmp_path, "--seed", 7)
    assert done.code == 0, done.err
    assert {line.split(":")[0] for line in done.err.splitlines()} <= {"reproduce", "warning"}
    assert re.match(r"1\. (CONFIRMED|NOT RESOLVED): ", done.out)
    assert "Scaled down" in done.out
    assert re.search(r"tau = 1: gamma\* +1.826 +1.825828.*target met: \+-2%", done.out)
    assert re.search(r"tau = 1.5: gamma\* .*not found.*MISSED: \+-2%", done.out)
    assert 'tau-1.5-gamma-5 ended as "unresolved"' in done.out
    for name in FIGURES:
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.findall(r'(?:src|href)="(?!#)(.{5})', report) == ["data:"] * len(FIGURES)

    summary = json.loads((tmp_path / "summary.json").read_text())
    assert [summary[x] for x in ("format_version", "scheme", "seed")] == [1, "second_order", 7]
    assert summary["unit_steps"] == stored_unit_steps(tmp_path)
    assert [list(x) for x in summary["optima"]] == [["tau", "gamma_star", "low", "high"]] * 3
    assert [x["tau"] for x in summary["optima"]] == [0.75, 1, 1.5]
    assert summary["optima"][1]["gamma_star"] == pytest.approx(1.825828, rel=0.0035)
    assert [summary["claims"][k]["verdict"] for k in (3, 5)] == ["not resolved", "confirmed"]
    for found in summary["thresholds"][:2]:
        error = (found["high"] - found["low"]) / 2 / 1.96
        assert abs(found["value"] - found["theory"]) < SIGMAS * error
    rows = {row["quantity"]: row for row in summary["findings"]}
    for name in ("J = 0.8: m0", "J = 0.4: r_m at K = 1.3 K_c"):
        row = rows[name]
        # Corrections are a few / N, at N = 400.
        assert row["simulation"] == pytest.approx(row["theory"], abs=10 / 400)
        assert row["low"] < row["simulation"] < row["high"]

    monkeypatch.setattr(BatchRun, "advance", None)
    assert cli("reproduce", "--out", tmp_path, "--seed", 7, "--json").json() == summary


@pytest.mark.slow
def test_an_error_in_a_search_ends_all_work_at_once(cli, tmp_path):
    other = tmp_path / "runs/quick-searches/nonmagnetic"
    other.mkdir(parents=True)
    (other / "threshold.json").write_text('{"format_version": 2, "along": "D"}')
    before = psutil.Process().children()
    done = cli("reproduce", "--out", tmp_path)
    assert done.code == 2 and "holds a different search" in done.err
    assert not list(tmp_path.rglob("ordered")) and not list(tmp_path.rglob("tau-*"))
    assert set(psutil.Process().children()) <= set(before)


@pytest.mark.slow
def test_beside_a_gpu_the_searches_stay_in_this_process_and_give_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr(simulations, "studies", lambda *_: [])
    monkeypatch.setattr(simulations, "searches", lambda *given: studies.searches(*given)[4:6])

    def searched(name):
        with simulations.simulating(TINY, "second_order", 0, tmp_path / name) as running:
            return xr.concat(running.thresholds.values(), "gamma")

    in_processes = searched("cpu")
    monkeypatch.setattr(simulations, "local_hardware", lambda: SimpleNamespace(is_cpu=False))
    monkeypatch.setattr(simulations, "Interpreter", None)
    xr.testing.assert_identical(searched("gpu"), in_processes)


def test_a_file_is_no_place_for_the_report(cli, tmp_path):
    (tmp_path / "a").touch()
    done = cli("reproduce", "--out", tmp_path / "a")
    assert done.code == 2 and "is a file" in done.err


def test_a_narrow_terminal_keeps_each_number_whole(monkeypatch, capsys):
    monkeypatch.setattr(paper, "width", lambda: 50)
    row = Finding("tau = 1: gamma*", 1.826, None, None, 1.825828, 1.8365, 1.7914, 1.8797)
    paper._print_findings((), [row.cells()])
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == "  tau = 1: gamma* = 1.8365 [1.7914, 1.8797]"
    assert "paper 1.826; theory 1.825828" in lines[1]
    assert max(map(len, lines)) <= 50


def test_the_full_design_has_the_papers_sizes():
    by_name = {study.name: study for study in studies.studies(studies.FULL, "paper")}
    assert by_name["optimum"].effort.sizes == (1000, 2000)
    assert by_name["optimum"].scheme == "paper"


def test_no_two_simulations_of_any_runs_share_a_seed():
    seeds = [
        part.seed
        for seed in (0, 1, 2, 2**63 - 1)
        for part in studies.studies(TINY, "paper", seed) + studies.searches(TINY, seed)
    ]
    assert len(set(seeds)) == len(seeds)
    assert 0 <= min(seeds) < max(seeds) < 2**63


@pytest.mark.parametrize(("scale", "limit"), [(studies.QUICK, 4.1e10), (studies.FULL, 1.03e12)])
def test_the_design_cannot_pass_its_work(scale, limit):
    assert scale.budget + sum(x.unit_steps for x in studies.studies(scale, "second_order")) < limit


@pytest.mark.slow
def test_a_stored_study_keeps_its_further_seeds_and_its_shorter_step(tmp_path):
    def study(seeds, dt=0.02):
        return Study("a", ik.Model(), {"K": [1, 2]}, Effort((8,), seeds, 0, 1), "paper", dt, 1)

    stored = study(3, 0.01).run(tmp_path)
    assert study(2).as_stored(tmp_path).run(tmp_path).identical(stored)
    assert study(4).as_stored(tmp_path).effort.seeds == 4


@pytest.mark.parametrize(
    ("changes", "remark"),
    [
        ({}, "holds the theory"),
        ({"theory": 0.5}, "misses the theory, off by +0.5"),
        ({"theory": 0.5, "sizes": (10, 20)}, "N = 10, 20"),
        ({"low": float("nan"), "target": "x", "met": False}, "target MISSED: x"),
    ],
)
def test_a_miss_is_reported_as_a_miss(changes, remark):
    row = Finding("x", theory=1.05, simulation=1.0, low=0.9, high=1.1)
    assert row._replace(**changes).cells()[-1] == remark


def test_text_stays_text_in_the_report():
    claim = Claim("<i>y", "fig1_composite", [Evidence("<u>z", Estimate(1, 0, 2), 0, 1, "<s>")])
    html = page([claim], [Finding("<b>x")], ["<script>a & b"], dict.fromkeys(FIGURES, b""))
    for text in ("&lt;script&gt;a &amp; b", "&lt;b&gt;x", "&lt;i&gt;y", "&lt;u&gt;z", "&lt;s&gt;"):
        assert text in html
    assert not re.search("<(script|b|i|u|s)>", html)
