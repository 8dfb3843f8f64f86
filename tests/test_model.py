import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ising_kuramoto_jax as ik


def test_defaults_are_the_papers():
    assert dataclasses.astuple(ik.Model()) == (0.4, 1.0, 0.0, 2.0, 1.0, 1.0, 1.0, 1.0)


def test_model_is_frozen_and_replace_copies():
    model = ik.Model()
    assert (model.replace(gamma=2).gamma, model.gamma) == (2.0, 1.0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.K = 2.0


def test_model_goes_through_jit_vmap_and_grad():
    gradient = jax.jit(jax.grad(lambda model: -model.gamma * model.K**2))(ik.Model(K=3))
    assert (gradient.gamma, gradient.K, gradient.D) == (-9, -6, 0)
    rates = jax.vmap(lambda gamma: ik.Model(gamma=gamma))(jnp.arange(3.0))
    np.testing.assert_array_equal(rates.gamma, [0, 1, 2])


@pytest.mark.parametrize("name", ["beta", "gamma", "D", "tau", "mu"])
def test_rates_may_not_be_negative(name):
    with pytest.raises(ik.InputError, match=f"{name} = -1.* from 0"):
        ik.Model().replace(**{name: -1})


@pytest.mark.parametrize("value", [np.nan, np.inf, "1", None, 1j, True, [1.0, np.nan]])
def test_a_parameter_is_a_finite_real_number(value):
    with pytest.raises(ik.InputError, match="K = "):
        ik.Model(K=value)


def test_an_unknown_parameter_gets_the_nearest_name():
    with pytest.raises(ik.InputError, match="Did you mean 'gamma'"):
        ik.Model().replace(gama=1)
