"""The linear theory with the G of a model's sources."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import integrate, linalg, optimize, special

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model, theory
from ising_kuramoto_jax.noise import OU, Bimodal, Gaussian, Lorentzian, Source, Telegraph, White
from tests.support import approx
from tests.theory.cases import FUNCTIONS, blocks, each, real_fields, with_warnings
from tests.theory.linear.test_field import exact_background

slow = pytest.mark.slow
OF_A_MODEL = {
    name: function
    for name, function in FUNCTIONS.items()
    if name not in ("correlation", "susceptibility", "moment")
}


class Underdamped(Source):
    """A velocity of variance `power` and correlation e^(-damping t) cos(frequency t)."""

    power: Any
    damping: Any
    frequency: Any

    def move(self, memory, dt, random):
        raise AssertionError("the theory needs G alone")

    def G(self, t):
        z = self.damping + 1j * self.frequency
        return jnp.exp(-self.power * (t / z + jnp.expm1(-z * t) / z**2).real)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (Model(noise=[White(0.1)]), (0.986179040, 2.844484935, 0.949704058)),
        (Model(noise=[Lorentzian(0.1)]), (0.986179040, 2.844484935, 0.949704058)),
        (Model(noise=[White(0.25)]), (1.074165632, 5.883853200, 0.982091518)),
        (Model(noise=[White(0.4)]), (1.163152852, 17.94429374, 0.997366948)),
        *(
            pytest.param(Model(D=0, noise=[source]), expected, marks=slow)
            for source, expected in [
                (OU(1, 1), (0.928140794, 1.825828107, 0.915996505)),
                (Gaussian(1), (1.016756851, 3.285383031, 0.937700904)),
                (Telegraph(2, 3), (1.047619048, 6.472135955, 0.974285486)),
            ]
        ),
    ],
)
def test_reference_values(model, expected):
    found = theory.critical_coupling(model), *theory.optimal_rate(model)[:2]
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.slow
def test_a_white_part_of_mu_over_beta_ends_the_optimum():
    model = Model(noise=[White(np.array([0.49, 0.5, 0.7]))])
    best, conditions = theory.optimal_rate(model), theory.existence_conditions(model)
    np.testing.assert_allclose(conditions.fast_margin, [0.02, 0, -0.4], atol=1e-15)
    assert best.interior.tolist() == conditions.satisfied.tolist() == [True, False, False]
    assert best.gamma[1:].tolist() == [np.inf] * 2 and best.K_c[1:].tolist() == [1, 1]


def test_kuramotos_own_model():
    model = Model(J=0, K=1.5, gamma=0, D=0, noise=[Lorentzian(1)])
    found = theory.onset(model)
    assert (found.K_c, found.lam_c) == (2, 2)
    assert theory.growth_rate(model.replace(K=0, lam=3)) == approx(0.5)
    assert theory.fluctuations(model) == approx(2 / (2 - 1.5), rel=1e-9)
    assert theory.white_noise_coupling(model.replace(D=0.5)) == approx(3)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", [pytest.param(name, marks=slow) for name in OF_A_MODEL])
def test_a_white_source_is_the_models_own_white_noise(name):
    compared = []
    for models in blocks(1, 4):
        split = models.replace(tau=0, D=models.D / 4 * (models.tau > 1))
        split = split.replace(noise=[White(models.D - split.D)])
        expected, _ = with_warnings(OF_A_MODEL[name], models.replace(tau=0))
        found, _ = with_warnings(OF_A_MODEL[name], split)
        floor = 1e-12 * (models.D + models.gamma) * (name == "leading_root") + 1e-10 * (
            "bias" in name
        )
        wrong = ~np.isclose(found, expected, 1e-7, floor, equal_nan=True).all(0)
        assert [m for m, bad in zip(each(models), wrong, strict=True) if bad] == []
        compared += np.isfinite(expected).any(0).tolist()
    # Above lam_c there is no threshold, and no stationary fluctuation.
    assert np.mean(compared) > 0.25


class OwnTelegraph(Telegraph):
    """Of which the theory knows only G."""


def telegraph_matrices(m):
    """d/dt of (Z, Z_m), their parts that are odd in the velocity and their Hermite modes, and the
    free units' noise."""
    m0, variance = map(float, exact_background(m.J, m.beta, m.h))
    speed, rate, own = m.noise[0].speed, m.noise[0].rate, np.array([[-m.D]])
    if m.D * m.tau:
        ladder = np.diag(np.sqrt(np.arange(1, 48) * m.D / m.tau), 1)
        own = ladder - ladder.T - np.diag(np.arange(48)) / m.tau
    free = np.kron([[0, speed], [-speed, -2 * rate]], np.eye(len(own))) + np.kron(np.eye(2), own)
    same = np.eye(len(free))
    free = np.kron(np.eye(2), free) + np.kron(m.gamma * np.array([[0, 0], [m0, -1]]), same)
    spin = m.mu + m.beta * m.gamma * variance
    pull = np.array([[m.mu * m.lam, m.mu * m.K * m0], [m.mu * m.lam * m0, m.K * spin]]) / 2
    alone = np.kron([[1, m0], [m0, 1]], same)
    return free + np.kron(pull, np.diag(same[0])), free @ alone + alone @ free.T


@slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", [Telegraph, OwnTelegraph])
def test_drawn_telegraph_noise_matches_its_kinetic_matrix(kind):
    rng, missing = np.random.default_rng(7), []
    for m in (m for models in blocks(0.6, zeros=0.15, count=16) for m in each(models)):
        speed, rate, h = 10 ** rng.uniform(-1, 1, 3) * (rng.random(3) < [1, 0.7, 0.5])
        m = m.replace(h=rng.choice([-h, h]) / 10, noise=[kind(speed, rate)])
        matrix, source = telegraph_matrices(m)
        half, with_Z = len(matrix) // 2, m.h or m.lam or m.beta * m.J > 1
        values = linalg.eigvals(matrix if with_Z else matrix[half:, half:])
        leading = values[values.real.argmax()]
        # An h of 0 in an array compiles nothing new.
        model = m.replace(h=[m.h])
        if kind is Telegraph or leading.real > -m.D / 2:
            root = theory.leading_root(model).item()
            missing.append(np.isnan(root))
            exact = pytest.approx(leading.real + 1j * abs(leading.imag), rel=1e-7, abs=1e-12)
            assert missing[-1] or root == exact, m
        if kind is Telegraph and m.D + rate > 0:
            variance = theory.fluctuations(model).item()
            missing.append(np.isnan(variance))
            exact = linalg.solve_continuous_lyapunov(matrix, source)[half, half]
            exact = pytest.approx(exact if leading.real < 0 else np.inf, rel=1e-5)
            assert missing[-1] or variance == exact, m
    assert np.mean(missing) < 0.1


def gaussian_chi(s):
    return np.sqrt(np.pi / 8) * special.wofz(1j * s / np.sqrt(2))


@slow
def test_gaussian_frequencies_have_landau_damping():
    model = Model(J=0, gamma=0, D=0, noise=[Gaussian(1)])
    for K in (1e-6, 0.3, 1.5957, 30):
        exact = optimize.brentq(lambda s, K=K: K * gaussian_chi(s).real - 1, -9, 30, xtol=1e-14)
        assert theory.leading_root(model.replace(K=K)) == approx(exact, abs=1e-9)
    exact = optimize.newton(lambda s: 2 * gaussian_chi(s) + 1, -1 + 2j, tol=1e-13)
    assert theory.leading_root(model.replace(K=-2)) == approx(exact, rel=1e-9)
    for K in (-20, 1, 1.59):

        def spectrum(w, K=K):
            return 4 / np.pi * gaussian_chi(1j * w).real / abs(1 - K * gaussian_chi(1j * w)) ** 2

        exact = integrate.quad(spectrum, 0, 12, points=[0.01, 0.1, 1, 3], epsabs=0, limit=200)[0]
        assert theory.fluctuations(model.replace(K=K)) == approx(exact, rel=1e-6)
    assert theory.fluctuations(model.replace(K=1.5958)) == np.inf
    with pytest.warns(RuntimeWarning, match="leading root is not certain"):
        assert np.isnan(theory.leading_root(model.replace(K=0)))


@slow
def test_two_frequencies_make_an_oscillating_onset():
    found = theory.onset(Model(D=0.5, tau=0, noise=[Bimodal(3)]))
    np.testing.assert_allclose([found.K_c, found.frequency, found.lam_c], [2, 6.75**0.5, 2], 1e-9)
    undamped = Model(D=0, noise=[Bimodal(3)])
    with pytest.warns(RuntimeWarning, match="lam_c is NaN"):
        assert theory.onset(undamped).K_c == approx(4 / 3, rel=1e-9)
    assert theory.leading_root(undamped) == approx(-0.25 + 1j * (9 - 0.75**2) ** 0.5, rel=1e-9)
    with pytest.warns(RuntimeWarning, match="not certain.*White"):
        assert np.isnan(theory.onset(undamped.replace(J=0.8)).K_c)


@slow
def test_a_users_source_against_mpmath():
    model = Model(J=0.3, h=-0.2, K=0.7, D=0, noise=[Underdamped(4, 0.3, 2)])
    m0, variance = exact_background(0.3, 2, -0.2)

    def chi(s, z=0.3 + 2j):
        def integrand(t):
            return mpmath.exp(-s * t - 4 * (t / z + mpmath.expm1(-z * t) / z**2).real) / 2

        return mpmath.quad(integrand, [*range(0, 40, 4), 80, 400])

    def R(s):
        return complex(3 * variance * chi(1 + s) + m0**2 * chi(s))

    assert theory.critical_coupling(model) == approx(1 / R(0).real, rel=1e-9)
    assert 0.7 * R(complex(theory.leading_root(model))) == pytest.approx(1, rel=1e-8)


def test_a_given_G_replaces_the_models_own_noise_and_not_its_sources():
    model = Model(D=9, noise=[White(0.25)])
    assert theory.response(model, G=lambda t: jnp.exp(-t)) == approx(3 / (2 * 2.25), rel=1e-10)


SMOOTH = ("onset", "response_slope", "optimal_rate", "leading_root", "fluctuations", "paper_bias")


@slow
@pytest.mark.parametrize(
    ("name", "source"),
    [
        *((name, source) for name in SMOOTH for source in (Lorentzian(0.2), Bimodal(2.5))),
        ("leading_root", Gaussian(0.5)),
    ],
    ids=str,
)
def test_derivatives_match_differences(name, source):
    model = Model(J=0.3, K=0.6, lam=0.1, gamma=0.5, D=0.6, tau=0.7, h=-0.1, noise=[source])

    @jax.jit
    def along(x):
        def function(x):
            moved = jax.tree.map(lambda value: value * (1 + x * value), model)
            return jnp.stack(real_fields(FUNCTIONS[name](moved)))

        return jax.jvp(function, (x,), (1.0,))

    (below, _), (_, slope), (above, _) = map(along, (-1e-5, 0.0, 1e-5))
    assert np.isfinite(slope).all()
    np.testing.assert_allclose(slope, (above - below) / 2e-5, rtol=2e-5, atol=1e-8)


@pytest.mark.slow
def test_new_values_compile_nothing(compilations):
    theory.response(Model(h=0.1, noise=[Gaussian(1), Underdamped(1, 2, 3)]))
    compilations.clear()
    theory.response(Model(h=0.3, noise=[Gaussian(2), Underdamped(3, 1, 2)]))
    assert compilations == []


@pytest.mark.parametrize("field", ["h_z", "h_m"])
def test_fields_on_the_phases_are_refused_by_name(field):
    others = {"branches", "correlation", "evolve", "moment", "phase_diagram", "stationary_state"}
    for name in set(theory.__all__) - others - {"susceptibility"}:
        function = getattr(theory, name)
        if not isinstance(function, type):
            call = functools.partial(function, dt=0.1) if name == "step_bias" else function
            with pytest.raises(ik.InputError, match=f"{name} cannot honour the field {field}"):
                call(Model(**{field: 0.1}))
