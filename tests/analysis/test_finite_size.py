import numpy as np
import pytest
import xarray as xr

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import analysis
from tests.support import SIGMAS, synthetic


def sampled(r_m, N):
    powers = {"r_m": 1, "r_m2": 2, "r_m4": 4}
    return xr.Dataset({k: ("seed", (r_m**n).mean(-1)) for k, n in powers.items()}, {"N": N})


def assert_inside(found, name, exact):
    margin = SIGMAS * (found[f"{name}_high"] - found[f"{name}_low"]) / 4
    assert abs(found[name] - exact) < margin < 0.05 * exact


def test_moments_of_a_gaussian_order_parameter():
    r_m = np.random.default_rng(0).rayleigh(np.sqrt(0.5 / 1000), (32, 5000))
    found = analysis.moments(sampled(r_m, 1000))
    assert_inside(found, "binder", 2)
    assert_inside(found, "susceptibility", 1 - np.pi / 4)


def test_a_quartic_landau_form_has_the_binder_ratio_pi_over_two():
    # In the plane, a density exp(-r^4) makes r^2 half-normal.
    r_m = np.sqrt(np.abs(np.random.default_rng(0).normal(size=(32, 5000))))
    assert_inside(analysis.moments(sampled(r_m, 1000)), "binder", np.pi / 2)


def test_scaling_exponent():
    ds = synthetic(sizes=(100, 400, 900))
    assert analysis.scaling_exponent(ds, 1.0).exponent == pytest.approx(0.25)
    assert analysis.scaling_exponent(ds / ds.N**0.1, 1.0).exponent == pytest.approx(0.35)
    with pytest.raises(ik.InputError, match="outside"):
        analysis.scaling_exponent(ds, 2.0)
