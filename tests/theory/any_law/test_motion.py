"""`evolve` for a law, and what plots and commands make of a law's theory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import theory
from ising_kuramoto_jax.analysis.inputs import model_of
from tests.laws.cases import Arrhenius, Every
from tests.support import approx, assert_mean, sweep

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.slow]


class Pinned(Arrhenius):
    pinning: float = 0.0
    n = 2

    def velocity(self, unit, mean, model):
        return super().velocity(unit, mean, model) - self.pinning * (unit.z**self.n).imag


def test_the_papers_law_moves_as_the_papers_model():
    model = ik.Model(J=0.6, lam=0.3, h=0.1, h_z=-0.2, h_m=0.1, noise=[ik.noise.White(0.1)])
    options = {"start": "ordered", "drive": {"K": ([0, 4], [1.5, -1]), "gamma": ([0, 4], [0, 3])}}
    found, exact = (
        theory.evolve(x, np.arange(5), **options) for x in (model.replace(law=ik.Law()), model)
    )
    np.testing.assert_allclose(found[:7], exact[:7], atol=1e-5)


def test_ordered_states_have_their_known_sizes_and_disturbances_their_roots():
    values = {"alpha": [0.5, 0, 0, 0], "ratio": [1, 0.5, 1, 1], "omega": [0, 0, 0.5, 0]}
    model = ik.Model(J=0, K=1.5, law=Every(**values, K2=[0, 0, 0, 0.8]))
    found = theory.evolve(model, [100], start="ordered", tolerance=5e-3)
    np.testing.assert_allclose(found.r_m[:, 0], [0.7287, 0.4951, 0.6651, 0.9181], atol=2e-4)
    model = model.replace(K=1.1, J=0.7, omega=0.3, alpha=np.array([-0.5, 0, 0.2, 1]), ratio=1.5)
    Z_m = theory.evolve(model, [24, 25], disturbance=1e-9, dt=0.04).Z_m
    np.testing.assert_allclose(np.log(Z_m[:, 1] / Z_m[:, 0]), theory.leading_root(model), atol=1e-3)


def test_a_law_without_symmetry_has_its_exact_motion_and_gradient():
    model = ik.Model(J=0.3, K=0, tau=0, D=0.5, h=-0.2, law=Pinned(1.0))

    def change(_, m):
        field = model.beta * (model.J * m + model.h)
        return np.sinh(field) - m * np.cosh(field)

    times = np.arange(4.0)
    m = integrate.solve_ivp(change, (0, 3), [1], t_eval=times, rtol=1e-10, atol=1e-12).y[0]
    found, field = theory.evolve(model, times, start="ordered"), model.J * m + model.h
    np.testing.assert_allclose(found.m, m, atol=1e-5)
    np.testing.assert_allclose(found.heat_flow, field * change(0, m), atol=1e-5)
    flips = (np.cosh(model.beta * field) - m * np.sinh(model.beta * field)) / 2
    np.testing.assert_allclose(found.flip_rate, flips, atol=1e-5)

    def settled(pinning):
        """With white noise, the density goes as exp((p cos 2 theta / 2 + h_z cos theta) / D)."""
        drive = {"pinning": ([0, 5], jnp.stack([0, pinning]))}
        return theory.evolve(model.replace(h_z=0.4), [60], drive=drive).r[0]

    def exact(pinning):
        theta = np.linspace(0, 2 * np.pi, 200, endpoint=False)
        return jnp.cos(theta) @ jax.nn.softmax(pinning * np.cos(2 * theta) + 0.8 * np.cos(theta))

    np.testing.assert_allclose(*(jax.value_and_grad(f)(-0.7) for f in (settled, exact)), atol=1e-5)


def test_a_high_harmonic_gets_more_modes_and_a_negative_rate_a_warning():
    class High(ik.Law):
        loss: float = 0.0

        def velocity(self, unit, mean, model):
            return -4 * (unit.z**20).imag

        def rate(self, unit, mean, model):
            return 1 - self.loss

    model, options = ik.Model(D=0.1, tau=0, law=High()), {"start": "ordered", "modes": (18, 12)}
    with pytest.warns(RuntimeWarning, match="Raise modes"):
        assert np.isnan(theory.evolve(model, [1], **options).r).all()
    with pytest.warns(RuntimeWarning, match="rate is negative"):
        assert np.isnan(theory.evolve(model.replace(loss=2), [1], **options).r).all()
    with pytest.raises(ik.InputError, match="start incoherent"):
        theory.evolve(model, [1], start="stationary")


def test_a_sweep_of_a_law_gets_relative_couplings_and_curves(tmp_path, monkeypatch):
    monkeypatch.setattr("ising_kuramoto_jax.plots.sweeps._CURVE_POINTS_OF_LAW", 3)

    def law(factor):
        class Scaled(ik.Law):
            shift: float

            def velocity(self, unit, mean, model):
                return self.shift + factor * super().velocity(unit, mean, model)

        return Scaled(0.5)

    model = ik.Model(J=0, beta=0, tau=0, gamma=0, D=0.5, law=law(2))
    options = {"N": 2000, "seeds": 4, "burn_in": 30, "duration": 10, "scheme": "second_order"}
    sweep(model, {"K_relative": [2, 3]}, out=tmp_path, **options)
    edited, ds = law(3), ik.load(tmp_path)
    np.testing.assert_allclose(ds.K, [1, 1.5])
    assert type(model_of(ds, "K").law) is type(model.law) is not type(edited)
    (axes,) = ik.plots.order_parameter(ds).axes
    ((K, r_m),) = (line.get_data() for line in axes.lines if "infty" in line.get_label())
    np.testing.assert_allclose(special.i1(4 * K * r_m) / special.i0(4 * K * r_m), r_m, atol=1e-3)
    assert_mean(ds.r_m[-1], r_m[-1], 2e-3)
    assert model_of(ds.assign_coords(law_sketch="1 2 3 4 5"), "K") is None


def test_the_command_takes_built_in_laws(cli):
    found = cli("theory", "--law", "Metropolis", "--alpha", 0.5, "--json").json()
    assert found["law"] == "Metropolis+PhaseLag" and found["model"]["alpha"] == 0.5
    assert found["frequency"] == approx(-0.266851, abs=1e-6) and "slow_margin" not in found
    assert "Metropolis" in cli("theory", "--law", "Metropolos").err
