"""The errors of a step, for models with sources and fields."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from ising_kuramoto_jax import Model, theory
from ising_kuramoto_jax.noise import OU, Bimodal, Gaussian, Lorentzian, Telegraph, White
from ising_kuramoto_jax.theory.step_errors import incoherent_errors, ordered_errors
from ising_kuramoto_jax.theory.step_errors.equivalent_noise import equivalent_noise
from tests.support import SCHEMES, approx, sweep
from tests.theory.step_errors.test_step_errors import SIGNED, SIZES, assert_size

slow = pytest.mark.slow
ORDERS = [("paper", 1), ("second_order", 2)]


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "order"), ORDERS)
def test_exponential_sources_and_h(scheme, order):
    model = Model(J=np.array([0.8, -1, 0.3]), h=np.array([-0.1, 0.7, 0]), lam=0.2, gamma=3, D=0)
    frozen = model.replace(noise=[Lorentzian(0.7)])
    found, fine = (theory.step_bias(frozen, dt, scheme) for dt in (2e-4, 1e-4))
    np.testing.assert_allclose(np.log2(found / fine), order, atol=0.02)
    white = theory.step_bias(model.replace(D=0.7, tau=0), 0.2, scheme)
    np.testing.assert_allclose(theory.step_bias(frozen, 0.2, scheme), white, rtol=1e-9)


@slow
def test_an_ou_source_has_the_bias_of_the_models_own_noise():
    model = Model(J=np.array([[0.4], [0.8]]), lam=0.2, gamma=np.array([0, 1, 30, 1e4]), tau=2)
    for dt in (1e-3, 0.1, 3):
        found = theory.step_bias(model.replace(D=0, noise=[OU(1, 2)]), dt, "second_order")
        np.testing.assert_allclose(found, theory.step_bias(model, dt, "second_order"), atol=1e-9)


def spectral_radius(K, omega, D, dt, scheme):
    """Of a step on the amplitudes of frequencies +-omega, and the last midpoint's field."""
    free = np.exp((np.array([1j, -1j]) * omega - D) * dt)

    def step(c, last):
        if scheme == "paper":
            predicted = free * (c + K * dt / 2 * c.mean())
            return *(free * (c + K * dt / 4 * c.mean()) + K * dt / 4 * predicted.mean()), 0
        middle = (free * c).mean() + K * dt / 4 * last
        return *(free * c + K * dt / 2 * middle), middle

    return np.abs(np.linalg.eigvals([step(row[:2], row[2]) for row in np.eye(3)])).max()


@slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_bias_of_an_oscillating_onset_is_that_of_the_exact_map(scheme):
    for J, omega, dt in [(0, 3, 0.1), (0.8, 3, 0.1), (0.8, 0.3, 0.1), (0, 20, 0.02), (0, 2, 1e-3)]:
        model = Model(J=J, gamma=0, D=0.5, tau=0, noise=[Bimodal(omega)])
        K_c = 2 if omega > 0.5 else 1 + 4 * omega**2
        moved = optimize.brentq(
            lambda *x: spectral_radius(*x) - 1, 0.5, 3, (omega, 0.5, dt, scheme), xtol=1e-13
        )
        assert theory.step_bias(model, dt, scheme) == approx(moved / K_c - 1, abs=1e-8)
    coarse, fine = (
        theory.step_bias(model.replace(J=0.6, gamma=0.5), dt, scheme) for dt in (2e-3, 1e-3)
    )
    assert np.log2(coarse / fine) == approx(dict(ORDERS)[scheme], abs=0.03)
    with pytest.warns(RuntimeWarning, match="smaller dt"):
        aliased = model.replace(bimodal_omega=10 * np.pi, D=0.1)
        assert np.isnan(theory.step_bias(aliased, 0.1, scheme))


def test_the_stand_in_has_the_limits_of_ou_noise():
    same = equivalent_noise(Model(D=0, noise=[OU(2, 0.7), White(0.1), Lorentzian(0.2)])).model
    assert (same.D, same.tau, same.noise[0].D) == pytest.approx((2, 0.7, 0.3), rel=0.02)
    frozen = equivalent_noise(Model(D=0, noise=[Gaussian(3)])).model
    assert frozen.D / frozen.tau == pytest.approx(9, rel=0.03) and frozen.D * frozen.tau > 100
    ringing = equivalent_noise(Model(D=0, noise=[Bimodal(5)])).ringing_rate
    assert ringing == pytest.approx(5 / np.arccos(1 / np.e), rel=1e-3)


@pytest.mark.parametrize("lam", [2.2, 4])
def test_locked_frequencies_need_no_short_step(lam):
    model = Model(K=0, D=0, lam=lam, noise=[Gaussian(1)])
    assert ordered_errors(model, 0.05, "second_order").order < 1e-3


@slow
@pytest.mark.parametrize(
    "model",
    [
        Model(K=0, h=0.1, h_m=-0.8, gamma=8, tau=0, noise=[White(0.3)]),
        Model(K=1.3, gamma=8, D=0, noise=[OU(1, 1)]),
    ],
)
def test_error_of_an_ordered_state(model):
    options = {"burn_in": 15, "duration": 20, "dt": 0.05, "scheme": "paper", "start": "ordered"}
    ds = sweep(model, N=10_000, seeds=8, **options)
    exact = theory.stationary_state(model if model.D else model.replace(D=1, noise=[]))
    assert_size(ds.r_m.values - float(exact.r_m), ordered_errors(model, 0.05, "paper").order, 0.2)


SOURCES = st.one_of(
    st.just(()),
    *(st.builds(kind, SIZES) for kind in (Lorentzian, Gaussian, Bimodal)),
    st.builds(Telegraph, SIZES, SIZES),
)


@given(
    st.builds(
        Model,
        **dict.fromkeys(("J", "K", "lam", "h", "h_z", "h_m"), SIGNED),
        **dict.fromkeys(("beta", "gamma", "D", "tau", "mu"), SIZES),
        noise=SOURCES,
    ),
    st.floats(-9, 3).map(lambda power: 10.0**power),
    st.sampled_from(SCHEMES),
)
@pytest.mark.filterwarnings("error")
def test_any_sources_and_fields_have_a_prediction(model, dt, scheme):
    errors = [*incoherent_errors(model, dt, scheme, 0), *ordered_errors(model, dt, scheme)]
    assert (np.array(errors) >= 0).all()
