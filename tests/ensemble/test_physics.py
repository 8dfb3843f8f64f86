"""Sweeps against exact results and the infinite-N theory."""

import numpy as np
import pytest
from scipy import optimize, special

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model, analysis, theory
from tests.support import SCHEMES, SIGMAS, assert_mean, standard_error, sweep

N = 20_000
# Finite-size corrections to an ordered state are a few / N.
FINITE_SIZE = 10 / N


def ordered(model, dt, scheme="second_order", duration=60, **options):
    settings = {"N": N, "seeds": 8, "burn_in": 20, "start": "ordered"} | options
    return sweep(model, duration=duration, dt=dt, scheme=scheme, **settings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (Model(K=1.2), {"r_m": 0.646189, "cos_dpsi": -1}),
        (Model(K=2.0), {"r_m": 0.885408}),
        (Model(K=1.2, gamma=8), {"r_m": 0.671451}),
        (Model(K=1.2, J=0.8), {"r_m": 0.461333, "r": 0.386499, "abs_m": 0.870017}),
        (Model(K=1.3, J=0.8, lam=0.3), {"r_m": 0.767884, "r": 0.721676, "abs_m": 0.934998}),
        (Model(K=0.5, J=0.8), {"abs_m": 0.890643}),
    ],
)
def test_infinite_size_values(model, expected):
    ds = ordered(model, 0.05, burn_in=50)
    for name, value in expected.items():
        assert_mean(ds[name], value, FINITE_SIZE)


@pytest.mark.slow
def test_the_paper_step_has_its_known_bias():
    assert_mean(ordered(Model(K=1.2, gamma=8), 0.05, "paper").r_m, 0.6225, FINITE_SIZE)


@pytest.mark.slow
@pytest.mark.parametrize("background", [{}, {"J": 0.8}, {"J": 0.8, "lam": 0.3}], ids=str)
@pytest.mark.parametrize(
    ("scheme", "order", "dt", "tau"), [("paper", 1, 0.1, 1.0), ("second_order", 2, 0.2, 0.0)]
)
def test_measured_order(background, scheme, order, dt, tau):
    """Halving dt divides the error of r_m by 2^order. The second-order error is quick to resolve
    only with white noise; benchmarks/ measures it with coloured noise."""
    model = Model(gamma=4, tau=tau, **background)
    model = model.replace(K=1.3 * float(theory.critical_coupling(model)))
    exact = float(theory.stationary_state(model).r_m)
    coarse, fine = (
        ordered(model, step, scheme, burn_in=30, duration=150, seed=seed).r_m.values - exact
        for seed, step in enumerate((dt, dt / 2))
    )
    relative = np.hypot(*(standard_error(errors) / errors.mean() for errors in (coarse, fine)))
    # The next power of dt bends the slope by about gamma dt / 2.
    margin = SIGMAS * relative / np.log(2) + model.gamma * dt / 2
    assert abs(np.log2(coarse.mean() / fine.mean()) - order) < margin < 1


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_classical_kuramoto_with_white_noise(scheme):
    """Frozen spins: the threshold is 2 D, and above it the phases are von Mises distributed."""
    D, dt = 0.5, 0.02
    below, above = (
        ordered(Model(K=K * D, D=D, tau=0, gamma=0), dt, scheme, burn_in=60) for K in (1.6, 3)
    )
    assert_mean(N * below.r_m2, 1 / (1 - 1.6 / 2))
    exact = optimize.brentq(lambda r: special.i1(3 * r) / special.i0(3 * r) - r, 0.1, 1)
    assert_mean(above.r_m, exact, FINITE_SIZE)
    assert above.cos_dpsi.isnull().all()


@pytest.mark.slow
def test_a_tau_far_below_dt_is_white_noise():
    white, fast = (ordered(Model(K=2, tau=tau), 0.05, duration=20) for tau in (0, 1e-6))
    np.testing.assert_allclose(fast.r_m, white.r_m, atol=1e-3)
    assert_mean(fast.r_m, float(theory.stationary_state(Model(K=2, tau=0)).r_m), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("model", [Model(K=0.6), Model(J=0.8, K=0.5, lam=0.3), Model(K=-1, J=-1)])
def test_fluctuations_below_threshold(model):
    ds = sweep(model, N=2000, seeds=16, burn_in=30, duration=300, dt=0.025, scheme="second_order")
    assert_mean(2000 * ds.r_m2, float(theory.fluctuations(model)))


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_moments_are_those_of_real_spins(scheme):
    """Free units, at a gamma dt so large that expected spins would have lost their variance."""
    ds = sweep(
        Model(J=0, K=0, gamma=8), N=50, seeds=16, burn_in=0, duration=2000, dt=0.2, scheme=scheme
    )
    assert_mean(ds.m2, 1 / 50)
    assert_mean(ds.r_m2, 1 / 50)
    assert_mean(ds.r_m4, (2 - 1 / 50) / 50**2)


@pytest.mark.slow
def test_growth_rate_with_lam():
    model, size = Model(J=0.8, K=1.2, lam=0.3), 10**6
    run = ik.simulate(model, size, 30, 0.1, scheme="second_order")
    # After the transients, above the noise of N^(-1/2) and before saturation.
    linear = run.r_m.where((run.r_m > 0.02) & (run.r_m < 0.1), drop=True)
    rate = np.polyfit(linear.time, np.log(linear), 1)[0]
    noise = 1 / (0.02 * np.sqrt(size))
    assert rate == pytest.approx(float(theory.growth_rate(model)), rel=2 * noise)


@pytest.mark.slow
def test_critical_scaling_is_mean_field():
    sizes, K_c = [500, 2000, 8000], float(theory.critical_coupling(Model()))
    over = {"N": sizes, "K": [K_c]}
    ds = sweep(Model(), over, seeds=16, burn_in=200, duration=1500, dt=0.2, scheme="second_order")
    exponent, binder = analysis.scaling_exponent(ds, K_c), analysis.moments(ds).isel(N=-1, K=0)
    margin = SIGMAS * (exponent.high - exponent.low) / 4
    assert abs(exponent.exponent - 1 / 4) < margin < 0.1
    margin = SIGMAS * (binder.binder_high - binder.binder_low) / 4
    assert abs(binder.binder - np.pi / 2) < margin < 0.2
