"""What the theory suggests: where to look, for how long, and with which dt.

None of it enters an estimate, and each hint has a fallback.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import theory
from .._support.jax_settings import quiet_theory
from .._support.xla import Effort
from ..compilation import run_compiled
from ..dynamics.draws import Stream
from ..dynamics.sources import motion_keys, new_memory, turn_by_sources
from ..errors import muted
from ..model import Model, scalar_parameters
from ..request.driving import Driving
from ..request.grid import Grid, in_blocks
from ..request.timestep import Probes, choose_step
from ..theory.memory.model_kernel import has_closed_form, sampled_kernel
from .problem import Problem
from .runner import ROUGH, SCHEME, SIZE

_TIMES = np.geomspace(1e-6, 1e5, 1024)
_SCANNED = 256
# Noise is weak if G outlasts this many response times.
_WEAK = 20


class Scales(NamedTuple):
    time: float  # of the linear response
    coupling: float  # about the least that can order


def _frozen_response(model: Model, order: str) -> np.ndarray:
    """Of a phase without noise to a kick of the field, at `_TIMES`. Noise multiplies it by G."""
    m0, spin = float(theory.magnetization(model)), np.exp(-model.gamma * _TIMES)
    fast = (1 - m0**2) * (model.mu + model.beta * model.gamma) * spin
    return (model.mu if order == "r" else fast + model.mu * m0**2) / 2 + 0 * _TIMES


def scales(problem: Problem, value: float) -> Scales:
    model, order = problem.held(value), problem.channel.order
    with quiet_theory():
        kernel = model.beta * model.gamma * np.exp(-model.gamma * _TIMES)
        if order != "abs_m":
            kernel = np.abs(sampled_kernel(model, _TIMES)) * _frozen_response(model, order)
        total = np.cumsum(kernel * np.gradient(_TIMES))
        time = _TIMES[np.argmax(total >= 0.999 * total[-1])] / 7
    # A response that never ends is left for the simulation to find.
    if not (0 < total[-1] < np.inf and time < _TIMES[-1] / 20):
        return Scales(1.0, 1.0)
    return Scales(float(time), float(1 / total[-1]))


def saturating_field(problem: Problem, value: float, share: float) -> float:
    """About the field that saturates the quietest units which bear this share of the response.
    Those are the units that the tail of G still holds."""
    model, order = problem.held(value), problem.channel.order
    with quiet_theory():
        # A G that rings comes from frequencies, and those do not make a unit quiet.
        G = np.minimum.accumulate(np.maximum(sampled_kernel(model, _TIMES), 0))
        frozen = _frozen_response(model, order) * np.gradient(_TIMES)
        later = np.cumsum((G * frozen)[::-1])[::-1]
        lasting = _TIMES[G * np.cumsum(frozen) + later > share * later[0]]
        if not (lasting.size and model.mu):
            return np.inf
        # A field saturates a phase if it turns it faster than the noise does. Flips leave only the
        # square of the field to turn it, but for the spin's mean.
        rate, m0 = 3 / lasting[-1] / model.mu, abs(float(theory.magnetization(model)))
        averaged = np.sqrt(3 * rate * model.gamma / (model.mu + model.beta * model.gamma))
        return rate if order == "r" else max(rate, min(averaged, np.divide(rate, m0)))


def likely_root(problem: Problem) -> float:
    """The linear threshold that is nearest to the model's own value; or else that value."""
    start, scale = problem.start, problem.scale(problem.start)
    count = _SCANNED if has_closed_form(problem.model) else _SCANNED // 8
    reach = np.linspace(-1, 1, count)
    values = start + scale * np.sinh(4 * reach) / 2 if problem.is_signed else scale * 100**reach
    model, order = problem.model, problem.channel.order

    def critical(models: Model) -> Any:
        if order == "abs_m":
            return np.divide(1, models.beta)
        onset = theory.onset(models)
        return onset.K_c if order == "r_m" else onset.lam_c

    parameters: Any = scalar_parameters(model) | {problem.along: np.clip(values, -1e12, 1e12)}
    gap = in_blocks(critical, parameters, _SCANNED // 8, model.noise) - problem.coupling
    with np.errstate(all="ignore"):
        (changes,) = np.nonzero(gap[:-1] * gap[1:] <= 0)
        if not changes.size:
            return start
        k = changes[np.abs(changes - count / 2).argmin()]
        share = np.nan_to_num(gap[k] / (gap[k] - gap[k + 1]), nan=0.5)
    return float(values[k] + share * (values[k + 1] - values[k]))


def time_step(model: Model, over: dict[str, Any], tolerance: float, time: float) -> float:
    """The dt for runs whose response relaxes in about `time`."""
    with muted(), np.errstate(all="ignore"):
        probes = Probes(Grid.checked(model, over, 1, 1), Driving({}, time), time)
        return choose_step(probes, SCHEME, min(tolerance, ROUGH), time / 2)


def may_ring(model: Model) -> bool:
    """False if G is known to decrease, so that no onset oscillates."""
    if has_closed_form(model):
        return False
    G = sampled_kernel(model, _TIMES)
    return not (np.maximum(np.diff(G), 0).sum() < 1e-3 and G.min() > -1e-3)


def has_weak_noise(problem: Problem, value: float) -> bool:
    """Whether the phases decorrelate far more slowly than they respond."""
    model, (time, coupling) = problem.held(value), scales(problem, value)
    if problem.channel.order == "abs_m" or not model.mu:
        return False
    late = _WEAK * max(time, 1 / (model.mu * coupling)) < _TIMES
    return bool((np.abs(sampled_kernel(model, _TIMES))[late] > np.exp(-1)).any())


def is_quenched(model: Model, time: float) -> bool:
    """Whether units differ in a memory that outlasts this time. Then more units reduce the error,
    and a longer run may not."""
    stream = Stream(*np.zeros((2, 2), np.uint32))  # type: ignore[arg-type]
    keys = motion_keys(model.noise, SIZE)
    options: Any = {"code": keys, "effort": Effort.NONE}
    with quiet_theory():
        return bool(
            model.noise and run_compiled(_has_fixed_memory, model.noise, time, stream, **options)
        )


def _has_fixed_memory(sources: Any, time: Array, stream: Stream) -> Array:
    before = new_memory(sources, stream, SIZE, float)
    after = turn_by_sources(sources, before, jnp.asarray(time, float), stream, SIZE)[1]
    fixed = [
        (after[key] == values).all() & (values != values[0]).any() for key, values in before.items()
    ]
    return jnp.array(fixed, bool).any()
