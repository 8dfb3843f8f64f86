import networkx as nx
import numpy as np
import pytest
from scipy import stats

import ising_kuramoto_jax as ik
from ising_kuramoto_jax.graphs import ErdosRenyi, Lattice, RandomRegular, ScaleFree, Triangular
from tests.support import FALSE_ALARM, assert_mean


def degrees_of_simple(matrix):
    assert (matrix != matrix.T).nnz == 0
    assert not matrix.diagonal().any() and (matrix.data == 1).all()
    return matrix.sum(axis=1)


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize(("dim", "L"), [(1, 7), (2, 4), (3, 3), (5, 3)])
def test_a_lattice_is_that_of_networkx(dim, L, periodic):
    theirs = nx.grid_graph([L] * dim, periodic)
    expected = nx.to_numpy_array(theirs, sorted(theirs))
    np.testing.assert_array_equal(Lattice(dim, periodic)(L**dim).toarray(), expected)


def test_the_triangular_lattice_has_its_spectrum():
    matrix = Triangular()(25)
    assert (degrees_of_simple(matrix) == 6).all()
    a, b = 2 * np.pi * np.indices((5, 5)).reshape(2, -1) / 5
    exact = 2 * (np.cos(a) + np.cos(b) + np.cos(a - b))
    np.testing.assert_allclose(np.linalg.eigvalsh(matrix.toarray()), np.sort(exact), atol=1e-12)


@pytest.mark.parametrize(("degree", "exponent"), [(2, 2), (4, 2.5), (7.5, 4)])
def test_a_configuration_model_has_its_mean_degree_and_its_exponent(degree, exponent):
    family = ScaleFree(degree, exponent)
    degrees = np.array([degrees_of_simple(family(10_000, seed)) for seed in range(10)], int)
    assert_mean(degrees.mean(axis=1), degree, 1 / 10_000)
    k = np.arange(degrees.min() + 1, 101)
    counts, shares = np.bincount(degrees.ravel(), minlength=101)[k[0] :], k ** -float(exponent)
    counts, shares = (np.add.reduceat(x, [0, 1, 2, 4, 8, 16, 32, 64]) for x in (counts, shares))
    assert stats.chisquare(counts, shares * counts.sum() / shares.sum()).pvalue > FALSE_ALARM


@pytest.mark.parametrize("exponent", [1.5, 100, "3", np.nan])
def test_a_bad_exponent_is_refused(exponent):
    with pytest.raises(ik.InputError, match=r"exponent = .* is not valid"):
        ScaleFree(4, exponent)


@pytest.mark.parametrize(("N", "degree"), [(2, 1), (5, 2), (5, 4), (8, 3), (20, 17), (2000, 32)])
def test_a_random_regular_graph_is_simple_and_regular(N, degree):
    for seed in range(10):
        assert (degrees_of_simple(RandomRegular(degree)(N, seed)) == degree).all()


def test_random_regular_graphs_have_the_triangles_of_uniform_ones():
    """At large N their number is Poisson, with the mean (k - 1)^3 / 6."""
    matrices = (RandomRegular(4)(1000, seed) for seed in range(300))
    assert_mean([(A @ A * A).sum() / 6 for A in matrices], 27 / 6)


def test_the_degrees_of_erdos_renyi_are_binomial():
    degrees = degrees_of_simple(ErdosRenyi(2.5)(50_000)).astype(int)
    law = stats.binom(49_999, 2.5 / 49_999)
    expected = 50_000 * np.append(law.pmf(range(9)), law.sf(8))
    assert stats.chisquare(np.bincount(np.minimum(degrees, 9)), expected).pvalue > FALSE_ALARM
    assert (degrees_of_simple(ErdosRenyi(5)(6)) == 5).all()


def test_the_degrees_of_a_scale_free_graph_follow_barabasi_and_albert():
    """P(degree >= k) = m (m + 1) / (k (k + 1)). Growth in stretches of 2% may shift it by that."""
    degrees = np.array([degrees_of_simple(ScaleFree(4)(20_000, seed)) for seed in range(10)])
    for k in (3, 8, 30):
        exact = 6 / (k * (k + 1))
        assert_mean((degrees >= k).mean(axis=1), exact, 0.02 * exact)


@pytest.mark.parametrize("family", [RandomRegular(3), ErdosRenyi(3), ScaleFree(3)], ids=str)
def test_a_seed_gives_its_graph(family):
    assert (family(100, 1) != family(100, 1)).nnz == 0 < (family(100, 1) != family(100, 2)).nnz


def test_the_graph_of_a_seed_never_changes():
    """Stored runs keep only the seed."""
    families = RandomRegular(3), ErdosRenyi(3), ScaleFree(3)
    digests = [ik.graphs.Graph(family).bonds(50, 7).digest() for family in families]
    assert digests == ["27d2669ae4b91dc5f5de", "de8c20b8d7bcbea191c5", "bdd3dcab7e412fece7a3"]
    assert ik.graphs.Graph(ScaleFree(3, 2.5)).bonds(50, 7).digest() == "900b1dd48200c94c3b87"


@pytest.mark.parametrize(
    ("family", "N", "message"),
    [
        (Lattice(2), 2000, "such as 1936 or 2025"),
        (Triangular(), 10, "such as 9 or 16"),
        (ScaleFree(4, 2.5), 24, "give N >= 25"),
        (RandomRegular(3), 101, "give an even N"),
        (ErdosRenyi(8), 5, "give N >= 9"),
        (RandomRegular(4), 10**12, "GB"),
        (RandomRegular(10**5), 10**7, "GB"),
    ],
    ids=str,
)
def test_a_size_that_does_not_fit_is_refused(family, N, message):
    with pytest.raises(ik.InputError, match=message):
        ik.sweep(ik.Model(graph=family), N=N, progress=False)
