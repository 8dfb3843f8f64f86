"""The stationary density in fixed fields, in Fourier modes of theta and Hermite modes of eta.

The unknowns are the density n = p+ + p- and the spin density q = p+ - p-. `fields` is always
the array (m, Re Z, Re Z_m, Im Z, Im Z_m); a state that is even in theta needs the first three.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._support.arrays import lax, value_and_jacobian, with_entry, xp
from ...dynamics.background import magnetization
from ...dynamics.forces import EffectiveFields, MeanFields
from ...model import Model
from ..memory.hermite import eliminate_modes, ladder
from ..memory.model_kernel import white_rate


class Modes(NamedTuple):
    harmonics: int  # the highest multiple of theta
    hermite: int


def coarser(modes: Modes) -> Modes:
    return Modes(2 * modes.harmonics // 3, 2 * modes.hermite // 3)


class Basis(NamedTuple):
    """Orthonormal functions of theta and their derivatives, on a grid."""

    theta: np.ndarray
    values: np.ndarray
    slopes: np.ndarray


@functools.lru_cache(maxsize=32)
def _bases(harmonics: int) -> tuple[Basis, Basis]:
    """Cosines and sines. The sine of 0 is kept as a null function, so both have one size."""
    theta = np.linspace(0, math.tau, 4 * harmonics + 4, endpoint=False)
    k = np.arange(harmonics + 1)
    norm = np.where(k == 0, 1, math.sqrt(2))
    cos, sin = norm * np.cos(np.outer(theta, k)), norm * np.sin(np.outer(theta, k))
    return Basis(theta, cos, -k * sin), Basis(theta, sin, k * cos)


def _full_basis(harmonics: int) -> Basis:
    """The cosines, and then the sines from the first on."""
    cosines, sines = _bases(harmonics)
    values, slopes = (np.hstack([c, s[:, 1:]]) for c, s in zip(cosines[1:], sines[1:], strict=True))
    return Basis(cosines.theta, values, slopes)


def _derivative(basis: Basis) -> np.ndarray:
    """d / d theta, acting on (n, q)."""
    return np.kron(np.eye(2), basis.values.T @ basis.slopes / len(basis.theta))


def _blocks(*parts: Array) -> Array:
    return xp.concatenate([xp.concatenate(parts[:2], 1), xp.concatenate(parts[2:], 1)])


def _generator(model: Model, fields: Array, basis: Basis) -> tuple[Array, Array]:
    """The matrices of drift and white noise, and of flips divided by gamma, acting on (n, q)."""
    m, x, x_m, y, y_m = [*fields, 0, 0][:5]
    effective = EffectiveFields.of(model, MeanFields(m, x, y, x_m, y_m))
    cos, sin = xp.asarray(np.cos(basis.theta)), xp.asarray(np.sin(basis.theta))

    def project(test: np.ndarray, weight: Array) -> Array:
        return (test.T * weight[None]) @ basis.values / len(cos)

    signed = project(basis.slopes, model.mu * effective.signed_torque(cos, sin))
    plain = project(basis.slopes, model.mu * effective.plain_torque(cos, sin))
    plain = plain - white_rate(model) * np.diag((basis.slopes**2).mean(0))
    target = project(basis.values, xp.tanh(model.beta * effective.on_spin(cos, sin)))
    none = xp.zeros_like(target)
    return _blocks(plain, signed, signed, plain), _blocks(none, none, target, -xp.eye(len(target)))


def _continued_fraction(model: Model, fields: Array, modes: Modes) -> tuple[Array, Array]:
    """The stationary profile, and the matrices that lead from each Hermite mode to the next."""
    (even_drift, even_flips), (odd_drift, odd_flips) = (
        _generator(model, fields, basis) for basis in _bases(modes.harmonics)
    )
    generators = xp.stack(
        [even_drift + model.gamma * even_flips, odd_drift + model.gamma * odd_flips]
    )
    size = modes.harmonics + 1
    k = np.tile(np.arange(size, dtype=float), 2)
    identity, wavenumbers = xp.eye(2 * size), np.outer(k, k)
    lowest, inverses = eliminate_modes(
        model, modes.hermite, lambda n: generators[n % 2], lambda above: wavenumbers * above
    )
    # At wavenumber 0 the equation of n is 0 = 0, as is that of q for frozen spins.
    frozen = model.gamma == 0
    m0 = lax.cond(frozen, lambda: magnetization(model), lambda: xp.zeros(()))
    matrix = with_entry(lowest, 0, identity[0])
    matrix = with_entry(matrix, size, xp.where(frozen, identity[size], even_flips[size]))
    totals = identity[0] + m0 * identity[size]
    return xp.linalg.solve(matrix, totals).reshape(2, size), inverses


def stationary_profile(model: Model, fields: Array, modes: Modes) -> Array:
    """Cosine coefficients of 2 pi (n, q) in fixed even fields, by a matrix continued fraction."""
    return _continued_fraction(model, fields, modes)[0]


def stationary_moments(model: Model, fields: Array, modes: Modes, scale: Array) -> Array:
    """The whole stationary state in fixed even fields, as the moments of `runge_kutta`."""
    profile, inverses = _continued_fraction(model, fields, modes)
    k, n = np.arange(modes.harmonics + 1), np.arange(modes.hermite)

    def climb(below: Array, level: Any) -> tuple[Array, Array]:
        inverse, factor = level
        above = inverse @ (np.tile(k, 2) * below) * factor * model.D / scale
        return above, above

    # Odd levels are sine series.
    factors = np.where(n % 2, 1, -1) * np.sqrt(n)
    levels = lax.scan(climb, profile.ravel(), (inverses, factors[1:]))[1]
    coefficients = xp.vstack([profile.ravel(), levels]).reshape(len(n), 2, len(k))
    return coefficients * np.outer(np.where(n % 2, 1j, 1), np.where(k, 0.5**0.5, 1))[:, None]


def residual(model: Model, fields: Array, modes: Modes) -> Array:
    """The fields that the stationary profile produces, less those that it sits in."""
    n, q = stationary_profile(model, fields, modes)
    return xp.stack([q[0], n[1] / math.sqrt(2), q[1] / math.sqrt(2)]) - fields


def transverse_gains(model: Model, fields: Array, modes: Modes) -> Array:
    """The loop gain of (Im Z, Im Z_m), as a matrix.

    A state that is even in theta has a transverse instability if an eigenvalue is above 1. A free
    rotation has exactly 1.
    """
    basis = _full_basis(modes.harmonics)
    derivative, size = _derivative(basis), basis.values.shape[1]
    identity = xp.eye(2 * size)

    def response(imaginary: Array) -> Array:
        drift, flips = _generator(model, xp.concatenate([fields, imaginary]), basis)
        local = drift + model.gamma * flips
        lowest, _ = eliminate_modes(
            model, modes.hermite, lambda _: local, lambda above: -derivative @ above @ derivative
        )
        # m stays as it is, so the totals of n and q take the place of their equations.
        totals = np.array([0, size])
        matrix = with_entry(lowest, totals, identity[totals])
        profile = xp.linalg.solve(matrix, identity[0] + fields[0] * identity[size])
        return profile[totals + modes.harmonics + 1] / math.sqrt(2)

    return value_and_jacobian(response, xp.zeros(2))[1]


def sector_densities(profile: Array, theta: Array) -> tuple[Array, Array]:
    """p+(theta) and p-(theta)."""
    k = xp.arange(profile.shape[1], dtype=float)
    waves = xp.where(k == 0, 1, math.sqrt(2))[:, None] * xp.cos(xp.outer(k, theta))
    n, q = profile @ waves / math.tau
    return (n + q) / 2, (n - q) / 2


def linearisation(model: Model, fields: Array, modes: Modes) -> tuple[Array, Array]:
    """The equation linearised about a stationary state with gamma > 0, with the fields' feedback:
    one matrix for even perturbations and one for odd ones, which include the free rotation."""
    basis = _full_basis(modes.harmonics)
    size, first_sine = basis.values.shape[1], modes.harmonics + 1
    derivative = _derivative(basis)
    level = np.arange(modes.hermite)
    if modes.hermite == 1:
        noise = model.D * derivative @ derivative
    else:
        eta = ladder(modes.hermite) + ladder(modes.hermite).T
        noise = -xp.sqrt(model.D / model.tau) * np.kron(eta, derivative)
        noise -= np.diag(np.repeat(level, 2 * size)) / model.tau

    def local(fields: Array) -> Array:
        drift, flips = _generator(model, fields, basis)
        return drift + model.gamma * flips

    fields = xp.pad(fields, (0, 2))
    matrix = xp.kron(xp.eye(modes.hermite), local(fields)) + noise
    total = with_entry(xp.zeros(len(matrix)), 0, 1)
    state = xp.linalg.solve(with_entry(matrix, 0, total), total).reshape(modes.hermite, -1)
    _, feedback = value_and_jacobian(lambda fields: (state @ local(fields).T).ravel(), fields)
    readout = np.array([size, 1, size + 1, first_sine, size + first_sine])
    feedback *= np.array([1, *[math.sqrt(0.5)] * 4])[None]
    matrix = with_entry(matrix, np.s_[:, readout], matrix[:, readout] + feedback)
    is_sine = np.tile(np.arange(size) >= first_sine, 2)
    odd = ((level[:, None] + is_sine) % 2 == 1).ravel()
    # The total probability, the first unknown, is conserved.
    even = ~odd & (np.arange(len(odd)) > 0)
    return matrix[np.ix_(even, even)], matrix[np.ix_(odd, odd)]
