"""`record=`: built-in records, and users' functions."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model
from ising_kuramoto_jax.engine import program
from tests.support import SCHEMES, SIGMAS, assert_mean, simulate, standard_error, sweep

BRIEF = {"N": 50, "seeds": 2, "burn_in": 1, "duration": 4, "dt": 0.05, "dtype": "float64"}
MODEL = Model(J=0.7, K=1.5, lam=0.3, beta=1.2, gamma=2)
OWN = {
    "H": lambda state, model: ik.energy(state, model) / len(state.theta),
    "waves": lambda state, _: jnp.cos(jnp.outer(jnp.arange(3.0), state.theta)).mean(1),
    "ups": lambda state, _: (state.sigma > 0).sum(),
}
EVERYTHING = ["psi", "psi_m", "m4", "flip_rate", "heat_flow", "histogram", "snapshots", OWN]


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_record_is_its_definition_on_the_snapshots(scheme):
    options = BRIEF | {"scheme": scheme, "every": 0.5, "drive": {"J": ([0, 4], [0.7, -0.5])}}
    ds = sweep(MODEL, {"K": [1.0, 2.0]}, record=EVERYTHING, **options)
    plain = sweep(MODEL, {"K": [1.0, 2.0]}, **options)
    np.testing.assert_allclose(ds.r_m, plain.r_m, atol=1e-12)
    theta, sigma = ds.snapshot_theta, ds.snapshot_sigma
    assert theta.dims == ("K", "seed", "time", "unit") and sigma.dtype == np.int32
    phasor = np.exp(1j * theta)
    m, Z, Z_m = sigma.mean("unit"), phasor.mean("unit"), (sigma * phasor).mean("unit")
    field = ds.J * m + ds.K * (Z_m / phasor).real
    rate = 2 / 2 * (1 - sigma * np.tanh(1.2 * field))
    flipped_m, flipped_Z_m = m - 2 * sigma / 50, Z_m - 2 * sigma * phasor / 50
    released = (
        50 / 2 * (ds.J * (flipped_m**2 - m**2) + ds.K * (abs(flipped_Z_m) ** 2 - abs(Z_m) ** 2))
    )
    expected = {
        "m4": m**4,
        "flip_rate": rate.mean("unit"),
        "heat_flow": (rate * released).mean("unit"),
        "H": ds.energy,
        "ups": 25 * (1 + m),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(ds[name], values.transpose(*ds[name].dims), atol=1e-11)
    np.testing.assert_allclose(ds.r * np.exp(1j * ds.psi), Z, atol=1e-12)
    np.testing.assert_allclose(ds.r_m * np.exp(1j * ds.psi_m), Z_m, atol=1e-12)
    np.testing.assert_allclose(ds.waves.isel(waves_0=2), np.cos(2 * theta).mean("unit"), atol=1e-12)
    origin, width = ds.psi_m.where(ds.r_m >= ds.r, ds.psi), math.tau / 32
    inside = np.cos(theta - origin - ds.angle) > math.cos(width / 2)
    for name, spin in (("density_up", 1), ("density_down", -1)):
        np.testing.assert_allclose(ds[name], (inside & (sigma == spin)).mean("unit") / width)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_without_a_series_records_are_averaged_over_every_step(scheme):
    options = BRIEF | {"scheme": scheme, "record": ["m4", "heat_flow", "histogram", OWN]}
    means, steps = (sweep(MODEL, {"K": [1, 2]}, every=every, **options) for every in (None, 0.05))
    assert means.H.dims == means.r_m.dims and means.waves.dims == ("K", "seed", "waves_0")
    for name in ("m4", "heat_flow", "density_down", *OWN):
        expected = steps[name].isel(time=slice(1, None)).mean("time")
        np.testing.assert_allclose(means[name], expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_first_and_last_snapshots_of_simulate_are_its_start_and_end(scheme):
    start = simulate(MODEL, 50, 1, 0.05)
    run = simulate(MODEL, 50, 1, 0.05, scheme=scheme, start=start, stride=5, record="snapshots")
    for name in ik.State._fields:
        np.testing.assert_allclose(run[f"snapshot_{name}"][0], start[name], atol=2e-6)
        np.testing.assert_allclose(run[f"snapshot_{name}"][-1], run[name], atol=2e-6)


@pytest.mark.slow
def test_a_function_sees_the_true_noise_in_the_second_order_step():
    """The step itself carries only the mean of eta given the past, whose variance is 23% less."""
    model = Model(K=0, D=0.7, tau=0.2)
    record = {"eta2": lambda state, _: (state.eta**2).mean()}
    options = {"N": 500, "seeds": 16, "burn_in": 1, "duration": 20, "dt": 0.1}
    assert_mean(sweep(model, scheme="second_order", record=record, **options).eta2, 0.7 / 0.2)


def test_flips_and_heat_match_exact_results():
    options = {"N": 1000, "seeds": 12, "burn_in": 10, "duration": 40, "dt": 0.02}
    options |= {"scheme": "second_order", "record": ["flip_rate", "heat_flow"], "start": "ordered"}
    ising = sweep(Model(J=0.8, K=0, gamma=1.5), **options)
    # When stationary, <m> = <tanh(beta J m)>, so the rate is gamma (1 - m^2) / 2 to order 1 / N.
    assert_mean(ising.flip_rate, 1.5 * (1 - ik.theory.magnetization(Model(J=0.8)) ** 2) / 2, 1e-3)
    # Only flips change the energy, so none is left over at any N.
    assert_mean(ising.heat_flow, 0)
    balanced = sweep(Model(J=0.8, K=1.4, tau=0, D=0.5), **options)
    assert_mean(balanced.heat_flow, 0, 1 / 1000)
    hot_phases = sweep(Model(J=0.8, K=1.4, tau=0, D=0.7), **options)
    assert hot_phases.heat_flow.mean() > SIGMAS * standard_error(hot_phases.heat_flow.values)


@pytest.mark.slow
def test_large_samples_shorten_the_chunks_and_change_nothing(monkeypatch):
    options = BRIEF | {"scheme": "second_order", "every": 0.15, "record": "snapshots", "burn_in": 0}
    whole = sweep(MODEL, **options)
    monkeypatch.setattr(program, "_MOST_SAMPLE_BYTES", 1)
    np.testing.assert_allclose(sweep(MODEL, **options).snapshot_eta, whole.snapshot_eta, atol=1e-12)


SCALE = 1.0


def scaled(state, _):
    return SCALE * state.sigma.mean()


@pytest.mark.slow
def test_a_changed_global_is_not_hidden_by_a_compiled_program(monkeypatch):
    for scale in (1.0, 3.0):
        monkeypatch.setitem(globals(), "SCALE", scale)
        ds = sweep(MODEL, record={"x": scaled}, **BRIEF)
        np.testing.assert_allclose(ds.x, scale * ds.m, atol=1e-12)


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (["fliprate"], "Did you mean 'flip_rate'"),
        (["snapshots"], "add every="),
        (["psi"], "add every="),
        ([scaled], "dicts of functions"),
        ({"r_m": scaled}, "taken"),
        ({"gamma": scaled}, "taken"),
        ({"a/b": scaled}, "letters"),
        ([{"x": scaled}, {"x": scaled}], "twice"),
        ({"x": lambda state, _: np.sort(state.eta)}, "x.* cannot be traced.*jax.numpy"),
        ({"x": lambda state: 0}, r"x\(state, model\) cannot be traced"),
        ({"x": lambda state, _: ik.observe(state).Z}, "real and the imaginary"),
        ({"x": lambda state, _: None}, "one real number"),
        ({"x": lambda state, _: state.eta[: len(state.eta) - 19].squeeze()}, "number of axes"),
    ],
)
def test_bad_records_are_refused(record, message):
    with pytest.raises(ik.InputError, match=message):
        sweep(MODEL, record=record, **(BRIEF | {"N": [20, 30]}))


def test_snapshots_that_cannot_be_held_are_refused_at_once():
    with pytest.raises(ik.InputError, match="results would take"):
        ik.simulate(MODEL, 10**7, 1000, every=0.01, record="snapshots")
