import jax
import numpy as np
import pytest

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model
from tests.support import SCHEMES, SIGMAS, assert_mean, simulate


@pytest.mark.slow
def test_time_is_a_step_count_times_dt_without_rounding_noise():
    ds = simulate(Model(), N=100, duration=0.3, dt=0.1)
    np.testing.assert_array_equal(ds.time, [0, 0.1, 0.2, 0.3])
    assert {name for name in ds if ds[name].dims == ("time",)} == {"m", "r", "r_m", "cos_dpsi"}


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_stride_only_thins_the_series(scheme):
    every, some = (simulate(Model(), 100, 12, 0.02, scheme=scheme, stride=n) for n in (1, 7))
    np.testing.assert_array_equal(some.r_m, every.r_m[::7])
    np.testing.assert_array_equal(some.theta, every.theta)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_series_ends_in_the_final_state_and_can_be_continued(scheme):
    ds = simulate(Model(K=1.5), 100, 5.12, 0.02, scheme=scheme)
    m, Z, Z_m = ik.observe(ik.State(ds.theta.values, ds.eta.values, ds.sigma.values))
    sectors = [np.exp(1j * ds.theta.values[ds.sigma.values == sign]).sum() for sign in (1, -1)]
    expected = [m, abs(Z), abs(Z_m), np.cos(np.angle(sectors[0] / sectors[1]))]
    names = ["m", "r", "r_m", "cos_dpsi"]
    np.testing.assert_allclose(ds[names].isel(time=-1).to_dataarray(), expected, atol=1e-5)
    later = simulate(Model(K=1.5), 100, 1, 0.02, scheme=scheme, start=ds, seed=1)
    np.testing.assert_allclose(later[names].isel(time=0).to_dataarray(), expected, atol=1e-5)


def test_an_earlier_time_does_not_pass_for_the_final_state():
    ds = simulate(Model(), 100, 1, 0.1)
    assert ik.observe(ds.isel(time=-1)).m == ik.observe(ds).m == pytest.approx(ds.m[-1].item())
    for measure in (ik.observe, lambda run: ik.energy(run, Model())):
        for times in (-2, slice(5)):
            with pytest.raises(ik.InputError, match="only its final state"):
                measure(ds.isel(time=times))
    ds = simulate(Model(), 100, 1, 0.1, record="snapshots")
    for part in (ds.isel(time=slice(5)), ds.isel(time=3).drop_attrs()):
        np.testing.assert_allclose(abs(ik.observe(part).Z_m), part.r_m, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "dt"), [("paper", 0.005), ("second_order", 0.25)])
def test_free_decay_from_order_at_every_time(scheme, dt):
    N = 100_000
    ds = simulate(Model(J=0, K=0), N, 2, dt, scheme=scheme, start="ordered")
    t = ds.time.values
    np.testing.assert_allclose(ds.m, np.exp(-t), atol=SIGMAS / np.sqrt(N))
    np.testing.assert_allclose(ds.r, np.exp(-t - np.expm1(-t)), atol=SIGMAS / np.sqrt(N))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_fast_path_is_the_public_step(scheme):
    """Without noise and flips the two differ only in their random numbers' keys."""
    model, key = Model(K=1.5, lam=0.3, gamma=0, D=0), jax.random.key(0)
    state = start = ik.init(key, Model(), 100)
    for _ in range(50):
        state = ik.step(key, state, model, 0.02, scheme)
    ds = simulate(model, 100, 1, 0.02, scheme=scheme, start=start)
    # The second-order run merges the half steps between two steps, which is of order dt^2.
    tolerance = 1e-5 if scheme == "paper" else 0.02**2
    assert np.abs(np.exp(1j * ds.theta.values) - np.exp(1j * state.theta)).max() < tolerance


def test_bad_input():
    state = ik.State(np.zeros(3), np.zeros(3), np.array([1, 0, -1]))
    for options, message in [
        ({"N": 4, "start": state}, "N = 4"),
        ({"N": 3, "start": state}, "sigma = "),
        ({"stride": 0}, "stride = 0"),
        ({"duration": 1e9}, "raise stride"),
    ]:
        with pytest.raises(ik.InputError, match=message):
            ik.simulate(Model(), dt=0.02, **options)


@pytest.mark.slow
@pytest.mark.parametrize("as_state", [False, True])
@pytest.mark.parametrize(("scheme", "dt"), [("paper", 0.01), ("second_order", 0.1)])
def test_a_chain_with_one_seed_is_one_long_run(scheme, dt, as_state):
    model, means = Model(K=1.2), []
    run = simulate(model, 2000, 30, dt, scheme=scheme, start="ordered")
    for _ in range(160):
        start = ik.State(run.theta, run.eta, run.sigma) if as_state else run
        run = simulate(model, 2000, 1, dt, scheme=scheme, start=start)
        means.append(run.r_m.mean())
    # Ten units of time are several memory times.
    assert_mean(np.reshape(means, (16, 10)).mean(1), 0.646189, 0.003)


@pytest.mark.slow
def test_a_chain_that_returns_to_a_state_does_not_repeat_itself():
    run, flipped = "ordered", []
    for _ in range(200):
        run = simulate(Model(J=0, K=0, D=0), 1, 4, 0.1, scheme="second_order", start=run)
        flipped.append(run.sigma.item())
    for lag in (0, 1, 2):
        assert_mean(np.multiply(flipped[lag:], flipped[:-lag] if lag else 1), 0, np.exp(-4))


def test_times_have_the_same_labels_with_and_without_every():
    plain, sampled = (simulate(Model(), 32, 3, 0.1, **extra) for extra in ({}, {"every": 0.1}))
    assert plain.time.values.tolist() == sampled.time.values.tolist() == [k / 10 for k in range(31)]
