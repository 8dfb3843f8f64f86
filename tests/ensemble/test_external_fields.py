"""h, h_z and h_m in simulations. The forces are held to the energy in tests/dynamics."""

import math

import numpy as np
import pytest
from scipy import integrate, optimize

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model
from tests.support import SCHEMES, assert_mean, sweep


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_free_units_in_all_three_fields_reach_the_gibbs_state(scheme):
    """With tau = 0 and D = mu / beta, a unit has the weight exp(-beta H)."""
    model = Model(J=0, K=0, tau=0, D=0.5, gamma=2, h=-0.2, h_z=0.5)
    options = {"N": 1000, "seeds": 8, "burn_in": 8, "duration": 20, "record": ["re_Z", "re_Z_m"]}
    ds = ik.sweep(model, {"h_m": [-0.4, 0.7]}, scheme=scheme, progress=False, **options)
    for h_m in ds.h_m.values:
        theta, sigma = np.meshgrid(np.linspace(0, math.tau, 64, endpoint=False), [1, -1])
        energy = 0.2 * sigma - (0.5 + h_m * sigma) * np.cos(theta)
        weights = np.exp(-2 * energy)
        exact = {
            "m": sigma,
            "re_Z": np.cos(theta),
            "re_Z_m": sigma * np.cos(theta),
            "energy": energy,
        }
        for name, values in exact.items():
            assert_mean(ds[name].sel(h_m=h_m), np.average(values, weights=weights), 0.003)


@pytest.mark.slow
def test_a_driven_field_moves_the_spins_from_their_background():
    def slope(t, m):
        return 1.5 * (np.tanh(2 * (0.3 * m - 0.2 * np.cos(2 * t))) - m)

    m0 = optimize.brentq(lambda m: slope(0, m), -1, 1)
    options = {"N": 20_000, "seeds": 8, "burn_in": 0, "duration": 4, "every": 1, "dt": 0.05}
    drive = {"h": lambda t: -0.2 * np.cos(2 * t)}
    ds = sweep(Model(J=0.3, K=0, gamma=1.5), drive=drive, scheme="second_order", **options)
    exact = integrate.solve_ivp(slope, (0, 4), [m0], t_eval=ds.time, rtol=1e-9).y[0]
    for found, expected in zip(ds.m.transpose("time", ...), exact, strict=True):
        assert_mean(found, expected, 5e-4)


@pytest.mark.slow
def test_fields_of_zero_are_no_fields(tmp_path):
    options = {"N": 16, "seeds": 1, "burn_in": 0, "duration": 1, "dt": 0.1, "out": tmp_path}
    assert sweep(Model(), **options).identical(sweep(Model(h=0.0, h_m=0.0), **options))
    with pytest.raises(ik.InputError, match="only one of the two has h_z"):
        sweep(Model(h_z=0.1), **options)
