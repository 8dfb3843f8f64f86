"""Seeds are added where they help most, until a fit is precise enough or needs another shape."""

import math
from collections.abc import Callable

import numpy as np

from ..verdicts import NOTHING, Estimate
from .bands import Band
from .fits import Fit, Points
from .readings import Kind, Reading, Sampler

# Of a sweep around the estimate, in widths of its band.
_REACH = 0.45
# A kind's next sweep adds this share of its seeds.
_MORE, _MOST_SEEDS = 0.7, 4096
# Runs at this multiple of dt measure its error.
_COARSER = 2
# In its standard errors, a balance that moves the sweeps.
_CLEAR = 2.5
# With this little noise, the balance of any known threshold is clear on both sides.
_RESOLVED = 0.006

Bands = dict[int, Band]  # in rising N
FitOf = Callable[[Points, float, Bands], Fit]


class Rounds:
    """The tolerance only says when to stop, so a tighter one uses the same sweeps again."""

    def __init__(self, sampler: Sampler, tolerance: float) -> None:
        self._sampler, self._tolerance, self._dt = sampler, tolerance, math.inf
        self.readings: list[Reading] = []
        self.estimate = NOTHING  # the most precise so far

    @property
    def are_done(self) -> bool:
        return self.estimate.precision <= self._tolerance

    def _add(self, kind: Kind, centre: float, bands: Bands, seeds: float = 0) -> None:
        (N, dt), seeds = kind, min(seeds, _MOST_SEEDS)
        self.readings.append(self._sampler.read(N, centre, _REACH * bands[N].width, dt, seeds))

    def _points(self, centre: float, bands: Bands) -> Points:
        """Once each kind of sweep has run around the centre."""
        middle = list(bands)[len(bands) // 2]
        kinds = [*((N, self._dt) for N in bands), (middle, _COARSER * self._dt)]
        for kind in kinds:
            reaches = (abs(r.places - centre).max() for r in self.readings if r.kind == kind)
            if min(reaches, default=np.inf) > 1.5 * _REACH * bands[kind[0]].width:
                self._add(kind, centre, bands)
        return Points.near([r for r in self.readings if r.kind in kinds], centre, bands)

    def _add_most_useful(self, fit: Fit, points: Points, centre: float, bands: Bands) -> None:
        cost = {r.kind: r.work / r.seeds * points.seeds_of(r.kind) for r in self.readings}
        best = max(fit.variances, key=lambda kind: fit.variances[kind] / cost[kind])
        runner, factor = self._sampler.runner, (self.estimate.precision / self._tolerance) ** 2
        runner.expect(runner.spent * (max(factor - 1, 0.1) if factor < np.inf else 1))
        self._add(best, centre, bands, _MORE * points.seeds_of(best))

    def refine(self, bands: Bands, centre: float, fit_of: FitOf) -> Fit | None:
        """Until they `are_done`, or the fit's shape matters more than its scatter. None if it has
        no root near the largest size's band."""
        sampler, (*_, band) = self._sampler, bands.values()
        least, most = band.low - 1.5 * band.width, band.high + band.width / 2
        centre = float(np.clip(centre, least, most))
        self._dt = min(self._dt, *(sampler.step(N, centre, b.width / 2) for N, b in bands.items()))
        while True:
            fit = fit_of(points := self._points(centre, bands), centre, bands)
            value, *ends = sampler.axis.value(np.r_[fit.place, fit.interval]).tolist()
            estimate, is_bounded = Estimate(value, *sorted(ends)), fit.scatter < np.inf
            if is_bounded and fit.is_trusted:
                self.estimate = min(self.estimate, estimate, key=lambda one: one.precision)
            if self.are_done or fit.shape_error > max(fit.scatter, fit.step_error):
                return fit
            if fit.step_error > fit.scatter:
                self._dt /= _COARSER
                continue
            if is_bounded:
                centre = fit.place
            elif abs(fit.balance) > _CLEAR * fit.noise:
                centre -= math.copysign(band.width / 4, fit.balance)
            if not is_bounded and (fit.noise < _RESOLVED or not least <= centre <= most):
                return None
            self._add_most_useful(fit, points, centre, bands)
