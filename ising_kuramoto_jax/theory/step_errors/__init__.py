"""What a time step does to fluctuations and to ordered states, at infinite N.

NumPy on one model at a time, because every run asks first and must not wait for a compiler. Only
a G without a closed form needs one. See docs/schemes.md.
"""

from typing import NamedTuple

from ..._support.arrays import in_numpy
from ...compilation import remembered, remembered_on_disk
from ...model import Model
from ..numerics.blas import one_blas_thread
from .equivalent_noise import equivalent_noise
from .fluctuations import background_error, spin_mode_error, variance_error
from .ordered_states import ordered_states

__all__ = ["StepErrors", "incoherent_errors", "ordered_errors"]


class StepErrors(NamedTuple):
    """Sizes of errors. They are infinite where the step is unstable."""

    order: float  # absolute, of m, r and r_m
    variance: float  # relative, of N <m^2> and N <r_m^2>


@remembered
def incoherent_errors(model: Model, dt: float, scheme: str, threshold_bias: float) -> StepErrors:
    """A `threshold_bias` of 0 stands for one that is not known."""
    known = threshold_bias if threshold_bias or not model.noise else None
    model, ringing_rate = equivalent_noise(model)
    # Steps sample a G that rings, with the error of the trapezoid rule.
    sampling = (ringing_rate * dt) ** 2 / 12 if model.K or model.lam else 0
    variance = max(variance_error(model, dt, scheme, known), sampling)
    return StepErrors(background_error(model, dt, scheme), variance)


@remembered_on_disk
def ordered_errors(model: Model, dt: float, scheme: str) -> StepErrors:
    equivalent = equivalent_noise(model).model
    with in_numpy(), one_blas_thread():
        states = ordered_states(equivalent)
        order = max((state.error(dt, scheme) for state in states), default=0)
    variances = (spin_mode_error(state.idle_gain, model.gamma * dt, scheme) for state in states)
    return StepErrors(order, max(variances, default=0))
