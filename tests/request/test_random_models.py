"""Runs with dt left out against the theory, for models from the whole range.

Each model is a moderate one, in units of energy and time that are anything but. A model is
drawn again if it is within 10% of a threshold, or would take too many steps to settle.
"""

import numpy as np
import pytest

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model, theory
from ising_kuramoto_jax.theory.step_errors.ordered_states import ordered_states
from tests.support import SCALE, SCHEMES, assert_mean

pytestmark = pytest.mark.filterwarnings("ignore:the .*stationary state")


def random_models(*seed):
    """Pairs of one model in plain units and in others, with the unit of time."""
    rng = np.random.default_rng(seed)

    def size(low, high, zero=0.1, negative=0.0):
        sign = rng.choice([0, -1, 1], p=[zero, negative, 1 - zero - negative])
        return sign * np.exp(rng.uniform(np.log(low), np.log(high)))

    while True:
        couplings = {"J": size(0.1, 5, 0.1, 0.45), "K": size(0.3, 8, 0.1, 0.3)}
        couplings["lam"] = size(0.1, 8, 0.4, 0.25)
        m = Model(
            **couplings,
            beta=size(0.2, 8),
            gamma=size(0.1, 50),
            D=size(0.2, 10, 0),
            tau=size(0.01, 5, 0.25),
            mu=size(0.2, 4),
        )
        energy, time = 10 ** rng.uniform(-7, 7), 10 ** rng.uniform(-2, 0.5)
        scaled = {name: value * energy for name, value in couplings.items()}
        scaled |= {"beta": m.beta / energy, "mu": m.mu / energy / time, "tau": m.tau * time}
        yield m, Model(**scaled, gamma=m.gamma / time, D=m.D / time), time


def chosen_step(model, scheme, time):
    run = ik.simulate(model, 2, time / 10, scheme=scheme)
    return run.attrs["dt"]


@pytest.mark.slow
@pytest.mark.parametrize("case", range(3 * SCALE))
@pytest.mark.parametrize("scheme", SCHEMES)
def test_fluctuations(scheme, case):
    N, steps = 500, 8000
    for plain, model, time in random_models(1, SCHEMES.index(scheme), case):
        coupling = plain.beta * plain.J
        if abs(coupling - 1) < 0.1 or ordered_states(plain):
            continue
        stronger = plain.replace(K=1.1 * plain.K, lam=1.1 * plain.lam)
        if not (theory.growth_rate(stronger) < 0 and np.isfinite(theory.fluctuations(stronger))):
            continue
        rates = [-float(theory.growth_rate(plain)), plain.gamma * abs(1 - coupling) or np.inf]
        burn_in = 4 * time / min(rates)
        if burn_in < steps / 2 * (dt := chosen_step(model, scheme, time)):
            break
    ds = ik.sweep(model, N=N, seeds=16, burn_in=burn_in, duration=steps * dt, scheme=scheme)
    exact = {"r_m2": float(theory.fluctuations(plain))}
    if coupling < 1 and plain.gamma > 0:
        exact["m2"] = 1 / (1 - coupling)
    for name, value in exact.items():
        # The square of the fluctuating field, in units of the temperature, bends the response.
        finite_size = 2 * value * (1 + plain.beta * (abs(plain.J) + abs(plain.K))) ** 2 / N
        assert_mean(N * ds[name], value, (0.02 + finite_size) * value)
    if coupling > 1:
        assert_mean(ds.m, float(theory.magnetization(plain)), 0.003 + 5 / N)


def sampled(state, model, N, rng):
    """A population with the stationary densities, so that slow flips need not be waited for."""
    densities = np.maximum(np.concatenate([state.density_up, state.density_down]), 0)
    cells = np.searchsorted(densities.cumsum() / densities.sum(), (np.arange(N) + 0.5) / N)
    sector, angle = np.divmod(cells, len(state.theta))
    eta = rng.normal(size=N) * (np.sqrt(model.D / model.tau) if model.tau else 0)
    return ik.State(np.asarray(state.theta)[angle], eta, 1 - 2 * sector)


@pytest.mark.slow
@pytest.mark.parametrize("case", range(2 * SCALE))
@pytest.mark.parametrize("scheme", SCHEMES)
def test_order_parameters(scheme, case):
    N, steps = 10_000, 1500
    for plain, model, time in random_models(2, SCHEMES.index(scheme), case):
        states = ordered_states(plain)
        if not states or (gap := np.linalg.eigvals(states[0].stiffness).real.min()) < 0.2:
            continue
        burn_in = time * (6 * plain.tau + 1 / plain.D) / min(gap, 1)
        if burn_in > 2 * steps * (dt := chosen_step(model, scheme, time)):
            continue
        if (exact := theory.stationary_state(plain, modes=(24, 36), tolerance=1e-4)).converged:
            break
    start = sampled(exact, model, N, np.random.default_rng(case))
    ds = ik.sweep(
        model, N=N, seeds=8, burn_in=burn_in, duration=steps * dt, scheme=scheme, start=start
    )
    for found, value in [(ds.abs_m, exact.m), (ds.r, exact.r), (ds.r_m, exact.r_m)]:
        finite_size = 2 / (N * gap * value) if value > 0.05 else 3 / np.sqrt(N * gap)
        assert_mean(found, float(value), 0.003 + float(finite_size))
