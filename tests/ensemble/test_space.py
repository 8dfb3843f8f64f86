"""The records of space and of nodes, and when they are sampled."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model
from ising_kuramoto_jax.engine import program
from ising_kuramoto_jax.engine.batches import Batch
from ising_kuramoto_jax.engine.run import BatchRun
from ising_kuramoto_jax.graphs import ErdosRenyi, Graph, Lattice, Triangular
from ising_kuramoto_jax.readers.sweep_file import read_sweep_file
from ising_kuramoto_jax.request.grid import Grid
from ising_kuramoto_jax.request.request import checked_request
from tests.support import FALSE_ALARM, SCHEMES, assert_mean, simulate, sweep

BRIEF = {"burn_in": 0.2, "duration": 1, "dt": 0.02, "scheme": "second_order", "dtype": "float64"}
SPATIAL = ["correlation", "structure_factor", "vortex_density"]
RING = Model(graph=Lattice(1))


def settings_of(model=RING, N=8, **options):
    grid = Grid.checked(model, None, N, 1)
    return checked_request(grid, lambda *_: None, examine_dt=False, **options).settings


def turned(ds):
    """From snapshots at each step, over the duration."""
    theta = np.unwrap(ds.snapshot_theta.transpose("time", ...), axis=0)
    return (theta[-1] - theta[0]) / ds.attrs["duration"]


@pytest.mark.slow
def test_each_record_is_its_definition_and_an_average_reads_its_samples():
    model = Model(J=0.7, lam=0.5, graph=Triangular(), law=ik.laws.PhaseLag(0.3))
    record = [*SPATIAL, "local_order", "m4", {"felt": lambda s, model: model.graph @ s.sigma}]
    options = BRIEF | {"N": 16, "seeds": 1, "drive": {"J": ([0, 1], [0.7, 0])}}
    ds = sweep(model, {"K": [1, 2]}, every=0.02, record=[*record, "snapshots"], **options)
    sigma, z = ds.snapshot_sigma, np.exp(1j * ds.snapshot_theta)
    for order, psi in (("abs_m", sigma), ("r", z), ("r_m", sigma * z)):
        own, total = ds.sel(order=order), psi.mean("unit")
        aligned = (psi * total.conj()).real / abs(total).where(total != 0, 1)
        np.testing.assert_allclose(own.local_order, aligned, atol=1e-12)
        np.testing.assert_allclose(own.structure_factor.sel(k=0), 16 * ds[order] ** 2, atol=1e-12)
        square = psi.values.reshape(*psi.shape[:-1], 4, 4)
        near = [(square * np.roll(square, 1, axis).conj()).real for axis in (-1, -2)]
        expected = np.mean(near, axis=(0, -1, -2))
        np.testing.assert_allclose(own.correlation.sel(distance=1), expected, atol=1e-12)
        assert own.vortex_density.isnull().all() == (order == "abs_m")
    W = Graph(Triangular()).weights(16).toarray()
    np.testing.assert_allclose(ds.felt, sigma.values @ W, atol=1e-12)
    assert ds.node_degree.dims == ("unit",) and (ds.node_degree == 6).all()

    means = sweep(model, {"K": [1, 2]}, record=record, record_every=0.3, **options)
    samples = ds.sel(time=[0.3, 0.6, 0.9])
    for name in (*SPATIAL, "local_order", "felt"):
        np.testing.assert_allclose(means[name], samples[name].mean("time"), atol=1e-12)
    for name in ("m4", "energy"):
        np.testing.assert_allclose(means[name], ds[name][..., 1:].mean("time"), atol=1e-12)


@pytest.mark.slow
def test_chains_have_their_exact_correlations():
    """Half a percent is allowed for the chosen dt."""
    options = {"N": 16, "seeds": 16, "burn_in": 30, "duration": 1500, "scheme": "second_order"}
    over, record = {"J": [0, 0.6], "K": [0, 1.5]}, ["correlation", "structure_factor", "m4"]
    ds = sweep(RING.replace(tau=0, D=0.5), over, record=record, record_every=1, **options)
    xy = special.i1(1.5) / special.i0(1.5)
    for order, J, K, t in (("r_m", 0, 1.5, xy), ("abs_m", 0.6, 0, np.tanh(0.6))):
        point = ds.sel(J=J, K=K, order=order)
        for d in (1, 2, 5):
            both_ways = (t**d + t ** (16 - d)) / (1 + t**16)
            assert_mean(point.correlation.sel(distance=d), both_ways, 0.005 * both_ways)
        assert_mean(point.structure_factor.sel(k=np.pi), (1 - t) / (1 + t), 0.005 * (1 - t))
        found = ik.analysis.moments(ds, order=order).sel(J=J, K=K)
        width = float(found.correlation_length_high - found.correlation_length_low)
        margin = width / 2 * stats.t.isf(FALSE_ALARM / 2, 15) / stats.t.isf(0.025, 15)
        exact = np.sqrt(t) / (1 - t)
        assert abs(found.correlation_length - exact) < margin < exact / 2


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_frequency_is_the_turning_of_the_snapshots_between_the_ends_of_the_duration(scheme):
    model, options = Model(lam=1, graph=ErdosRenyi(3)), BRIEF | {"scheme": scheme, "every": 0.02}
    options |= {"record": ["frequency", "snapshots"], "drive": {"J": ([0.51, 0.51], [0, 1])}}
    # Without flips, a midpoint's snapshot is off by O(dt^2). Half a step too much would be O(dt).
    ds = sweep(model.replace(gamma=0), {"K": [1, 2]}, N=20, seeds=2, **options)
    assert ds.frequency.dims == ("K", "seed", "unit") and ds.node_degree.dims == ("seed", "unit")
    np.testing.assert_allclose(ds.frequency, turned(ds), atol=1e-12 if scheme == "paper" else 3e-3)
    for seed in (0, 1):
        matrix = ErdosRenyi(3)(20, int(ds.graph_seed[seed]))
        np.testing.assert_array_equal(ds.node_degree[seed], matrix.sum(axis=1))
    if scheme == "second_order":  # whose first and last snapshots are then no midpoints
        run = simulate(model.replace(gamma=3), 20, **(options | {"burn_in": 0}))
        np.testing.assert_allclose(run.frequency, turned(run), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("law", [None, ik.laws.Chiral(1400)], ids=str)
def test_two_fast_phases_slip_at_the_exact_rate(scheme, law):
    """Each pulls with lam / 2 = 1, and their frequencies differ by 3. A step is over a turn."""
    noise, slip = ik.noise.Frequencies({"a": 1500, "b": 1503}), np.sqrt(3**2 - 4)
    model = Model(J=0, K=0, lam=2, gamma=0, D=0, noise=[noise], law=law)
    options = {"dt": 0.005, "scheme": scheme, "start": "ordered", "record": "frequency"}
    run = simulate(model, duration=20 * 2 * np.pi / slip, every=[0], **options)
    centre = 1501.5 + (1400 if law else 0)
    found = run.frequency.sel(unit=["a", "b"])
    np.testing.assert_allclose(found, [centre - slip / 2, centre + slip / 2], rtol=0, atol=1e-3)


@pytest.mark.slow
def test_the_gpu_form_and_a_resumed_batch_count_the_same():
    grid = Grid.checked(Model(), {"K": [1, 2]}, 20, 1)
    options = BRIEF | {"duration": 3, "record": ["frequency", "local_order"], "record_every": 0.5}
    request = checked_request(grid, lambda *_: None, examine_dt=False, **options)
    batch, device = Batch(request.settings, grid.rows()[None]), jax.devices("cpu")[0]
    cpu, gpu = BatchRun(batch, device), BatchRun(batch, device, for_cpu=False)
    cpu.advance()
    while not gpu.finished:
        gpu.advance()
        gpu = BatchRun(batch, device, {n: np.array(x) for n, x in gpu.saved().items()}, None, False)
    for name in ("frequency", "local_order"):
        np.testing.assert_allclose(gpu.outcome().means[name], cpu.outcome().means[name], atol=1e-9)


@pytest.mark.slow
def test_sizes_are_joined_by_label_as_a_stored_run_gains_and_loses_them(tmp_path):
    own = {"pairs": lambda state, _: jnp.outer(state.sigma, state.eta[::2])}
    record = ["correlation", "structure_factor", "frequency", "snapshots", own]
    options = BRIEF | {"seeds": 1, "every": [0.1, 1], "record": record, "out": tmp_path}
    large = sweep(RING, {"N": [6]}, **options)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        both = sweep(RING, {"N": [6, 4]}, executor=executor, **options)
    small = sweep(RING, {"N": [4]}, **options)
    np.testing.assert_allclose(both.k / np.pi, [0, 1 / 3, 1 / 2, 2 / 3, 1])
    for name in ("correlation", "structure_factor", "frequency", "snapshot_sigma", "node_degree"):
        joined = xr.concat(
            [ds[name].reset_coords(drop=True) for ds in (large, small)], "N", join="outer"
        )
        np.testing.assert_array_equal(both[name], joined)
    assert small.snapshot_sigma.dtype == np.int32
    np.testing.assert_array_equal(both.pairs.sel(N=[4])[..., :4, :2], small.pairs)
    assert both.pairs.sel(N=4).count() == small.pairs.size
    xr.testing.assert_identical(sweep(RING, {"N": [6, 4]}, **options), both)
    xr.testing.assert_identical(ik.load(tmp_path), both)
    (tmp_path / "results.nc").unlink()
    xr.testing.assert_identical(ik.load(tmp_path), both)
    with pytest.raises(ik.InputError, match="the times of every have changed"):
        sweep(RING, {"N": [4]}, **(options | {"every": [0.2, 1]}))


@pytest.mark.slow
def test_listed_times_are_those_of_the_whole_series_in_chunks_of_any_length(monkeypatch):
    times, options = [0, 0.02, 0.04, 0.06, 0.5, 0.7], BRIEF | {"record": "snapshots", "burn_in": 0}
    whole = simulate(Model(), 8, **options)
    monkeypatch.setattr(program, "_FEW_SAMPLE_BYTES", 0)
    monkeypatch.setattr(program, "_MOST_SAMPLE_BYTES", 400)
    run = simulate(Model(), 8, every=np.float32(times), **options)
    xr.testing.assert_allclose(run, whole.sel(time=times), atol=1e-12)
    # The whole run stands for its final state, and a part of it for its snapshots.
    assert ik.observe(run).Z.shape == () and ik.observe(run.isel(time=[0, 1])).Z.shape == (2,)


@pytest.mark.parametrize(
    ("options", "dt", "times"),
    [
        ({"every": [0, 1, 10]}, 0.05, [0, 1, 10]),
        ({"every": [0.01, 0.1, 10]}, 0.01, [0.01, 0.1, 10]),
        ({"every": (1, 2.04)}, 0.04, [1, 2.04]),
        ({"every": range(3, 4)}, 0.05, [3]),
        ({"record_every": 0.12}, 0.04, []),
    ],
)
def test_a_chosen_step_shrinks_to_meet_the_samples(options, dt, times):
    settings = settings_of(RING.replace(J=0.1, K=0.1), scheme="second_order", **options)
    assert (settings.dt, settings.sample_times().tolist()) == (dt, times)


def test_times_between_the_steps_move_to_them_with_a_warning():
    with pytest.warns(RuntimeWarning, match="such as 0.01, .* nearest steps"):
        settings = settings_of(every=np.geomspace(0.01, 10, 7), dt=0.1)
    assert settings.sample_times().tolist() == [0, 0.1, 0.3, 1, 3.2, 10]


class Tuned(ik.Law):
    k: float = 0.0


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Model(), {"record": "correlation"}, "needs the sites of a lattice"),
        (Model(graph=nx.cycle_graph(8)), {"record": "structure_factor"}, "sites of a lattice"),
        (RING, {"record": "vortex_density"}, "a chain has no plaquettes"),
        (RING, {"record": ["frequency", {"frequency": ik.energy}]}, "twice"),
        (RING, {"record": ["frequency", {"node_degree": ik.energy}]}, "taken"),
        (RING, {"record": ["correlation", {"order": ik.energy}]}, "an array's axis"),
        (RING.replace(law=Tuned()), {"record": "structure_factor"}, "the parameter k has the name"),
        (RING, {"record": {"x": lambda s, m: m.graph @ s.eta[1:]}}, "N = 8 units on its first"),
        (RING, {"every": []}, "rising times"),
        (RING, {"every": [1, 1]}, "rising times"),
        (RING, {"every": [-1, 1]}, "every = -1 is not valid"),
        (RING, {"every": [1, 500]}, "raise the duration"),
        (RING, {"every": 1, "record_every": 1}, "keep one"),
        (RING, {"record_every": 0.03, "dt": 0.02}, "record_every = 0.03 is not a multiple"),
        (RING, {"record_every": 500}, "longer than the duration"),
    ],
)
def test_what_makes_no_sense_is_refused(model, options, message):
    with pytest.raises(ik.InputError, match=message):
        sweep(model, N=8, **options)


def test_users_keep_the_names_of_these_records_for_their_own():
    names = (*SPATIAL, "frequency", "local_order", "node_degree", "order", "k")
    settings = settings_of(record=dict.fromkeys(names, lambda state, _: state.eta[0]), dt=0.02)
    assert set(settings.variables) == set(names) and not settings.of_whole_run


def test_a_sweep_file_has_these_graphs_and_times(tmp_path):
    def read(text):
        (tmp_path / "sweep.toml").write_text(text)
        return read_sweep_file(tmp_path / "sweep.toml")

    file = read("[model]\ngraph = triangular\n[run]\nevery = [0, 1, 10]\nrecord = Vortex density")
    assert file.model().graph == Graph(Triangular())
    assert file.run == {"every": [0, 1, 10], "record": ["vortex_density"]}
    file = read("[model]\ngraph = ScaleFree\nexponent = 2.5\n[run]\nrecord_every = 2")
    assert file.model().graph.name == "ScaleFree(exponent=2.5)" and file.run == {"record_every": 2}
    with pytest.raises(ik.InputError, match="dim does not apply"):
        read("[model]\ngraph = Triangular\ndim = 3").model()
