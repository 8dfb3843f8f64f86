import numpy as np

from ising_kuramoto_jax.search.multiples import Regressions
from tests.support import assert_mean


def made_up(rng, seeds, skewed=False):
    """The response follows two of four controls, partly a bin later. One control is always 0."""
    controls = (
        rng.exponential(size=(seeds, 4, 32)) - 1 if skewed else rng.normal(size=(seeds, 4, 32))
    )
    controls[:, 3] = 0
    response = (
        1 / 32 + 0.6 * controls[:, 0] - 2 * controls[:, 1] + 0.1 * rng.normal(size=(seeds, 32))
    )
    response[:, 1:] += 0.4 * controls[:, 0, :-1]
    return response + skewed * (controls[:, 2] ** 2 - 1), controls


def adjusted(regressions, response, controls):
    return response.sum(-1) - regressions.predicted_scatter("key", 1, response, controls)


def test_what_is_left_is_what_no_control_explains():
    left = adjusted(Regressions(), *made_up(np.random.default_rng(0), 400))
    exact = 32 * 0.1**2 + 0.4**2
    assert abs(left.var() / exact - 1) < 4 * np.sqrt(2 / 400)


def test_a_poor_fit_adds_no_bias_and_the_scatter_gives_its_error():
    """A fit to a seed's own data would be biased here, as the rest depends on a skewed control."""
    rng = np.random.default_rng(1)
    sweeps = np.array([adjusted(Regressions(), *made_up(rng, 3, True)) for _ in range(6000)])
    assert_mean(sweeps.mean(1), 1)
    assert_mean((sweeps.mean(1) - 1) ** 2 - sweeps.var(1, ddof=1) / 3, 0)


def test_too_few_seeds_are_left_alone_until_others_have_run():
    rng, regressions = np.random.default_rng(2), Regressions()
    assert regressions.predicted_scatter("key", 1, *made_up(rng, 1)) == 0
    adjusted(regressions, *made_up(rng, 16))
    assert regressions.predicted_scatter("key", 1, *made_up(rng, 1)) != 0
