"""One OU noise and one white noise that are about equivalent to a model's sources."""

import math
from typing import NamedTuple

import numpy as np

from ...compilation import remembered
from ...model import Model, with_values
from ...noise import Source, White
from ..memory.model_kernel import other_sources, sampled_kernel, white_rate
from ..memory.scope import stepped_model

_TIMES = np.geomspace(1e-14, 1e14, 4096)
_EARLY_EXPONENT = 0.25
# OU noises with tau = 1, from white to frozen: the times at which -log G is early, and is 1.
_STRENGTHS = np.geomspace(1e-3, 1e3, 64)
_OU_TIMES = np.geomspace(1e-3, 1e4, 1024)
_OU_EARLY, _OU_LATE = (
    np.interp(exponent / _STRENGTHS, _OU_TIMES + np.expm1(-_OU_TIMES), _OU_TIMES)
    for exponent in (_EARLY_EXPONENT, 1)
)


class EquivalentNoise(NamedTuple):
    model: Model
    ringing_rate: float  # at which G first falls, if it goes on to change sign; else 0


@remembered
def _fitted(D: float, tau: float, sources: tuple[Source, ...]) -> tuple[float, float, float]:
    """D and tau of the OU noise whose G passes e^(-1/4) and 1 / e when that of all these does,
    and the ringing rate."""
    G = sampled_kernel(Model(D=D, tau=tau, noise=sources), _TIMES)
    lowest = np.minimum.accumulate(np.where(np.isfinite(G), G, 1))
    exponents = -np.log(np.clip(lowest, 1e-9, 1))
    if exponents[-1] < 1:
        return D, tau, 0
    early, late = np.interp([_EARLY_EXPONENT, 1], exponents, _TIMES)
    shape = _OU_EARLY / _OU_LATE
    strength, periods = (
        math.exp(np.interp(early / late, shape, np.log(x))) for x in (_STRENGTHS, _OU_LATE)
    )
    tau = late / periods
    return strength / tau, tau, 1 / late if lowest[-1] < -0.01 else 0


def equivalent_noise(model: Model) -> EquivalentNoise:
    if not stepped_model(model).noise:
        return EquivalentNoise(model, 0)
    D, tau, ringing, white = model.D, model.tau, 0.0, white_rate(model)
    if sources := other_sources(model):
        if tau == 0:
            D, white = 0.0, white + D
        D, tau, ringing = _fitted(D, tau, sources)
    # Several sources together may pass the range of one parameter.
    values = {"D": D, "tau": tau, "white_D": white}
    return EquivalentNoise(with_values(model.replace(noise=[White(0)]), values), ringing)
