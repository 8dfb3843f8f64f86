"""Runs on graphs against exact results, the master equation and another code."""

import jax
import networkx as nx
import numpy as np
import pytest
from kuramoto import Kuramoto
from scipy import special

import ising_kuramoto_jax as ik
from ising_kuramoto_jax.graphs import Graph, Lattice, RandomRegular
from tests.dynamics.triangle import SPINS, copies, propagator, states_of, triangles
from tests.support import SCHEMES, SIGMAS, assert_mean, simulate, sweep

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:the paper scheme needs")]

# What the docs promise when dt is left out.
ORDER, ENERGY = 0.003, 0.005
GIBBS = {"tau": 0, "D": 0.5}


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_energies_of_the_ising_and_the_xy_chain(scheme):
    model, options = ik.Model(gamma=2, graph=Lattice(1), **GIBBS), {"N": 2000, "scheme": scheme}
    ds = sweep(model, {"J": [0, 0.8], "K": [0, 1]}, seeds=8, burn_in=30, duration=30, **options)
    ising, xy = -0.4 * np.tanh(0.8), -0.5 * special.i1(1) / special.i0(1)
    assert_mean(ds.energy.sel(J=0.8, K=0), ising, -ENERGY * ising)
    assert_mean(ds.energy.sel(J=0, K=1), xy, -ENERGY * xy)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_chain_relaxes_as_glauber_found(scheme):
    model = ik.Model(J=0.5, K=0, graph=Lattice(1))
    ds = sweep(model, N=20_000, burn_in=0, duration=4, every=2, start="ordered", scheme=scheme)
    for time in (2, 4):
        assert_mean(ds.m.sel(time=time), np.exp(-(1 - np.tanh(1)) * time), ORDER)


def test_the_magnetisations_of_onsager_and_of_the_bethe_lattice():
    options = {"N": 4096, "seeds": 8, "duration": 200, "scheme": "second_order", "start": "ordered"}
    square = sweep(ik.Model(J=1, K=0, graph=Lattice(2)), **options)
    assert_mean(square.m, (1 - np.sinh(1) ** -4) ** 0.125, ORDER)
    cavity = 1.0
    for _ in range(500):
        message = np.arctanh(np.tanh(0.45) * np.tanh(cavity))
        cavity = 3 * message
    tree = sweep(ik.Model(J=0.9, K=0, graph=RandomRegular(4)), **options)
    assert_mean(tree.m, np.tanh(4 * message), ORDER)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_hub_with_a_repulsive_bond_and_an_isolated_node_has_the_gibbs_energy(scheme):
    W = np.zeros((5, 5))
    W[0, 1:4] = W[1:4, 0] = [0.6, -0.8, 0.4]
    model = ik.Model(J=0.5, K=-0.7, lam=0.9, graph=copies(W, 200), **GIBBS)
    # The bonds of a tree are independent.
    product, cosine = np.meshgrid([1, -1], np.cos(np.linspace(0, 2 * np.pi, 64, endpoint=False)))
    energies = [-w * (0.5 * product + (0.9 - 0.7 * product) * cosine) for w in W[0, 1:4]]
    exact = sum(np.average(E, weights=np.exp(-2 * E)) for E in energies) / 5
    ds = sweep(model, seeds=8, burn_in=30, duration=60, scheme=scheme)
    assert_mean(ds.energy, exact, -ENERGY * exact)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_three_spins_follow_their_master_equation(scheme):
    count, exact = 50_000, propagator(1.5)[:, 2]
    start = ik.State(np.zeros(3 * count), np.zeros(3 * count), np.tile(SPINS[2], count))
    run = simulate(triangles(count), None, 1.5, scheme=scheme, start=start)
    law = np.bincount(states_of(run.sigma.values), minlength=8) / count
    assert (np.abs(law - exact) < SIGMAS * np.sqrt(exact * (1 - exact) / count) + ORDER).all()


def test_a_run_with_flips_and_phases_is_nearer_to_second_order_than_to_first():
    steps, exact = np.array([0.2, 0.1, 0.05]), -0.5 * special.i1(1) / special.i0(1)
    model = ik.Model(J=0, gamma=2, graph=Lattice(1), **GIBBS)
    options = {"N": 10_000, "seeds": 8, "burn_in": 20, "scheme": "second_order"}
    errors = [sweep(model, dt=dt, duration=500, **options).energy.mean() - exact for dt in steps]
    assert 1.5 < np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0] < 2.5


@pytest.mark.parametrize("scheme", SCHEMES)
def test_phases_on_a_directed_network_follow_the_package_kuramoto(scheme):
    random = np.random.default_rng(0)
    graph = nx.compose(
        nx.gnp_random_graph(30, 0.1, 0, directed=True), nx.cycle_graph(30, nx.DiGraph)
    )
    frequencies, theta = random.normal(size=30), random.uniform(0, 2 * np.pi, 30)
    peer = Kuramoto(coupling=2, T=3, natfreqs=frequencies).run(nx.to_numpy_array(graph), theta)
    noise = [ik.noise.Frequencies(frequencies)]
    model = ik.Model(K=0, lam=2, D=0, noise=noise, graph=Graph(graph, "degree"))
    start = ik.State(theta, np.zeros(30), np.ones(30))
    ours = ik.simulate(model, None, 3, 0.001, scheme=scheme, start=start, dtype="float64").theta
    np.testing.assert_allclose(np.exp(1j * ours), np.exp(1j * peer[:, -1]), atol=1e-4)


def test_the_public_step_samples_a_chain():
    model = ik.Model(J=0.8, K=0, gamma=2, graph=Lattice(1))

    def energy(key):
        def step(state, key):
            return ik.step(key, state, model, 0.05, "second_order"), None

        state = ik.init(key, model, 5000)
        return ik.energy(jax.lax.scan(step, state, jax.random.split(key, 400))[0], model) / 5000

    exact = -0.4 * np.tanh(0.8)
    energies = jax.jit(jax.vmap(energy))(jax.random.split(jax.random.key(0), 24))
    assert_mean(energies, exact, -ENERGY * exact)


def test_the_thresholds_and_exponents_of_the_square_ising_lattice():
    over = {"N": [8**2, 16**2, 32**2], "J": np.linspace(0.83, 0.935, 8)}
    options = {"burn_in": 1000, "duration": 4000, "dt": 0.1, "start": "ordered"}
    ds = sweep(ik.Model(K=0, graph=Lattice(2)), over, scheme="second_order", **options)
    fit = ik.analysis.scaling(ds, "J", "abs_m")
    assert fit.status == "ok"
    for name, exact in {"J_c": 2 * 0.440687, "nu": 1, "beta_over_nu": 1 / 8}.items():
        low, high = (fit[f"{name}_{end}".removeprefix("J_c_")] for end in ("low", "high"))
        # The interval is 4 standard errors wide, and narrow enough to tell this from mean field.
        assert abs(fit[name] - exact) < high - low < exact / 2


def test_the_threshold_of_the_cubic_xy_model():
    over = {"N": [4**3, 6**3, 10**3], "K": np.linspace(1.26, 1.47, 8)}
    options = {"burn_in": 300, "duration": 1500, "dt": 0.1, "start": "ordered"}
    ds = sweep(ik.Model(J=0, graph=Lattice(3), **GIBBS), over, scheme="second_order", **options)
    assert float(ik.analysis.scaling(ds).K_c) == pytest.approx(3 * 0.454165, rel=0.01)
