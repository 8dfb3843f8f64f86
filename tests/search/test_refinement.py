"""The planning of rounds, on an exact curve with made-up noise."""

import contextlib

import numpy as np
import pytest
import xarray as xr

from ising_kuramoto_jax import Model
from ising_kuramoto_jax.dynamics.controls import CONTROLS
from ising_kuramoto_jax.search import hints
from ising_kuramoto_jax.search.pilot import Pilot
from ising_kuramoto_jax.search.problem import checked_problem
from ising_kuramoto_jax.search.refinement import Refinement
from ising_kuramoto_jax.search.runner import BudgetSpent, Runner
from tests.support import SIGMAS

TOLERANCE = 4.5e-4
ALONG = pytest.mark.parametrize("along", ["K", "D"])


@pytest.fixture(autouse=True)
def fixed_step(monkeypatch):
    monkeypatch.setattr(hints, "time_step", lambda *_: 0.1)


class Spins(Runner):
    """They respond with tanh(field / D), and so order at K = D. The `disk` holds their sweeps."""

    def __init__(self, budget=1e12, disk=None, stop=None):
        super().__init__(0, budget, None, None, None)
        self.disk, self.used, self._stop = {} if disk is None else disk, [], stop

    def expect(self, unit_steps):
        pass

    def stored_seeds(self, ahead, model, over, N, dt, **_):
        return list(self.disk.get((len(self.used) + ahead, repr(over), N, dt), ()))

    def sweep(self, model, over, N, seeds, dt, burn_in, duration, **_):
        x = np.tanh(over["h_m"][0] / np.c_[over.get("D", [1.0])])
        cost = len(x) * N * seeds * (burn_in + duration) / dt
        if cost > self.left or len(self.used) == self._stop:
            raise BudgetSpent
        key = len(self.used), repr(over), N, dt
        self.disk.setdefault(key, set()).add(seeds)
        self.used.append((key, seeds))
        self.spent += cost
        noise = np.random.default_rng(len(self.used)).normal(size=(len(x), seeds))
        scatter = np.sqrt(0.6 * (1 - x**2) ** 1.5 / N / duration)
        controls = xr.DataArray(np.zeros((len(x), seeds, 5, 32)))
        return {"re_Z_m": xr.DataArray(x + scatter * noise), CONTROLS: controls}


def rounds(runner, along, pilot_error=0.0):
    fields = np.geomspace(0.1, 2, 8)
    responses = np.tanh(fields) * (1 + pilot_error)
    pilot = Pilot(1.0, fields, responses, 0.77, 0, 1, False, False, True)
    problem, found = checked_problem(Model(K=1), along, None), []
    place = (0, 0) if along == "K" else (1.02, 0.1)
    with contextlib.suppress(BudgetSpent):
        found.extend(Refinement(runner, problem, pilot, TOLERANCE, *place).rounds())
    return found


@ALONG
@pytest.mark.parametrize("pilot_error", [-0.05, 0.05])
def test_a_rough_pilot_does_not_mislead_the_plan(along, pilot_error):
    exact, rough = Spins(), Spins()
    rounds(exact, along)
    found = rounds(rough, along, pilot_error)
    assert found[-1].precision <= TOLERANCE
    assert abs(found[-1].value - 1) <= SIGMAS / 1.96 * TOLERANCE
    assert len(found) <= 6 and rough.spent < 2 * exact.spent


@ALONG
def test_a_stopped_search_goes_on_as_if_it_had_not_been(along):
    whole = Spins()
    found = rounds(whole, along)
    for stop in (9, len(whole.used) - 1):
        rounds(stopped := Spins(stop=stop), along)
        assert rounds(Spins(disk=stopped.disk), along) == found


@ALONG
@pytest.mark.parametrize(("budget", "stop"), [(1e10, None), (1e10, 10), (2e10, None)])
def test_a_larger_budget_uses_all_that_is_stored(along, budget, stop):
    rounds(first := Spins(budget, stop=stop), along)
    found = rounds(second := Spins(disk=first.disk), along)
    assert found[-1].precision <= TOLERANCE
    assert second.used[: len(first.used)] == first.used
    assert rounds(third := Spins(disk=first.disk), along)[-1] == found[-1]
    assert third.used == second.used
