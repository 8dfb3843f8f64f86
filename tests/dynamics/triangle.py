"""Three spins at beta = 2 and gamma = J = 1, with their master equation."""

import itertools

import numpy as np
from scipy import linalg, sparse

from ising_kuramoto_jax import Model
from ising_kuramoto_jax.graphs import Graph

# Directed and signed, with a loop. One flip changes a neighbour's rate manyfold.
W = np.array([[0.3, 1.0, -0.4], [0.9, 0, 0.5], [-0.8, 0.6, 0]])
SPINS = np.array(list(itertools.product([1, -1], repeat=3)))
RATES = (1 - SPINS * np.tanh(2 * (SPINS @ W.T + 0.1))) / 2  # (state, unit)
FLIPPED = np.arange(8)[:, None] ^ np.array([4, 2, 1])


def copies(matrix, count):
    """Of a small graph, side by side: one population samples its law."""
    return Graph(sparse.kron(sparse.eye(count), matrix), None, "targets")


def triangles(count):
    return Model(J=1, K=0, D=0, h=0.1, graph=copies(W, count))


def states_of(sigma):
    return (np.asarray(sigma).reshape(-1, 3) < 0) @ np.array([4, 2, 1])


def propagator(time):
    generator = -np.diag(RATES.sum(axis=1))
    generator[FLIPPED, np.arange(8)[:, None]] = RATES
    return linalg.expm(time * generator)
