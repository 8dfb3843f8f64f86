import dataclasses
import inspect
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ising_kuramoto_jax as ik
from ising_kuramoto_jax.dynamics.law_checks import require_valid_law
from tests.laws.cases import SHORT, Every
from tests.support import SCHEMES, sweep


def law(annotations=(), **members):
    members |= {"__annotations__": dict.fromkeys(annotations, float)}
    return type("Mine", (ik.Law,), members | dict.fromkeys(annotations, 1.0))()


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"velocity": lambda s, u, m, p: u.z}, "Mine.velocity gives a complex number"),
        ({"velocity": lambda s, u, m, p: u.z.real.mean()}, "Mine.velocity is not elementwise"),
        ({"field": lambda s, u, m, p: jnp.max(u.z.real)}, "Mine.field is not elementwise"),
        ({"rate": lambda s, u, m, p: jnp.flip(u.z.real) ** 2}, "Mine.rate is not elementwise"),
        ({"moments": lambda s, u: {"Q": u.z - u.z.mean()}}, "Mine.moments is not elementwise"),
        ({"velocity": lambda s, u, m, p: np.ones(8) * u.sigma}, "shape .8,.*ik.PerUnit"),
        ({"velocity": lambda *_: np.random.default_rng().normal()}, "draw no random numbers"),
        ({"velocity": lambda s, u, m, p: None}, "gives None for one unit"),
        ({"velocity": lambda s, u, m, p: np.sin(u.z.real)}, "write it with jax.numpy"),
        ({"velocity": lambda s, u, m, p: 1 if u.sigma > 0 else 0}, "jnp.where"),
        ({"velocity": lambda s, u, m, p: jnp.sin(u.theta)}, "a unit has no theta"),
        ({"velocity": lambda s, u, m: 0}, "Mine.velocity cannot be traced .TypeError"),
        ({"velocity": lambda s, u, m, p: m.Zm.real}, "moment 'Zm'. Did you mean 'Z_m'"),
        ({"velocity": lambda s, u, m, p: m.replace(z=0).m}, "moment 'z'. Did you mean 'Z'"),
        ({"velocty": lambda s, u, m, p: 0}, "method 'velocty'. Did you mean 'velocity'"),
        ({"drift": lambda s, u, m, p: 0}, "unknown method 'drift'"),
        ({"moments": lambda s, u: u.z**2}, "gives no dict"),
        ({"moments": lambda s, u: {"Z": u.z**2}}, "the name 'Z', which is taken"),
        ({"field": lambda s, u, m, p: 0 * u.sigma}, "Mine.field reads the unit's own spin"),
        *(
            ({"annotations": [name]}, f"parameter '{name}', which is taken")
            for name in ("K", "h", "N", "rate", "r_m", "time", "dt", "law", "white_D")
        ),
    ],
)
def test_a_bad_law_is_refused(members, message):
    with pytest.raises(ik.InputError, match=message):
        sweep(ik.Model(law=law(**members), noise=[ik.noise.White(1)]), N=8, **SHORT)


@pytest.mark.parametrize(
    "velocity",
    [
        lambda s, u, m, p: 0,
        lambda s, u, m, p: jnp.interp(u.z.real, jnp.array([-1, 0, 1]), jnp.array([0, 1.0, 0])),
        lambda s, u, m, p: jnp.stack([u.sigma, m.m, p.K]).sum(),
        lambda s, u, m, p: (u.z[..., None] ** jnp.arange(3)).imag.sum(-1),
        lambda s, u, m, p: jax.lax.cond(u.sigma > 0, jnp.real, jnp.imag, u.z),
        jax.jit(lambda s, u, m, p: (m.Z * u.z.conj()).imag),
    ],
)
def test_any_code_for_one_unit_is_taken(velocity):
    assert require_valid_law(ik.Model(law=law(velocity=velocity))) is None


def test_a_helper_that_is_called_may_have_any_name():
    helped = law(rates=lambda self, unit: 1.0, rate=lambda self, u, m, p: self.rates(u))
    assert ik.Model(law=helped).law == helped


def test_a_constant_is_no_parameter():
    with pytest.raises(ik.InputError, match=r"write `omega: float = 1\.5`"):
        type("Mine", (ik.laws.Chiral,), {"omega": 1.5})()
    with pytest.raises(ik.InputError, match="a constant of the law, so annotate it"):
        ik.Model(law=law(p=0.5)).replace(p=1)


def test_a_class_is_no_law():
    with pytest.raises(ik.InputError, match=r"an instance of a Law, as PhaseLag\(\)"):
        ik.Model(law=ik.laws.PhaseLag)


def test_a_laws_parameters_go_by_name_and_survive_every_kind_of_copy():
    model = ik.Model(law=Every(alpha=0.5), h=1).replace(K2=-2, J=1)
    assert (model.law.alpha, model.law.K2, model.law.ratio, model.J) == (0.5, -2, 1, 1)
    copies = [pickle.loads(pickle.dumps(model)), dataclasses.replace(model)]
    assert [*copies, jax.tree.map(lambda x: x, model)] == [model] * 3
    assert model.replace(law=None) == ik.Model(J=1, h=1) != model
    assert jax.grad(lambda m: m.law.alpha * m.law.K2)(model).law.alpha == -2
    with pytest.raises(ik.InputError, match="Did you mean 'alpha'"):
        model.replace(alfpha=1)
    with pytest.raises(ik.InputError, match="omega = nan"):
        model.replace(omega=np.nan)


def test_what_the_law_never_reads_gets_a_warning():
    model = ik.Model(law=law("abcd", velocity=lambda s, u, m, p: s.a * p.mu), h=1, h_z=1).replace(
        c=2
    )
    over, drive = {"a": [1], "b": [1], "D": [1], "K": [1]}, {"lam": lambda t: t}
    with pytest.warns(RuntimeWarning, match="Mine never reads b or c or h_z or lam, "):
        sweep(model, over, N=8, drive=drive, **SHORT)


def _rarely(value):
    """Only within 0.001 radians of one phase."""
    return lambda s, u, m, p: jnp.where(abs(u.z - 1j) < 1e-3, s.a * value, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "value", "scheme", "graph"),
    [
        *(("rate", -1.0, scheme, None) for scheme in SCHEMES),
        ("rate", np.inf, "second_order", ik.graphs.RandomRegular(4)),
        ("field", np.nan, "second_order", None),
        ("velocity", np.inf, "paper", ik.graphs.Lattice(2)),
    ],
    ids=str,
)
def test_a_rare_bad_value_stops_the_run(method, value, scheme, graph):
    model = ik.Model(law=law(["a"], **{method: _rarely(value)}), graph=graph)
    options = SHORT | {"duration": 100, "scheme": scheme, "dtype": "float32"}
    with pytest.raises(ik.InputError, match=r"Mine has given a negative rate.*N = 36.*a = 2:"):
        sweep(model, {"a": [0, 2] if value == -1 else [2, 3]}, N=36, **options)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_bad_value_makes_a_step_nan(scheme):
    model = ik.Model(law=law(["a"], rate=lambda s, u, m, p: s.a))
    state = ik.init(key := jax.random.key(0), model, 8)
    step = jax.jit(lambda a: ik.step(key, state, model.replace(a=a), 0.1, scheme).theta)
    assert np.isfinite(step(0.0)).all() and np.isnan(step(-1e-3)).all()


FOR_ANY_LAW = """magnetization leading_root growth_rate onset critical_coupling mode_ratio
white_noise_coupling optimal_rate ascend evolve"""


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (ik.Model(law=ik.laws.Metropolis()), "the paper's law, and the model has Metropolis"),
        (ik.Model(tau=ik.PerUnit([1, 2])), "all alike, and tau is a PerUnit"),
        (ik.Model(noise=ik.noise.White(ik.PerUnit([1]))), "white_D is a PerUnit"),
    ],
)
def test_whatever_assumes_the_papers_model_refuses(model, message):
    others = {"times": [1], "dt": 0.1, "J": [0], "K": (1, 2)}
    functions = [f for f in vars(ik.theory).values() if inspect.isfunction(f)]
    functions = [f for f in functions if "model" in inspect.signature(f).parameters]
    if model.law:
        functions = [f for f in functions if f.__name__ not in FOR_ANY_LAW.split()]
    else:
        functions.append(lambda model: sweep(model, {"K_relative": [1]}))
    for function in functions:
        needed = others.keys() & inspect.signature(function).parameters
        with pytest.raises(ik.InputError, match=message):
            function(model, **{name: others[name] for name in needed})
