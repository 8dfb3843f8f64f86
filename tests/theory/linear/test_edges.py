"""Edges of the range, float32, JAX's strict modes, and the types of arguments."""

import contextlib
import warnings

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import xarray as xr

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model, theory
from ising_kuramoto_jax.dynamics import background
from tests.support import approx, exact_chi
from tests.theory.cases import FUNCTIONS, chi

slow = pytest.mark.slow
HEALTHY = Model(J=0.8, K=0.5, lam=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "at", "exact"),
    [
        # To first order in tau the variance is 1.6 + 1.56 tau.
        (lambda tau: theory.fluctuations(Model(K=0.5, tau=tau)), 0.0, 1.56),
        (lambda tau: theory.optimal_rate(Model(tau=tau)).K_c, 0.0, np.sqrt(2) - 1.5),
        (lambda lam: theory.growth_rate(Model(K=0, lam=lam, gamma=0)), 0.0, np.e / 2),
        (lambda J: theory.critical_coupling(Model(J=J, D=0)), 0.8, 0),
        (lambda D: theory.critical_coupling(Model(J=0.8, D=D, gamma=0)), 0.0, 2),
        (
            lambda D: theory.optimal_rate(Model(beta=0, D=D)).K_c,
            1.0,
            (1 / chi(0, 1 + 1e-5, 1) - 1 / chi(0, 1 - 1e-5, 1)) / 2e-5,
        ),
    ],
)
def test_slopes_at_edges(function, at, exact):
    assert jax.grad(function)(at) == approx(exact, rel=1e-7)


@slow
def test_the_slope_of_the_bias_with_frozen_spins():
    def bias(gamma):
        return theory.step_bias(Model(gamma=gamma), 0.05, "paper")

    difference = (18 * bias(1e-4) - 11 * bias(0.0) - 9 * bias(2e-4) + 2 * bias(3e-4)) / 6e-4
    assert jax.jacfwd(bias)(0.0) == approx(difference, rel=1e-5)
    assert abs(difference) < 1e-4


@slow
def test_slopes_of_the_stationary_state_at_edges():
    def r_m(x):
        return theory.stationary_state(Model(*x), modes=(15, 18), tolerance=1e-3).r_m

    gradient = jax.jit(jax.grad(r_m))
    for edge in [{"tau": 0, "J": 0}, {"gamma": 0}, {"beta": 0, "gamma": 0.1}, {"mu": 0}]:
        point = np.array(jax.tree.leaves(Model(K=1.5, gamma=2).replace(**edge)))
        rises = [4 * r_m(point + h) - 3 * r_m(point) - r_m(point + 2 * h) for h in 1e-4 * np.eye(8)]
        assert r_m(point) > 0.1
        np.testing.assert_allclose(gradient(point), np.array(rises) / 2e-4, atol=1e-4)


@pytest.mark.slow
def test_float32_far_from_the_papers_parameters():
    with jax.enable_x64(False):
        best = theory.optimal_rate(Model(tau=0.01, beta=3, mu=0.15, D=2))
        rate = theory.growth_rate(Model(J=0.2, K=0.2, beta=0.1, gamma=0.2, D=40, tau=10))
        m0 = theory.magnetization(Model(J=0.5 + 1e-10))
        saturated = background.magnetization(Model(J=1e12, beta=1e12))
    assert best.interior and best.gamma == approx(7849.6, abs=0.05)
    assert rate == approx(-4.15785, abs=5e-6)
    assert m0 == approx(np.sqrt(6e-10), rel=1e-6)
    assert saturated == 1


@slow
def test_a_pole_is_not_taken_for_a_root():
    """With white noise the roots are (mu lam) / 2 - D and K (mu + beta gamma) / 2 - D - gamma."""
    m = Model(
        0.94022509, -0.86450535, -3.16227766, 0.80040301, 0.58480638, 1.86512778, 0, 0.71434782
    )
    exact = m.K * (m.mu + m.beta * m.gamma) / 2 - m.D - m.gamma
    np.testing.assert_allclose(theory.growth_rate(m.replace(tau=[0, 1e-9])), exact, rtol=1e-8)


@slow
@pytest.mark.parametrize("unit", [1, 3, 7])
def test_couplings_that_cancel_on_saturated_spins(unit):
    m = Model(0.809144, 0.01, -0.01, 41.98388, 0.040741, 16.79963, 79.40036, 0.293314)
    rescaled = m.replace(gamma=unit * m.gamma, D=unit * m.D, mu=unit * m.mu, tau=m.tau / unit)
    found = complex(theory.leading_root(rescaled)) / unit
    with mpmath.workdps(80):
        J, K, lam, beta, gamma, D, tau, mu = map(mpmath.mpf, jax.tree.leaves(m))
        m0 = mpmath.findroot(lambda x: x - mpmath.tanh(beta * J * x), 1)

        def equation(s):
            slow, fast = exact_chi(s, D, tau), exact_chi(s + gamma, D, tau)
            W = 1 - K * (1 - m0**2) * (mu + beta * gamma) * fast
            return (1 - mu * lam * slow) * W - K * mu * m0**2 * slow

        exact = complex(mpmath.findroot(equation, (found, found + 1e-6)))
    assert found == pytest.approx(exact, rel=1e-10)


@pytest.mark.slow
def test_float32_goes_through_every_transformation():
    def K_c(tau):
        return theory.critical_coupling(Model(J=0.8, tau=tau))

    tau, curvature = np.array([0, 0.5, 2]), jax.jit(jax.vmap(jax.grad(jax.grad(K_c))))
    exact = curvature(tau)
    with jax.enable_x64(False):
        found = curvature(tau)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, exact, rtol=1e-6)


def test_a_value_that_leaves_float32_warns():
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="float32.*jax_enable_x64"):
        assert theory.moment(4, 0, 1e-12, 0) == np.inf


@pytest.mark.slow
@pytest.mark.parametrize("transform", [jax.vmap, lambda f: jax.grad(lambda x: f(x).sum())])
def test_a_nan_warns_under_vmap_and_grad_but_not_under_jit(transform):
    function = transform(lambda lam: theory.critical_coupling(Model(lam=lam)))
    lam = np.array([0.0, 5.0])
    with pytest.warns(RuntimeWarning, match="lam alone"):
        assert np.isnan(function(lam)).tolist() == [False, True]
    with warnings.catch_warnings(action="error"):
        assert np.isnan(jax.jit(function)(lam)).tolist() == [False, True]


@pytest.mark.slow
def test_a_bias_without_a_threshold_warns():
    with pytest.warns(RuntimeWarning, match="no relative shift"):
        assert np.isnan(theory.step_bias(Model(J=0.8, D=0), 0.1, "second_order"))


@contextlib.contextmanager
def strict_modes():
    with (
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        yield


def ringing(t):
    return jnp.cos(3 * t) * jnp.exp(-(t**2))


CALLS = FUNCTIONS | {
    "critical_coupling": lambda m: theory.critical_coupling(m.replace(mu=0.0)),
    "growth_rate": lambda m: theory.growth_rate(m.replace(K=-2.0)),
    "gradient": jax.grad(lambda m: theory.optimal_rate(m).K_c),
    "stationary_state": lambda m: theory.stationary_state(m, modes=(6, 6), tolerance=1e-3),
    "susceptibility of G": lambda m: theory.susceptibility(1 + 2j, G=ringing),
    "onset of G": lambda m: theory.onset(m, G=ringing),
}
QUICK = ("correlation", "magnetization", "onset", "critical_coupling", "susceptibility of G")


@pytest.mark.slow
@pytest.mark.parametrize("name", [pytest.param(n, marks=[slow] * (n not in QUICK)) for n in CALLS])
@pytest.mark.parametrize("x64", [False, True])
def test_strict_modes_change_nothing(name, x64):
    with jax.enable_x64(x64):
        expected = CALLS[name](HEALTHY)
        with strict_modes():
            found = CALLS[name](HEALTHY)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert np.isfinite(one).all()
        np.testing.assert_array_equal(one, other, strict=True)


@pytest.mark.parametrize(
    "kind", [int, np.int8, np.float32, jnp.asarray, xr.DataArray, lambda x: [x]]
)
def test_arguments_work_as_in_numpy(kind):
    one, two = kind(1), kind(2)
    with strict_modes():
        found = [
            theory.correlation(two, one, two),
            theory.susceptibility(two, one, two),
            theory.critical_coupling(Model(gamma=two, tau=one)),
        ]
    exact = [np.exp(-2 / np.e), chi(2, 1, 2), 1 / (5 * chi(2, 1, 1))]
    assert [x.shape for x in found] == [np.shape(one)] * 3
    np.testing.assert_allclose(np.ravel(found), exact, rtol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.onset({"K": 1}), "give a Model"),
        (lambda: theory.susceptibility("1", 1, 1), "give a number"),
        (lambda: theory.susceptibility([1, 2], [1, 2, 3], 1), "do not broadcast"),
        (lambda: theory.susceptibility(1, G=lambda t: np.exp(-t)), "jax.numpy"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ik.InputError, match=message):
        call()
