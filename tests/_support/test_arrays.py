"""A formula gives the same in NumPy as compiled."""

import jax
import numpy as np
import pytest
from scipy import linalg

from ising_kuramoto_jax import Model, noise, theory
from ising_kuramoto_jax.errors import muted
from ising_kuramoto_jax.theory.step_errors.markov_chain import _exponentials


def drawn(count, decades, seed):
    rng = np.random.default_rng(seed)

    def sizes(signs=(1,)):
        return 10 ** rng.uniform(-decades, decades, count) * rng.choice([0, *signs * 9], count)

    signed = {name: sizes((1, -1)) for name in ("J", "K", "lam", "h")}
    others = {name: sizes() for name in ("beta", "gamma", "D", "tau", "mu")}
    return Model(**signed, **others, noise=[noise.White(sizes() / 10)])


def assert_alike(function, models, **tolerances):
    cases = [jax.tree.map(lambda x, i=i: x[i], models) for i in range(len(models.J))]
    with muted():
        at_once = jax.tree.map(lambda *x: np.array(x, float), *map(function, cases))
        compiled = jax.jit(function)(models)
    for found, expected in zip(*map(jax.tree.leaves, (at_once, compiled)), strict=True):
        np.testing.assert_allclose(found, expected, **tolerances)


def test_a_few_cases_compile_nothing(compilations):
    model = Model(J=0.8, K=1.3, lam=0.1, h=0.1, noise=[noise.White(0.1)])
    results = [
        theory.critical_coupling(model.replace(gamma=np.ones((3, 7)))),
        theory.magnetization(model),
        theory.step_bias(model, 0.1),
        theory.stationary_state(model).r_m,
    ]
    assert not compilations and all(isinstance(x, jax.Array) for x in results)


def test_onsets():
    assert_alike(theory.onset, drawn(60, 4, 0), rtol=1e-9, atol=1e-200)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["paper", "second_order"])
def test_step_biases(scheme):
    assert_alike(
        lambda m: theory.step_bias(m, 0.05, scheme), drawn(200, 1.5, 1), rtol=1e-6, atol=1e-9
    )


@pytest.mark.slow
def test_stationary_states():
    def state(model):
        return theory.stationary_state(model, modes=(15, 21), tolerance=1e-4)[:3]

    models = drawn(40, 0.3, 2)
    assert_alike(state, models.replace(D=models.D + 0.3), atol=1e-7)


def test_a_subclass_of_white_noise_counts():
    class Mine(noise.White):
        pass

    found = [theory.stationary_state(Model(K=1.3, noise=[k(0.2)])).r_m for k in (Mine, noise.White)]
    assert found[0] == found[1] < theory.stationary_state(Model(K=1.3)).r_m - 0.01


def test_matrix_exponentials():
    matrices = np.random.default_rng(0).normal(size=(5, 8, 8))
    for scale in (0, 1e-9, 1, 1e5):
        stable = scale * (matrices - matrices.swapaxes(1, 2) - np.diag(np.arange(8)) / (1 + scale))
        np.testing.assert_allclose(_exponentials(stable), linalg.expm(stable), atol=1e-9)
