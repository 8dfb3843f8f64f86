"""Noticing a discontinuous onset, at which r_m does not scale as N^(-1/4)."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ..model import FIELDS, Model
from ..theory.kinetic.hysteresis import hysteresis
from .bootstrap import Curve, interpolate
from .onsets import threshold_among
from .orders import Order

DISCONTINUOUS = "discontinuous onset"
_REMEDY = "Compare sweeps from both starts, and see theory.branches."
# Reached only by data that sit on a bound; those of a continuous onset mostly lie well inside.
_FALSE_ALARM = 0.02
# Each bound below is exact only at large N.
_MARGIN = 1.02
_WELL_ORDERED = 0.4


class Objection(NamedTuple):
    """Why the ansatz fails; empty if nothing says so. Only the theory is `certain`."""

    advice: str = ""
    certain: bool = False


def _somewhere_positive(samples: np.ndarray, seeds: int) -> bool:
    """Whether some column is above 0 by more than its noise explains."""
    if seeds < 2 or not samples.size:
        return False
    students_t = -scipy.special.stdtrit(seeds - 1, _FALSE_ALARM / samples.shape[1])
    errors = students_t * np.sqrt(seeds / (seeds - 1))
    return bool((samples[0] > errors * samples[1:].std(axis=0)).any())


def _has_bursts(curve: Curve, order: Order) -> bool:
    """Gaussian fluctuations have a Binder ratio that a continuous onset only lowers."""
    if curve.binder is None:
        return False
    return _somewhere_positive(np.log(curve.binder / (order.disordered * _MARGIN)), curve.seeds)


def _jumps(curve: Curve) -> bool:
    """Whether r_m jumps: the slope of r_m^2 / (1 - r_m^2) in K falls by over a third in order."""
    r_m = curve.samples
    slopes = np.diff(r_m**2 / (1 - r_m**2)) / np.diff(curve.K)
    into_order = (r_m[0, 1:-1] > _WELL_ORDERED) & (r_m[0, :-2] < r_m[0, 1:-1] / 2)
    return _somewhere_positive((slopes[:, :-1] - 1.5 * slopes[:, 1:])[:, into_order], curve.seeds)


def _falls_too_fast(small: Curve, large: Curve) -> bool:
    """Fluctuations alone give r_m ~ N^(-1/2). Visits to an ordered state get rarer faster."""
    slopes = np.diff(large.samples[0]) / np.diff(large.K)
    if large.samples[0].max() < _WELL_ORDERED or slopes.max() < 2 * slopes.min():
        return False
    shared = (large.K[0] <= small.K) & (large.K[-1] >= small.K)
    ratio = small.samples[:, shared] / interpolate(small.K[shared], large.K, large.samples)
    excess = np.log(ratio * np.sqrt(small.N / large.N) / _MARGIN)
    return _somewhere_positive(excess, min(small.seeds, large.seeds))


def _sign_in_data(curves: Sequence[Curve], along: str, order: Order) -> str:
    if any(_has_bursts(curve, order) for curve in curves):
        return f"the Binder ratio rises above {order.disordered}"
    # The other signs rest on the shape of r_m against K.
    if (along, order.name) != ("K", "r_m"):
        return ""
    curves = [
        curve
        for curve in curves
        if len(curve.K) > 1
        and np.diff(curve.K).all()
        and 0 < curve.samples.min() <= curve.samples.max() < 1
    ]
    if any(itertools.starmap(_falls_too_fast, itertools.combinations(curves, 2))):
        return "r_m falls faster than N^(-1/2)"
    return "r_m jumps" if any(map(_jumps, curves)) else ""


def objection(model: Model | None, curves: Sequence[Curve], along: str, order: Order) -> Objection:
    """From the theory if the data name their model and it can tell; or else from the curves."""
    if not any(curve.seeds for curve in curves):
        return Objection()
    if (
        model is None
        or order.name != "r_m"
        or model.noise
        or any(getattr(model, h) for h in FIELDS)
        or along in FIELDS
    ):
        model = None
    elif along != "K":
        value = threshold_among(model, along, np.concatenate([c.K for c in curves]), order.name)
        model = None if value is None else model.replace(**{along: value})
    if model is not None and (loop := hysteresis(model)) is not None:
        if loop.lowest_K == loop.K_c:
            return Objection()
        return Objection(
            "The onset is discontinuous, so the N^(-1/4) ansatz does not hold: at infinite N, "
            f"ordered states exist from about K = {loop.lowest_K:.3g}, below K_c = {loop.K_c:.4g}. "
            f"{_REMEDY}",
            certain=True,
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        sign = _sign_in_data(curves, along, order)
    if not sign:
        return Objection()
    return Objection(
        f"The onset looks discontinuous, as {sign}. Then the N^(-1/4) ansatz does not hold, and a "
        f"crossing is not K_c. {_REMEDY}"
    )


def objection_on_graph(curves: Sequence[Curve], order: Order) -> Objection:
    """The other signs rest on the shape of the all-to-all curve."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if not any(_has_bursts(curve, order) for curve in curves):
            return Objection()
    return Objection(
        f"The onset looks discontinuous, as the Binder ratio rises above {order.disordered}. Then "
        "finite-size scaling does not give the threshold. Compare sweeps from both starts."
    )
