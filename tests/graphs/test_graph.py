import inspect
import pickle

import jax
import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import ising_kuramoto_jax as ik
from ising_kuramoto_jax.graphs import Graph, Lattice

# Entry (i, j) is how j acts on i. Node 2 is isolated.
DIRECTED = np.array([[0, -3.0, 0], [1, 2, 0], [0, 0, 0]])


@pytest.mark.parametrize(
    "graph",
    [
        Graph(DIRECTED, rows="targets"),
        Graph(DIRECTED.T.tolist(), rows="sources"),
        Graph(sparse.coo_matrix(DIRECTED), rows="targets"),
        Graph(nx.from_numpy_array(DIRECTED.T, create_using=nx.DiGraph)),
        Graph(lambda N, seed: DIRECTED, rows="targets"),
    ],
    ids=["array", "lists", "sparse", "networkx", "function"],
)
def test_every_source_gives_the_same_weights(graph):
    np.testing.assert_allclose(graph.weights(3).toarray(), DIRECTED / 2)
    np.testing.assert_allclose(Graph(graph, None).weights(3).toarray(), DIRECTED)
    np.testing.assert_allclose(Graph(graph, "degree").weights(3).toarray(), DIRECTED / 3)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (DIRECTED, "not symmetric"),
        (np.zeros((3, 3)), "no edges"),
        (nx.empty_graph(3), "no edges"),
        (np.full((2, 2), np.nan), "weight nan"),
        (nx.Graph([("a", "b", {"weight": np.inf})]), "between the nodes a and b"),
        (np.ones((5, 2)), "square"),
        (np.ones((2, 2), complex), "real numbers"),
        (sparse.coo_array((10**11, 10**11)), "GB"),
        (Lattice, "call it"),
        ("no such file", "cannot read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_graph_is_refused(source, message):
    with pytest.raises(ik.InputError, match=message):
        ik.Model(graph=source)


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (nx.path_graph(5), "leave N out"),
        (lambda N, seed: nx.path_graph(N + 1), "has 21 nodes"),
        (lambda N: None, "cannot be made"),
        (lambda N, seed: nx.gnm_random_graph(N, 40), "another graph at each call"),
    ],
)
def test_a_graph_that_does_not_suit_the_run_is_refused(graph, message):
    with pytest.raises(ik.InputError, match=message):
        ik.simulate(ik.Model(graph=graph), 20)


def test_a_model_keeps_a_copy_and_its_eight_leaves():
    matrix = np.ones((3, 3))
    model = ik.Model(graph=matrix)
    matrix[0, 0] = 5
    assert model == ik.Model(graph=np.ones((3, 3))) != ik.Model(graph=matrix)
    assert pickle.loads(pickle.dumps(model)) == model
    assert len(jax.tree.leaves(model)) == 8
    assert model.replace(graph=None) == ik.Model()


def test_nothing_takes_a_graph_for_mean_field():
    model = ik.Model(graph=Lattice(2))
    others = {"times": [1], "dt": 0.1, "J": [0], "K": (1, 2)}
    functions = [f for f in vars(ik.theory).values() if inspect.isfunction(f)]
    functions = [f for f in functions if "model" in inspect.signature(f).parameters]
    assert len(functions) >= 18
    for function in (*functions, lambda model: ik.sweep(model, {"K_relative": [1]})):
        needed = others.keys() & inspect.signature(function).parameters
        with pytest.raises(ik.InputError, match=r"all-to-all.*analysis\.scaling"):
            function(model, **{name: others[name] for name in needed})
