"""The linear theory of a law: against published values, the closed forms, and a second solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import theory
from tests.support import SCALE, approx, exact_chi
from tests.theory.any_law import reference
from tests.theory.any_law.reference import EveryMetropolis, model_with

pytestmark = pytest.mark.filterwarnings("error")
METROPOLIS = {"law": EveryMetropolis}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("values", "K_c", "frequency", "gamma", "lowest"),
    [
        ({"alpha": 0.5}, 0.9656104, -0.266851, 2.4255, 0.937641),
        slow({"alpha": -0.5}, 0.9656104, 0.266851, 2.4255, 0.937641),
        slow({"ratio": 2}, 0.5568845, 0, 6.134, 0.491046),
        slow({"omega": 0.5}, 1.1156567, 0, 14.80, 0.997722),
        slow({"omega": 2}, 1.3298617, 1.920893, 25.72, 0.996757),
        slow({"K2": 0.8}, 0.9281408, 0, 1.8258, 0.915997),
        slow(METROPOLIS, 0.9281408, 0, 1.8258, 0.915997),
        slow(METROPOLIS | {"J": 0.8}, 1.1167756, 0, 3.452, 1.102262),
    ],
)
def test_known_thresholds_and_optima(values, K_c, frequency, gamma, lowest):
    found, best = theory.onset(model := model_with(**values)), theory.optimal_rate(model)
    assert found.K_c == approx(K_c, abs=6e-8) and found.frequency == approx(frequency, abs=6e-7)
    assert best.gamma == approx(gamma, rel=4e-4) and best.K_c == approx(lowest, abs=6e-7)
    assert best.interior


def drawn(rng, decades, names):
    values = {name: 10 ** rng.uniform(-decades, decades) for name in names}
    return values | {"J": rng.uniform(-1, 1), "h": rng.choice([1e-300, rng.normal() / 3])}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:lam alone", "ignore:the incoherent state is unstable")
@pytest.mark.parametrize("seed", range(SCALE))
def test_the_papers_law_gives_the_closed_forms(seed):
    rng = np.random.default_rng(seed)
    for _ in range(30):
        values = drawn(rng, 2, ("K", "beta", "gamma", "D", "tau", "mu"))
        values["lam"] = rng.normal() * values["D"] / values["mu"]
        values |= {name: rng.exponential(0.3) for name in ("white_D", "lorentzian_width")}
        optional = ("lam", "gamma", "tau", "white_D", "lorentzian_width")
        model = model_with(**values | {name: 0 for name in optional if rng.random() < 0.3})
        paper = model.replace(law=None)
        found, exact = theory.onset(model), theory.onset(paper)
        np.testing.assert_allclose(found, exact, 1e-8, 1e-12, err_msg=str(model))
        np.testing.assert_allclose(*map(theory.magnetization, (model, paper)), 1e-9, 1e-14)
        if abs(model.h) > 1e-9:
            np.testing.assert_allclose(*map(theory.leading_root, (model, paper)), 1e-7, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "values",
    [
        {"J": 0.5},
        {"D": 0},
        {"D": 0, "gamma": 0},
        {"D": 0, "J": 0.8},
        {"mu": 0},
        {"mu": 0, "gamma": 0},
        {"beta": 0},
        {"beta": 1e4, "J": 0.5},
        {"gamma": 1e9, "J": 0.8},
        {"gamma": 0, "J": 0.8, "lam": -3},
        {"tau": 1e6},
        {"tau": 1e-9},
        {"K": 0},
        {"K": -3},
        {"K": -3, "tau": 30},
    ],
    ids=str,
)
def test_edges_agree_with_the_closed_forms(values):
    model = ik.Model(law=ik.Law(), **values)
    for function in (theory.magnetization, theory.onset, theory.leading_root):
        np.testing.assert_allclose(function(model), function(ik.Model(**values)), 1e-7, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    "values",
    [{}, {"tau": 0}, {"tau": 0.02}, {"beta": 0.5}, {"beta": 1.27}, {"J": 0.8}, {"white_D": 0.45}],
    ids=str,
)
def test_the_papers_law_has_its_optimum(values):
    model = model_with(**values)
    np.testing.assert_allclose(*map(theory.optimal_rate, (model, model.replace(law=None))), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("law", [reference.Every, EveryMetropolis])
@pytest.mark.parametrize("seed", range(SCALE))
def test_combined_laws_agree_with_a_solver_by_hand(law, seed):
    rng = np.random.default_rng(seed)
    for _ in range(10):
        values = drawn(rng, 0.4, ("beta", "gamma", "D", "tau", "mu", "white_D", "lorentzian_width"))
        values |= {name: rng.normal() for name in ("K", "lam", "alpha", "omega", "K2")}
        model = model_with(law, ratio=rng.uniform(0, 2), **values)
        assert theory.magnetization(model) == approx(reference.magnetization(model), abs=1e-9)
        assert theory.leading_root(model) == approx(reference.leading_root(model), rel=1e-7)
        found, without_K = theory.onset(model), model.replace(K=0)
        assert found.unstable_by_lam == (reference.leading_root(without_K).real > 0)
        if np.isfinite(found.K_c):
            np.testing.assert_allclose(found[:3], reference.onset(model, found.K_c), 1e-7)
        if np.isfinite(found.lam_c):
            exact = reference.onset(without_K, found.lam_c, "lam")[:2]
            np.testing.assert_allclose((found.lam_c, found.lam_frequency), exact, 1e-7)


def test_a_neutral_mode_is_no_onset():
    model = model_with(D=0, mu=0, J=0.8)
    found, exact = map(theory.critical_coupling, (model, model.replace(law=None)))
    assert found == approx(exact, rel=1e-9)


def test_a_second_harmonic_orders_by_itself():
    def G(t):
        return np.exp(1 - t - np.exp(-t))

    K2 = 1 / integrate.quad(lambda t: G(t) ** 4, 0, np.inf, epsabs=1e-13)[0]
    found = theory.onset(model_with(K2=K2 * np.array([1 - 1e-7, 1 + 1e-7])))
    assert found.unstable_by_lam.tolist() == [False, True]
    with pytest.warns(RuntimeWarning, match="unstable at K = 0"):
        assert np.isnan(theory.critical_coupling(model_with(K2=2)))


def test_spins_that_oppose_the_phases_can_leave_no_threshold():
    found = theory.critical_coupling(model_with(ratio=np.array([-0.49, -0.51])))
    np.testing.assert_allclose(found, [1 / float(0.02 * exact_chi(1, 1, 1)), np.inf], 1e-9)


@pytest.mark.slow
def test_the_optimum_of_non_reciprocal_spins_vanishes_where_the_papers_criterion_fails():
    first, zeroth = (theory.moment(n, 0.0, 1.0, 1.0) for n in (1, 0))
    best = theory.optimal_rate(model_with(ratio=first / (2 * zeroth) * np.array([0.999, 1.01])))
    assert best.interior.tolist() == [False, True] and best.gamma[0] == 0


@pytest.mark.slow
def test_a_law_of_its_own_moments_and_background():
    class Third(ik.Law):
        """K couples the third harmonic, by real moments, and makes the spins a ferromagnet."""

        def moments(self, unit):
            return {"cos": (unit.z**3).real, "sin": (unit.z**3).imag}

        def velocity(self, unit, mean, model):
            return 2 + model.K * ((mean.cos + 1j * mean.sin) * unit.z.conj() ** 3).imag

        def field(self, unit, mean, model):
            return model.K * mean.m

    model = ik.Model(K=0.8, tau=0, law=Third(), noise=[ik.noise.Lorentzian(0.5)])
    found = theory.onset(model)
    assert found.K_c == approx((9 + 3 * 0.5) / 1.5) and found.frequency == approx(6)
    m = optimize.brentq(lambda m: np.tanh(1.6 * m) - m, 0.1, 1, xtol=1e-14)
    assert theory.magnetization(model) == approx(m, rel=1e-12)


@pytest.mark.slow
def test_a_narrow_window_of_instability_is_found():
    class Window(ik.Law):
        def velocity(self, unit, mean, model):
            return (2.001 * model.K * (2 - model.K) * mean.Z * unit.z.conj()).imag

    found = theory.critical_coupling(ik.Model(tau=0, beta=0.1, law=Window()))
    assert found == approx(1 - np.sqrt(1 - 2 / 2.001), rel=1e-9)


@pytest.mark.slow
def test_derivatives_go_through_jit_and_vmap_in_float32():
    def results(values):
        model = ik.Model(gamma=values[0], J=values[1], law=ik.laws.Chiral(values[2]))
        return jnp.stack([*theory.onset(model)[:3], theory.growth_rate(model)])

    # The two spins' own modes meet at the first, and the second is magnetised and oscillates.
    points, steps = np.array([[1, 0.25, 0.5], [1, 0.75, -2]]), 1e-5 * np.eye(3)
    with jax.enable_x64(False):
        slopes = jax.jit(jax.vmap(jax.jacrev(results)))(points)
    differences = [[results(x + h) - results(x - h) for h in steps] for x in points]
    np.testing.assert_allclose(slopes, np.swapaxes(differences, 1, 2) / 2e-5, 1e-6, 1e-7)


@pytest.mark.slow
def test_the_optimum_is_differentiable_and_is_reached_by_ascent():
    def best(ratio):
        return jnp.stack(theory.optimal_rate(ik.Model(law=ik.laws.NonReciprocal(ratio)))[:2])

    def exact(ratio):
        return jnp.stack(theory.optimal_rate(ik.Model(J=0, beta=2 * ratio))[:2])

    found, expected = (jax.jvp(f, (1.5,), (1.0,)) for f in (best, exact))
    np.testing.assert_allclose(found, expected, 1e-6)
    with pytest.warns(RuntimeWarning, match="ascent has not converged"):
        climb = theory.ascend(ik.Model(law=ik.laws.NonReciprocal(np.array([1.5, 0.3]))), steps=150)
    np.testing.assert_allclose([climb.gamma[0], climb.K_c[0]], expected[0], 1e-6)
    assert climb.converged.tolist() == [True, False]


@pytest.mark.slow
def test_an_edit_is_seen_and_a_law_without_gamma_has_no_optimum():
    for factor in (1, 2):

        class Edited(ik.Law):
            def velocity(self, unit, mean, model):
                return factor * super().velocity(unit, mean, model)  # noqa: B023

            def rate(self, unit, mean, model):
                return 0.5

        model = ik.Model(tau=0, law=Edited())
        assert theory.critical_coupling(model) == approx(4 / factor)
    with pytest.warns(RuntimeWarning, match="does not depend on it"):
        assert np.isnan((best := theory.optimal_rate(model)).gamma) and best.K_c == approx(2)


@pytest.mark.slow
def test_rounding_and_overflow_in_a_law_are_no_faults_of_it():
    class Naive(ik.Law):
        def rate(self, unit, mean, model):
            h = unit.sigma * model.beta * (self.field(unit, mean, model) + model.lam * mean.m)
            return model.gamma / 2 * (1 - jnp.tanh(h)) + 0 * jnp.exp(1e-3 * h)

    model = ik.Model(J=1, beta=np.arange(10, 20), law=Naive())
    np.testing.assert_allclose(*map(theory.critical_coupling, (model, model.replace(law=None))))
    with pytest.warns(RuntimeWarning, match="given as inf, but may be finite"):
        assert theory.onset(model.replace(beta=2, mu=0)).lam_c == np.inf


@pytest.mark.slow
def test_a_three_body_coupling_is_no_kink_and_leaves_the_threshold():
    class ThreeBody(ik.Law):
        def velocity(self, unit, mean, model):
            triads = (3 * mean.Z**2 * unit.z.conj() ** 2 + mean.m * mean.Z_m * unit.z.conj()).imag
            return super().velocity(unit, mean, model) + triads

    np.testing.assert_allclose(*map(theory.onset, (ik.Model(law=ThreeBody()), ik.Model())), 0, 1e-9)


class Faulty(ik.Law):
    pinning: float = 0.0
    jump: float = 0.0
    kink: float = 0.0
    high: float = 0.0
    loss: float = 0.0

    def moments(self, unit):
        return {"far": unit.z**40}

    def velocity(self, unit, mean, model):
        pull = (mean.Z * unit.z.conj()).imag
        own = self.jump * jnp.sign(pull) + self.high * (mean.far * unit.z.conj() ** 40).imag
        return super().velocity(unit, mean, model) + own - self.pinning * (unit.z**3).imag

    def rate(self, unit, mean, model):
        raised = self.kink * (1 + unit.sigma) * jnp.abs((mean.Z_m * unit.z.conj()).real)
        return super().rate(unit, mean, model) + raised - self.loss


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("pinning", "not symmetric under rotation.*evolve"),
        ("jump", "no linear equation"),
        ("kink", "no linear equation"),
        ("loss", "a rate is negative"),
        ("high", "harmonic above 30"),
    ],
)
def test_what_has_no_linear_theory_is_refused(name, message):
    model = ik.Model(law=Faulty())
    assert theory.critical_coupling(model) == approx(0.928140794)
    for function in (theory.critical_coupling, theory.optimal_rate, theory.magnetization):
        with pytest.raises(ik.InputError, match=f"Faulty .*{message}"):
            function(model.replace(**{name: 1}))


def test_what_the_method_does_not_cover_is_refused_by_name():
    model = ik.Model(law=ik.laws.PhaseLag(0.5))
    changes = {
        "Gaussian noise": {"noise": [ik.noise.Gaussian(1)]},
        "the field h_z": {"h_z": 0.1},
        "has a graph": {"graph": ik.graphs.Lattice(2)},
        "alpha is a PerUnit": {"alpha": ik.PerUnit([0, 1])},
    }
    for message, change in changes.items():
        with pytest.raises(ik.InputError, match=message):
            theory.critical_coupling(model.replace(**change))
    with pytest.raises(ik.InputError, match="cannot honour G"):
        theory.optimal_rate(model, G=jnp.cos)

    def closing_over(push):
        class Pushed(ik.Law):
            def velocity(self, unit, mean, model):
                return push

        return theory.growth_rate(ik.Model(law=Pushed()))

    with pytest.raises(ik.InputError, match="make that a parameter"):
        jax.grad(closing_over)(1.0)
