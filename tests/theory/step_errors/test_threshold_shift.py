import jax
import numpy as np
import pytest

from ising_kuramoto_jax import Model, theory
from ising_kuramoto_jax.paper.estimates import measured_bias
from ising_kuramoto_jax.paper.studies import ABOVE_ONSET, Effort, bias_study
from tests.support import SIGMAS, approx

BACKGROUNDS = [Model(gamma=4), Model(J=0.8, gamma=4), Model(J=0.8, lam=0.3, gamma=4)]


@pytest.mark.parametrize(("dt", "percent"), [(0.05, [0.66, 1.69, 9.36]), (0.01, [0.13, 0.34, 1.8])])
def test_paper_step_reference_values(dt, percent):
    bias = theory.step_bias(Model(gamma=np.array([1, 2, 8])), dt, "paper")
    np.testing.assert_allclose(100 * bias, percent, atol=0.005)


@pytest.mark.slow
def test_second_order_bias_is_within_a_tenth_of_a_percent():
    bias = theory.step_bias(Model(gamma=np.linspace(0, 8, 33)), 0.05, "second_order")
    assert np.abs(bias).max() < 1e-3


@pytest.mark.parametrize("model", [*BACKGROUNDS, Model(tau=0, gamma=4)])
@pytest.mark.parametrize(("scheme", "order"), [("paper", 1), ("second_order", 2)])
def test_predicted_order(model, scheme, order):
    coarse, fine = (theory.step_bias(model, dt, scheme) for dt in (0.002, 0.001))
    assert np.log2(coarse / fine) == approx(order, abs=0.03)


@pytest.mark.slow
def test_gradient_matches_a_difference():
    def bias(gamma):
        return theory.step_bias(Model(J=0.8, gamma=gamma), 0.05, "paper")

    assert jax.grad(bias)(2.0) == approx((bias(2.001) - bias(1.999)) / 0.002, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "scheme", "dt"),
    [
        (Model(gamma=2), "paper", 0.2),
        (Model(J=0.8, lam=0.3, gamma=2), "paper", 0.4),
        (Model(gamma=2), "second_order", 1.0),
        (Model(J=0.8, lam=0.3, gamma=2, tau=0), "second_order", 0.5),
    ],
)
def test_prediction_matches_simulation(model, scheme, dt):
    study = bias_study(model, scheme, dt, Effort((20_000,), 16, 150, 500), seed=0)
    point = measured_bias(study.run(None))
    # The extrapolation to r_m = 0 has an error of its own, which the exact curve shows.
    relative, K_c = ABOVE_ONSET, float(theory.critical_coupling(model))
    exact = [theory.stationary_state(model.replace(K=K_c * x)).r_m ** 2 for x in relative]
    systematic = abs(1 / np.polyfit(exact, 1 / relative, 2)[-1] - 1)
    margin = SIGMAS * (point.high - point.low) / 4 + systematic
    assert abs(point.measured - point.predicted) < margin < abs(point.predicted) / 2


def test_a_step_that_erases_the_phases_has_an_infinite_bias():
    """G(dt) = 1e-205, far below the rounding of the step's eigenvalues."""
    D = 9455.0 * (1 + 1e-14 * np.arange(5))
    model = Model(J=0.01, lam=-594, beta=104, gamma=0.87, D=D, tau=0, mu=0.15)
    assert np.isposinf(theory.step_bias(model, 0.05)).all()
