"""The field h in the linear theory."""

import jax
import mpmath
import numpy as np
import pytest

from ising_kuramoto_jax import Model, theory
from ising_kuramoto_jax.dynamics import background
from tests.support import approx
from tests.theory.cases import blocks


def exact_background(J, beta, h):
    """m0 and 1 - m0^2, by bisection in the logarithm of beta |J m0 + h|."""
    with mpmath.workdps(70):
        coupling, push = mpmath.mpf(beta) * J, mpmath.mpf(beta) * abs(h)
        low, high = mpmath.mpf(1e-200), abs(coupling) + push + 1
        for _ in range(80):
            y = mpmath.sqrt(low * high)
            low, high = (low, y) if y - coupling * mpmath.tanh(y) > push else (y, high)
        return (-1 if h < 0 else 1) * mpmath.tanh(y), mpmath.sech(y) ** 2


def test_the_background_over_the_whole_range():
    rng = np.random.default_rng(5)
    for models in blocks(0.5, 12):
        h = rng.permutation(models.K)
        # At the critical point, and where h just saturates spins that J repels.
        J, beta = np.append([0.5, 0.5, -1e6], models.J[3:]), np.append([2, 2, 1e6], models.beta[3:])
        h[:3] = 1e-20, -0.3, 1e6
        models = models.replace(J=J, beta=beta)
        exact = [float(exact_background(*row)[0]) for row in zip(J, beta, h, strict=True)]
        found = theory.magnetization(models.replace(h=h))
        np.testing.assert_allclose(found, exact, rtol=1e-11, atol=1e-150)
        with jax.enable_x64(False):
            start = background.magnetization(models.replace(h=h))
        np.testing.assert_allclose(start, exact, atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("J", [-1, 0.4, 0.8])
def test_derivatives_at_no_field(J):
    variance = float(exact_background(J, 2, 0)[1])
    slope = 2 * variance / (1 - 2 * J * variance)
    for function in (theory.magnetization, background.magnetization):
        assert jax.grad(function)(Model(J=J, h=0.0)).h == approx(slope, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("J", "h"), [(0.3, 0.4), (0.8, -0.1), (-2, -1)])
def test_a_field_acts_as_the_J_with_the_same_background(J, h):
    m0 = float(exact_background(J, 2, h)[0])
    model = Model(J=J, h=h, K=0.5, lam=0.2)
    same = Model(J=np.arctanh(m0) / m0 / 2, K=0.5, lam=0.2)
    for function in (theory.onset, theory.optimal_rate, theory.growth_rate, theory.fluctuations):
        np.testing.assert_allclose(function(model), function(same), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("function", [theory.critical_coupling, theory.growth_rate])
def test_curvature_at_no_field(function):
    def along(h):
        return function(Model(J=0.2, h=h))

    difference = 2 * (along(np.array([1e-4, 0])) @ np.array([1, -1])) / 1e-8
    assert jax.jacfwd(jax.jacfwd(along))(0.0) == approx(difference, rel=1e-5)
