import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, interpolate

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model, theory
from ising_kuramoto_jax.noise import Lorentzian, White
from ising_kuramoto_jax.theory import evolve
from tests.support import approx, assert_mean, simulate

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
TIMES = np.linspace(0, 4, 9)
MIXED = Model(J=0.8, K=1.3, lam=0.3)


def assert_within_error(found, exact, motion):
    assert motion.converged.all()
    assert (np.abs(found - exact) <= motion.error).all(), np.abs(found - exact) / motion.error


def solved(rate, first, times=TIMES):
    options = {"t_eval": times, "rtol": 1e-11, "atol": 1e-13, "max_step": 0.05}
    return integrate.solve_ivp(rate, (0, times[-1]), first, "LSODA", **options).y


@pytest.mark.parametrize(
    ("D", "tau"), [(1, 1), (1, 0), (1, 1e-3), (0, 1), (0, 0), (3, 50), (30, 0.2), (1e-9, 1e9)]
)
def test_free_phases_dephase_as_G(D, tau):
    motion = evolve(Model(K=0, D=D, tau=tau), TIMES, start="ordered")
    assert_within_error(motion.Z, theory.correlation(TIMES, D, tau), motion)


@pytest.mark.parametrize(("J", "gamma"), [(0.8, 1), (0.4, 0), (-3, 2), (0.45, 1000), (-3, 1000)])
def test_free_spins_follow_glauber(J, gamma):
    times = TIMES / (10 if gamma > 100 else 1)
    motion = evolve(Model(J=J, K=0, gamma=gamma), times, start="ordered")
    (m,) = solved(lambda t, m: gamma * (np.tanh(2 * J * m) - m), [1.0], times)
    assert_within_error(motion.m, m, motion)
    target, margin = np.tanh(2 * J * m), 10 * gamma * motion.error
    assert (abs(motion.flip_rate - gamma * (1 - m * target) / 2) <= margin).all()
    assert (abs(motion.heat_flow - gamma * (target - m) * J * m) <= margin).all()


@pytest.mark.slow
def test_fields_and_white_noise_under_a_drive():
    """Without noise a field pulls a phase as tan(theta / 2) ~ exp(-t), so that r = tanh(t / 2)."""
    model = Model(J=0.8, K=0, D=0, h=0.0, h_z=0.0, noise=[White(0.0)])
    drive = {"h": lambda t: -np.sin(2 * t), "h_z": ([0, 1.1, 1.1], [0, -2, 0])}
    motion = evolve(model, TIMES, drive=drive | {"white_D": ([2.2, 2.2], [0, 0.7])})
    m0 = float(theory.magnetization(Model(J=0.8)))
    (m,) = solved(lambda t, m: np.tanh(2 * (0.8 * m - np.sin(2 * t))) - m, [m0])
    Z = -np.tanh(np.minimum(TIMES, 1.1) ** 2 / 2.2) * np.exp(-0.7 * np.maximum(TIMES - 2.2, 0))
    assert_within_error(motion.m, m, motion)
    assert_within_error(motion.Z, Z, motion)


@pytest.mark.slow
def test_the_noise_lags_behind_a_drive_of_D_and_tau():
    """A free phase is Gaussian, and its covariance with eta has closed equations."""
    D, tau = (lambda t: 0.5 * np.sin(t) ** 2), (lambda t: np.where(t < 1.3, 0.4, 2 + np.cos(t)))

    def rate(t, x):
        variance, covariance, _ = x
        return [2 * (D(t) / tau(t) - variance) / tau(t), variance - covariance / tau(t), covariance]

    motion = evolve(Model(K=0), TIMES, start="ordered", drive={"D": D, "tau": tau})
    assert_within_error(motion.Z, np.exp(-solved(rate, [0, 0, 0])[2]), motion)

    # White noise leaves eta at 0, from where it grows.
    drive = {"D": lambda t: 0.3, "tau": ([1, 1, 2, 2], [1, 0, 0, 1])}
    motion, late = evolve(Model(K=0), TIMES, start="ordered", drive=drive), TIMES[4:] - 2
    spread = np.exp(-1) + 1 + late - 1.5 + 2 * np.exp(-late) - np.exp(-2 * late) / 2
    assert (abs(motion.Z[4:] - np.exp(-0.3 * spread)) <= motion.error[4:]).all()


@pytest.mark.slow
def test_third_order_across_jumps_and_kinks():
    drive = {"K": ([0, 0.77, 0.77, 1.9], [1, 1.5, 0.2, 1]), "J": lambda t: 0.2 + 0.4 * (t > 1.23)}
    r_m = [
        evolve(Model(), [3.0], start="ordered", drive=drive, dt=dt).r_m[0]
        for dt in (0.04, 0.02, 0.005)
    ]
    assert np.log2(abs(r_m[0] - r_m[2]) / abs(r_m[1] - r_m[2])) > 2.5


@pytest.mark.slow
@pytest.mark.parametrize("model", [Model(K=1.3), MIXED, Model(K=1.2, tau=0, gamma=5)])
def test_a_small_disturbance_grows_at_the_linear_rate(model):
    motion = evolve(model, [25.0, 26.0], disturbance=1e-12)
    assert motion.r_m[1] < 1e-3
    assert np.log(motion.r_m[1] / motion.r_m[0]) == approx(theory.growth_rate(model), rel=2e-3)


@pytest.mark.slow
def test_the_disturbance_has_the_size_given():
    motion = evolve(Model(K=1.5), [0.0, 60.0], disturbance=0.01)
    np.testing.assert_allclose([motion.r[0], motion.r_m[0]], 0.01)
    assert motion.r_m[1] > 0.7
    assert evolve(Model(K=1.5), [0.0, 20.0], disturbance=0).r_m.max() < 1e-9


@slow
def test_either_start_ends_in_the_stationary_state():
    state = theory.stationary_state(MIXED)
    for start in ("ordered", "incoherent"):
        motion = evolve(MIXED, [100.0], start=start)
        for name in ("m", "r", "r_m"):
            assert_within_error(getattr(motion, name), getattr(state, name), motion)


@pytest.mark.slow
def test_no_heat_flows_in_equilibrium():
    motion = evolve(Model(J=0.8, K=1.4, D=0.5, tau=0, gamma=3), [0.5, 60.0], start="ordered")
    assert motion.r_m[1] == approx(0.68270479, abs=1e-6)
    assert abs(motion.heat_flow[1]) < 1e-7 < 1e-3 < abs(motion.heat_flow[0])


@slow
@pytest.mark.parametrize("tau", [1.0, 0.0])
def test_a_stationary_start_stays(tau):
    model = MIXED.replace(tau=tau, h=-0.1, h_z=0.1, h_m=0.2, noise=[White(0.1)])
    state = theory.stationary_state(model, start="incoherent")
    for start in (state, "stationary"):
        motion = evolve(model, TIMES, start=start)
        for name in ("m", "Z", "Z_m"):
            assert_within_error(getattr(motion, name), getattr(state, name), motion)


@slow
def test_a_quench_from_a_state_is_the_same_as_one_after_a_long_wait():
    changes = {"K": 0.7, "tau": 0.4, "D": 0.6}
    quench = evolve(MIXED.replace(**changes), TIMES, start=theory.stationary_state(MIXED))
    drive = {name: ([40, 40], [getattr(MIXED, name), value]) for name, value in changes.items()}
    waited = evolve(MIXED, 40 + TIMES, start="ordered", drive=drive)
    assert (abs(quench.Z_m - waited.Z_m) < quench.error + waited.error).all()
    assert quench.r_m[0] - quench.r_m[-1] > 0.05


@slow
def test_a_symmetric_start_finds_a_state_that_is_not():
    model = Model(J=0.8, K=3.0, lam=2.0, beta=0, gamma=0.3, D=0.23, tau=0.18, mu=1.23)
    motion = evolve(model, [120.0], start="ordered", disturbance=0.01)
    runs = [
        simulate(model, 5000, 80, 0.02, scheme="second_order", start="ordered", seed=seed)
        for seed in range(6)
    ]
    assert_mean([run.r.sel(time=slice(50, None)).mean() for run in runs], motion.r[0], 0.003)
    assert abs(np.sin(np.angle(motion.Z / motion.Z_m))) > 0.99


@slow
@pytest.mark.parametrize(
    "model", [MIXED, Model(K=-6, J=0.7, lam=1), Model(K=6, gamma=0.3), Model(K=2, gamma=0, D=3)]
)
def test_a_transient_matches_large_simulations(model):
    times = np.array([0.5, 1, 3])
    motion = evolve(model, times, start="ordered")
    runs = [
        simulate(model, 50_000, 3, 0.01, scheme="second_order", start="ordered", seed=seed)
        for seed in range(8)
    ]
    for name in ("m", "r", "r_m"):
        for time, exact in zip(times, getattr(motion, name), strict=True):
            samples = [run[name].sel(time=time, method="nearest") for run in runs]
            assert_mean(samples, exact, 1e-3)


@slow
def test_a_drive_of_everything_matches_large_simulations():
    model = MIXED.replace(h=-0.2, h_z=0.3, h_m=-0.2, noise=[White(0.2)])
    drive = {
        "D": ([0, 1, 1], [1, 0.2, 2]),
        "tau": lambda t: 1 - 0.6 * np.sin(t),
        "gamma": ([0, 3], [0, 4]),
        "beta": ([2, 2], [2, 1]),
        "h_m": lambda t: -0.5 * np.cos(t),
        "white_D": ([0, 3], [0.5, 0]),
    }
    rates = ["flip_rate", "heat_flow"]
    options = {"scheme": "second_order", "start": "ordered", "drive": drive, "record": rates}
    runs = [simulate(model, 50_000, 3, 0.01, seed=seed, every=0.75, **options) for seed in range(8)]
    motion = evolve(model, runs[0].time, start="ordered", drive=drive)
    for name in ("m", "r", "r_m", *rates):
        for index in range(1, 5):
            assert_mean([run[name][index] for run in runs], getattr(motion, name)[index], 1e-3)


@pytest.mark.slow
def test_white_noise_orders_as_bessel_functions_say():
    motion = evolve(Model(K=0, lam=3, tau=0), [60.0])
    assert_within_error(motion.r, 0.72415872, motion)


@slow
@pytest.mark.parametrize("x64", [False, True])
def test_derivatives_match_differences(x64):
    def loss(x):
        before = MIXED.replace(K=x[0], tau=x[1])
        start = theory.stationary_state(before, modes=(12, 12), tolerance=1e-3)
        drive = {"gamma": ([0, 1, 1, 2], x[2:6]), "h_m": lambda t: x[6] * np.sin(t)}
        motion = evolve(MIXED.replace(D=x[7]), TIMES[:5], start=start, drive=drive, tolerance=0.01)
        return (motion.r_m + motion.m + motion.heat_flow).sum()

    point = np.array([1.2, 0.7, 1, 2, 0.5, 1, 0.3, 0.8])
    values = jax.jit(jax.vmap(loss))(point[None] + 1e-5 * np.vstack([np.eye(8), -np.eye(8)]))
    with jax.enable_x64(x64):
        gradient = jax.jit(jax.grad(loss))(point)
    assert gradient.dtype == (np.float64 if x64 else np.float32)
    np.testing.assert_allclose(gradient, (values[:8] - values[8:]) / 2e-5, rtol=1e-4, atol=1e-6)


@slow
def test_forward_derivatives_outside_jit_and_at_the_edges():
    def r(x):
        return evolve(Model(K=0, D=x[0], tau=x[1]), TIMES, start="ordered").Z.real

    np.testing.assert_allclose(
        jax.jacfwd(r)(np.array([0.0, 1.0]))[:, 0], -(TIMES - 1 + np.exp(-TIMES)), atol=1e-4
    )
    np.testing.assert_allclose(
        jax.jacfwd(r)(np.array([0.5, 0.0]))[1:, 1], 0.5 * np.exp(-TIMES[1:] / 2), atol=1e-3
    )


@pytest.mark.slow
def test_arrays_of_models_in_float32():
    K = np.array([0.5, 1.5])
    with jax.enable_x64(False), jax.debug_nans(True), jax.numpy_dtype_promotion("strict"):
        both = evolve(Model(K=K), TIMES, start="ordered")
    assert (both.r_m.dtype, both.Z.dtype) == (np.float32, np.complex64)
    single = [evolve(Model(K=k), TIMES, start="ordered").Z_m for k in K]
    np.testing.assert_allclose(both.Z_m, single, atol=3e-7)


@pytest.mark.slow
def test_new_values_do_not_recompile(compilations):
    def run(x):
        drive = {"K": ([0, x, x], [1, x, 0]), "J": lambda t: x * np.sin(t) / 4}
        return evolve(Model(gamma=x), x * TIMES, start="ordered", drive=drive)

    run(1.0)
    compilations.clear()
    assert run(1.7).converged.all()
    assert not compilations


@pytest.mark.slow
def test_a_miss_is_nan_from_there_on_and_warns_outside_jit():
    def run(K, **options):
        return evolve(Model(), TIMES, start="ordered", drive={"K": ([2, 2], [1, K])}, **options)

    with pytest.warns(RuntimeWarning, match="NaN from t = 2.5 on"):
        fixed = run(12.0, dt=0.025, modes=(18, 12))
    for motion in (fixed, jax.jit(run)(12.0)):
        np.testing.assert_array_equal(motion.converged, TIMES <= 2)
        np.testing.assert_array_equal(np.isfinite(motion.r_m), TIMES <= 2)


@pytest.mark.slow
def test_steps_that_are_too_long_to_see_order_grow_are_noticed():
    with pytest.warns(RuntimeWarning, match="Lower dt"):
        drive = {"K": ([0, 1, 2], [0, 0, 2]), "gamma": ([0], [1000])}
        assert not evolve(Model(), [1.7], drive=drive, dt=0.025).converged.any()


@slow
def test_a_traced_value_out_of_range_gives_nan():
    r_m = jax.jit(lambda gamma: evolve(Model(gamma=gamma), TIMES, start="ordered").r_m)
    assert np.isnan(r_m(-0.1)).all() and np.isfinite(r_m(0.1)).all()
    with pytest.warns(RuntimeWarning, match="out of its range"):
        jax.vmap(lambda D: evolve(Model(), [2.0], drive={"D": ([0, 1, 2], D)}))(
            jnp.array([[1, -0.1, 1]])
        )


@pytest.mark.slow
def test_only_the_start():
    assert evolve(Model(), [0, 0], start="ordered").r_m.tolist() == pytest.approx([1, 1], abs=3e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": 3.0}, "not a list"),
        ({"times": [2, 1]}, "rising"),
        ({"times": [-1, 1]}, "rising"),
        ({"start": "orderd"}, "Did you mean 'ordered'"),
        ({"start": (1, 2)}, "start is a tuple"),
        ({"start": theory.StationaryState(*range(8))}, "does not know its model"),
        ({"model": Model(noise=[Lorentzian(0.1)])}, "evolve cannot honour Lorentzian"),
        ({"model": Model(K=np.ones(2), J=np.ones(3))}, "do not broadcast"),
        ({"drive": {"D": lambda t: 1 - t}}, "leaves its range"),
        ({"disturbance": 2}, "too large"),
        ({"tolerance": 1e-17}, "rounding"),
        ({"dt": 1e-9}, "steps"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(ik.InputError, match=message):
        evolve(**{"model": Model(), "times": TIMES} | changes)


def test_traced_times_are_refused():
    with pytest.raises(ik.InputError, match="times is traced"):
        jax.jit(lambda end: evolve(Model(), jnp.linspace(0, end, 3)))(1.0)


@pytest.mark.parametrize("times", [np.linspace(0, 0.3, 3, dtype=np.float32), np.arange(4) * 0.1])
def test_a_drive_need_not_reach_past_the_rounding_of_the_last_time(times):
    ramp = [0, 0.3], [0.5, 1.5]
    found, expected = (
        evolve(Model(), times, start="ordered", drive={"K": course}).r_m
        for course in (interpolate.interp1d(*ramp), tuple(ramp))
    )
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_random_drive_is_refused():
    def r_m(K):
        drive = {"K": lambda t: K + np.random.default_rng().normal(size=np.shape(t))}
        return evolve(Model(), [1.0], drive=drive).r_m[0]

    for function in (r_m, jax.grad(r_m)):
        with pytest.raises(ik.InputError, match="other values at each call"):
            function(1.0)
