import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model, noise, theory
from tests.theory.cases import blocks

slow = pytest.mark.slow


def test_the_papers_optimum():
    climb = theory.ascend(Model(), start=0.2)
    assert climb.converged
    np.testing.assert_allclose([climb.gamma, climb.K_c], [1.825828107, 0.915996505], rtol=2e-8)
    np.testing.assert_allclose(np.asarray(climb.path)[[0, -1]], [0.2, climb.gamma], rtol=1e-14)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_drawn_models_reach_every_clear_peak_and_no_other():
    for models in blocks(1, 2):
        models = models.replace(lam=0 * models.lam)
        best, climb = theory.optimal_rate(models), theory.ascend(models)
        rates = np.where(best.interior, best.gamma, 1)
        peak, *sides = (theory.response(models.replace(gamma=x * rates)) for x in (1, 0.5, 2))
        clear = np.asarray(best.interior & (np.maximum(*sides) < (1 - 1e-7) * peak))
        assert clear.sum() > 10 and climb.converged[clear].all()
        found = np.asarray(climb.converged)
        np.testing.assert_allclose(climb.gamma[found], best.gamma[found], rtol=1e-6)
        np.testing.assert_allclose(climb.K_c[found], best.K_c[found], rtol=1e-9)


@slow
@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.sgd(20.0), optax.lbfgs()])
def test_other_optimizers_in_float32(optimizer):
    with jax.enable_x64(False):
        climb = theory.ascend(Model(tau=1.5), optimizer=optimizer)
    assert climb.gamma.dtype == np.float32 and climb.gamma == pytest.approx(1.024115864, rel=2e-7)


@slow
def test_sources_and_kernels():
    climb = theory.ascend(Model(noise=[noise.White(np.array([0.1, 0.4]))]))
    np.testing.assert_allclose(climb.gamma, [2.844484935, 17.94429374], rtol=1e-7)
    climb = theory.ascend(Model(), G=lambda t: jnp.exp(-(t**2) / 2))
    np.testing.assert_allclose([climb.gamma, climb.K_c], [3.285383031, 0.937700904], rtol=1e-7)


@slow
def test_jit_vmap_and_grad():
    def both(tau):
        return [f(Model(tau=tau)).gamma for f in (theory.ascend, theory.optimal_rate)]

    found, expected = jax.jit(jax.vmap(jax.jacrev(both)))(np.array([0.75, 1.5]))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("model", [Model(tau=0), Model(beta=0.1), Model(mu=0, beta=0)])
def test_no_peak_is_no_convergence(model):
    with pytest.warns(RuntimeWarning, match="has not converged"):
        climb = theory.ascend(model)
    assert not climb.converged and np.isnan(climb.gamma) and np.isfinite(climb.path).all()


@slow
def test_an_optimizer_is_known_by_what_it_does(compilations):
    rate = [20.0]

    def converged():
        return theory.ascend(Model(), optimizer=optax.sgd(lambda _: rate[0]), steps=50).converged

    assert converged()
    compilations.clear()
    assert converged() and not compilations
    rate[0] = 1e-3
    with pytest.warns(RuntimeWarning, match="more steps"):
        assert not converged()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"start": 0}, "more than 0"), ({"start": -1}, "start"), ({"optimizer": optax.adam}, "0.1")],
)
def test_bad_arguments(options, message):
    with pytest.raises(ik.InputError, match=message):
        theory.ascend(Model(), **options)
