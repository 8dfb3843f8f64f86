import jax
import mpmath
import numpy as np
import pytest

import ising_kuramoto_jax as ik
from ising_kuramoto_jax.dynamics.noise import noise_step
from ising_kuramoto_jax.dynamics.state import in_precision
from ising_kuramoto_jax.noise.ornstein_uhlenbeck import transition
from tests.support import SCHEMES, assert_mean

N = 100_000


def evolve(model, dt, steps, scheme, start="incoherent"):
    first = state = ik.init(jax.random.key(0), model, N, start=start)
    for key in jax.random.split(jax.random.key(1), steps):
        state = ik.step(key, state, model, dt, scheme)
    return jax.device_get((first, state))


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_ou_variance_and_autocorrelation_are_exact_at_a_large_step(scheme):
    first, last = evolve(ik.Model(D=0.7, tau=0.5), 0.3, 3, scheme)
    assert_mean(first.eta**2, 1.4)
    assert_mean(last.eta**2, 1.4)
    assert_mean(first.eta * last.eta, 1.4 * np.exp(-0.9 / 0.5))


@pytest.mark.parametrize(
    ("scheme", "tau", "dt"),
    [
        ("paper", 1.0, 0.02),
        ("paper", 0.0, 0.5),
        ("second_order", 1.0, 0.5),
        ("second_order", 0.1, 0.5),
        ("second_order", 1e-6, 0.5),
        ("second_order", 0.0, 0.5),
    ],
)
def test_free_phases_decorrelate_as_G(scheme, tau, dt):
    first, last = evolve(ik.Model(K=0, tau=tau), dt, round(1 / dt), scheme)
    G = np.exp(-(1 + tau * np.expm1(-1 / tau))) if tau else np.exp(-1)
    assert_mean(np.cos(last.theta - first.theta), G)


@pytest.mark.parametrize("tau", [1e-7, 0.01, 0.3, 0.36, 5.0, 1e4])
def test_exact_rule_keeps_its_digits_in_float32(tau):
    rule = transition(
        in_precision(ik.Model(tau=tau), "float32"), np.float32(0.1), exact_integral=True
    )
    with mpmath.workdps(40):
        x = mpmath.mpf(0.1) / tau
        variance = tau * (2 * x - 3 + 4 * mpmath.exp(-x) - mpmath.exp(-2 * x))
    assert rule.increment_variance == pytest.approx(float(variance), rel=1e-5, abs=0)


@pytest.mark.parametrize("tau", [0.02, 0.4, 3.0])
def test_one_normal_a_step_gives_the_exact_law_of_the_phase(tau):
    """The update is linear, so unit vectors in place of random numbers give its covariance."""
    D, dt, steps = 0.7, 0.25, 12
    rule = transition(ik.Model(D=D, tau=tau), np.float64(dt), exact_integral=True)
    first, *normals = np.eye(steps + 1)
    eta, hidden, increments = np.sqrt(D / tau) * first, np.float64(0), []
    for normal in normals:
        step = noise_step(rule, hidden)
        increments.append(step.increment(eta, normal))
        eta, hidden = step.next_eta(eta, normal), step.hidden_variance
    theta, t = np.cumsum(increments, axis=0), dt * np.arange(1, steps + 1)

    def spread(t):
        return 2 * D * (t + tau * np.expm1(-t / tau))

    exact = (spread(t)[:, None] + spread(t) - spread(np.abs(t[:, None] - t))) / 2
    np.testing.assert_allclose(theta @ theta.T, exact, rtol=1e-10)
    assert eta @ eta + hidden == pytest.approx(D / tau, rel=1e-10)
