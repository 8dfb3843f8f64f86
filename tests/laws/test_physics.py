"""Laws against results that do not come from this package. dt is left to the run."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, optimize, special

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import PerUnit, laws, noise
from ising_kuramoto_jax.dynamics.draws import Draws
from ising_kuramoto_jax.dynamics.law_couplings import LawCouplings
from ising_kuramoto_jax.dynamics.local_fields import Neighbours, table_for
from ising_kuramoto_jax.dynamics.schemes import SCHEMES
from ising_kuramoto_jax.dynamics.state import in_precision, to_population
from ising_kuramoto_jax.dynamics.units import spins_of
from tests.dynamics.triangle import FLIPPED, SPINS, W, copies, states_of
from tests.laws.cases import Arrhenius, Every
from tests.support import assert_mean, simulate

pytestmark = pytest.mark.slow
N = 4096
# A finite N shifts an ordered state by about 1 / N. The rest is for dt, which is promised 0.005.
SYSTEMATIC = 0.002


def stationary(model, **options):
    options = {"N": N, "seeds": 8, "burn_in": 40, "duration": 80, "start": "ordered"} | options
    return ik.sweep(model, scheme="second_order", progress=False, **options)


@pytest.mark.parametrize(
    ("law", "r_m"),
    [
        (Every(), 0.7884),
        (Every(alpha=0.5), 0.7287),
        (Every(alpha=-0.5), 0.7287),
        (Every(ratio=0.5), 0.4951),
        (Every(omega=0.5), 0.6651),
        (Every(K2=0.8), 0.9181),
        (laws.Metropolis(), 0.7787),
    ],
    ids=str,
)
def test_order_is_that_of_a_fourier_hermite_solver(law, r_m):
    assert_mean(stationary(ik.Model(J=0, K=1.5, law=law)).r_m, r_m, SYSTEMATIC)


@pytest.mark.parametrize("law", [laws.Metropolis(), Arrhenius()], ids=str)
def test_any_rate_with_detailed_balance_gives_the_gibbs_measure(law):
    model = ik.Model(J=0.8, K=1.4, tau=0, D=0.5, law=law)
    ds = stationary(model, record="heat_flow")
    assert_mean(ds.r_m, 0.68270479, SYSTEMATIC)
    assert_mean(ds.heat_flow, 0, SYSTEMATIC)
    chain = stationary(model.replace(K=0, graph=ik.graphs.Lattice(1)), N=512, start="incoherent")
    assert_mean(chain.energy, -0.4 * np.tanh(0.8), 0.004 * 0.4)


def kuramoto(width, **parameters):
    return ik.Model(J=0, K=0, D=0, gamma=0, noise=noise.Lorentzian(width), **parameters)


def test_sakaguchis_lag():
    """On the Ott-Antonsen manifold, dZ/dt = -width Z + (lam / 2) (e^-ia - e^ia |Z|^2) Z."""
    alpha, lam, width = 0.7, 2.0, 0.25
    r2 = 1 - 2 * width / (lam * np.cos(alpha))
    ds = stationary(kuramoto(width, lam=lam, law=laws.PhaseLag(alpha)), every=0.5, record="psi")
    assert_mean(ds.r.mean("time"), np.sqrt(r2), SYSTEMATIC)
    frequency = np.diff(np.unwrap(ds.psi)).mean(-1) / 0.5
    assert_mean(frequency, -lam * np.sin(alpha) * (1 + r2) / 2, SYSTEMATIC)


def test_hong_and_strogatzs_contrarians():
    couplings, shares, width = np.array([2, -1]), np.array([0.75, 0.25]), 0.2

    def ott_antonsen(_, z):
        return -width * z + couplings / 2 * (shares @ z - (shares @ z).conj() * z**2)

    z = integrate.solve_ivp(ott_antonsen, (0, 300), [1, 1j], rtol=1e-9).y[:, -1]
    assert (z[0] * z[1].conj()).real < 0
    lam = PerUnit(couplings.repeat((shares * N).astype(int)))
    assert_mean(stationary(kuramoto(width, lam=lam)).r, abs(shares @ z), SYSTEMATIC)


def test_a_three_body_coupling_is_bistable():
    """dr/dt = -width r + (lam + triple r^2) r (1 - r^2) / 2, as Skardal and Arenas found."""

    class ThreeBody(ik.Law):
        triple: float

        def moments(self, unit):
            return {"Z2": unit.z**2}

        def velocity(self, unit, mean, model):
            pull = model.lam * mean.Z + self.triple * mean.Z2 * mean.Z.conj()
            return (pull * unit.z.conj()).imag

    model = kuramoto(0.25, lam=0.25, law=ThreeBody(2.0))
    r2 = optimize.brentq(lambda x: (0.25 + 2 * x) * (1 - x) - 0.5, 0.45, 1)
    assert_mean(stationary(model).r, np.sqrt(r2), SYSTEMATIC)
    assert stationary(model, start="incoherent").r.max() < 5 / np.sqrt(N)


def test_two_populations_with_white_noise():
    class TwoPopulations(ik.Law):
        member: float

        def moments(self, unit):
            return {"first": 2 * self.member * unit.z, "second": 2 * (1 - self.member) * unit.z}

        def velocity(self, unit, mean, model):
            pull = jnp.where(self.member, 3 * mean.first, 0.5 * mean.first + mean.second)
            return (pull * unit.z.conj()).imag

    def order(r):
        x = np.array([3 * r[0], 0.5 * r[0] + r[1]]) / [1, 0.4]
        return special.i1(x) / special.i0(x)

    member = np.arange(N) % 2 == 0
    model = ik.Model(
        tau=0, D=PerUnit(np.where(member, 1, 0.4)), law=TwoPopulations(PerUnit(member))
    )
    assert_mean(stationary(model).r, optimize.fixed_point(order, [1.0, 1.0]).mean(), SYSTEMATIC)


@pytest.mark.parametrize("weights", [W, np.eye(3, k=1) + np.eye(3, k=-1)], ids=["loop", "chain"])
def test_the_exact_law_of_a_step_is_of_second_order_for_another_rate(weights):
    """Each cell of uniform numbers between two probabilities of a flip has one outcome."""
    rates = np.exp(-2 * SPINS * (0.5 * SPINS @ weights.T + 0.1)) / 2
    both, generator = rates + rates[FLIPPED, np.arange(3)], -np.diag(rates.sum(axis=1))
    generator[FLIPPED, np.arange(8)[:, None]] = rates
    cells = np.array(list(itertools.product(range(8), *[range(17)] * 3)))
    model = ik.Model(J=0.5, K=0, D=0, h=0.1, law=Arrhenius(), graph=copies(weights, len(cells)))
    table, scheme = table_for(model, 3 * len(cells), float), SCHEMES["second_order"]

    @jax.jit
    def spins_after(table, sigma, uniform, dt, first):
        wide, zeros = in_precision(model.replace(graph=None), float), 0 * uniform
        couplings = LawCouplings(wide, {}, Neighbours(table, first))
        c, before = scheme.coefficients(wide, dt, dt), to_population(ik.State(zeros, zeros, sigma))
        begun = scheme.begin(before, couplings, c, Draws(zeros, uniform, None))
        return spins_of(scheme.finish(*begun, couplings, c).units)

    def matrix(dt, first):
        flips = [-np.expm1(-dt * both) * rates / both, -np.expm1(-dt * rates)]
        edges = np.sort(np.vstack([np.zeros(3), *flips, np.ones(3)]), axis=0)
        low, high = (edges[cells[:, 1:] + side, np.arange(3)] for side in (0, 1))
        uniform, sigma = ((low + high) / 2).ravel(), SPINS[cells[:, 0]].ravel()
        states = states_of(spins_after(table, sigma, uniform, jnp.float64(dt), first))
        return np.bincount(8 * states + cells[:, 0], (high - low).prod(axis=1)).reshape(8, 8)

    def error(steps):
        pair = matrix(1 / steps, 1) @ matrix(1 / steps, 0)
        return np.abs(np.linalg.matrix_power(pair, steps // 2) - linalg.expm(generator)).max()

    assert np.log2(error(200) / error(400)) == pytest.approx(2, abs=0.03)


def test_so_is_the_relaxation_of_m_among_all_units():
    """Evenly spread uniform numbers in each spin sector stand for infinite N."""
    model = in_precision(ik.Model(J=0.4, K=0, D=0, h=-0.3, law=Arrhenius()), float)
    couplings, scheme, index = LawCouplings(model, {}), SCHEMES["second_order"], np.arange(2**20)
    uniform, zeros = (index * (5**0.5 - 1) / 2 + 0.1) % 1, jnp.zeros(len(index))

    @jax.jit
    def stepped(before, uniform, dt):
        c = scheme.coefficients(model, dt, dt)
        begun = scheme.begin(before, couplings, c, Draws(0 * uniform, uniform, None))
        after = scheme.finish(*begun, couplings, c)
        downs = (after.units & 1).sum()
        return after._replace(units=(jnp.arange(len(uniform)) < downs).astype(int))

    def relaxation(_, m):
        return np.sinh(0.8 * m - 0.6) - m * np.cosh(0.8 * m - 0.6)

    def error(steps):
        population = couplings.keeping(to_population(ik.State(zeros, zeros, zeros + 1)))
        for _ in range(steps):
            population = stepped(population, uniform, jnp.float64(2 / steps))
        exact = integrate.solve_ivp(relaxation, (0, 2), [1], rtol=1e-10).y[0, -1]
        return abs(spins_of(population.units).mean() - exact)

    assert np.log2(error(8) / error(16)) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_phase_may_turn_by_any_angle_in_one_step(scheme):
    omega = np.linspace(-400, 400, 41)
    model = ik.Model(J=0, K=0, D=0, gamma=0, law=ik.laws.Chiral(ik.PerUnit(omega)))
    run = simulate(model, duration=0.15, dt=0.05, scheme=scheme, start="ordered")
    np.testing.assert_allclose(np.exp(1j * run.theta), np.exp(0.15j * omega), atol=1e-4)
