import pytest

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model, theory
from tests.support import SCHEMES, approx

BRIEF = {"N": 100, "seeds": 4, "burn_in": 0, "duration": 0.5, "progress": False}
OVER = {"gamma": [1, 8], "K": [0.8, 1.2]}


@pytest.mark.parametrize(
    ("scheme", "tolerance", "dt"),
    [
        ("paper", 1e-3, 5e-4),
        ("paper", 0.02, 0.01),
        ("second_order", 1e-3, 0.1),
        ("second_order", 1e-4, 0.05),
    ],
)
def test_dt_is_chosen_for_the_worst_point_and_recorded(scheme, tolerance, dt):
    ds = ik.sweep(Model(), OVER, scheme=scheme, bias_tolerance=tolerance, **BRIEF)
    assert (ds.attrs["dt"], ds.attrs["bias_tolerance"]) == (dt, tolerance)
    bias = theory.step_bias(Model(gamma=8), dt, scheme)
    assert ds.attrs["step_bias"] == approx(bias)
    assert abs(bias) <= tolerance


def test_a_large_bias_gets_one_warning_with_the_remedies():
    with pytest.warns(ik.StepBiasWarning, match=r"\+9.36%.*second_order.*dt = 0.0005") as caught:
        ik.sweep(Model(), OVER, dt=0.05, **BRIEF)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("model", [Model(D=0), Model(lam=3), Model(mu=0), Model(K=200)])
def test_a_step_is_found_without_a_threshold_or_far_above_it(model, scheme):
    dt = ik.sweep(model, {"J": [0, 0.1]}, scheme=scheme, **BRIEF).attrs["dt"]
    assert 0 < dt * max(1, model.mu * (model.K + model.lam)) <= 0.25
