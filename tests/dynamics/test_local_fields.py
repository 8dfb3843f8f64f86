import jax
import networkx as nx
import numpy as np
import pytest

import ising_kuramoto_jax as ik
from ising_kuramoto_jax.dynamics.local_fields import local_fields_of
from ising_kuramoto_jax.graphs import Graph, Lattice, ScaleFree
from ising_kuramoto_jax.graphs.neighbour_table import Layout, table_of

RANDOM = np.random.default_rng(0)
SIGNED = RANDOM.normal(size=(40, 40)) * (RANDOM.random((40, 40)) < 0.1)
GRAPHS = {
    "periodic": Graph(Lattice(2)).weights(25),
    "open": Graph(Lattice(3, periodic=False)).weights(27),
    "smallest lattice": Graph(Lattice(2)).weights(4),
    "directed, with loops": Graph(SIGNED + np.eye(40), rows="targets").weights(),
    "hubs": Graph(ScaleFree(4)).weights(3000),
    "star": Graph(nx.star_graph(5000)).weights(),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_local_fields_are_the_products_with_the_matrix(name):
    W = GRAPHS[name]
    theta, sigma = np.arange(W.shape[0]) ** 1.5, np.sign(np.sin(1 + np.arange(W.shape[0]) ** 2))
    cos, sin = np.cos(theta), np.sin(theta)
    found = jax.jit(local_fields_of)(table_of(W, Layout.of(W), float), sigma, cos, sin)
    expected = [W @ x for x in (sigma, cos, sin, sigma * cos, sigma * sin)]
    np.testing.assert_allclose(found, expected, atol=1e-11)


def test_a_lattice_needs_no_gather_and_a_table_grows_with_the_edges():
    assert Layout.of(GRAPHS["periodic"]).offsets and not Layout.of(GRAPHS["hubs"]).offsets
    for W in GRAPHS.values():
        entries = sum(leaf.size for leaf in jax.tree.leaves(table_of(W, Layout.of(W), float)))
        assert entries < 15 * W.nnz


def test_a_layout_is_enlarged_for_another_graph():
    layout = Layout.of(Graph(nx.cycle_graph(5001)).weights(), is_alone=False)
    table = table_of(W := GRAPHS["star"], layout.holding(W), float)
    np.testing.assert_allclose(local_fields_of(table, *np.ones((3, 5001))).m, W.sum(axis=1))


def test_the_energy_is_the_sum_over_bonds():
    graph = Graph(SIGNED + SIGNED.T)
    model = ik.Model(J=-0.7, K=1.3, lam=0.4, h=0.2, graph=graph)
    state = ik.init(jax.random.key(0), model, 40, dtype="float64")
    theta, _, sigma = map(np.asarray, state)
    spins, cosines = np.outer(sigma, sigma), np.cos(np.subtract.outer(theta, theta))
    bonds = graph.weights().toarray() * (-0.7 * spins + (1.3 * spins + 0.4) * cosines)
    assert ik.energy(state, model) == pytest.approx(-bonds.sum() / 2 - 0.2 * sigma.sum())


def test_a_complete_graph_with_loops_takes_the_step_of_the_paper():
    model, key = ik.Model(J=0.7, lam=0.3, gamma=5, h_m=0.1), jax.random.key(1)
    state = ik.init(key, model, 6, dtype="float64")
    on_graph = ik.step(key, state, model.replace(graph=np.ones((6, 6))), 0.3)
    np.testing.assert_allclose(on_graph, ik.step(key, state, model, 0.3), atol=1e-12)
