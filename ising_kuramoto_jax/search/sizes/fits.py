"""The crossing of three sizes, or one size's peak, each with the errors of its method."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from .bands import ONSET, ORDERED, Band
from .readings import PLACES, QUENCHED, Kind, Reading

# The standard error that each correction is allowed, as a share of itself.
_OF_SIZE, _OF_STEP = 1 / 2, 1 / 3
# Points enter a fit up to this many of their band's widths from its centre.
_FARTHEST = 0.8
# A search looks many times, and stops at its first narrow interval. That leaves 95% of this 98%.
_QUANTILE, _ERRORS = 0.99, 2.4  # and the standard errors up to it
# In those widths. A larger correction for N is not to be trusted at any tolerance.
_LARGEST_CORRECTION = 1 / 4
# The least error for N, in those widths, where samples differ more than a run varies. Corrections
# then fade so slowly that three sizes agree on a false crossing: this far off in Kuramoto's model.
_OF_DISORDER = 1 / 4
# Where an interval may end, in those widths.
_GRID = np.linspace(-0.75, 0.75, 3001)


class Fit(NamedTuple):
    """A balance rises through 0 at the estimate. The interval is where it may be 0, which holds
    however uncertain its slope is (Fieller), and however flat it is on the side of disorder."""

    place: float
    reach: np.ndarray  # of the scatter's 95% interval, to either side; infinite if it has no end
    balance: float  # at the centre
    variances: dict[Kind, float]  # what each kind adds to that of the balance
    shape_error: float  # of the extrapolation in N, or of the peak's polynomial
    step_error: float
    is_trusted: bool  # at a tolerance that its interval meets

    @property
    def scatter(self) -> float:
        """About a standard error of the place."""
        return self.reach.mean() / _ERRORS

    @property
    def noise(self) -> float:
        """That of the balance."""
        return math.sqrt(sum(self.variances.values()))

    @property
    def interval(self) -> np.ndarray:
        margins = np.hypot(self.reach, 1.96 * math.hypot(self.shape_error, self.step_error))
        return self.place + margins * [-1, 1]


class Points(NamedTuple):
    """One entry for each value of each sweep, on the last axis."""

    N: np.ndarray
    dt: np.ndarray
    seeds: np.ndarray
    place: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    variance: np.ndarray
    quenched: np.ndarray

    @classmethod
    def near(
        cls, readings: Sequence[Reading], centre: float, bands: Mapping[int, Band]
    ) -> "Points":
        rows = []
        for r in readings:
            kept = abs(r.places - centre) <= _FARTHEST * bands[r.N].width
            alike = (np.full(kept.sum(), x) for x in (r.N, r.dt, r.seeds))
            own = r.places, r.mean, r.spread, r.variance, r.quenched
            rows.append([*alike, *(x[..., kept] for x in own)])
        return cls(*(np.concatenate(column, -1) for column in zip(*rows, strict=True)))

    def of(self, kind: Kind) -> np.ndarray:
        return np.equal(self.N, kind[0]) & np.equal(self.dt, kind[1])

    def seeds_of(self, kind: Kind) -> float:
        """As if each had all the values of a sweep."""
        return self.seeds[self.of(kind)].sum() / len(PLACES)

    @property
    def steps(self) -> np.ndarray:
        """dt^2, in units of the least."""
        return (self.dt / self.dt.min()) ** 2


def _least_squares(
    points: Points, data: np.ndarray, curve: Callable[..., Any], guesses: Sequence[Any]
) -> tuple[np.ndarray, np.ndarray]:
    """The parameters, and their derivatives in the data. Each guess has a range, which steadies the
    fit only while data are few."""
    start, ranges = np.array(guesses).T
    weights = points.seeds**0.5 / np.mean(data[1:].std(0) * points.seeds**0.5)

    def misfit(parameters: np.ndarray) -> np.ndarray:
        return np.r_[(curve(*parameters) - data[0]) * weights, (parameters - start) / ranges]

    found = scipy.optimize.least_squares(misfit, start, x_scale=ranges)
    return found.x, np.linalg.pinv(found.jac)[:, : len(weights)] * weights


def _root(
    points: Points,
    data: np.ndarray,
    balance: Callable[..., np.ndarray],
    parameters: np.ndarray,
    influence: np.ndarray,
    places: np.ndarray,
) -> tuple[float, np.ndarray, float, dict[Kind, float]]:
    """The first four fields of a `Fit`, from `balance(places, *parameters)`."""
    values, middle = balance(places, *parameters), len(places) // 2
    nudged = parameters + 1e-7 * np.eye(len(parameters))
    effects = influence.T @ [(balance(places, *row) - values) / 1e-7 for row in nudged]
    scatter = data[1:] - data[0]
    kinds = dict.fromkeys(zip(points.N.tolist(), points.dt.tolist(), strict=True))
    variances = {k: float((scatter @ (effects[:, middle] * points.of(k))).var()) for k in kinds}
    # Satterthwaite's degrees of freedom.
    doubt = sum(own**2 / (points.seeds_of(k) - 1) for k, own in variances.items())
    margin = scipy.special.stdtrit(sum(variances.values()) ** 2 / doubt, _QUANTILE) * (
        scatter @ effects
    ).std(0)
    place = parameters[0]
    low = places[(values < -margin) & (places < place)].max(initial=-np.inf)
    high = places[(values > margin) & (places > place)].min(initial=np.inf)
    return place, np.array([place - low, high - place]), values[middle], variances


def _crossover(
    points: Points, bands: Mapping[int, Band], place: float, reach: np.ndarray, sharpening: float
) -> float:
    """How far off the place may be, if the sizes do not yet scale as mean field does.

    Near another transition they sharpen faster than N^(1/2), or are too ordered at the threshold,
    where mean field's spread is -0.42 or above.
    """
    (least, _), *_, (N, band) = bands.items()
    power = math.log(abs(sharpening), N / least)
    own = points.N == N
    offsets = (points.place[own] - place) / band.width
    curve = np.polyfit(offsets, points.spread[0, own], 2, w=points.seeds[own] ** 0.5)
    spread = np.polyval(curve, np.clip(0, offsets.min(), offsets.max()))
    depth = band.width * (ONSET - spread) / (ONSET - ORDERED)
    return max(band.width * (power - 1 / 2), depth - reach.mean() / _ERRORS)


def crossing_of(points: Points, centre: float, bands: Mapping[int, Band], scaled: bool) -> Fit:
    """Of the spreads, or of the order `scaled` by mean field's N^(1/4), which needs far less work.

    Each size's curve is one cubic of its own multiple of the distance from the threshold, with
    corrections in N^(-1/2). The threshold moves with dt^2.
    """
    data = -np.log(points.mean * points.N**0.25) if scaled else points.spread
    sizes, widths = np.array([(N, band.width) for N, band in bands.items()]).T
    leads = (sizes[-1] / sizes) ** 0.5

    def of_size(which: Any, offset: Any, level: float, lift: float, *others: float) -> Any:
        second, bend, third, *slopes = others
        z = np.array(slopes)[which] * offset
        cubic = z * (1 + z * (second + bend * leads[which] + z * third))
        return level + lift * leads[which] - cubic

    def curve(place: float, shift: float, *others: float) -> np.ndarray:
        offsets = points.place - place - shift * points.steps
        return of_size(np.searchsorted(sizes, points.N), offsets, *others)

    def balance(places: np.ndarray, place: float, _: float, *others: float) -> np.ndarray:
        """The sum of the three that the corrections drop out of."""
        factors = np.cross(np.ones(3), leads)
        return -factors / factors[-1] @ of_size(np.arange(3)[:, None], places - place, *others)

    guesses = [(centre, 3 * widths[-1]), (0, widths[-1]), (data[0].mean(), 3), (0, 0.3)]
    guesses += [(1, 3), (0, 0.3), (0, 3), *((0.7 / width, 2 / width) for width in widths)]
    found, influence = _least_squares(points, data, curve, guesses)
    root = _root(points, data, balance, found, influence, centre + widths[-1] * _GRID)
    _, shift, _, lift, *_, small, middle, large = found
    # How far the two larger sizes cross from it.
    correction = abs(lift * (leads[1] - leads[2]) / (large - middle))
    crossover = _crossover(points, bands, *root[:2], large / small) if scaled else 0
    is_trusted = max(correction, crossover) < _LARGEST_CORRECTION * widths[-1]
    is_quenched = np.average(points.quenched[0], weights=points.seeds) > QUENCHED
    errors = _OF_SIZE * correction, crossover, is_quenched * _OF_DISORDER * widths[-1]
    return Fit(*root, max(errors), _OF_STEP * abs(shift), is_trusted)


def peak_of(points: Points, centre: float, bands: Mapping[int, Band]) -> Fit:
    """The log of the variance is a cubic around its peak. Height and peak move with dt^2."""
    (width,), data = (band.width for band in bands.values()), np.log(points.variance)

    def curve(place: float, shift: float, height: float, rise: float, *powers: float) -> np.ndarray:
        z = (points.place - place - shift * points.steps) / width
        return height + rise * points.steps - z**2 * (powers[0] + z * powers[1])

    def balance(places: np.ndarray, place: float, *others: float) -> np.ndarray:
        z = (places - place) / width
        return z * (2 * others[-2] + 3 * z * others[-1])

    guesses = [(centre, 3 * width), (0, width), (data[0].max(), 3), (0, 1), (1, 5), (0, 5)]
    found, influence = _least_squares(points, data, curve, guesses)
    root = _root(points, data, balance, found, influence, centre + width * _GRID)
    _, shift, *_, second, third = found
    # What a fifth power would move the peak by, if the series went on at the rate of its start.
    reach = np.average(((points.place - centre) / width) ** 2, weights=points.seeds)
    shape_error = width * reach**2 * abs(third / second)
    is_trusted = shape_error < _OF_SIZE * _LARGEST_CORRECTION * width
    return Fit(*root, shape_error, _OF_STEP * abs(shift), is_trusted)
