"""The built-in laws, linearised by hand, for each spin and in many Hermite modes."""

import numpy as np
from scipy import optimize

import ising_kuramoto_jax as ik
from tests.laws.cases import Every

PLAIN = {"alpha": 0.0, "ratio": 1.0, "omega": 0.0, "K2": 0.0}
PLAIN |= {"white_D": 0.0, "lorentzian_width": 0.0, "h": 1e-300}
_SPINS = np.array([1, -1])


class EveryMetropolis(Every, ik.laws.Metropolis):
    pass


def model_with(law=Every, **values):
    """All share a compiled program."""
    noise = [ik.noise.White(0), ik.noise.Lorentzian(0)]
    return ik.Model(law=law(), noise=noise).replace(**PLAIN | values)


def magnetization(model):
    m = np.copysign(1, model.h)
    for _ in range(20_000):
        m = np.tanh(model.beta * (model.J * m + model.h))
    return m


def _flips(model, m):
    """The two rates, and the slope of the net rate of flips upwards in the field."""
    if not isinstance(model.law, ik.laws.Metropolis):
        return model.gamma / 2 * (1 - _SPINS * m), model.gamma / 2 * model.beta * (1 - m**2)
    rates = model.gamma / 2 * np.minimum(1, (1 - _SPINS * m) / (1 + _SPINS * m))
    return rates, model.beta * rates[0] * (1 + m)


def modes(model, n, m, levels=48):
    """The eigenvalues of a harmonic, from the right, and the Z and Z_m of each."""
    law, (white, lorentzian), shares = model.law, model.noise, (1 + _SPINS * m) / 2
    rates, slope = _flips(model, m)
    free = np.diag(1j * n * law.omega * _SPINS - n**2 * white.D - n * lorentzian.width)
    free += np.outer(_SPINS, -_SPINS * rates)
    if n == 1:
        pull = (model.K * np.outer(_SPINS, _SPINS) + model.lam) * np.exp(-1j * law.alpha)
        feedback = shares[:, None] * model.mu * pull / 2
        feedback += slope * law.ratio * model.K / 2 * np.outer(_SPINS, _SPINS)
    else:
        feedback = np.outer(shares, [1, 1]) * model.mu * law.K2
    ladder = np.diag(np.sqrt(np.arange(1, levels) * model.D / model.tau), 1)
    noise = 1j * n * (ladder + ladder.T) - np.diag(np.arange(levels) / model.tau)
    matrix = np.kron(noise, np.eye(2)) + np.kron(np.eye(levels), free)
    matrix[:2, :2] += feedback
    values, vectors = np.linalg.eig(matrix)
    order = np.argsort(-values.real)
    return values[order], vectors[:2, order].sum(0), _SPINS @ vectors[:2, order]


def leading_root(model):
    m = magnetization(model)
    return max((modes(model, n, m)[0][0] for n in (1, 2)), key=np.real)


def onset(model, near, name="K"):
    """The coupling within 20% of `near` at which the first harmonic starts to grow, its frequency,
    and r / r_m."""
    m = magnetization(model)

    def first(x):
        return [part[0] for part in modes(model.replace(**{name: x}), 1, m)]

    coupling = optimize.brentq(lambda x: first(x)[0].real, near / 1.2, near * 1.2, xtol=1e-13)
    s, Z, Z_m = first(coupling)
    return coupling, s.imag, abs(Z) / max(abs(Z_m), 1e-300)
