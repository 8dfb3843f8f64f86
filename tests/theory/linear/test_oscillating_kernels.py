"""The lowest onset of a G that oscillates, against exact roots."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy import optimize, special

from ising_kuramoto_jax import Model, theory
from tests.support import SCALE
from tests.theory.cases import background, draw, each

slow = pytest.mark.slow


def resonances(weights, frequencies, widths):
    return lambda t: jnp.sum(weights * jnp.cos(frequencies * t) * jnp.exp(-widths * t))


@jax.jit
def onset_of(model, weights, frequencies, widths):
    return theory.onset(model, G=resonances(weights, frequencies, widths))


def single(model, frequency, width):
    return onset_of(
        model, np.array([1.0, 0, 0]), np.full(3, 1.0 * frequency), np.full(3, 1.0 * width)
    )


def exact_onset(model, *lines, fastest=False):
    """K_c and lam_c. chi is rational, so the crossings are the roots of a polynomial.

    `fastest` is the limit of infinite gamma, where those roots would crowd together.
    """

    def chi(shift):
        z = Polynomial(np.array([mpmath.mpf(shift), mpmath.mpc(0, 1)], object))
        top, bottom = 0 * z, 0 * z + 1
        for weight, frequency, width in np.transpose(lines).tolist():
            factor = (z + width) * (z + width) + mpmath.mpf(frequency) ** 2
            top, bottom = top * factor + bottom * (z + width) * (weight / 2), bottom * factor
        return top, bottom

    def largest_real_value(top, bottom):
        product = top * Polynomial(np.array([c.conjugate() for c in bottom.coef], object))
        odd = [c.imag for c in product.coef[1::2]]
        odd = np.trim_zeros(odd, "b")
        squares = mpmath.polyroots(odd, maxsteps=2000, extraprec=200, asc=True) if odd[1:] else []
        real = [mpmath.sqrt(x.real) for x in squares if abs(x.imag) < 1e-25 and x.real > 0]
        values = (
            mpmath.polyval(list(top.coef), w, asc=True)
            / mpmath.polyval(list(bottom.coef), w, asc=True)
            for w in [0, *real]
        )
        return float(max(value.real for value in values))

    m0, variance = background(model)
    with mpmath.workdps(50):
        (top, bottom), (fast_top, fast_bottom) = chi(0), chi(model.gamma)
        stiff = bottom - top * (model.mu * model.lam)
        loop = fast_top * (variance * (model.mu + model.beta * model.gamma)), fast_bottom
        if fastest:
            fast_bottom = 0 * bottom + 1
            loop = fast_bottom * (variance * model.beta / 2), fast_bottom
        if m0:
            loop = loop[0] * stiff + top * fast_bottom * (model.mu * m0**2), fast_bottom * stiff
        return 1 / largest_real_value(*loop), 1 / (model.mu * largest_real_value(top, bottom))


@slow
@pytest.mark.parametrize("frequency", [1.0001, 1.01, 7, 10, 12, 100, 1e3, 1e4])
def test_one_resonance(frequency):
    found = single(Model(J=0, gamma=0), frequency, 1)
    expected = [4, np.sqrt(frequency**2 - 1), 4]
    np.testing.assert_allclose([found.K_c, found.frequency, found.lam_c], expected, rtol=1e-8)
    assert found.lam_frequency == pytest.approx(expected[1], rel=1e-8)


@slow
def test_lam_alone_excites_an_oscillation():
    below, above = (single(Model(lam=lam), 10, 1) for lam in (3.99, 4.01))
    assert not below.unstable_by_lam and below.K_c == pytest.approx(8 / 3)
    assert above.unstable_by_lam and np.isnan(above.K_c)


@slow
def test_too_many_periods_give_nan():
    assert np.isnan(single(Model(J=0, gamma=0), 1e7, 1).K_c)


@slow
def test_drawn_resonances_have_their_exact_onsets():
    rng, missing = np.random.default_rng(3), 0
    models = each(draw(rng, 1, count=16 * SCALE))
    for model in models:
        lines = (
            rng.dirichlet(np.ones(3)),
            10 ** rng.uniform(-1, 1.7, 3),
            10 ** rng.uniform(-1.7, 0.5, 3),
        )
        model = model.replace(mu=model.mu or 1.0, lam=0)
        # Mostly below lam_c, and often close to it.
        share = rng.choice(
            [0, -rng.exponential(3), 1 - 10 ** rng.uniform(-3, 0), 1.01], p=[0.2, 0.3, 0.4, 0.1]
        )
        model = model.replace(lam=share * exact_onset(model.replace(J=0), *lines)[1])
        found, (K_c, lam_c) = onset_of(model, *lines), exact_onset(model, *lines)
        if np.isnan(found.K_c) and not found.unstable_by_lam:
            missing += 1
            continue
        assert found.unstable_by_lam == (share > 1), (model, lines)
        expected = [np.nan if share > 1 else K_c, lam_c]
        np.testing.assert_allclose(
            [found.K_c, found.lam_c], expected, 1e-7, err_msg=f"{model} {lines}"
        )
    assert missing <= len(models) / 16


@slow
def test_a_kernel_that_only_the_spins_damp():
    """Frequencies uniform on (-1, 1) have chi_a = arctan(1 / a) / 2."""
    gamma = np.array([0, 0.01, 1])
    with pytest.warns(RuntimeWarning, match="lowest onset.*Damp it"):
        K_c = theory.critical_coupling(Model(J=0, gamma=gamma), G=lambda t: jnp.sin(t) / t)
    assert np.isnan(K_c[0])
    np.testing.assert_allclose(K_c[1:], (2 / np.arctan2(1, gamma) / (1 + 2 * gamma))[1:], 1e-9)


@slow
def test_a_bessel_kernel():
    """J0(t) cos(5 t) e^(-t / 5), in float32. J0 has the transform 1 / sqrt(1 + a^2)."""

    def G(t):
        angles = jnp.linspace(0, jnp.pi, 256, endpoint=False)
        return jnp.cos(t * jnp.sin(angles)).mean() * jnp.cos(5 * t) * jnp.exp(-t / 5)

    def chi(w):
        return sum(1 / np.sqrt(1 + (0.2 + 1j * (w + shift)) ** 2) for shift in (-5, 5)) / 4

    frequency = optimize.brentq(lambda w: chi(w).imag, 3, 7)
    with jax.enable_x64(False):
        K_c = theory.critical_coupling(Model(J=0, gamma=0), G=G)
    assert K_c.dtype == np.float32
    assert float(K_c) == pytest.approx(1 / chi(frequency).real, rel=2e-7)


@slow
def test_derivatives_of_an_oscillating_onset_at_an_edge():
    def results(x):
        found = theory.onset(Model(gamma=x[0]), G=resonances(1, 10, x[1]))
        return jnp.stack([found.K_c, found.frequency, found.lam_c])

    expected = [[-4, 4], [-1 / np.sqrt(99)] * 2, [0, 4]]
    np.testing.assert_allclose(jax.jacrev(results)(np.array([0.0, 1])), expected, atol=1e-8)


@slow
def test_the_optimum_follows_the_lowest_onset():
    @jax.jit
    def optimum(model, *lines):
        return theory.optimal_rate(model, G=resonances(*lines))

    # K_c = 4 (a + gamma) / (1 + 2 gamma) while it oscillates, and tends to 1 from above.
    for width, expected in [(0.1, (0, 0.4, False)), (1.0, (np.inf, 1, False))]:
        found = optimum(Model(), np.array([1.0, 0, 0]), np.full(3, 7.0), np.full(3, width))
        assert tuple(found) == pytest.approx(expected)
    rng, missing = np.random.default_rng(4), 0
    for model in each(draw(rng, 0.5, zeros=0, count=2 * SCALE)):
        model = model.replace(lam=0)
        lines = (
            rng.dirichlet(np.ones(3)),
            10 ** rng.uniform(-1, 0.7, 3),
            10 ** rng.uniform(-0.7, 0, 3),
        )
        gamma, K_c, _ = map(float, optimum(model, *lines))
        if np.isnan(gamma):
            missing += 1
            continue
        fastest = np.isinf(gamma)
        at_best = exact_onset(
            model.replace(gamma=1 if fastest else gamma), *lines, fastest=fastest
        )[0]
        assert K_c == pytest.approx(at_best, rel=1e-8), (model, lines)
        rates = [0, *np.geomspace(0.02, 500, 8), *min(gamma, 1e6) * np.array([0.99, 1.01])]
        others = [exact_onset(model.replace(gamma=rate), *lines)[0] for rate in rates]
        assert K_c <= min(others) * (1 + 1e-9), (model, lines)
    assert missing <= 2 * SCALE / 8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("G", "a", "exact"),
    [
        (lambda t: jnp.cos(3000 * t) * jnp.exp(-t), 3000j, (1 + 1 / (1 + 6000j)) / 2),
        (lambda t: 1 / (1 + t**2), 0, np.pi / 2),
        (lambda t: (1 + t) ** -3, 2j, complex(mpmath.exp(2j) * mpmath.expint(3, 2j))),
        (lambda t: jnp.exp(-jnp.sqrt(t)), 0, 2),
        (lambda t: jnp.maximum(1 - t, 0), 0, 0.5),
        (lambda t: jnp.exp(-1e9 * t) / 2 + jnp.exp(-1e-9 * t) / 2, 1e9, 0.75e-9),
        (lambda t: jnp.exp(-(t**2) / 2), -3, np.sqrt(np.pi / 2) * special.erfcx(-3 / np.sqrt(2))),
        # Telegraph noise, whose formula overflows long after it has decayed.
        (lambda t: jnp.exp(-5 * t) * (jnp.cosh(3 * t) + 5 / 3 * jnp.sinh(3 * t)), 0, 10 / 16),
    ],
)
def test_integrals_of_awkward_kernels(G, a, exact):
    assert complex(theory.moment(0, a, G=G)) == pytest.approx(exact, rel=1e-6, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("G", "slope"),
    [
        (lambda t: jnp.sin(3 * t) / (3 * t) * jnp.exp(-t / 4), -0.25),
        (lambda t: jnp.exp(-jnp.sqrt(t)), -np.inf),
    ],
)
def test_the_initial_slope_survives_rounding(G, slope):
    assert float(theory.existence_conditions(Model(), G=G).fast_margin) == pytest.approx(
        1 + 2 * slope
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda model, G: theory.susceptibility(model.gamma, G=G),
        lambda model, G: theory.moment(1, model.gamma, G=G),
        theory.response,
        theory.response_slope,
        theory.existence_conditions,
        *(
            pytest.param(f, marks=slow)
            for f in (theory.onset, theory.mode_ratio, theory.optimal_rate)
        ),
    ],
)
def test_every_nan_comes_with_a_warning(function):
    with pytest.warns(RuntimeWarning, match="NaN.*Damp it"):
        result = function(Model(gamma=0), G=jnp.cos)
    assert np.isnan(jax.tree.leaves(result)[0])
