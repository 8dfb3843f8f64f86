"""What the theory suggests: where to look, for how long, and with which dt.

None of it enters an estimate, and each hint has a fallback.
"""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .. import theory
from ..dynamics.background import magnetization
from ..jax_settings import own_settings
from ..model import Model, scalar_parameters
from ..noise import Bimodal, Gaussian, Lorentzian
from ..request.driving import Driving
from ..request.grid import Grid, in_blocks
from ..request.timestep import Probes, choose_step
from ..theory.dephasing import has_closed_form, kernel_of
from .question import Question
from .runner import SCHEME

_TIMES = np.geomspace(1e-6, 1e5, 1024)
_SCANNED = 256
# The tolerance for the dt of runs that enter no estimate, and the loosest for any.
ROUGH = 0.01


class Scales(NamedTuple):
    time: float  # of the linear response
    coupling: float  # about the least that can order


def scales(question: Question, value: float) -> Scales:
    model, order = question.held(value), question.channel.order
    with own_settings(), np.errstate(all="ignore"):
        G = np.abs(np.asarray(kernel_of(model)(jnp.asarray(_TIMES))))
        m0, spin = float(magnetization(model)), np.exp(-model.gamma * _TIMES)
        fast = (1 - m0**2) * (model.mu + model.beta * model.gamma) * spin
        kernels = {"r_m": G * (fast + model.mu * m0**2) / 2, "r": G * model.mu / 2}
        kernel = kernels.get(order, model.beta * model.gamma * spin)
        total = np.cumsum(kernel * np.gradient(_TIMES))
        time = _TIMES[np.argmax(total >= 0.999 * total[-1])] / 7
    # A response that never ends is left for the simulation to find.
    if not (0 < total[-1] < np.inf and time < _TIMES[-1] / 20):
        return Scales(1.0, 1.0)
    return Scales(float(time), float(1 / total[-1]))


def likely_root(question: Question) -> float:
    """The linear threshold that is nearest to the model's own value; or else that value."""
    start, scale = question.start, question.scale(question.start)
    count = _SCANNED if has_closed_form(question.model) else _SCANNED // 8
    reach = np.linspace(-1, 1, count)
    values = start + scale * np.sinh(4 * reach) / 2 if question.is_signed else scale * 100**reach
    model, order = question.model, question.channel.order

    def critical(models: Model) -> Any:
        if order == "abs_m":
            return np.divide(1, models.beta)
        onset = theory.onset(models)
        return onset.K_c if order == "r_m" else onset.lam_c

    parameters: Any = scalar_parameters(model) | {question.along: np.clip(values, -1e12, 1e12)}
    gap = in_blocks(critical, parameters, _SCANNED // 8, model.noise) - question.coupling
    with np.errstate(all="ignore"):
        (changes,) = np.nonzero(gap[:-1] * gap[1:] <= 0)
        if not changes.size:
            return start
        k = changes[np.abs(changes - count / 2).argmin()]
        share = np.nan_to_num(gap[k] / (gap[k] - gap[k + 1]), nan=0.5)
    return float(values[k] + share * (values[k + 1] - values[k]))


def time_step(model: Model, over: dict[str, Any], tolerance: float, time: float) -> float:
    """For a response that takes this time."""
    with warnings.catch_warnings(action="ignore"):
        probes = Probes(Grid.checked(model, over, 1, 1), Driving({}, time), time)
        return choose_step(probes, SCHEME, min(tolerance, ROUGH), time / 2)


def is_quenched(model: Model) -> bool:
    """Then more units reduce the error, and a longer run may not."""
    return any(isinstance(source, Gaussian | Lorentzian | Bimodal) for source in model.noise)
