"""Each source moves a phase as its G says, and its G is what mpmath says."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model, noise
from ising_kuramoto_jax.dynamics.draws import Stream
from ising_kuramoto_jax.dynamics.sources import new_memory, turn_by_sources
from tests.noise.cases import EACH, Ringing
from tests.support import SCHEMES, SIGMAS, assert_mean, simulate, sweep

pytestmark = pytest.mark.usefixtures("_without_step_bias_of_sources")
N = 400_000
EDGES = [
    noise.OU(0.6, 0),
    noise.OU(5, 1e-6),
    noise.OU(1e6, 1e6),
    noise.Telegraph(3, 0),
    noise.Telegraph(0, 2),
    noise.Telegraph(6, 0.5),
    noise.Telegraph(2, 2),
    noise.Lorentzian(0),
]


@pytest.mark.parametrize(
    ("source", "dtype"),
    [(source, "float32") for source in EACH + EDGES] + [(EACH[k], "float64") for k in (1, 2, 4)],
    ids=repr,
)
def test_turns_have_the_correlation_G(source, dtype):
    dt = jnp.asarray(min(0.25, source.longest_step()), dtype)

    @jax.jit
    def turns(source):
        key = jnp.array([1, 2], jnp.uint32)

        def step(memory, k):
            turn, memory = turn_by_sources([source], memory, dt, Stream(key, key * k), N // 4)
            return memory, turn

        start = new_memory([source], Stream(key, 0 * key), N // 4, dtype)
        return jax.lax.scan(step, start, jnp.arange(1, 13, dtype=jnp.uint32))[1].cumsum(0)

    found = np.asarray(turns(jax.tree.map(lambda x: jnp.asarray(x, dtype), source)))
    assert found.dtype == dtype
    for k in (0, 3, 11):
        assert_mean(np.cos(found[k]), float(source.G(float(dt) * (k + 1))), 1e-6)
        assert_mean(np.sin(found[k]), 0, 1e-6)


def test_the_telegraph_step_has_the_exact_diffusion_to_its_longest_step():
    """By quadrature over its one uniform number."""

    class Even:
        def uniform(self):
            return (jnp.arange(10**6) + 0.5) / 10**6

    source = noise.Telegraph(2, 3)
    turn, sign = source.move(jnp.ones(10**6), dt := source.longest_step(), Even())
    across = 2 * turn.mean() * (turn * sign).mean() / (1 - sign.mean())
    assert ((turn**2).mean() + across) / (2 * dt) == pytest.approx(2**2 / (2 * 3), rel=1e-3)


@pytest.mark.parametrize("speed", [0, 1e-4, 1, 3 - 1e-9, 3, 3 + 1e-9, 40])
def test_the_telegraph_G_and_its_slope_hold_through_critical_damping(speed):
    def exact(speed, t):
        w = mpmath.sqrt(9 - speed**2)
        return (mpmath.exp(-3 * t) * (mpmath.cosh(w * t) + 3 * t * mpmath.sinc(1j * w * t))).real

    slope = jax.jit(jax.grad(lambda speed, t: noise.Telegraph(speed, 3).G(t)))
    with mpmath.workdps(40):
        for t in (0.0, 1e-3, 0.4, 5.0, 1e4):
            value = exact(mpmath.mpf(speed), t)
            assert noise.Telegraph(speed, 3).G(t) == pytest.approx(float(value), 1e-9, 1e-200)
            change = mpmath.diff(lambda speed, t=t: exact(speed, t), speed)
            assert slope(float(speed), t) == pytest.approx(float(change), 1e-7, 1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_sources_multiply_across_a_chain_of_runs(scheme):
    """A second run that drew new frequencies would have G(1/2)^2 in place of G(1)."""
    model = Model(K=0, D=0.2, tau=0, noise=EACH)
    first = simulate(model, N, 0.5, 0.05, scheme=scheme, start="ordered")
    second = simulate(model, N, 0.5, 0.05, scheme=scheme, start=first)
    for run, t in ((first, 0.5), (second, 1.0)):
        exact = math.exp(-0.2 * t) * math.prod(float(source.G(t)) for source in EACH)
        assert_mean(np.cos(run.theta), exact)
    np.testing.assert_array_equal(first.noise_gaussian, second.noise_gaussian)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_step_carries_the_memory_in_a_state_of_three(scheme):
    sources = [noise.White(0.5), noise.Gaussian(1), Ringing(1, 2)]
    model = Model(K=0, D=0, noise=sources)
    state = ik.init(jax.random.key(0), model, N // 4, start="ordered")
    keys = jax.random.split(jax.random.key(1), 4)
    state, _ = jax.lax.scan(
        lambda s, key: (ik.step(key, s, model, 0.25, scheme), None), state, keys
    )
    theta, _, _ = state
    assert isinstance(state, ik.State) and theta.dtype == np.float32
    assert_mean(np.cos(theta), math.prod(float(source.G(1.0)) for source in sources))
    assert set(state._replace(theta=0 * theta).noise) == {"gaussian", "ringing_0", "ringing_1"}
    with pytest.raises(ik.InputError, match="no memory of the Gaussian noise"):
        ik.step(keys[0], ik.State(*state), model, 0.25, scheme)
    assert type(ik.init(keys[0], Model(noise=sources[:1]), 4)) is ik.State


@pytest.mark.slow
def test_kuramotos_model_has_his_order():
    model = Model(K=0, D=0, mu=0.5, noise=[noise.Lorentzian(1)])
    over = {"lorentzian_width": [0.25, 0.5], "lam": [3, 4]}
    options = {"N": 4000, "seeds": 8, "burn_in": 15, "duration": 15, "start": "ordered"}
    ds = ik.sweep(model, over, scheme="second_order", progress=False, **options)
    for _, point in ds.stack(point=list(over)).groupby("point"):
        assert_mean(
            point.r, np.sqrt(1 - 2 * point.lorentzian_width / 0.5 / point.lam).item(), 0.003
        )


@pytest.mark.slow
def test_draws_are_shared_along_K_and_a_silent_source_changes_nothing():
    options = {"N": 64, "seeds": 2, "burn_in": 0, "duration": 3, "dt": 0.05, "dtype": "float64"}
    over = {"telegraph_speed": [0, 1], "K": [0, 1e-12, 2]}
    ds = sweep(Model(noise=[noise.Telegraph(1, 1)]), over, **options)
    np.testing.assert_allclose(ds.r[1, 0], ds.r[1, 1], atol=1e-9)
    np.testing.assert_allclose(ds.r[0, 2], sweep(Model(K=2), **options).r, atol=1e-9)
    assert (abs(ds.r[1] - ds.r[0]) > 1e-6).all()


@pytest.mark.slow
def test_a_driven_source_acts_with_its_current_value():
    model, drive = Model(K=0, D=0, noise=[noise.White(9)]), {"white_D": lambda t: t}
    run = simulate(model, N // 4, 1, 0.1, scheme="second_order", start="ordered", drive=drive)
    np.testing.assert_allclose(run.r, np.exp(-(run.time**2) / 2), atol=SIGMAS / math.sqrt(N / 2))


@pytest.mark.slow
def test_dt_and_K_relative_follow_the_sources():
    model = Model(D=0, noise=[noise.Telegraph(2, 3)])
    options = {"N": 8, "seeds": 1, "burn_in": 0, "duration": 1, "scheme": "second_order"}
    ds = ik.sweep(model, {"K_relative": [1], "telegraph_rate": [3, 40]}, progress=False, **options)
    assert ds.K.sel(telegraph_rate=3).item() == pytest.approx(1.047619048)
    assert ds.attrs["dt"] <= 0.3 / 40
    with pytest.warns(ik.StepBiasWarning, match="too long for the Telegraph"):
        ik.sweep(model.replace(telegraph_rate=40), dt=0.1, progress=False, **options)


@pytest.mark.parametrize(
    ("move", "message"),
    [
        (lambda self, memory, dt, random: random.normal(), "must return a pair"),
        (lambda self, memory, dt, random: (jnp.zeros(3), memory), "for each unit"),
        (lambda self, memory, dt, random: (math.sqrt(dt), memory), "Mine cannot be traced"),
    ],
)
def test_a_faulty_source_is_named(move, message):
    kind = type("Mine", (noise.Source,), {"move": move, "G": lambda self, t: 1 + 0 * t})
    with pytest.raises(ik.InputError, match=message):
        ik.simulate(Model(noise=[kind()]), 10, 1)


@pytest.mark.parametrize("options", [{}, {"frozen": True}, {"frozen": True, "slots": True}])
def test_a_source_may_be_declared_a_dataclass(options):
    @dataclasses.dataclass(**options)
    class Mine(ik.noise.Source):
        rate: float = 2

    source = jax.tree.map(lambda x: x / 4, Mine())
    assert source == Mine(rate=0.5) and hash(source) == hash(Mine(0.5))
    with pytest.raises(ik.InputError, match="mine_rate = -1"):
        Mine(-1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        source.rate = 1


def test_a_source_that_sets_its_own_attributes_is_told_what_to_write():
    class WithInit(ik.noise.Source):
        def __init__(self, rate):
            self.rate = rate

    class Unannotated(ik.noise.Source):
        rate = 1.0

    for kind in (WithInit, Unannotated):
        with pytest.raises(ik.InputError, match="as an annotation, such as `speed: float`"):
            kind(rate=1)
