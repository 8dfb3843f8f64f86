import numpy as np
import pytest
import xarray as xr

import ising_kuramoto_jax as ik

Y, X = np.mgrid[:8, :8] - 3.5
VORTEX, DOMAINS = np.arctan2(Y, X) % (2 * np.pi), np.where(X > 1, -1, 1)
LABELS = {"graph": "Lattice(dim=2, periodic=False)", "N": 64}


@pytest.mark.parametrize("jump", [0, np.pi], ids=["under lam", "under K"])
def test_a_vortex_shows_across_a_domain_wall(jump):
    theta = VORTEX + jump * (DOMAINS < 0)
    run = xr.Dataset({"theta": ("unit", theta.ravel()), "sigma": ("unit", DOMAINS.ravel())}, LABELS)
    phases, spins = ik.plots.population(run).axes[0].images
    np.testing.assert_allclose(phases.get_array(), VORTEX)
    np.testing.assert_array_equal(spins.get_array(), DOMAINS)
    assert not ik.plots.population(run.isel(unit=slice(16))).axes[0].images


def test_an_animation_shows_each_time(tmp_path):
    frames = {"snapshot_theta": [0 * VORTEX, VORTEX], "snapshot_sigma": [-DOMAINS, DOMAINS]}
    run = xr.Dataset({k: (("time", "unit"), np.reshape(v, (2, 64))) for k, v in frames.items()})
    animation = ik.plots.animate(run.assign_coords(time=[0, 1], **LABELS), tmp_path / "a.gif")
    np.testing.assert_allclose(animation._fig.axes[0].images[0].get_array(), VORTEX)
