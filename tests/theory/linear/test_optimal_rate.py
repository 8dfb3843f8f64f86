import jax
import mpmath
import numpy as np
import pytest

from ising_kuramoto_jax import Model, theory
from tests.support import exact_chi


def test_reference_optima():
    best = jax.jit(jax.vmap(lambda tau: theory.optimal_rate(Model(tau=tau))))(
        np.array([0.75, 1, 1.5])
    )
    gamma = [2.62897201679245, 1.82582810686927, 1.02411586350456]
    K_c = [0.936647845533884, 0.915996504557782, 0.875445989947523]
    np.testing.assert_allclose([best.gamma, best.K_c], [gamma, K_c], rtol=1e-12)
    assert best.interior.all()


def test_implicit_derivatives_match_mpmath():
    def exact(tau):
        def F(gamma):
            return (1 + 2 * gamma) * exact_chi(gamma, 1, tau)

        return mpmath.findroot(lambda gamma: mpmath.diff(F, gamma), 1.8)

    with mpmath.workdps(40):
        h = mpmath.mpf("1e-8")
        below, here, above = exact(1 - h), exact(1), exact(1 + h)
        expected = float((above - below) / (2 * h)), float((above - 2 * here + below) / h**2)
    slope = jax.grad(lambda tau: theory.optimal_rate(Model(tau=tau)).gamma)
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(slope))(1.0), expected, rtol=1e-8)


def test_an_interior_optimum_starts_at_the_critical_beta():
    for beta, exists in [(1.2601, False), (1.2603, True)]:
        best = theory.optimal_rate(Model(beta=beta))
        assert best.interior == theory.existence_conditions(Model(beta=beta)).satisfied == exists
        assert (best.gamma > 0) == exists
    assert theory.optimal_rate(Model(beta=1)).K_c == pytest.approx(2 / (np.e - 1))


@pytest.mark.parametrize(("beta", "gamma", "K_c"), [(2.0, np.inf, 1.0), (0.5, 0.0, 2.0)])
def test_white_noise_has_its_optimum_at_an_end(beta, gamma, K_c):
    assert tuple(theory.optimal_rate(Model(tau=0, beta=beta))) == pytest.approx((gamma, K_c, False))
    conditions = theory.existence_conditions(Model(tau=0, beta=beta))
    assert tuple(conditions) == pytest.approx((beta - 1, 1 - beta, False))


@pytest.mark.parametrize(
    "model", [Model(J=0.8, lam=0.3), Model(tau=0.02), Model(D=30, tau=400, beta=9)]
)
def test_no_rate_on_a_fine_grid_does_better(model):
    best = theory.optimal_rate(model)
    rates = np.geomspace(1e-3, 1e4, 4001)
    thresholds = theory.critical_coupling(model.replace(gamma=rates))
    assert best.interior
    assert best.K_c <= thresholds.min() * (1 + 1e-14)
    assert best.gamma == pytest.approx(rates[thresholds.argmin()], rel=4e-3)
