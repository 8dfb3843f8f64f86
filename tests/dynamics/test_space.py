"""The formulas of order in space, against sums over pairs and over the graph's own loops."""

import functools

import jax
import networkx as nx
import numpy as np
import pytest

from ising_kuramoto_jax._support.jax_settings import own_settings
from ising_kuramoto_jax.dynamics import space
from ising_kuramoto_jax.dynamics.local_fields import Weights
from ising_kuramoto_jax.dynamics.units import packed
from ising_kuramoto_jax.graphs import Graph, Lattice, ScaleFree, Triangular
from ising_kuramoto_jax.graphs.neighbour_table import Layout, degrees_of, stacked, table_of
from tests.support import assert_mean


@functools.partial(jax.jit, static_argnums=(0, 1))
def measured(formula, lattice, theta, sigma):
    return formula(lattice, packed(theta / (2 * np.pi), sigma))


def population(N, seed=0):
    random = np.random.default_rng(seed)
    return random.uniform(0, 2 * np.pi, N), random.choice([-1, 1], N)


@pytest.mark.parametrize(
    ("lattice", "L"), [(Lattice(1), 7), (Lattice(2, False), 5), (Lattice(3), 4)]
)
def test_correlation_and_structure_factor_are_their_sums(lattice, L):
    theta, sigma = population(N := L**lattice.dim)
    psi = np.array([sigma, np.exp(1j * theta), sigma * np.exp(1j * theta)])
    sites = np.indices((L,) * lattice.dim).reshape(lattice.dim, N).T
    apart = sites[:, None] - sites
    apart = apart % L if lattice.periodic else apart
    products, expected = (psi[:, :, None] * psi[:, None].conj()).real, []
    for d in range(L // 2 + 1 if lattice.periodic else L):
        pairs = np.any([(apart == d * axis).all(-1) for axis in np.eye(lattice.dim)], axis=0)
        expected.append(products[:, pairs].mean(1))
    found = measured(space.correlation, lattice, theta, sigma)
    np.testing.assert_allclose(found, np.transpose(expected), atol=1e-12)
    waves = np.exp(1j * np.multiply.outer(np.c_[sites, -sites], space.wave_numbers(L)))
    expected = (abs(np.tensordot(psi, waves, 1)) ** 2).mean(1) / N
    np.testing.assert_allclose(measured(space.structure_factor, lattice, theta, sigma), expected)


@pytest.mark.parametrize(
    ("lattice", "N", "corners"),
    [(Lattice(2, False), 25, 4), (Lattice(3), 125, 4), (Triangular(), 25, 3)],
)
def test_vortices_are_those_of_the_shortest_loops(lattice, N, corners):
    theta, sigma = population(N)
    loops = np.array(list(nx.simple_cycles(nx.Graph(lattice(N)), corners)))
    z = np.array([np.exp(1j * theta), sigma * np.exp(1j * theta)])[:, loops]
    winding = np.angle(np.roll(z, 1, -1) / z).sum(-1) / (2 * np.pi)
    found = measured(space.vortex_density, lattice, theta, sigma)
    np.testing.assert_allclose(found, abs(winding).mean(1), atol=1e-12)


@pytest.mark.parametrize(("lattice", "exact"), [(Lattice(2, False), 1 / 3), (Triangular(), 1 / 4)])
def test_independent_phases_have_the_exact_density_of_vortices(lattice, exact):
    found = [measured(space.vortex_density, lattice, *population(25, s)) for s in range(1000)]
    assert_mean(np.mean(found, axis=1), exact)


@pytest.mark.parametrize("family", [Triangular(), ScaleFree(4)], ids=str)
def test_a_table_multiplies_as_its_matrix_and_knows_its_degrees(family):
    W = Graph(family, normalize="degree").weights(2500)
    table = table_of(W, Layout.of(W), float)
    assert table.offsets or table.merges
    x = np.exp(1j * np.arange(5000.0)).reshape(2500, 2)
    with own_settings():
        np.testing.assert_allclose(
            jax.jit(lambda w, x: w @ x)(Weights(*table), x), W @ x, atol=1e-12
        )
    np.testing.assert_array_equal(degrees_of(stacked([table] * 2))[1], family(2500).sum(axis=1))
