"""Crossings along any parameter, of any order parameter, and of Binder ratios."""

import numpy as np
import pytest
import xarray as xr
from scipy import special

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model, analysis, plots
from tests.support import sweep, synthetic


def curie_weiss(sizes=(200, 800, 3200), seeds=6):
    """The exact moments of m at J = 0.5, whose threshold is beta = 2, with a little noise."""
    betas, rows, rng = np.linspace(1.95, 2.05, 21), [], np.random.default_rng(0)
    for N in sizes:
        up = np.arange(N + 1)
        m = abs(2 * up / N - 1)
        logs = (
            np.outer(betas, N * m**2 / 4)
            - (special.gammaln(up + 1) + special.gammaln(N - up + 1))[None]
        )
        rows.append([special.softmax(logs, axis=1) @ m**power for power in (1, 2, 4)])
    noise = 1 + 1e-4 * rng.normal(size=(len(sizes), 3, 1, seeds))
    values = np.array(rows)[..., None] * noise
    variables = {
        n: (("N", "beta", "seed"), values[:, k]) for k, n in enumerate(("abs_m", "m2", "m4"))
    }
    model = {"J": 0.5, "K": 0, "lam": 0, "gamma": 1, "D": 1, "tau": 1, "mu": 1}
    return xr.Dataset(variables, {"N": list(sizes), "beta": betas, "seed": range(seeds), **model})


@pytest.mark.parametrize("method", ["scaling", "binder"])
def test_the_ising_transition_is_found_along_beta(method):
    ds, options = curie_weiss(), {"along": "beta", "order": "abs_m", "method": method}
    near, limit = analysis.crossing(ds, **options), analysis.extrapolate(ds, **options)
    assert (near.status, limit.status, near.advice) == ("ok", "ok", "")
    # The sizes cross at beta_c (1 + a / sqrt(N1 N2)), with a of order 1.
    assert near.beta_cross == pytest.approx(2, rel=3 / 1600)
    assert abs(limit.beta_c - 2) < abs(near.beta_cross - 2) / 2


def test_the_binder_ratio_of_m_has_its_own_critical_value():
    ds = curie_weiss((12800,))
    found = analysis.moments(ds, order="abs_m").isel(beta=10)
    assert found.binder == pytest.approx(2.1884, rel=0.01)
    marks = {
        line.get_label(): line
        for line in plots.binder(ds, along="beta", order="abs_m").axes[0].lines
    }
    assert "2.188" in marks and any("= 2.00000" in label for label in marks)
    for plot in (plots.crossing, plots.collapse):
        ax = plot(curie_weiss(), along="beta", order="abs_m").axes[0]
        assert "beta" in ax.get_xlabel() and "|m|" in ax.get_ylabel() and len(ax.containers) == 3


def test_a_forgotten_order_is_named():
    ds = curie_weiss()
    ds["r_m"] = (0.886 / ds.N**0.5 * ds.abs_m / ds.abs_m.mean("seed")).transpose(*ds.abs_m.dims)
    assert 'order="abs_m"' in analysis.crossing(ds, along="beta").advice.item()


def falling(K_c):
    ds = synthetic(K_c, noise=0.001)
    return ds.rename(K="D").assign_coords(D=2 - ds.K.values, K=1.0)


def test_order_may_fall_along_the_parameter():
    assert analysis.crossing(falling(1.03), along="D").D_cross == pytest.approx(0.97, abs=1e-3)
    assert "look at lower D" in analysis.crossing(falling(1.2), along="D").advice.item()
    assert "look at higher D" in analysis.crossing(falling(0.8), along="D").advice.item()


def test_order_that_comes_and_goes_is_not_forced_to_one_crossing():
    gamma = np.linspace(1, 3, 9)
    ds = synthetic(noise=0.001, K=1.05 - 0.1 * (gamma - 2.1) ** 2)
    found = analysis.crossing(ds.rename(K="gamma").assign_coords(gamma=gamma), along="gamma")
    assert found.status == "several crossings" and "range of gamma" in found.advice.item()


@pytest.mark.slow
def test_a_sweep_over_a_source_crosses_at_the_theorys_threshold():
    model = Model(K=1.074165632, noise=[ik.noise.White(0.25)])
    over = {"N": [200, 800], "white_D": np.linspace(0.1, 0.4, 5)}
    ds = sweep(model, over, seeds=12, burn_in=40, duration=300, dt=0.1, scheme="second_order")
    found = analysis.crossing(ds, along="white_D")
    # Twice the 95% interval, and the shift of these small sizes.
    assert abs(found.white_D_cross - 0.25) < found.high - found.low + 0.01
    labels = [line.get_label() for line in plots.crossing(ds, along="white_D").axes[0].lines]
    assert any("= 0.2500" in label for label in labels)
    with pytest.raises(ik.InputError, match=r"K is not swept.*along="):
        analysis.crossing(ds)
    with pytest.raises(ik.InputError, match=r'record=\["r4"\]'):
        analysis.crossing(ds, along="white_D", order="r", method="binder")
    with pytest.raises(ik.InputError, match="differ along N: white_D"):
        other = ds.isel(white_D=0, N=[0]), ds.isel(white_D=1, N=[1])
        analysis.crossing(
            xr.concat(other, "N", coords="different", compat="equals")
            .drop_vars("K")
            .expand_dims(K=[1, 2])
        )
