"""What a drive asks of the time step."""

from typing import Any, NamedTuple

import numpy as np

from .._support.digests import digest
from ..drive import Drive, Protocol, Table
from .fingerprints import Fingerprint, agree, sketch
from .settings import rounded

# Between the samples of a callable, in steps: irrational, so that no period is aliased.
_SPACING = (3 - 5**0.5) / 2
# A corner gets a step boundary if, within a step, it bends its parameter by this much of its size.
_SHARP = 0.05
# Steps over which the errors of a drive add up, before the population decorrelates.
_WINDOW = 10
_OUTLINE_ERROR = 2e-4
_LONGEST_SHOWN_TABLE, _VALUES_AT_ONCE = 4096, 2**16


class Survey(NamedTuple):
    """Of one protocol, for one dt."""

    low: float
    high: float
    breaks: np.ndarray  # times that no step may straddle
    roughness: float  # the worst error of the steps' mean value, relative to the size


def _corners(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times and the changes of slope, which are infinite at a jump."""
    with np.errstate(all="ignore"):
        change, gap = np.diff(values), np.diff(times)
        kept = (change != 0) | (gap != 0)
        bends = np.abs(np.diff(change[kept] / gap[kept]))
    return times[1:][kept][:-1], np.nan_to_num(bends, nan=np.inf, posinf=np.inf)


def _survey(protocol: Protocol, duration: float, dt: float) -> Survey:
    low, high, worst, breaks = np.inf, -np.inf, 0.0, []
    for times, values in protocol.outline(duration, _SPACING * dt):
        low, high = min(low, values.min()), max(high, values.max())
        if times[0] == 0:  # the value is held before
            times, values = np.r_[-1, times], np.r_[values[0], values]
        times, bends = _corners(times, values)
        # The corners of a callable's outline are only those of its samples.
        sharp = np.isinf(bends)
        if isinstance(protocol, Table):
            sharp |= bends * dt > _SHARP * max(-low, high)
        breaks.append(times[sharp])
        windows = np.unique(times[~sharp] // (_WINDOW * dt), return_inverse=True)[1]
        worst = max(worst, np.bincount(windows, bends[~sharp], 1).max() * dt / 24 / _WINDOW)
    return Survey(low, high, np.concatenate(breaks), worst / (max(-low, high) or 1))


class Driving:
    """A drive over the duration of a run."""

    def __init__(self, drive: Drive, duration: float) -> None:
        self.drive, self._duration = drive, duration
        self._surveys: dict[float, dict[str, Survey]] = {}

    def surveys(self, dt: float) -> dict[str, Survey]:
        if dt not in self._surveys:
            self._surveys[dt] = {n: _survey(c, self._duration, dt) for n, c in self.drive.items()}
        return self._surveys[dt]

    def breaks(self, dt: float, steps: int) -> list[float]:
        """In steps from the end of the burn-in."""
        times = np.concatenate([[], *(survey.breaks for survey in self.surveys(dt).values())])
        return [place for place in np.unique(np.round(times / dt, 6)).tolist() if place < steps]

    def tables(self) -> dict[str, Any]:
        """For the stored run; None stands for a callable or a very long table."""
        return {
            name: [list(map(rounded, column)) for column in (protocol.times, protocol.values)]
            if isinstance(protocol, Table) and len(protocol.times) <= _LONGEST_SHOWN_TABLE
            else None
            for name, protocol in self.drive.items()
        }

    def fingerprints(
        self, dt: float, steps: int, stored: dict[str, Fingerprint]
    ) -> dict[str, Fingerprint]:
        """Fingerprints of callables and long tables. Also checks a callable at each half step."""
        found: dict[str, Fingerprint] = {}
        for name in (name for name, table in self.tables().items() if table is None):
            protocol, subject = self.drive[name], f"the drive of {name}"
            if isinstance(protocol, Table):
                found[subject] = {"digest": digest(protocol.times, protocol.values)}
                found[subject]["outline"] = self._outline(protocol, dt)
                continue
            total, count = 0, 2 * steps + 1
            for first in range(0, count, _VALUES_AT_ONCE):
                times = np.arange(first, min(first + _VALUES_AT_ONCE, count)) * (dt / 2)
                total += sketch(self.at(name, times), first)  # type: ignore[assignment]
            own = {"sketch": np.ravel(total).tolist(), "tolerance": 1e-11}
            known = "sketch" in stored.get(subject, {}) and agree(stored[subject], own)
            found[subject] = (
                stored[subject] if known else own | {"outline": self._outline(protocol, dt)}
            )
        return found

    def _outline(self, protocol: Protocol, dt: float) -> list[list[float]] | None:
        """A short table that plots can take for the protocol."""
        survey, points = self.surveys(dt)[protocol.name], list[list[float]]()
        allowed = _OUTLINE_ERROR * (max(-survey.low, survey.high) or 1)
        for times, values in protocol.outline(self._duration, _SPACING * dt):
            with np.errstate(all="ignore"):
                bends = np.abs(np.diff(np.diff(values) / np.diff(times))) * np.diff(times)[1:]
            # A chord misses a curve by an eighth of its second derivative times its length squared.
            needed = np.cumsum(np.sqrt(np.fmin(bends / 8, allowed) / allowed))
            kept = np.r_[True, np.diff(np.floor(needed), prepend=0) > 0, True]
            later = times > points[-1][0] if points else True
            points += np.column_stack([times, values])[kept & later].tolist()
            if len(points) > _LONGEST_SHOWN_TABLE:
                return None
        return [[rounded(x, 9) for x in column] for column in zip(*points, strict=True)]

    def at(self, name: str, times: np.ndarray) -> np.ndarray:
        """Rounding may take a run a little past its duration, where a callable need not hold."""
        return self.drive[name].at(np.clip(times, 0, self._duration))

    def __reduce__(self) -> Any:
        """Workers need no surveys."""
        return Driving, (self.drive, self._duration)
