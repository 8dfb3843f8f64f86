"""The error of a time step in the fluctuations of the order parameters.

A mode (m, Z or Z_m - m0 Z) is a sum of N independent terms, each of which decorrelates by
flips and by dephasing, and responds to the mean field. A step makes it a linear map with noise,
whose stability and stationary variance are exact. Dephasing is taken to be exponential.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..._support.arrays import as_numpy, in_numpy
from ...dynamics.background import magnetization
from ...model import Model, with_values, without_zero_fields
from ..memory.model_kernel import white_rate

# Errors grow without bound at a threshold. Points closer to one count as this close.
NEAREST_GAIN = 0.9
# Keeps a mode without damping or noise from dividing 0 by 0.
_LEAST_DAMPING = 1e-9


class Mode(NamedTuple):
    """Rates, times dt."""

    flips: float  # gamma
    dephasing: float
    spin_gain: float  # such as gamma beta J
    drift_gain: float  # such as mu K / 2

    @property
    def loop_gain(self) -> float:
        return (self.spin_gain + self.drift_gain) / (self.flips + self.dephasing)


def _paper_map(mode: Mode) -> tuple[float, float]:
    """The variance times N, and the static loop gain."""
    coherence, half = math.exp(-mode.dephasing), mode.drift_gain / 2
    kept = 1 + 2 * math.expm1(-mode.flips / 2)
    response = kept + mode.spin_gain * math.exp(-mode.flips / 2)
    memory = response * coherence * (1 + 2 * half + 2 * half**2)
    noise = (response * (1 + half)) ** 2 * -math.expm1(-2 * mode.dephasing) + 1 - kept**2
    if abs(memory) >= 1:
        return math.inf, 0
    return noise / (1 - memory**2), 1 - (1 - memory) / (1 - kept * coherence)


def _second_order_map(mode: Mode) -> tuple[float, float]:
    """N times the midpoint variance, by a discrete Lyapunov equation; and the static gain."""
    coherence = math.exp(-mode.dephasing)
    lost, half_lost = -math.expm1(-mode.flips), -math.expm1(-mode.flips / 2)
    kept, half_kept = 1 - lost, 1 - half_lost
    total = mode.spin_gain + mode.drift_gain
    gain, half_gain = total * lost / mode.flips, total * half_lost / mode.flips
    through = kept + gain * half_kept
    step = np.array([[through * coherence, gain * half_gain], [half_kept * coherence, half_gain]])
    if np.abs(np.linalg.eigvals(step)).max() >= 1:
        return math.inf, 0
    # A spin that flips by the midpoint flips by the end too, which correlates the two noises.
    shared = half_lost * (1 + kept)
    sources = [
        [-math.expm1(-2 * mode.dephasing), 0, 0],
        [0, half_lost * (1 + half_kept), shared],
        [0, shared, lost * (1 + kept)],
    ]
    entry = np.array([[through, gain, 1], [half_kept, 1, 0]])
    noise = entry @ sources @ entry.T
    variance = np.linalg.solve(np.eye(4) - np.kron(step, step), noise.ravel())[-1]
    return variance, half_gain + half_kept * coherence * gain / (1 - kept * coherence)


_MAPS = {"paper": _paper_map, "second_order": _second_order_map}


def _mode_error(mode: Mode, scheme: str, threshold_bias: float | None = None) -> float:
    """The relative error of a mode's variance, which is 1 / (N (1 - loop gain)).

    Near a threshold, the error is mostly that of the threshold. `threshold_bias` is its true
    value, where exponential dephasing would get it wrong.
    """
    mode = mode._replace(flips=max(mode.flips, _LEAST_DAMPING))
    if mode.loop_gain > NEAREST_GAIN:
        scale = NEAREST_GAIN / mode.loop_gain
        mode = Mode(mode.flips, mode.dephasing, scale * mode.spin_gain, scale * mode.drift_gain)
    variance, static_gain = _MAPS[scheme](mode)
    exact = mode.loop_gain
    if threshold_bias is None or exact <= 0:
        return abs(variance * (1 - exact) - 1)
    return abs(variance * (1 - static_gain) - 1 - threshold_bias * exact / (1 - exact))


def spin_mode_error(gain: float, gamma_dt: float, scheme: str) -> float:
    """For a mode that only the flips move, such as m, whose loop gain is beta J."""
    return _mode_error(Mode(gamma_dt, 0, gain * gamma_dt, 0), scheme)


@functools.lru_cache(maxsize=1024)
def _magnetisation(coupling: float, beta_h: float) -> float:
    """|m0|."""
    model = without_zero_fields(with_values(Model(), {"beta": 1.0, "J": coupling, "h": beta_h}))
    with in_numpy():
        return abs(float(magnetization(as_numpy(model))))


def _dephasing_rate(model: Model, damping: float) -> float:
    """1 / (2 chi_a) - a at a = damping, within a tenth."""
    white, tau = white_rate(model), model.tau
    return white + model.D / ((damping + white) * tau + math.sqrt(1 + 1.7 * model.D * tau))


def variance_error(model: Model, dt: float, scheme: str, threshold_bias: float | None) -> float:
    """The largest relative error among N <m^2> and N <r_m^2>."""
    J, K, lam, beta, mu, x = model.J, model.K, model.lam, model.beta, model.mu, model.gamma * dt
    m0 = _magnetisation(beta * J, beta * model.h)
    # Order of the phases can undo m0, so under repulsion the spins count as unsaturated.
    variance = 1 - m0**2 if K > 0 else 1
    gain = variance * K / 2
    composite = Mode(x, _dephasing_rate(model, model.gamma) * dt, x * beta * gain, mu * gain * dt)
    plain = Mode(0, _dephasing_rate(model, 0) * dt, 0, mu * (lam + K * m0**2) / 2 * dt)
    errors = [_mode_error(mode, scheme, threshold_bias) for mode in (composite, plain)]
    if beta * J <= 1:
        errors.append(spin_mode_error(beta * J, x, scheme))
    # Once lam, a field or a lack of noise aligns the phases, Z_m is m and the two couplings add.
    aligned = lam > 0 or model.h_z or model.h_m or model.D + white_rate(model) == 0
    if aligned and J + K < 0:
        errors.append(spin_mode_error(beta * (J + K), x, scheme))
    return max(errors)


def background_error(model: Model, dt: float, scheme: str) -> float:
    """The error of m0. The second-order step samples the spins' exact stationary law."""
    coupling, beta_h = model.beta * model.J, model.beta * model.h
    if scheme != "paper" or (coupling <= 1 and not beta_h):
        return 0
    coupling = max(coupling, 1 / NEAREST_GAIN) if coupling > 1 else min(coupling, NEAREST_GAIN)
    m0, x = _magnetisation(coupling, beta_h), max(model.gamma * dt, _LEAST_DAMPING)
    leaving, returning = (-math.expm1(-x * (1 + sign * m0) / 2) for sign in (-1, 1))
    shift = (returning - leaving) / (returning + leaving) - m0
    return abs(shift) / (1 - coupling * (1 - m0**2))
