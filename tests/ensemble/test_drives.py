"""Parameters that change in time, and series."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model
from ising_kuramoto_jax.drive import checked_drive
from tests.support import SCHEMES, SIGMAS, simulate, sweep

BRIEF = {"N": 64, "seeds": 2, "burn_in": 1, "duration": 6, "dt": 0.05}
RAMP = ([0, 3, 6], [0.5, 1.5, 0.5])


def solved(slope, start, times, breaks=()):
    """An ODE's solution at the times, with steps that stop at each break."""
    found, state = {}, np.atleast_1d(start).astype(float)
    edges = np.union1d(times, breaks)
    for a, b in zip(edges, np.r_[edges[1:], edges[-1] + 1], strict=True):
        found[a] = state
        span = (a + 1e-12, b - 1e-12)
        state = integrate.solve_ivp(slope, span, state, rtol=1e-11, atol=1e-12).y[:, -1]
    return np.array([found[t] for t in times]).T


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_series_has_the_samples_that_the_averages_are_made_of(scheme):
    options = BRIEF | {"scheme": scheme, "dtype": "float64"}
    averages, steps, some = (
        sweep(Model(), {"K": [1, 2]}, every=every, **options) for every in (None, 0.05, 0.35)
    )
    assert some.r_m.dims == ("K", "seed", "time")
    assert some.time.values.tolist() == [round(0.35 * k, 2) for k in range(18)]
    assert set(steps.data_vars) == set(averages.data_vars)
    for name, average in averages.data_vars.items():
        if "seed" in average.dims:
            np.testing.assert_allclose(steps[name][..., 1:].mean("time"), average, atol=1e-12)
            np.testing.assert_allclose(some[name], steps[name].sel(time=some.time), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("burn_in", [0, 1])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_simulate_is_the_first_seed_of_a_driven_sweep(scheme, burn_in):
    drive = {"K": ([0, 0, 2.01, 2.01], [0, 2, 2, 1]), "D": lambda t: 1 + np.sin(t)}
    options = {"scheme": scheme, "dtype": "float64", "every": 0.5, "drive": drive}
    run = simulate(Model(), 64, 6, 0.05, burn_in=burn_in, record="energy", **options)
    ds = sweep(Model(), **(BRIEF | options | {"burn_in": burn_in})).isel(seed=0)
    # The last sample of simulate is of the final state, which is closed by half a step.
    for name in ("r_m", "m", "energy", "K", "D"):
        np.testing.assert_allclose(run[name][:-1], ds[name][:-1], atol=1e-9)
    assert ds.K.values[[0, 1, 4, 5]].tolist() == [0, 2, 2, 1]
    np.testing.assert_allclose(ds.energy, -(0.4 * ds.m2 + ds.K * ds.r_m2) / 2, atol=1e-14)
    assert "K" not in ds.attrs and "tau_int" not in ds


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_constant_drive_is_the_model_with_those_values(scheme):
    values = {"J": -0.3, "K": 1.7, "lam": 0.4, "beta": 1.5, "gamma": 2, "D": 0.5, "tau": 2, "mu": 2}
    options = BRIEF | {"scheme": scheme, "dtype": "float64"}
    drive = {name: ([2], [value]) for name, value in values.items()}
    plain, driven = sweep(Model(**values), **options), sweep(Model(), drive=drive, **options)
    for name in ("r_m", "m", "energy"):
        np.testing.assert_allclose(driven[name], plain[name], atol=1e-9)


SMOOTH = {"lam": lambda t: 1.5 + math.sin(2 * t), "mu": lambda t: 1 + t / 4}
JUMPY = {"lam": lambda t: 0.5 if t < 0.537 else 3.0, "mu": ([1, 1], [1, 0.5])}


@pytest.mark.slow
@pytest.mark.parametrize("drive", [SMOOTH, JUMPY], ids=["smooth", "jumps"])
@pytest.mark.parametrize(("scheme", "order"), [("second_order", 2)])
def test_the_order_of_a_scheme_survives_a_drive(scheme, order, drive):
    """Two noiseless units at +-x have r = cos x, and dx / dt = -mu lam sin x cos x."""
    lam, mu = drive["lam"], drive["mu"] if callable(drive["mu"]) else lambda t: 1 - (t > 1) / 2
    times, errors = np.arange(9) / 4, []
    (x,) = solved(lambda t, x: -mu(t) * lam(t) * np.sin(2 * x) / 2, 1.4, times, [0.537])
    start = ik.State(np.array([1.4, -1.4]), np.zeros(2), np.ones(2))
    options = {"scheme": scheme, "start": start, "dtype": "float64", "drive": drive, "every": 0.25}
    for dt in (0.05, 0.0125, 0.003125):
        run = simulate(Model(K=0, D=0, gamma=0), 2, 2, dt, **options)
        errors.append(np.abs(run.r - np.cos(x)).max())
    assert np.log(errors[:-1]) - np.log(errors[1:]) == pytest.approx(order * math.log(4), rel=0.1)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_spins_follow_their_rate_equation_through_jumps_and_a_pulse(scheme):
    """The pulse is far shorter than a step, and does most of the relaxing."""
    pulse = [1.013, 1.013, 1.015, 1.015]
    drive = {"J": ([0, 0, 2.03, 2.03], [2, 0.2, 0.2, 1.5]), "gamma": (pulse, [0.3, 9, 9, 0.3])}
    N, times = 200_000, np.arange(13) / 4

    def slope(t, m):
        gamma = 9 if pulse[0] < t < pulse[-1] else 0.3
        return gamma * (np.tanh(2 * (0.2 if t < 2.03 else 1.5) * m) - m)

    options = {"start": "ordered", "scheme": scheme, "every": 0.25, "drive": drive}
    run = simulate(Model(K=0), N, 3, 0.05 if scheme == "second_order" else 0.01, **options)
    assert run.m[0] == 1
    (exact,) = solved(slope, 1, times, [*pulse, 2.03])
    np.testing.assert_allclose(run.m, exact, atol=SIGMAS * 0.6 / math.sqrt(N))


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_driven_noise_lags_as_its_equation_says(scheme):
    drive = {"D": lambda t: 0.6 + 0.5 * np.cos(3 * t), "tau": ([0, 2], [1, 0.3])}
    N, times = 100_000, np.arange(9) / 4

    def slope(t, moments):
        (_, mixed, eta2), D, tau = moments, drive["D"](t), np.interp(t, *drive["tau"])
        return 2 * mixed, eta2 - mixed / tau, 2 * (D / tau - eta2) / tau

    theta2, _, eta2 = solved(slope, [0, 0, 1.1], times)
    record = {"eta2": lambda state, _: (state.eta**2).mean()}
    options = {"start": "ordered", "scheme": scheme, "every": 0.25, "drive": drive}
    run = simulate(Model(K=0), N, 2, 0.05, record=record, **options)
    np.testing.assert_allclose(run.r, np.exp(-theta2 / 2), atol=SIGMAS * 0.7 / math.sqrt(N))
    np.testing.assert_allclose(run.eta2, eta2, rtol=SIGMAS * math.sqrt(2 / N))


@pytest.mark.slow
def test_new_values_of_a_drive_do_not_recompile(compilations):
    def run(drive, scale):
        record = {"x": lambda state, model: model.K * state.eta.mean()}
        return sweep(Model(J=scale), drive={"K": drive}, record=record, every=0.5, **BRIEF)

    run(RAMP, 0.1)
    compilations.clear()
    run(([0, 1, 1, 2, 9], [0.1, 1, 2, 1, 0]), 0.2)
    run(lambda t: 1 + np.cos(t) / 2, 0.3)
    assert compilations == []


@pytest.mark.slow
def test_dt_suits_the_whole_range_and_the_pace_of_a_drive():
    def dt(model, **options):
        return ik.simulate(model, 8, 4, scheme="second_order", **options).attrs["dt"]

    stiff = dt(Model(J=-2, gamma=8))
    assert dt(Model(J=-2), drive={"gamma": ([0, 1, 2], [1, 8, 1])}) <= stiff < dt(Model(J=-2))
    assert dt(Model(), drive={"K": lambda t: 1 + np.sin(t) / 4}) == dt(Model()) == 0.1
    # Its period is a quarter of the usual step.
    assert dt(Model(), drive={"K": lambda t: 1 + np.sin(80 * np.pi * t) / 4}) <= 0.002
    assert dt(Model(), drive={"K": ([1, 1 + 1e-7], [0.5, 1.2])}) == 0.1
    assert dt(Model(), every=0.25) == pytest.approx(0.25 / 3)
    with pytest.warns(ik.StepBiasWarning, match="follow the drive of K"):
        dt(Model(), dt=0.1, drive={"K": lambda t: 1 + np.sin(40 * t) / 4})


@pytest.mark.slow
def test_callables_of_any_kind_agree():
    kinds = [lambda t: 1 + np.sin(t), lambda t: 1 + math.sin(t), lambda t: 1 + jnp.sin(t)]
    runs = [sweep(Model(), drive={"K": kind}, every=1, **BRIEF) for kind in kinds]
    for ds in runs:
        np.testing.assert_allclose(ds.K, 1 + np.sin(np.arange(7)), rtol=1e-14)
        np.testing.assert_array_equal(ds.r_m, runs[0].r_m)


def step_up(t):
    return 1 if t < 5 else 1.8


def noisy_pulse(t):
    return 1 + np.random.default_rng().normal() * (2.7 < t < 3.3)


def test_a_vectorized_function_keeps_its_fractions():
    ds = sweep(Model(), drive={"K": np.vectorize(step_up)}, every=1, **BRIEF)
    assert ds.K.values.tolist() == [1, 1, 1, 1, 1, 1.8, 1.8]


@pytest.mark.parametrize(
    ("table", "warns"),
    [
        ([(0, 0.5), (10, 1.5)], True),
        (((0, 0.5), (10, 1.5)), True),
        (np.array([[0, 0.5], [10, 1.5]]), True),
        (([0, 0.5], [10, 1.5]), False),
        (((0, 10), (0.5, 1.5)), False),
        ([(0, 10), (-0.5, 1.5)], False),
    ],
)
def test_two_rows_that_may_be_two_points_show_both_readings(table, warns, recwarn):
    course = checked_drive({"K": table}, Model())["K"]
    np.testing.assert_array_equal([course.times, course.values], table)
    both = "write ([0, 10], [0.5, 1.5])", "write ([0, 0.5], [10, 1.5])"
    assert [all(x in str(w.message) for x in both) for w in recwarn] == [True] * warns


def test_a_long_drive_is_outlined_in_the_attrs_and_whole_in_its_coordinate(tmp_path):
    ds = sweep(Model(), drive={"K": lambda t: np.cos(2 * t)}, every=1, out=tmp_path, **BRIEF)
    assert len(str(ds.attrs)) < 1000 and ds.attrs["drive_outline"].startswith("K from -1 to 1")
    stored = ik.load(tmp_path)
    np.testing.assert_allclose(stored.K.attrs["values"], np.cos(2 * stored.K.times), atol=1e-7)
    assert stored.identical(ds) and len(ds.K.times) > 100


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drive": {"gamma": lambda t: 1 - t / 5}}, r"range at t = 5\.\d*: gamma = -"),
        ({"drive": {"gamma": ([0, 5], [1, -1])}}, "range at t = 5: gamma = -1"),
        ({"drive": {"K": lambda t: 1 / (t - 2.5)}}, "range at t = 2.5"),
        ({"drive": {"K": lambda t: math.log(3 - t)}}, "fails at t = 3"),
        ({"drive": {"K": lambda t: np.random.default_rng().random()}}, "other values at each"),
        ({"drive": {"K": lambda t: np.max(t) + 0 * t}}, "mixes the times"),
        ({"drive": {"K": noisy_pulse}}, "other values at each"),
        ({"drive": {"K": lambda t: 0.5 * np.vectorize(step_up)(t)}}, "otypes"),
        ({"drive": {"K": ([0, 1], np.ma.masked_less([1, 2], 2))}}, "masked"),
        ({"drive": {"K": (np.ma.masked_less([0, 1], 1), [1, 2])}}, "masked"),
        ({"drive": {"K": lambda t: np.ma.masked_greater(t, 3)}}, "masked"),
        ({"drive": {"K": (np.array([0, 1], "m8[s]"), [1, 2])}}, "dates or time spans"),
        ({"over": {"K": np.ma.masked_less([1.0, 2], 2)}}, "masked"),
        ({"duration": np.ma.masked_array(1.0, True)}, "masked"),
        ({"drive": {"white_D": RAMP}}, r"noise=\[ik.noise.White"),
        ({"drive": {"K": lambda t: "1"}}, "one real number"),
        ({"drive": {"K": ([0, 1], [1])}}, "one real number"),
        ({"drive": {"K": ([1, 0], [1, 2])}}, "sort"),
        ({"drive": {"K": 1.5}}, r"\(times, values\)"),
        ({"drive": {"gama": RAMP}}, "Did you mean 'gamma'"),
        ({"drive": RAMP}, "not a dict"),
        ({"drive": {"K": RAMP}, "over": {"K_relative": [1]}}, "both swept and driven"),
        ({"every": 0.12}, "not a multiple of dt"),
        ({"every": 7}, "longer than the duration"),
        ({"every": 0}, "every = 0"),
        ({"every": 0.05, "duration": 1e9, "seeds": 999}, "results would take"),
    ],
)
def test_bad_drives_and_series_are_refused_before_the_run(options, message, tmp_path):
    with pytest.raises(ik.InputError, match=message):
        sweep(Model(), out=tmp_path / "run", **(BRIEF | options))
    assert not (tmp_path / "run").exists()
