import gc
import json

import numpy as np
import pytest
import xarray as xr
from matplotlib.animation import FFMpegWriter, PillowWriter
from PIL import Image

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model, plots
from tests.support import simulate, sweep

LOOP = {"K": ([0, 4, 8], [1.6, 0.8, 1.6])}


@pytest.fixture(scope="module")
def ds():
    options = {"N": 4000, "seeds": 4, "burn_in": 3, "duration": 8, "dt": 0.1, "every": 0.5}
    return sweep(Model(), drive=LOOP, start="ordered", scheme="second_order", **options)


@pytest.fixture(scope="module")
def run():
    return simulate(Model(K=2), 100, 2, 0.1, stride=5, record="snapshots", start="ordered")


def lines(figure):
    return {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}


@pytest.mark.slow
def test_a_series_has_its_band_and_follows_the_infinite_size_curve(ds):
    figure = plots.time_series(ds, "r_m")
    mean, spread, drawn = ds.r_m.mean("seed"), ds.r_m.std("seed"), lines(figure)
    np.testing.assert_allclose(drawn["$r_m$"][:, 1], mean)
    band = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(float((mean + spread).max()))
    np.testing.assert_allclose(drawn[r"$N=\infty$"][:, 1], mean, atol=4 / np.sqrt(4 * 4000))


@pytest.mark.slow
def test_a_callable_leaves_its_outline_for_the_curve(ds):
    def course(t):
        return np.sin(t) - 3.0 * (1.11 < t < 1.4)

    run = simulate(Model(), 100, 2, 0.1, stride=5, drive={"K": course})
    times, values = json.loads(run.attrs["drive"])["K"]
    fine = np.arange(0.0005, 2, 0.001)
    np.testing.assert_allclose(np.interp(fine, times, values), list(map(course, fine)), atol=2e-3)
    with pytest.warns(RuntimeWarning, match="drive of K is too long"):
        figure = plots.time_series(ds.assign_attrs(drive='{"K": null}'), "r_m")
    assert list(lines(figure)) == ["$r_m$"]


@pytest.mark.slow
def test_a_loop_has_two_legs_over_the_branches(ds):
    figure = plots.hysteresis(ds)
    drawn, mean = lines(figure), ds.r_m.mean("seed").values
    np.testing.assert_allclose(drawn["falling"][:9, 1], mean[:9])
    np.testing.assert_allclose(drawn["rising"][8:, 1], mean[8:])
    assert np.isnan(drawn["rising"][:8, 1]).all()
    at_K = [
        np.interp(1.2, *xy.T) for line in figure.axes[0].lines[:4] if len(xy := line.get_xydata())
    ]
    assert np.nanmax(at_K) == pytest.approx(0.646189, abs=2e-3)


@pytest.mark.slow
def test_a_driven_series_has_no_stationary_average(ds, run):
    with pytest.raises(ik.InputError, match="K is driven"):
        plots.order_parameter(ds)
    with pytest.raises(ik.InputError, match="no parameter is driven"):
        plots.hysteresis(run)


def test_a_population_shows_each_unit_and_both_mean_phasors(run):
    state = ik.State(run.theta.values, run.eta.values, run.sigma.values)
    for given in (state, run, run.isel(time=-1)):
        ax = plots.population(given).axes[0]
        up = ax.lines[0].get_xydata() @ np.array([1, 1j])
        np.testing.assert_allclose(
            up / abs(up), np.exp(1j * state.theta[state.sigma > 0]), atol=1e-5
        )
        tips = [complex(*arrow._posA_posB[1]) for arrow in ax.patches[1:]]
        np.testing.assert_allclose(tips, ik.observe(state)[1:], atol=1e-5)
    with pytest.raises(ik.InputError, match="not one population"):
        plots.population(run[["r_m"]])
    with pytest.raises(ik.InputError, match="only its final state"):
        plots.population(run[["theta", "sigma", "r_m"]].isel(time=0))


def test_an_animation_plays_in_a_notebook_and_saves_a_gif(run, tmp_path):
    animation = plots.animate(run, tmp_path / "a.gif", fps=10)
    with Image.open(tmp_path / "a.gif") as gif:
        assert (gif.n_frames, gif.info["duration"]) == (5, 100)
    assert animation._repr_html_().count("data:image/png") == 5
    for path, cause in (("a.xyz", "gif"), ("missing/a.gif", "no directory")):
        with pytest.raises(ik.InputError, match=cause):
            plots.animate(run, tmp_path / path)
    with pytest.raises(ik.InputError, match="snapshots"):
        plots.animate(run[["r_m"]])


@pytest.mark.parametrize(("fps", "milliseconds"), [(60, 20), (15, 70), (1000, 20), (3, 330)])
def test_a_gif_has_the_nearest_rate(run, tmp_path, fps, milliseconds):
    plots.animate(run.isel(time=[0, 1]), tmp_path / "a.gif", fps=fps)
    with Image.open(tmp_path / "a.gif") as gif:
        assert gif.info["duration"] == milliseconds


@pytest.mark.filterwarnings("ignore:Animation was deleted")
@pytest.mark.parametrize("writer", [None, "ffmpeg", "pillow", FFMpegWriter(), PillowWriter()])
def test_a_video_without_ffmpeg_gets_a_clear_error(run, tmp_path, monkeypatch, writer):
    monkeypatch.setattr(FFMpegWriter, "isAvailable", classmethod(lambda _: False))
    with pytest.raises(ik.InputError, match="install ffmpeg"):
        plots.animate(run).save(tmp_path / "a.mp4", writer=writer)
    gc.collect()  # so that the warning comes here, and not in a later test


def test_snapshots_of_spins_multiply_without_overflow(run):
    spins = xr.concat([run.snapshot_sigma] * 10, "unit")
    assert (xr.dot(spins, spins, dim="unit") == 1000).all()


def test_loops_of_several_cycles_and_models_stay_apart():
    time = np.linspace(0, 6 * np.pi, 61)
    x = xr.DataArray(-np.cos(time), {"time": time})
    beta = xr.DataArray([1.0, 2.0], {"beta": [1.0, 2.0]})
    m = (beta * (x - np.sin(x.time)) + x.time / 100).expand_dims(seed=2)
    ax = plots.hysteresis(xr.Dataset({"m": m}, {"h": x}), "m").axes[0]
    bold = [line.get_ydata() for line in ax.lines if line.get_alpha() is None]
    for drawn, (index, leg) in zip(bold, np.ndindex(2, 2), strict=False):
        last = slice(40 + 10 * leg, 51 + 10 * leg)
        np.testing.assert_allclose(drawn[np.isfinite(drawn)], m[0, index, last])
    assert (len(bold), len(ax.lines), len(ax.collections)) == (5, 14, 4)
    ax.figure.draw_without_rendering()
    assert ax.get_legend().get_window_extent().y0 >= ax.get_window_extent().y1
