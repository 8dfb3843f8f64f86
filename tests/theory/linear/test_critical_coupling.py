import pickle
import warnings

import jax
import mpmath
import numpy as np
import pytest
from scipy import linalg

from ising_kuramoto_jax import Model, theory
from tests.support import approx, exact_chi

GENERAL = Model(J=0.7, K=1.1, lam=0.3, beta=1.8, gamma=2.2, D=0.8, tau=0.6, mu=1.2)


def hermite_matrix(p, modes=60):
    """d/dt of the first harmonics of the phase density and the spin density, which are the pair
    (Z, Z_m) themselves: a route that never forms chi."""
    m = float(mpmath.findroot(lambda m: m - mpmath.tanh(p.beta * p.J * m), 1))
    ladder = np.diag(np.sqrt(np.arange(1, modes) * p.D / p.tau), 1)
    free = 1j * (ladder + ladder.T) - np.diag(np.arange(modes)) / p.tau
    flips = p.gamma * np.array([[0, 0], [m, -1]])
    spin = p.beta * p.gamma * (1 - m**2)
    pull = np.array([[p.mu * p.lam, p.mu * p.K * m], [p.mu * p.lam * m, p.K * (p.mu + spin)]]) / 2
    lowest = np.diag(np.arange(modes) == 0)
    return np.kron(np.eye(2), free) + np.kron(flips, np.eye(modes)) + np.kron(pull, lowest)


def leading_mode(model):
    values, vectors = linalg.eig(hermite_matrix(model))
    return values[values.real.argmax()], vectors[:, values.real.argmax()].reshape(2, -1)[:, 0]


def test_reference_values():
    magnetised = Model(J=0.8)
    for found, exact in [
        (theory.critical_coupling(Model()), 0.928140794118222),
        (theory.critical_coupling(Model(gamma=0)), 2 / (np.e - 1)),
        (theory.magnetization(magnetised), 0.890643478561101),
        (theory.critical_coupling(magnetised), 1.10586244495436),
        (theory.mode_ratio(magnetised), 0.846192951675455),
        (theory.white_noise_coupling(Model(gamma=3, D=0.5)), 2 * 3.5 / 7),
        (theory.critical_coupling(Model(gamma=0, tau=0, D=0.7)), 1.4),
    ]:
        assert found == approx(exact, rel=1e-13)
    assert theory.magnetization(Model()) == theory.mode_ratio(Model()) == 0


@pytest.mark.slow
def test_float32_gives_the_papers_printed_digits():
    with jax.enable_x64(False):
        magnetised, best = Model(J=0.8), theory.optimal_rate(Model(tau=np.array([0.75, 1, 1.5])))
        for found, printed, places in [
            (theory.critical_coupling(Model()), 0.92814, 5),
            (theory.magnetization(magnetised), 0.890643, 6),
            (theory.critical_coupling(magnetised), 1.105862, 6),
            (theory.mode_ratio(magnetised), 0.846193, 6),
            (best.gamma, [2.629, 1.826, 1.024], 3),
            (best.K_c, [0.93665, 0.91600, 0.87545], 5),
        ]:
            assert found.dtype == np.float32
            digits = np.round(np.asarray(found, float) * 10**places)
            assert np.abs(digits - np.round(np.array(printed) * 10**places)).max() <= 1


@pytest.mark.parametrize("J", [0.500001, 0.51, 0.8, 30.0])
def test_magnetization_and_its_slope(J):
    with mpmath.workdps(40):
        m = mpmath.findroot(lambda m: mpmath.tanh(2 * J * m) / m - 1, (1e-4, 1.1), "anderson")
        slope = 2 * m * (1 - m**2) / (1 - 2 * J * (1 - m**2))
    found = jax.value_and_grad(lambda J: theory.magnetization(Model(J=J)))(J)
    np.testing.assert_allclose(found, [float(m), float(slope)], rtol=1e-8, atol=1e-15)


def test_response_and_its_slope():
    def F(gamma):
        return (1.2 + 1.8 * gamma) * exact_chi(gamma, 0.8, 0.6)

    assert theory.response(GENERAL) == approx(float(F(2.2)), rel=1e-12)
    assert theory.response_slope(GENERAL) == approx(float(mpmath.diff(F, 2.2)), rel=1e-9)


@pytest.mark.parametrize("changes", [{}, {"lam": -2.0}, {"lam": 0.9}, {"J": 0.3}, {"gamma": 0.1}])
def test_threshold_and_mode_with_lam(changes):
    model = GENERAL.replace(**changes)
    root, (Z, Z_m) = leading_mode(model.replace(K=float(theory.critical_coupling(model))))
    assert abs(root) < 1e-10
    assert theory.mode_ratio(model) == approx(abs(Z / Z_m), abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "oscillates"),
    [
        ({"K": 0.4}, False),
        ({"K": 3.0}, False),
        ({"lam": 2.5}, False),
        ({"J": 0.3, "K": 0.2, "lam": 1.0}, False),
        ({"K": -2.0, "tau": 3.0}, True),
        ({"K": 0.1, "lam": -3.0, "tau": 3.0}, True),
    ],
)
def test_leading_root_is_the_leading_eigenvalue(changes, oscillates):
    model = GENERAL.replace(**changes)
    expected, _ = leading_mode(model)
    assert (abs(expected.imag) > 1e-3) == oscillates
    assert theory.leading_root(model) == approx(expected.real + 1j * abs(expected.imag), rel=1e-7)
    assert theory.growth_rate(model) == approx(expected.real, rel=1e-7)


def test_white_noise_growth_rate():
    assert theory.growth_rate(Model(K=2, tau=0)) == approx(2 * 3 / 2 - 2, rel=1e-12)


def test_lam_alone_can_make_the_state_unstable():
    lam_c = 1 / float(exact_chi(0, 1, 1))
    assert theory.onset(Model()).lam_c == approx(lam_c)
    assert not theory.onset(Model(lam=0.999 * lam_c)).unstable_by_lam
    with warnings.catch_warnings(action="error"):
        assert theory.onset(Model(lam=1.001 * lam_c)).unstable_by_lam
    for function in (theory.critical_coupling, theory.mode_ratio):
        with pytest.warns(RuntimeWarning, match="lam alone"):
            assert np.isnan(function(Model(lam=1.001 * lam_c)))
    assert theory.growth_rate(Model(K=0, lam=1.001 * lam_c)) > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "function", [theory.critical_coupling, theory.mode_ratio, theory.growth_rate, theory.response]
)
def test_derivatives_under_jit_and_vmap_match_differences(function):
    def along(x):
        return function(jax.tree.map(lambda value: value * (1 + x * value), GENERAL))

    h = 1e-4
    below, here, above = jax.vmap(along)(np.array([-h, 0, h]))
    second, first = jax.jit(lambda x: jax.jvp(jax.grad(along), (x,), (1.0,))[::-1])(0.0)
    assert first == approx((above - below) / (2 * h), rel=1e-5)
    assert second == approx((above - 2 * here + below) / h**2, rel=1e-4)


def test_fluctuations_limits():
    assert theory.fluctuations(Model(K=0.6)) == approx(3.068, abs=5e-4)
    assert theory.fluctuations(Model(K=0.6, tau=0)) == approx(1 / (1 - 0.6 * 3 / 4))
    assert theory.fluctuations(Model(J=0.8, K=0)) == approx(1)
    assert theory.fluctuations(Model(K=1.0)) == np.inf


def test_fluctuations_solve_the_lyapunov_equation():
    """The free units' covariance fixes the noise that drives the linearised equation."""
    model = GENERAL.replace(K=0.4)
    m = float(theory.magnetization(model))
    free, alone = hermite_matrix(model.replace(K=0, lam=0)), np.kron([[1, m], [m, 1]], np.eye(60))
    source = free @ alone + alone @ free.conj().T
    covariance = linalg.solve_continuous_lyapunov(hermite_matrix(model), source)
    assert theory.fluctuations(model) == approx(covariance[60, 60].real, rel=1e-7)


def test_results_that_release_0_2_pickled_still_load():
    places = {"linear": "Onset", "optimum": "Optimum", "evolution": "Evolution"}
    for module, name in (places | {"stationary": "StationaryState"}).items():
        reference = f"cising_kuramoto_jax.theory.{module}\n{name}\n.".encode()
        assert pickle.loads(reference) is getattr(theory, name)
    assert len(pickle.loads(pickle.dumps(theory.onset(Model())))) == 5
