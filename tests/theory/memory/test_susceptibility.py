import itertools

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import theory
from tests.support import exact_chi

DOMAIN = list(
    itertools.product(
        [0, 1e-6, 0.03, 1, 20, 200, 1e4], [1e-3, 0.1, 1, 100], [0, 1e-8, 0.02, 1, 50, 1e3]
    )
)


def logarithmic(low, high):
    return st.floats(low, high).map(lambda power: 10.0**power)


@pytest.fixture(autouse=True)
def _thirty_digits():
    with mpmath.workdps(30):
        yield


def test_chi_matches_mpmath_over_the_whole_domain():
    expected = [float(exact_chi(*point)) for point in DOMAIN]
    np.testing.assert_allclose(theory.susceptibility(*np.transpose(DOMAIN)), expected, rtol=1e-10)


@given(logarithmic(-6, 4), logarithmic(-3, 2), logarithmic(-6, 3))
def test_chi_matches_mpmath_between_the_grid_points(a, D, tau):
    np.testing.assert_allclose(theory.susceptibility(a, D, tau), float(exact_chi(a, D, tau)), 1e-10)


def test_chi_where_the_incomplete_gamma_function_overflows():
    assert theory.susceptibility(200, 1, 1) == pytest.approx(0.00249993781555505, rel=1e-12)
    assert theory.susceptibility(20, 1, 50) == pytest.approx(0.0249987514355813, rel=1e-12)


@pytest.mark.parametrize("a", [1 + 2j, 0.5j, 300j, -0.4 + 1j])
def test_complex_argument(a):
    np.testing.assert_allclose(theory.susceptibility(a, 1, 2), complex(exact_chi(a, 1, 2)), 1e-11)


def test_gradients_are_finite_everywhere_and_right():
    gradient = jax.jit(jax.vmap(jax.grad(lambda p: theory.susceptibility(*p))))
    found = np.asarray(gradient(np.array(DOMAIN)))
    assert np.isfinite(found).all()
    for point, slopes in list(zip(DOMAIN, found, strict=True))[::5]:
        expected = [
            float(mpmath.diff(exact_chi, point, n, direction=1))
            for n in np.eye(3, dtype=int).tolist()
        ]
        np.testing.assert_allclose(slopes, expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("point", [(1.0, 1.0, 1.0), (200.0, 0.1, 50.0)])
def test_second_derivatives(point):
    found = jax.jit(jax.hessian(lambda p: theory.susceptibility(*p)))(np.array(point))
    orders = np.eye(3, dtype=int)
    expected = [
        [float(mpmath.diff(exact_chi, point, (i + j).tolist())) for j in orders] for i in orders
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize("n", [0, 1, 2])
def test_moments_match_quadrature(n):
    def integrand(t):
        return t**n * mpmath.exp(-0.3 * t - 0.7 * (t + 2 * mpmath.expm1(-t / 2)))

    expected = float(mpmath.quad(integrand, [0, 5, 20, mpmath.inf]))
    assert theory.moment(n, 0.3, 0.7, 2.0) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(("t", "tau"), [(0.0, 1.0), (0.4, 1.0), (3.0, 0.2), (1e3, 1e6), (2.0, 0)])
def test_correlation(t, tau):
    spread = t + tau * mpmath.expm1(-mpmath.mpf(t) / tau) if tau else t
    assert theory.correlation(t, 1.5, tau) == pytest.approx(float(mpmath.exp(-1.5 * spread)), 1e-13)


def test_bad_arguments():
    with pytest.raises(ik.InputError, match="D = -1"):
        theory.susceptibility(1, -1, 1)
    with pytest.raises(ik.InputError, match="either D and tau"):
        theory.susceptibility(1, 1)
