import jax.numpy as jnp
import numpy as np
import pytest

from ising_kuramoto_jax.dynamics import units

DTYPES = ["float32", "float64"]


@pytest.mark.parametrize("dtype", DTYPES)
def test_phase_and_spin_come_back_and_wrap(dtype):
    turns = jnp.array([0, 0.1, -0.49, 7.25, -1e-6], dtype)
    sigma = jnp.array([1, -1, -1, 1, -1], dtype)
    moved = units.packed(turns, sigma) + units.rotation(jnp.full_like(turns, -0.375))
    np.testing.assert_array_equal(units.spins_of(moved), sigma)
    expected = (np.asarray(turns, float) - 0.375 + 0.5) % 1 - 0.5
    np.testing.assert_allclose(units.turns_of(moved), expected, atol=np.finfo(dtype).eps)


@pytest.mark.parametrize("reach", [0, 1e-12, 1e-7, 1e-3, 0.03, 0.125, 0.2499, 0.49])
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_ruler_rounds_to_nearest_within_its_reach(dtype, reach):
    scale = units.FixedPointScale.reaching(jnp.asarray(reach, dtype))
    turns = jnp.linspace(-reach, reach, 1001, dtype=dtype)
    rotation = scale.rotation(turns * scale.counts)
    assert not (rotation & 1).any()
    bits = 8 * turns.itemsize
    error = np.asarray(rotation) / 2.0**bits - np.asarray(turns, float)
    assert np.abs(error).max() <= max(4.1 * np.finfo(dtype).eps * reach, 2.0**-bits)
