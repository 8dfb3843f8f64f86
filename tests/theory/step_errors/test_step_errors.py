"""The predicted errors of a step against simulations, at steps so large that they show."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ising_kuramoto_jax import Model, theory
from ising_kuramoto_jax.theory.step_errors import incoherent_errors, ordered_errors
from tests.support import SCHEMES, SIGMAS, standard_error, sweep


def assert_size(errors, predicted, accuracy):
    margin = SIGMAS * standard_error(errors) + accuracy * predicted
    assert abs(abs(errors.mean()) - predicted) < margin < 0.7 * predicted


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "scheme", "dt", "name", "exact"),
    [
        (Model(J=-1, K=0, gamma=2), "second_order", 0.125, "m2", 1 / 3),
        (Model(J=0.3, K=0, gamma=16), "second_order", 0.1, "m2", 2.5),
        (Model(J=-1, K=0, gamma=2), "paper", 0.1, "m2", 1 / 3),
        (Model(J=0, K=-2, gamma=2, tau=0), "second_order", 0.125, "r_m2", 3 / 8),
        (Model(J=0, K=-2, gamma=2, tau=0), "paper", 0.125, "r_m2", 3 / 8),
    ],
)
def test_error_of_the_fluctuations(model, scheme, dt, name, exact):
    ds = sweep(model, N=500, seeds=16, burn_in=10, duration=3000 * dt, dt=dt, scheme=scheme)
    predicted = incoherent_errors(model, dt, scheme, 0).variance
    assert_size(500 * ds[name].values / exact - 1, predicted, 0.05)


@pytest.mark.parametrize(
    ("model", "scheme", "dt"),
    [
        (Model(K=1.3, gamma=4), "paper", 0.05),
        (Model(J=0.8, K=1.3, lam=0.3, gamma=32), "paper", 0.04),
        (Model(K=2, gamma=8, tau=0), "second_order", 0.2),
        (Model(J=0, K=0, lam=4, tau=0.1), "second_order", 0.2),
    ],
)
def test_error_of_an_ordered_state(model, scheme, dt):
    ds = sweep(
        model, N=10_000, seeds=8, burn_in=20, duration=40, dt=dt, scheme=scheme, start="ordered"
    )
    exact = theory.stationary_state(model)
    pairs = [(ds.abs_m, exact.m), (ds.r, exact.r), (ds.r_m, exact.r_m)]
    errors = [found.values - float(value) for found, value in pairs if value > 0]
    worst = max(errors, key=lambda error: abs(error.mean()))
    assert_size(worst, ordered_errors(model, dt, scheme).order, 0.2)


SIZES = st.one_of(st.just(0.0), st.floats(-12, 12).map(lambda power: 10.0**power))
SIGNED = st.builds(lambda size, sign: size * sign, SIZES, st.sampled_from([1, -1]))


@given(
    st.builds(
        Model,
        **dict.fromkeys(("J", "K", "lam"), SIGNED),
        **dict.fromkeys(("beta", "gamma", "D", "tau", "mu"), SIZES),
    ),
    st.floats(-9, 3).map(lambda power: 10.0**power),
    st.sampled_from(SCHEMES),
)
@pytest.mark.filterwarnings("error")
def test_any_model_and_step_have_a_prediction(model, dt, scheme):
    errors = [*incoherent_errors(model, dt, scheme, 0), *ordered_errors(model, dt, scheme)]
    assert (np.array(errors) >= 0).all()
