"""The Ornstein–Uhlenbeck theory on parameters drawn from the whole range."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import linalg

from ising_kuramoto_jax import Model, theory
from ising_kuramoto_jax.model import PARAMETERS
from tests.support import SCALE, exact_chi
from tests.theory.cases import (
    BLOCK,
    FUNCTIONS,
    background,
    blocks,
    chi,
    each,
    quadrature,
    real_fields,
    with_warnings,
)

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
SLOW = ("leading_root", "fluctuations", "paper_bias", "second_order_bias", "optimal_rate")
NAMES = [pytest.param(n, marks=[pytest.mark.slow] * (n in SLOW)) for n in FUNCTIONS]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_float32_is_float64_rounded_or_warns(name):
    for models in blocks(1, 4, 12):
        exact, _ = with_warnings(FUNCTIONS[name], models)
        with jax.enable_x64(False):
            found, messages = with_warnings(FUNCTIONS[name], models)
        assert found.dtype == np.float32
        size, limits = np.abs(exact), np.finfo(np.float32)
        fits = ~((size > 0) & (size < limits.tiny) | (size > limits.max) & np.isfinite(size))
        np.testing.assert_allclose(
            found[fits], exact[fits], rtol=2e-7, atol=1e-11 * ("bias" in name)
        )
        if not fits.all() and name not in ("correlation", "leading_root"):
            assert any("float32" in message for message in messages)
        told = np.asarray(theory.onset(models).unstable_by_lam) & (name == "onset")
        assert messages or not np.isnan(found)[..., ~told].any()


def one_sided_difference(function, point, direction, h):
    f0, f1, f2 = (with_warnings(function, Model(*(point + k * h * direction)))[0] for k in range(3))
    return (4 * f1 - 3 * f0 - f2) / (2 * h)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_gradients_match_differences_at_edges_and_inside(name):
    function, rng = FUNCTIONS[name], np.random.default_rng(1)
    gradient = jax.jit(jax.vmap(jax.jacrev(lambda m: jnp.stack(real_fields(function(m))))))
    compared = 0
    for models in blocks(0.5, 0.5, zeros=0.25):
        point = np.array(jax.tree.leaves(models))
        # One parameter for each model, and mostly one that is 0.
        chosen = (rng.random(point.shape) + 0.5 * (point == 0)).argmax(0)
        direction = np.eye(len(PARAMETERS))[chosen].T
        coarse, fine = (one_sided_difference(function, point, direction, h) for h in (1e-5, 2e-6))
        exists = np.abs(coarse - fine) < 2e-5 * np.abs(fine) + 2e-6
        # A row of a reverse-mode Jacobian is NaN if any field is.
        exists &= ~np.isnan(with_warnings(function, models)[0]).any(0)
        found = np.array(jax.tree.leaves(gradient(models)))[chosen, np.arange(BLOCK)].T
        wrong = exists & ~np.isclose(found, fine, rtol=1e-4, atol=1e-5)
        cases = [
            (point[:, i], PARAMETERS[chosen[i]], found[f, i], fine[f, i])
            for f, i in np.argwhere(wrong)
        ]
        assert not cases, str(cases)
        compared += exists.mean()
    assert compared > 0.3 * 2 * SCALE


@pytest.mark.slow
def test_moments_match_quadrature():
    for models in blocks(2, 12, zeros=0.05):
        models = models.replace(D=np.where(models.D + models.gamma == 0, 1, models.D))
        rules = [quadrature(m.gamma, m.D, m.tau) for m in each(models)]
        for n in (0, 2):
            found = theory.moment(n, models.gamma, models.D, models.tau)
            np.testing.assert_allclose(found, [w @ t**n for t, w in rules], rtol=1e-11)


def test_chi_matches_mpmath_on_both_sides_of_the_imaginary_axis():
    rng = np.random.default_rng(2)
    for _ in range(SCALE):
        x = 10 ** rng.uniform(-2, 4, BLOCK)
        real = np.maximum(rng.uniform(-8, 3, BLOCK) * np.sqrt(1 + x), -x - rng.uniform(0, 9, BLOCK))
        a = real + 1j * np.sqrt(1 + x) * 10 ** rng.uniform(-3, 1.5, BLOCK)
        with mpmath.workdps(30):
            exact = [complex(exact_chi(one, D, 1)) for one, D in zip(a, x, strict=True)]
        np.testing.assert_allclose(theory.susceptibility(a, x, 1), exact, rtol=1e-9)


def test_thresholds_and_optima_match_quadrature():
    for models in blocks(1, 4, 12, zeros=0):
        rows = zip(
            each(models), theory.onset(models).K_c, *theory.optimal_rate(models), strict=True
        )
        for m, K_c, gamma, lowest, interior in rows:
            (m0, variance), slow = background(m), chi(0, m.D, m.tau)
            if m.mu * m.lam * slow > 1:
                assert np.isnan(K_c) and np.isnan(lowest)
                continue
            for rate, found in [(m.gamma, K_c), (float(gamma), lowest)]:
                gain = variance * (m.mu + m.beta * rate) * chi(rate, m.D, m.tau)
                gain += m.mu * m0**2 * slow / (1 - m.mu * m.lam * slow)
                assert float(found) * gain == pytest.approx(1, rel=1e-10), m
            t, weights = quadrature(float(gamma), m.D, m.tau)
            balance = (m.mu + m.beta * float(gamma)) * (weights @ t) / (m.beta * weights.sum())
            assert balance == pytest.approx(1, rel=1e-10) if interior else balance > 1, m


def kinetic_matrix(m, modes=48):
    """d/dt of (Z, Z_m) and their Hermite modes, and the free units' covariance."""
    m0, variance = background(m)
    ladder = np.diag(np.sqrt(np.arange(1, modes) * m.D / m.tau), 1)
    free = ladder - ladder.T - np.diag(np.arange(modes)) / m.tau
    free = np.kron(np.eye(2), free) + np.kron(m.gamma * np.array([[0, 0], [m0, -1]]), np.eye(modes))
    spin = m.mu + m.beta * m.gamma * variance
    pull = np.array([[m.mu * m.lam, m.mu * m.K * m0], [m.mu * m.lam * m0, m.K * spin]]) / 2
    alone = np.kron([[1, m0], [m0, 1]], np.eye(modes))
    return free + np.kron(pull, np.diag(np.arange(modes) == 0)), free @ alone + alone @ free.T


@pytest.mark.slow
def test_roots_and_fluctuations_match_the_kinetic_matrix():
    for models in blocks(0.6, zeros=0):
        found = zip(theory.leading_root(models), theory.fluctuations(models), strict=True)
        for m, (root, variance) in zip(each(models), found, strict=True):
            matrix, source = kinetic_matrix(m, 64)
            roots = linalg.eigvals(matrix)
            leading = roots[roots.real.argmax()]
            assert complex(root) == pytest.approx(leading.real + 1j * abs(leading.imag), 1e-6), m
            exact = linalg.solve_continuous_lyapunov(matrix, source)[64, 64]
            assert float(variance) == pytest.approx(exact if leading.real < 0 else np.inf, 1e-8), m


@pytest.mark.slow
def test_roots_for_white_noise_are_those_of_a_quadratic():
    for models in blocks(1, 3):
        models = models.replace(tau=0 * models.tau)
        for m, root in zip(each(models), np.asarray(theory.leading_root(models)), strict=True):
            m0, variance = background(m)
            slow, fast = m.mu * m0**2, variance * (m.mu + m.beta * m.gamma)
            mixing = m.K * np.sqrt(slow * fast)
            matrix = np.array(
                [[m.mu * m.lam + m.K * slow, mixing], [mixing, m.K * fast - 2 * m.gamma]]
            )
            exact = linalg.eigvalsh(matrix)[-1] if m0 or m.lam else matrix[1, 1]
            rounding = 1e-13 * (np.abs(matrix).max() + m.D)
            assert root == pytest.approx(exact / 2 - m.D, rel=1e-9, abs=rounding), m


@pytest.mark.slow
@pytest.mark.parametrize(("name", "power"), [("leading_root", 1), ("fluctuations", 0)])
def test_the_unit_of_time_does_not_matter(name, power):
    missing = 0
    for models in blocks(2, 5, 11.5):
        faster = models.replace(
            gamma=3 * models.gamma, D=3 * models.D, mu=3 * models.mu, tau=models.tau / 3
        )
        expected, found = 3**power * FUNCTIONS[name](models), FUNCTIONS[name](faster)
        both = ~np.isnan(expected) & ~np.isnan(found)
        floor = 1e-13 * (models.gamma + models.D) * power
        with np.errstate(invalid="ignore"):
            agree = (found == expected) | (np.abs(found - expected) <= 1e-7 * np.abs(found) + floor)
        assert [m for m, bad in zip(each(models), both & ~agree, strict=True) if bad] == []
        missing += (~both).mean()
    assert missing < 0.02 * 3 * SCALE


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["paper", "second_order"])
def test_the_bias_vanishes_with_the_step(scheme):
    bias = jax.jit(lambda models, dt: theory.step_bias(models, dt, scheme))
    for models in blocks(1, 4, 12):
        rates = models.gamma + models.D + models.mu * np.abs(models.lam)
        rates += 1 / np.where(models.tau > 0, models.tau, np.inf)
        found, K_c = bias(models, 1e-12 / (rates + 1e-12)), theory.onset(models).K_c
        exists = np.isfinite(K_c) & (K_c > 0)
        assert np.array_equal(np.isnan(found), ~exists)
        assert [m for m, bad in zip(each(models), np.abs(found) > 1e-9, strict=True) if bad] == []
