import numpy as np
import pytest

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model, theory
from tests.support import approx, assert_mean, sweep

N = 20_000


def simulated(model, over=None, **options):
    settings = {"N": N, "seeds": 6, "burn_in": 150, "duration": 100, "start": "ordered"}
    return sweep(model, over, dt=0.1, scheme="second_order", **(settings | options))


def assert_simulated(samples, exact):
    # Where there is no order, the modulus still fluctuates at N^(-1/2). Elsewhere 0.002 covers
    # the errors of order 1 / N and dt^2.
    assert_mean(samples, float(exact), 0.002 if exact > 0 else 8 / np.sqrt(N))


@pytest.fixture(scope="module")
def diagram():
    return theory.phase_diagram(Model(), J=[0.3, 0.52, 0.8], K=[0.5, 1.01, 1.3])


@pytest.mark.slow
def test_phases_and_lines(diagram):
    assert diagram.phase.sel(K=0.5).values.tolist() == ["incoherent", "magnetised", "magnetised"]
    assert diagram.phase.sel(K=1.3).values.tolist() == ["composite", "composite", "mixed"]
    np.testing.assert_allclose(diagram.K_c[[0, 2]], [0.928140794118222, 1.10586244495436])
    np.testing.assert_allclose(diagram.J_c[:2], [0.5, 0.52], atol=1e-3)


@pytest.mark.slow
def test_the_phases_agree_with_the_line_right_beside_it():
    """Few modes put the line a little further right, and must not win."""
    near = theory.phase_diagram(Model(), J=np.linspace(0.54, 0.555, 7), K=[1.58])
    assert near.J.min() < near.J_c < near.J.max()
    assert ((near.phase == "mixed") == (near.J_c < near.J)).all()


@pytest.mark.slow
def test_each_phase_in_the_simulator(diagram):
    ds = simulated(Model(), {"J": [0.3, 0.8], "K": [0.5, 1.3]})
    for J, K in np.ndindex(2, 2):
        point = ds.isel(J=J, K=K)
        exact = diagram.sel(J=point.J, K=point.K)
        for measured, name in [("r_m", "r_m"), ("r", "r"), ("abs_m", "m")]:
            assert_simulated(point[measured], exact[name])


@pytest.mark.slow
def test_composite_order_destroys_m_in_the_simulator():
    """At J = 0.52 the magnet stands below the threshold, and is gone well above K = 1.01."""
    ds = simulated(Model(), {"J": [0.52, 0.6], "K": [0.5, 1.4]})
    for J, K in [(0.52, 0.5), (0.52, 1.4), (0.6, 1.4)]:
        exact = theory.stationary_state(Model(J=J, K=K)).m
        assert (exact == 0) == ((J, K) == (0.52, 1.4))
        assert_simulated(ds.abs_m.sel(J=J, K=K), exact)


@pytest.mark.slow
def test_branches_exchange_stability_at_the_two_transitions():
    model = Model(J=0.52)
    states = theory.branches(model, (0.9, 1.1))
    stable = states.isel(point=states.stable.values)
    mixed = stable.K[stable.phase == "mixed"]
    np.testing.assert_allclose(
        [mixed.min(), mixed.max()], [theory.critical_coupling(model), 1.01], atol=3e-3
    )
    assert stable.K[stable.phase == "magnetised"].max() < mixed.min()
    assert stable.K[stable.phase == "composite"].min() > mixed.max()
    assert "incoherent" in states.phase
    assert "incoherent" not in stable.phase
    last = states.isel(point=(states.phase == "magnetised").values).sortby("K").isel(point=-1)
    assert last.growth_rate == approx(theory.growth_rate(model.replace(K=1.1)), rel=1e-4)


@pytest.mark.slow
def test_coexistence_shows_in_the_branches_and_as_hysteresis():
    model = Model(J=0.3, lam=1.0, beta=3, gamma=4)
    K_c = float(theory.critical_coupling(model))
    states = theory.branches(model, (0.3, K_c))
    mixed = states.isel(point=(states.phase == "mixed").values)
    fold = float(mixed.K.min())
    assert fold < K_c
    assert set(mixed.stable.values) == {True, False}
    inside = model.replace(K=(fold + K_c) / 2)
    for start, ordered in [("ordered", True), ("incoherent", False)]:
        exact = theory.stationary_state(inside, start=start).r_m
        assert (exact > 0) == ordered
        assert_simulated(simulated(inside, start=start, burn_in=50).r_m, exact)


@pytest.mark.slow
def test_a_white_source_is_the_same_as_tau_zero():
    own, added = Model(J=0.52, D=0.6, tau=0), Model(J=0.52, D=0, noise=[ik.noise.White(0.6)])
    one, other = (theory.branches(model, (0.9, 1.3), spacing=0.1) for model in (own, added))
    assert (one.r_m > 0.3).any() and other.white_D == 0.6
    for name in ("K", "r_m", "m", "growth_rate"):
        np.testing.assert_allclose(one[name], other[name], atol=1e-6)
    one, other = (theory.phase_diagram(model, [0.3, 0.8], [1.4]) for model in (own, added))
    for name in ("r_m", "m", "K_c", "J_c"):
        np.testing.assert_allclose(one[name], other[name], atol=1e-6, equal_nan=False)


@pytest.mark.slow
def test_branches_with_white_and_coloured_noise_turn_unstable_at_the_threshold():
    states = theory.branches(Model(noise=[ik.noise.White(0.25)]), (1.0, 1.15), spacing=0.1)
    incoherent = states.isel(point=(states.phase == "incoherent").values)
    np.testing.assert_array_equal(incoherent.stable, incoherent.K < 1.074165632)
    assert states.K[states.phase == "composite"].min() == approx(1.074165632, abs=1e-3)


@pytest.mark.slow
def test_J_c_is_nan_where_lam_synchronises():
    assert np.isnan(theory.phase_diagram(Model(lam=2.0), J=[0.3], K=[0.1]).J_c).all()


def test_bad_arguments():
    with pytest.raises(ik.InputError, match="branches cannot honour the field h_m"):
        theory.branches(Model(h_m=0.1), (0.8, 1.2))
    with pytest.raises(ik.InputError, match="phase_diagram cannot honour Gaussian noise"):
        theory.phase_diagram(Model(noise=[ik.noise.Gaussian(1)]), J=[0.3], K=[1])
    with pytest.raises(ik.InputError, match="not a range"):
        theory.branches(Model(), (1.2, 0.8))
    with pytest.raises(ik.InputError, match="continuum"):
        theory.branches(Model(gamma=0), (0.8, 1.2))
    with pytest.raises(ik.InputError, match="J is not a list"):
        theory.phase_diagram(Model(), J=[], K=[1])
