import matplotlib.pyplot as plt
import numpy as np
import pytest

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model, analysis, plots, theory
from tests.support import simulate, sweep, synthetic


@pytest.fixture(scope="module")
def ds():
    over = {"N": [100, 400], "K": [0.8, 0.9, 1.0, 1.2]}
    return sweep(Model(), over, seeds=8, burn_in=0, duration=100, dt=0.1, scheme="second_order")


def series(figure):
    """The points of each error-bar series."""
    return [container.lines[0].get_xydata() for container in figure.axes[0].containers]


def line(figure, label):
    return next(line for line in figure.axes[0].lines if label in line.get_label())


@pytest.mark.slow
def test_order_parameters_lie_over_the_infinite_size_curve(ds):
    figure = plots.order_parameter(ds)
    np.testing.assert_allclose(series(figure)[1][:, 1], ds.r_m.sel(N=400).mean("seed"))
    curve = line(figure, r"\infty")
    np.testing.assert_allclose(curve.get_xydata()[[0, -1]], [[0.8, 0], [1.2, 0.646189]], atol=1e-4)
    assert curve.get_zorder() < figure.axes[0].containers[0].lines[0].get_zorder()


def test_data_that_obey_the_ansatz_collapse():
    x, y = np.concatenate(series(plots.collapse(synthetic(sizes=(100, 900)), K_c=1.0))).T
    np.testing.assert_allclose(y, 2 + 0.1 * x)
    with pytest.raises(ik.InputError, match="pass K_c"):
        plots.collapse(synthetic())


def test_crossing_and_binder(ds):
    figure, (left, right) = plt.subplots(1, 2)
    assert plots.crossing(ds, ax=left) is plots.binder(ds, ax=right) is figure
    np.testing.assert_allclose(series(figure)[0][:, 1], 100**0.25 * ds.r_m[0].mean("seed"))
    assert line(figure, "0.92814").get_xdata()[0] == pytest.approx(0.928140794)
    drawn = right.containers[0].lines[0].get_ydata()
    np.testing.assert_allclose(np.array(drawn, float), analysis.moments(ds).binder[0])


@pytest.mark.slow
def test_time_series():
    run = simulate(Model(K=1.2), 100, 1, 0.02)
    figure = plots.time_series(run)
    np.testing.assert_array_equal(line(figure, "$r$").get_ydata(), run.r)
    assert line(figure, r"\infty").get_ydata()[0] == pytest.approx(0.646189, abs=1e-4)


@pytest.mark.slow
def test_phase_diagram_names_the_phases_that_it_shows():
    figure = plots.phase_diagram(theory.phase_diagram(Model(), [0.3, 0.8], [0.5, 1.3]))
    labels = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    assert labels[:4] == ["incoherent", "magnetised", "antiphase composite", "mixed order"]


@pytest.mark.slow
def test_branches_are_solid_only_where_stable():
    figure = plots.branches(theory.branches(Model(), (0.8, 1.1)))
    K, r_m = line(figure, "incoherent").get_xydata().T
    assert K[np.isfinite(r_m)].max() == pytest.approx(0.92814, abs=0.003)


def test_plotting_leaves_matplotlibs_settings_alone(ds):
    before = dict(plt.rcParams)
    plots.crossing(ds)
    assert dict(plt.rcParams) == before


@pytest.mark.parametrize(
    "plot", [plots.threshold, plots.time_series, plots.phase_diagram, plots.branches]
)
def test_the_wrong_dataset_is_named(ds, plot):
    with pytest.raises(ik.InputError, match="give the result of"):
        plot(ds)
