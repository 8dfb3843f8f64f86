import numpy as np
import pytest
import xarray as xr
from scipy import stats

import ising_kuramoto_jax as ik
from ising_kuramoto_jax.graphs import Graph, Lattice, Triangular
from tests.support import FALSE_ALARM


def free_field(lattice, L, length, points=1, noise=0.0):
    """S = 1 / (1 + length^2 q^2), with q^2 from the graph's own Laplacian."""
    k, random = 2 * np.pi * (np.arange(L // 2 + 1) / L), np.random.default_rng(L)
    waves = np.exp(1j * np.outer(np.arange(L).repeat(L), k))
    q2 = 4 * (1 - (Graph(lattice).weights(L * L) @ waves / waves)[0].real)
    factor = (1 + noise * random.normal(size=(points, 8, 1, len(k)))) / (1 + length**2 * q2)
    r_m = xr.DataArray(random.uniform(size=(points, 8)), dims=("K", "seed"))
    variables = {"r_m": r_m, "r_m2": r_m**2, "r_m4": r_m**4}
    variables["structure_factor"] = ("K", "seed", "order", "k"), factor
    labels = {"K": np.arange(points), "k": k, "order": ["r_m"], "graph": Graph(lattice).name}
    return xr.Dataset(variables, labels).expand_dims(N=[L * L])


def test_the_length_is_in_bonds_at_each_size_and_on_each_lattice():
    def sizes(lattice):
        runs = [free_field(lattice, 6, 1.5), free_field(lattice, 8, 4)]
        return xr.concat(runs, "N", join="outer", coords="minimal", compat="override")

    ds = xr.concat([sizes(Lattice(2)), sizes(Triangular())], "graph")
    found = ik.analysis.moments(ds).correlation_length.squeeze("K").transpose("graph", "N")
    np.testing.assert_allclose(found, [[1.5, 4]] * 2)
    assert "correlation_length" not in ik.analysis.moments(ds.drop_vars("structure_factor"))
    plain = ik.analysis.moments(ds.drop_vars("r_m4"))
    assert plain.equals(ik.analysis.moments(ds).drop_vars(["binder", "binder_low", "binder_high"]))


@pytest.mark.parametrize("length", [0.1, 3])
def test_the_interval_covers_also_where_noise_hides_the_length(length):
    found = ik.analysis.moments(free_field(Lattice(2), 8, length, 200, 0.05), replicates=200)
    covered = (found.correlation_length_low <= length) & (length <= found.correlation_length_high)
    assert stats.binomtest(int(covered.sum()), 200, 0.95).pvalue > FALSE_ALARM
