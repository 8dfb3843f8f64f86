"""Plots of joined and selected Datasets, and of models whose theory fails."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model, analysis, plots, theory
from ising_kuramoto_jax.plots import references
from ising_kuramoto_jax.theory.kinetic.stationary_state import RESOLUTIONS
from tests.support import synthetic

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

RAW = synthetic(seeds=6, noise=0.01)
DS = RAW.assign(r_m2=1.1 * RAW.r_m**2, r_m4=1.5 * RAW.r_m**4)
RUN = xr.Dataset(dict.fromkeys(("r_m", "r", "m"), ("time", [0.1, 0.2, 0.3])), {"time": [0, 1, 2]})
TEXT = [r"$\nope^$", "_[b] $5"]
SWEEP_PLOTS = [plots.order_parameter, plots.crossing, plots.binder, lambda d: plots.collapse(d, 1)]


def of_model(ds, **changes):
    fields = dataclasses.asdict(Model(**changes))
    return ds.assign_coords({k: v for k, v in fields.items() if k not in ds.coords})


def labels(figure):
    figure.draw_without_rendering()
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


def bars(figure):
    return [c.lines[2][0].get_segments() for c in figure.axes[0].containers]


@pytest.fixture
def solved(monkeypatch):
    """The models given to a solver that converges only below K = 1."""
    models = []

    def solve(model, *, modes, tolerance):
        if modes == RESOLUTIONS[0] or model.K < 1:
            models.append(model)
        return SimpleNamespace(r_m=0.5 if model.K < 1 else np.nan, error=float(model.K >= 1))

    monkeypatch.setattr(theory, "stationary_state", solve)
    monkeypatch.setattr(references, "_stationary_value", references._stationary_value.__wrapped__)
    return models


@pytest.mark.parametrize("plot", SWEEP_PLOTS)
def test_runs_joined_along_a_new_dim_are_labelled(plot):
    one = DS.isel(N=0)
    named = xr.concat([one, one], xr.DataArray(TEXT, dims="_run"))
    assert labels(plot(named))[-2:] == [r" _run = \$\nope^\$", r" _run =  _[b] \$5"]
    assert labels(plot(xr.concat([one, one], "run")))[-2:] == ["run = 0", "run = 1"]


@pytest.mark.parametrize("plot", SWEEP_PLOTS)
def test_padding_order_and_rounding_change_nothing(plot):
    changed = DS.assign_coords(N=DS.N * (1 - 1e-15)).isel(K=[3, 0, 5, 1, 2, 4]).transpose()
    changed = changed.reindex(N=[*changed.N.values, 5000], seed=range(8))
    found, expected = plot(changed), plot(DS)
    assert labels(found) == labels(expected)
    np.testing.assert_allclose(bars(found), bars(expected))
    with pytest.raises(ik.InputError, match="empty along K"):
        plot(DS.sel(K=slice(5, 6)))


@pytest.mark.parametrize("plot", SWEEP_PLOTS)
def test_intervals_count_a_repeated_seed_once(plot):
    with pytest.warns(RuntimeWarning, match="seeds repeat"):
        np.testing.assert_allclose(bars(plot(xr.concat([DS, DS], "seed"))), bars(plot(DS)))
    with pytest.raises(ik.InputError, match="models differ along seed"):
        plot(DS.assign_coords(tau=DS.seed))


def test_scaling_plots_warn_where_scaling_fails():
    with pytest.warns(RuntimeWarning, match="models differ along N, in gamma"):
        figure = plots.crossing(DS.assign_coords(gamma=("N", [1, 4])))
    assert labels(figure) == [r"$N$ = 1000, $\gamma$ = 1", r"$N$ = 2000, $\gamma$ = 4"]
    with pytest.warns(RuntimeWarning, match="ansatz does not hold"):
        plots.crossing(of_model(DS, J=0.3, lam=1, beta=3, gamma=4))


def test_a_users_variable_keeps_its_name():
    figure = plots.order_parameter(DS.rename(r_m4=TEXT[0]), TEXT[0])
    assert len(labels(figure)) == 2
    assert figure.axes[0].get_ylabel() == r"mean of \$\nope^\$"
    assert labels(plots.time_series(RUN.rename(r="_x"), "_x")) == [" _x"]


def test_thresholds_of_joined_runs():
    K_c = xr.DataArray([[0.95, 1.0], [2, 2]], {"run": ["a$", "none"], "gamma": [2, 1]})
    figure = plots.threshold(analysis.crossing(synthetic(K_c, (4, 8))))
    assert labels(figure) == [r"run = a\$"]
    drawn = figure.axes[0].containers[0].lines[0].get_xydata()
    np.testing.assert_allclose(drawn, [[1, 1.0], [2, 0.95]])


def test_time_series_of_joined_runs():
    runs = xr.concat([RUN, RUN.assign_coords(time=RUN.time + 0.5)], "run", join="outer")
    figure = plots.time_series(runs, ["m"])
    assert labels(figure) == ["$m$, run = 0", "$m$, run = 1"]
    np.testing.assert_array_equal(figure.axes[0].lines[1].get_xdata(), [0.5, 1.5, 2.5])


def test_without_noise_no_theory_is_tried_or_named(solved):
    assert labels(plots.time_series(of_model(RUN, D=0))) == ["$r_m$", "$r$", "$m$"]
    assert len(labels(plots.order_parameter(of_model(DS, D=0)))) == 2
    assert solved == []


def test_theory_that_fails_is_not_named_or_pursued(solved):
    assert len(labels(plots.time_series(of_model(RUN, K=2)))) == 3
    assert len(labels(plots.time_series(of_model(RUN, K=0.5)))) == 4
    solved.clear()
    K, r_m = plots.order_parameter(of_model(DS)).axes[0].lines[0].get_xydata().T
    np.testing.assert_array_equal(np.isfinite(r_m), K < 1)
    assert sum(model.K >= 1 for model in solved) == 4


@pytest.mark.slow
def test_a_long_memory_keeps_its_theory():
    level = plots.time_series(of_model(RUN, K=1.2, tau=5)).axes[0].lines[-1].get_ydata()[0]
    assert level == pytest.approx(float(theory.stationary_state(Model(K=1.2, tau=5)).r_m), abs=2e-3)


def test_theory_that_is_slow_is_given_up_with_a_warning(solved, monkeypatch):
    monkeypatch.setattr(references, "_MOST_SECONDS", -1)
    with pytest.warns(RuntimeWarning, match="theory is slow"):
        assert len(labels(plots.order_parameter(of_model(DS)))) == 2
    assert len(solved) == 1


@pytest.mark.slow
def test_a_phase_diagram_names_only_what_it_shows():
    diagram = xr.Dataset(
        {
            "phase": (("J", "K"), [["incoherent", "composite"]] * 2),
            "K_c": ("J", [0.9, 0.9]),
            "J_c": ("K", [np.nan, 7]),
        },
        {"J": [0.1, 0.2], "K": [0.8, 1.0]},
    )
    expected = ["incoherent", "antiphase composite", r"$K_\mathrm{c}$"]
    assert labels(plots.phase_diagram(diagram.reindex(K=[1.2, 0.8, 1.0]))) == expected
    assert labels(plots.phase_diagram(diagram.isel(K=0))) == ["incoherent"]
    with pytest.raises(ik.InputError, match="several results along run"):
        plots.phase_diagram(xr.concat([diagram] * 2, "run"))


def test_a_branch_that_is_never_stable_is_named_by_its_dashes():
    columns = {"branch": [0, 0], "phase": ["mixed"] * 2, "K": [1, 2], "growth_rate": [1, 1]}
    states = xr.Dataset({k: ("point", v) for k, v in (columns | {"r_m": [0.1, 0.2]}).items()})
    (handle,) = plots.branches(states).axes[0].get_legend().legend_handles
    assert handle.get_linestyle() == "--"
