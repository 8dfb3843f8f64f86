"""A user's own correlation function."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import optimize, special

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model, theory


def ornstein_uhlenbeck(t, D=1.0, tau=1.0):
    return jnp.exp(-D * (t + tau * jnp.expm1(-t / tau)))


def gaussian(t, width=1.3):
    return jnp.exp(-((width * t) ** 2) / 2)


def gaussian_chi(a, width=1.3):
    return np.sqrt(np.pi / 8) / width * special.erfcx(a / width / np.sqrt(2))


def two_processes(t):
    return ornstein_uhlenbeck(t, 0.5, 0.2) * ornstein_uhlenbeck(t, 0.8, 3.0)


def best_rate(chi):
    def F(gamma):
        return (1 + 2 * gamma) * chi(gamma)

    return optimize.brentq(lambda gamma: F(gamma + 1e-4) - F(gamma - 1e-4), 0.05, 50)


@pytest.mark.slow
def test_ornstein_uhlenbeck():
    best = theory.optimal_rate(Model(D=9, tau=9), G=ornstein_uhlenbeck)
    np.testing.assert_allclose(best[:2], [1.82582810686927, 0.915996504557782], rtol=1e-10)
    K_c = theory.critical_coupling(Model(J=0.8), G=ornstein_uhlenbeck)
    assert K_c == pytest.approx(1.10586244495436, rel=1e-11)


@pytest.mark.slow
def test_white_noise():
    def G(t):
        return jnp.exp(-t)

    assert theory.susceptibility(2 + 1j, G=G) == pytest.approx(1 / (2 * (3 + 1j)), rel=1e-11)
    assert tuple(theory.existence_conditions(Model(), G=G)) == pytest.approx((1, -1, False))
    assert tuple(theory.optimal_rate(Model(), G=G)) == pytest.approx((np.inf, 1, False))


@pytest.mark.slow
def test_gaussian_frequencies():
    a = np.array([0, 0.5, 40.0])
    np.testing.assert_allclose(theory.susceptibility(a, G=gaussian), gaussian_chi(a), rtol=1e-11)
    assert theory.moment(1, 0.0, G=gaussian) == pytest.approx(1 / 1.3**2, rel=1e-11)
    # Kuramoto's 2 / (pi g(0)).
    K_c = theory.critical_coupling(Model(gamma=0), G=gaussian)
    assert K_c == pytest.approx(1.3 * np.sqrt(8 / np.pi), rel=1e-11)
    assert theory.existence_conditions(Model(), G=gaussian).satisfied


@pytest.mark.slow
def test_the_optimum_is_differentiable_in_what_the_kernel_closes_over():
    def exact(width):
        return best_rate(lambda a: gaussian_chi(a, width))

    def gamma(width):
        return theory.optimal_rate(Model(), G=lambda t: gaussian(t, width)).gamma

    expected = exact(1.3), (exact(1.301) - exact(1.299)) / 0.002
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(gamma))(1.3), expected, rtol=1e-5)


@pytest.mark.slow
def test_two_ornstein_uhlenbeck_processes():
    def chi(a):
        def integrand(t):
            spread = 1.3 * t + 0.1 * mpmath.expm1(-5 * t) + 2.4 * mpmath.expm1(-t / 3)
            return mpmath.exp(-a * t - spread) / 2

        return float(mpmath.quad(integrand, [0, 1, 10, mpmath.inf]))

    assert theory.critical_coupling(Model(), G=two_processes) == pytest.approx(1 / (3 * chi(1)))
    assert theory.optimal_rate(Model(), G=two_processes).gamma == pytest.approx(best_rate(chi))
    assert theory.existence_conditions(Model(), G=two_processes).fast_margin == pytest.approx(1)


@pytest.mark.slow
def test_an_oscillating_kernel_has_an_oscillating_onset():
    """Frequencies +-w with white noise: the onset is at K = 4 D, with frequency^2 = w^2 - D^2."""
    found = theory.onset(Model(gamma=0), G=lambda t: jnp.exp(-t) * jnp.cos(2 * t))
    np.testing.assert_allclose([found.K_c, found.frequency], [4, np.sqrt(3)], rtol=1e-8)


@pytest.mark.slow
def test_gaussian_threshold_in_the_simulator():
    """With a very long tau, eta is a quenched Gaussian frequency of variance D / tau."""
    model = Model(D=1.3**2 * 1e6, tau=1e6)
    K_c = float(theory.critical_coupling(model, G=gaussian))
    for factor, ordered in [(0.95, False), (1.05, True)]:
        run = ik.simulate(
            model.replace(K=factor * K_c), 100_000, 60, 0.1, scheme="second_order", start="ordered"
        )
        assert (run.r_m[-1] > 0.15) == ordered


def test_a_kernel_that_does_not_decay_gives_nan():
    with pytest.warns(RuntimeWarning, match="did not converge"):
        assert np.isnan(theory.susceptibility(0.0, G=lambda t: 1 / (1 + t)))
    with pytest.raises(ik.InputError, match="not a function"):
        theory.susceptibility(0.0, G=1.0)
