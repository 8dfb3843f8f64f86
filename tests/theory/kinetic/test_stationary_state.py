import pickle

import jax
import numpy as np
import pytest
from scipy import optimize, special

from ising_kuramoto_jax import InputError, Model, theory
from ising_kuramoto_jax.noise import OU, White
from tests.support import FALSE_ALARM, SIGMAS, approx, assert_mean, simulate, sweep

REFERENCE = [
    ({"K": 1.0}, (0.389111, 0, 0)),
    ({"K": 1.2}, (0.646189, 0, 0)),
    ({"K": 2.0}, (0.885408, 0, 0)),
    ({"K": 1.2, "gamma": 8}, (0.671451, 0, 0)),
    ({"K": 1.2, "J": 0.8}, (0.461333, 0.386499, 0.870017)),
    ({"K": 1.3, "J": 0.8, "lam": 0.3}, (0.767884, 0.721676, 0.934998)),
    ({"K": 0.9}, (0, 0, 0)),
    ({"K": 1.0, "J": 0.8}, (0, 0, 0.890643)),
]


@pytest.mark.parametrize(("changes", "expected"), REFERENCE)
def test_reference_values(changes, expected):
    state = theory.stationary_state(Model(**changes))
    np.testing.assert_allclose([state.r_m, state.r, state.m], expected, atol=2e-6)
    assert state.converged
    assert state.error < 1e-6


@pytest.mark.slow
def test_white_noise_at_equilibrium_is_boltzmann():
    """With beta D = mu, spins and phases have one temperature, and gamma drops out."""
    exact = optimize.brentq(lambda r: special.i1(3 * r) / special.i0(3 * r) - r, 0.1, 1)
    state = theory.stationary_state(Model(K=1.5, D=0.5, tau=0, gamma=3))
    weight = np.exp(3 * exact * np.cos(state.theta))
    assert state.r_m == approx(exact, abs=1e-8)
    np.testing.assert_allclose(state.density_up, weight / weight.mean() / (4 * np.pi), atol=1e-7)
    np.testing.assert_allclose(state.density_down, np.roll(state.density_up, 128), atol=1e-7)


@pytest.mark.slow
def test_densities_match_a_simulated_histogram():
    model, N, bins = Model(J=0.8, K=1.3, lam=0.3), 100_000, 16
    state = theory.stationary_state(model)
    run = simulate(model, N, 30, 0.05, scheme="second_order", start="ordered")
    theta = run.theta - np.angle((run.sigma * np.exp(1j * run.theta)).mean().item())
    # Each grid point stands for the cell around it.
    cell = ((theta.values / (2 * np.pi) + 0.5 / 256) % 1 * bins).astype(int)
    for sign, density in [(1, state.density_up), (-1, state.density_down)]:
        expected = N * 2 * np.pi / 256 * np.reshape(density, (bins, -1)).sum(axis=1)
        counts = np.bincount(cell[run.sigma.values == sign], minlength=bins)
        assert ((counts - expected) ** 2 / expected).sum() < special.chdtri(bins, FALSE_ALARM)


@pytest.mark.slow
def test_derivatives_under_jit_and_vmap_match_differences():
    def r_m(x):
        model = Model(J=0.8 + x, K=1.3 - x, lam=0.3 + 2 * x, gamma=1 + x, tau=1 + x)
        return theory.stationary_state(model, modes=(15, 18), tolerance=1e-4).r_m

    below, here, above = jax.vmap(r_m)(np.array([-1e-3, 0, 1e-3]))
    first, second = jax.jit(jax.value_and_grad(jax.grad(r_m)))(0.0)
    assert first == approx((above - below) / 2e-3, rel=1e-4)
    assert second == approx((above - 2 * here + below) / 1e-6, rel=1e-3)


@pytest.mark.slow
def test_too_few_modes_give_nan_and_a_warning():
    with pytest.warns(RuntimeWarning, match="not converged"):
        state = theory.stationary_state(Model(K=8), modes=(15, 18), tolerance=1e-4)
    assert not state.converged
    assert state.error > 1e-4
    assert np.isnan([state.r_m, state.r, state.m, state.density_up[0]]).all()


@pytest.mark.slow
def test_the_error_estimate_covers_the_error():
    state = theory.stationary_state(Model(K=1.5), modes=(15, 18), tolerance=1e-4)
    assert abs(state.r_m - theory.stationary_state(Model(K=1.5)).r_m) < state.error


@pytest.mark.slow
def test_modes_rise_when_the_order_is_sharp():
    sharp = Model(K=4)
    with pytest.warns(RuntimeWarning, match="not converged"):
        theory.stationary_state(sharp, modes=(24, 36))
    state = theory.stationary_state(sharp)
    run = simulate(sharp, 100_000, 20, 0.02, scheme="second_order", start="ordered")
    assert run.r_m[-1] == approx(state.r_m, abs=SIGMAS * np.sqrt((1 - state.r_m**2) / 100_000))


@pytest.mark.slow
def test_a_state_that_tilts_is_not_returned():
    """Z grows at a right angle to Z_m, which no symmetric state shows."""
    model = Model(J=0.8, K=3.0, lam=2.0, beta=0, gamma=0.3, D=0.23, tau=0.18, mu=1.23)
    options = {"N": 5000, "seeds": 8, "burn_in": 30, "duration": 30, "scheme": "second_order"}
    ds = sweep(model, {"lam": [1.0, 2.0]}, dt=0.02, start="ordered", **options)
    assert ds.r.sel(lam=1).max() < 0.05 < 0.15 < ds.r.sel(lam=2).min()
    assert_mean(ds.r_m.sel(lam=1), float(theory.stationary_state(model.replace(lam=1)).r_m), 0.003)
    with pytest.warns(RuntimeWarning, match="turns Z away"):
        assert np.isnan(theory.stationary_state(model).r)


def in_fields(h=0.0, h_z=0.0, h_m=0.0, white=0.0, **parameters):
    """Arrays are kept even where they are 0, so these models share one compilation."""
    fields = {"h": h, "h_z": h_z, "h_m": h_m}
    model = Model(**parameters, **{name: [value] for name, value in fields.items()})
    return model.replace(noise=[White(white)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "fields",
    [(0, 0, 0), (-0.3, 0, 0), (0, -0.3, 0), (0, 0, -0.2), (-0.2, 0.3, -0.1), (0.3, -0.4, 0.1)],
)
def test_fields_and_a_white_source_at_equilibrium_are_boltzmann(fields):
    h, h_z, h_m = fields
    model = in_fields(*fields, J=0.8, K=1.4, gamma=3, D=0, white=0.5)
    state = jax.tree.map(lambda x: x[0], theory.stationary_state(model, start="incoherent"))
    cos, sigma = np.cos(state.theta)[None], np.array([[1], [-1]])
    weight = np.exp(2 * (sigma * (0.8 * state.m + h + (1.4 * state.Z_m + h_m) * cos) + h_z * cos))
    weight /= weight.sum()
    exact = [(weight * x).sum() for x in (sigma, cos, sigma * cos)]
    np.testing.assert_allclose([state.m, state.Z, state.Z_m], exact, atol=1e-7)
    np.testing.assert_allclose(state.density_down, weight[1] * 256 / (2 * np.pi), atol=1e-6)
    assert (state.r, state.r_m) == (abs(state.Z), abs(state.Z_m))
    assert h * state.m >= 0 and h_z * state.Z + h_m * state.Z_m >= 0 and state.r_m > 0.3
    assert any(fields) or state.r_m == approx(0.68270479, abs=1e-8)


@pytest.mark.slow
def test_a_held_field_gives_a_state_of_another_K():
    Z_m = theory.stationary_state(in_fields(h_m=-0.6, K=0)).Z_m.item()
    assert theory.stationary_state(Model(K=-0.6 / Z_m)).r_m == approx(-Z_m, abs=1e-6)


@pytest.mark.slow
def test_a_weak_field_meets_the_threshold_of_white_and_coloured_noise():
    state = theory.stationary_state(in_fields(h_m=1e-4, K=0, white=0.25))
    assert 1e-4 / state.Z_m.item() == approx(1.074165632, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("start", ["ordered", "incoherent"])
def test_order_turns_to_a_weak_field_but_m_can_stay_against_one(start):
    state = theory.stationary_state(in_fields(h_m=-1e-9, K=1.2), start=start)
    assert state.Z_m.item() == approx(-0.646189, abs=2e-6)
    m = theory.stationary_state(in_fields(h=-0.01, J=0.8, K=0), start=start).m.item()
    assert m == approx(np.tanh(2 * (0.8 * m - 0.01)), abs=1e-8)
    assert m > 0.8 if start == "ordered" else m < -0.8


@pytest.mark.slow
@pytest.mark.parametrize("h_z", [0.003, -0.2])
def test_composite_order_that_turns_across_the_field_is_not_returned(h_z):
    with pytest.warns(RuntimeWarning, match="turns away from the field"):
        state = theory.stationary_state(in_fields(h_z=h_z, J=-2, K=1.5))
    assert np.isnan([state.r_m, state.Z, state.m]).all()


@pytest.mark.slow
def test_evolve_sees_that_order_turn():
    motion = theory.evolve(Model(J=-2, K=1.5, h_z=-0.4), [10, 60], start="ordered", disturbance=0.1)
    early, late = abs(np.angle(motion.Z_m))
    assert late > 2 * early


@pytest.mark.slow
def test_the_susceptibility_is_a_gradient_at_zero_field():
    def m(h):
        return theory.stationary_state(Model(K=0.5, h=h), modes=(6, 6)).m

    assert jax.grad(m)(0.0) == approx(2 / (1 - 2 * 0.4))


@pytest.mark.slow
def test_a_state_has_eight_fields_and_keeps_its_model():
    state = theory.stationary_state(Model(K=1.2))
    r_m, *others = state
    assert len(others) == 7 and tuple(state._asdict()) == state._fields
    for copy in (pickle.loads(pickle.dumps(state)), jax.jit(lambda x: x)(state)):
        assert isinstance(copy, theory.StationaryState) and copy.Z_m == r_m


@pytest.mark.slow
def test_other_sources_are_refused():
    with pytest.raises(InputError, match="stationary_state cannot honour OU noise"):
        theory.stationary_state(Model(noise=[OU(1, 1)]))
