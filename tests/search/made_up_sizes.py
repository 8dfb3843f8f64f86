"""A stand-in for the sweeps of a search, which draws from exact finite-size distributions."""

import numpy as np
import scipy
import xarray as xr

import ising_kuramoto_jax as ik
from ising_kuramoto_jax.search.problem import checked_problem
from ising_kuramoto_jax.search.runner import BudgetSpent
from ising_kuramoto_jax.search.sizes.ladder import SizeSearch


def curie_weiss(N, coupling, quartic=0):
    """The values of |m| for N spins, and their probabilities. The threshold is at 1."""
    up = np.arange(N + 1)
    m = 2 * up / N - 1
    log = scipy.stats.binom.logpmf(up, N, 0.5) + N * (coupling * m**2 / 2 + quartic * m**4)
    return np.abs(m), scipy.special.softmax(log)


class MadeUpRunner:
    """`density(N, value, dt, start)` gives the values of |m| and their probabilities. If they are
    `quenched`, each run keeps the one that it draws."""

    def __init__(self, density, seed, budget, quenched):
        self._density, self._random = density, np.random.default_rng(seed)
        self._quenched = quenched
        self.spent, self._budget, self.steps, self.sizes = 0, budget, set(), set()

    def expect(self, unit_steps):
        pass

    def sweep(self, model, over, N, seeds, dt, start, every, duration, **_):
        ((name, values),), samples = over.items(), round(duration / every) + 1
        # As if a sample and its share of the burn-in took 0.7 sqrt(N) in time.
        self.spent += len(values) * seeds * samples * N**1.5 * 0.7 / dt
        if self.spent > self._budget:
            raise BudgetSpent(self.spent)
        self.steps.add(dt)
        self.sizes.add(N)
        densities = (self._density(N, value, dt, start) for value in values)
        drawn = [self._random.choice(m, (seeds, samples), p=p) for m, p in densities]
        if self._quenched:
            drawn = [values[:, :1].repeat(samples, 1) for values in drawn]
        return xr.Dataset({"abs_m": ((name, "seed", "time"), drawn)})


def search(
    density,
    seed=0,
    tolerance=0.01,
    along="J",
    graph=None,
    budget=1e13,
    quenched=False,
    **parameters,
):
    model = ik.Model(**{"K": 0, "graph": graph or ik.graphs.RandomRegular(4)} | parameters)
    runner = MadeUpRunner(density, seed, budget, quenched)
    found = SizeSearch(runner, checked_problem(model, along, "abs_m"), tolerance)
    return found.run(), found.estimate, runner
