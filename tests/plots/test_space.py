import numpy as np
import pytest
import xarray as xr
from matplotlib.axes import Axes
from scipy import stats

import ising_kuramoto_jax as ik
from tests.support import sweep

ORDERS = {"order": ["abs_m", "r", "r_m"]}


def curves(figure):
    return [container[0].get_xydata() for container in figure.axes[0].containers]


def test_each_size_has_its_own_points_with_students_interval():
    values = np.random.default_rng(0).uniform(size=(2, 5, 3, 3))
    values[0, :, :, 1] = np.nan
    labels = ORDERS | {"N": [16, 36], "k": [0, 1.0, 3]}
    ds = xr.Dataset({"structure_factor": (("N", "seed", "order", "k"), values)}, labels)
    small, large = curves(figure := ik.plots.correlation(ds, order="r"))
    np.testing.assert_allclose(small, np.c_[[0, 3], values[0, :, 1, ::2].mean(0)])
    bar = figure.axes[0].containers[1][2][0].get_segments()[2][:, 1]
    last = values[1, :, 1, 2]
    np.testing.assert_allclose(bar, stats.t.interval(0.95, 4, last.mean(), stats.sem(last)))
    assert len(large) == 3
    with pytest.raises(ik.InputError, match=r'add record=\["correlation"\]'):
        ik.plots.correlation(ds, "correlation")
    with pytest.raises(ik.InputError, match=r'60 curves.*mean\("time"\)'):
        ik.plots.correlation(ds.expand_dims(time=range(30)))


def test_nodes_are_grouped_by_their_degree_in_the_graph_of_each_seed():
    degrees = ("seed", "unit"), [[1, 1, 2, np.nan], [2, 1, 30, 2]]
    values = ("unit", "seed"), np.transpose([[1, 3, 5, np.nan], [6, 4, 9, 8]])
    ds = xr.Dataset({"frequency": values}, {"node_degree": degrees})
    np.testing.assert_allclose(
        *curves(ik.plots.by_degree(ds, "frequency")), [[1, 3], [2, 6], [30, 9]]
    )
    with pytest.raises(ik.InputError, match="has no node_degree"):
        ik.plots.by_degree(ds.mean("seed"), "frequency")


def test_the_snapshot_of_a_smaller_size_is_drawn_without_its_padding():
    model, options = ik.Model(graph=ik.graphs.Lattice(2)), {"every": 1, "record": "snapshots"}
    ds = sweep(model, {"N": [16, 25]}, seeds=1, burn_in=0, duration=1, dt=0.01, **options)
    figure = ik.plots.population(ds.sel(N=16, time=1, seed=0))
    pictures = [image.get_array() for ax in figure.findobj(Axes) for image in ax.images]
    assert [picture.shape[:2] for picture in pictures] == [(4, 4)] * 2
