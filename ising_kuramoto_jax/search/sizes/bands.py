"""Where one size passes from disorder to order, and whether it does so smoothly."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy

from ...analysis.ansatz import DISCONTINUOUS
from ..verdicts import Verdict
from .readings import GAUSSIAN, Concluded, Reading, Sampler

# The spreads at the two ends of a band, which holds the susceptibility's peak.
ONSET, ORDERED = -0.5, -2.0
# Below this spread, domains and vortices of an incoherent start can last for good.
_FROZEN = -4.5
# In standard errors. With so few seeds, chance alone passes it at one point in 1000.
_CERTAIN = 4.5
# A continuous onset only lowers the relative variance from that of Gaussian fluctuations.
_MOST_BURSTS = 1.2 * GAUSSIAN
# In widths of a band: the reach of a sweep across it, and the widest gap that resolves it.
_ZOOM = 0.85
_MOST_ZOOMS, _FARTHEST_ZOOM = 12, 2


class Band(NamedTuple):
    """The places at which the spread passes `ONSET` and `ORDERED`."""

    low: float
    high: float

    @classmethod
    def around(cls, centre: float, width: float) -> "Band":
        return cls(centre - width / 2, centre + width / 2)

    @property
    def centre(self) -> float:
        return (self.low + self.high) / 2

    @property
    def width(self) -> float:
        return self.high - self.low


def spread_curve(readings: Iterable[Reading]) -> tuple[np.ndarray, np.ndarray]:
    places, spreads = np.hstack([(r.places, r.spread[0]) for r in readings])
    return np.sort(places), spreads[np.argsort(places)]


def passage(places: np.ndarray, spreads: np.ndarray, level: float) -> float:
    """Where a falling curve passes the level; infinite if that is beyond its places."""
    falling = scipy.optimize.isotonic_regression(spreads, increasing=False).x
    return float(np.interp(-level, -falling, places, left=-np.inf, right=np.inf))


def _concluded(sampler: Sampler, reading: Reading, status: str, sign: str) -> Concluded:
    where = f"At N = {reading.N} and {sampler.axis.words(*reading.places[[0, -1]])}"
    return Concluded(Verdict(status, f"{where}, {sign}. Sweep there, from both starts."))


def _from_both_starts(sampler: Sampler, N: int, band: Band) -> list[Reading]:
    for _ in range(2):
        both: list[Reading] = []
        for start in sampler.starts:
            both.append(reading := sampler.read(N, band.centre, _ZOOM * band.width, start=start))
            excess = reading.bursts[0] - _MOST_BURSTS
            if (excess > _CERTAIN / 2 * reading.bursts[1:].std(0)).any():
                raise _concluded(sampler, reading, DISCONTINUOUS, "order comes and goes in bursts")
            if reading.spread[0].min() < _FROZEN:
                break
        gap = both[0].mean - both[-1].mean
        if (np.abs(gap[0]) <= _CERTAIN * gap[1:].std(0) + 1e-6).all():
            return both
        sampler.lengthen(N, 4)
    sign = "order depends on the start even in longer runs, as with hysteresis or frozen clusters"
    raise _concluded(sampler, reading, "unresolved", sign)


def zoom(sampler: Sampler, N: int, guess: Band) -> tuple[Band, list[Reading]]:
    """The band of this size, and the readings that resolve it."""
    readings, expected = list[Reading](), guess.centre
    for _ in range(_MOST_ZOOMS):
        if abs(guess.centre - expected) > _FARTHEST_ZOOM:
            break
        readings += _from_both_starts(sampler, N, guess)
        places, spreads = spread_curve(readings)
        band = Band(*(passage(places, spreads, level) for level in (ONSET, ORDERED)))
        if np.isfinite(band).all():
            gaps = np.diff(places)[(places[1:] > band.low) & (places[:-1] < band.high)]
            if gaps.max() < _ZOOM * band.width:
                return band, readings
            guess = band
        else:
            edge, side = (places[0], -1) if band.low == -np.inf else (places[-1], 1)
            guess = Band.around(edge + side * 0.6 * guess.width, 1.2 * guess.width)
    advice = f"At N = {N}, the passage to order was lost near {sampler.axis.words(expected)}"
    raise Concluded(Verdict("unresolved", f"{advice}: sweep there."))
