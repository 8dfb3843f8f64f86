"""From responses to held fields, the coupling at which the linear response sustains itself.

log(field / response) is a power series in the square of the response and in the swept parameter,
plus terms in 1 / N and dt^2. Coefficients beyond what the data fix have Gaussian priors that fall
geometrically, at a rate that is averaged over by its evidence. So the error of the constant term
holds that of the extrapolation.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats

# Powers of the squared response, and of the parameter.
_POWERS = np.array(list(itertools.product(range(7), range(4)))).T
_CORRECTION_POWERS = np.arange(3)
# The size of the first power of the response, the ratio of the next, and the parameter's pace.
_PRIORS = list(itertools.product((0.1, 0.3, 1, 3), (0.2, 0.3, 0.45, 0.7, 1, 1.5), (1, 3, 9)))
_FREE, _CORRECTION_PRIOR = 5.0, 0.05
# Of each correction: the error that is allowed for its law, as when N^(-1/2) replaces 1 / N.
_DOUBT = 0.5


class Measurement(NamedTuple):
    """One sweep."""

    values: np.ndarray  # of the parameter, at each point
    fields: np.ndarray
    responses: np.ndarray  # (point, seed)
    N: int
    dt: float


class Frame(NamedTuple):
    """The units of the series."""

    response: float
    centre: float
    scale: float
    N: int
    dt: float

    def terms(self, measured: Measurement) -> np.ndarray:
        u = (measured.responses.mean(1)[:, None] / self.response) ** 2
        q = (measured.values[:, None] - self.centre) / self.scale
        sizes = self.N / measured.N, (measured.dt / self.dt) ** 2
        return np.hstack(
            [u ** _POWERS[0] * q ** _POWERS[1], *(s * u**_CORRECTION_POWERS for s in sizes)]
        )

    def limit(self, values: np.ndarray) -> np.ndarray:
        """The terms at no field, infinite N and dt = 0."""
        nothing = Measurement(values, values, np.zeros((len(values), 1)), self.N * 10**30, 0)
        return self.terms(nothing)


def _prior(first: float, ratio: float, pace: float) -> np.ndarray:
    j, k = _POWERS
    series = np.where(j > 0, first * ratio ** (j - 1.0), 1) * float(pace) ** k
    series[(j == 0) & (k < 2)] = _FREE * float(pace) ** np.arange(2)
    return np.r_[series, np.full(2 * len(_CORRECTION_POWERS), _CORRECTION_PRIOR)]


class _Whitened(NamedTuple):
    """A measurement in units of its errors."""

    terms: np.ndarray
    logs: np.ndarray
    scatter: np.ndarray  # (point, seed), of the mean


def _whitened(measured: Measurement, frame: Frame, offset: float) -> _Whitened:
    x, (points, seeds) = measured.responses.mean(1), measured.responses.shape
    logs = np.log(measured.fields / x)
    # The response is on both sides of the fit, which magnifies its error where the curve rises.
    slope = np.polyfit(x**2, logs, 1)[0]
    gain = np.clip(1 + 2 * slope * x**2, 0.5, 4) / x
    deviations = (measured.responses - x[:, None]) / np.sqrt(seeds * (seeds - 1))
    # Few seeds cannot fix a whole covariance, so the weights use a plain one.
    sample = deviations @ deviations.T
    spreads = np.sqrt((sample.diagonal() + sample.trace() / points) / 2 + 1e-24)
    shared = np.clip((sample.sum() / (sample.trace() + 1e-24) - 1) / (points - 1), 0, 0.9)
    covariance = np.outer(gain * spreads, gain * spreads) * (shared + (1 - shared) * np.eye(points))
    root = linalg.cholesky(covariance, lower=True)
    parts = frame.terms(measured), logs - offset, gain[:, None] * deviations
    return _Whitened(*(linalg.solve_triangular(root, part, lower=True) for part in parts))


class Fit:
    def __init__(self, measurements: Sequence[Measurement], frame: Frame) -> None:
        last = measurements[-1]
        self.frame, self._offset = frame, np.log(last.fields[0] / last.responses[0].mean())
        self._parts = [_whitened(measured, frame, self._offset) for measured in measurements]
        self._terms = np.vstack([part.terms for part in self._parts])
        logs = np.concatenate([part.logs for part in self._parts])
        means, covariances, evidence, misfits = [], [], [], []
        for prior in itertools.starmap(_prior, _PRIORS):
            left, sizes, right = linalg.svd(self._terms * prior)
            squares, along = np.pad(sizes**2, (0, len(prior) - len(sizes))), left.T @ logs
            covariances.append(prior[:, None] * (right.T / (1 + squares) @ right) * prior[None])
            shrunk = (sizes / (1 + sizes**2) * along[: len(sizes)]) @ right[: len(sizes)]
            means.append(prior * shrunk)
            misfits.append((along**2 / (1 + np.pad(sizes**2, (0, len(logs) - len(sizes))))).sum())
            evidence.append(-(misfits[-1] + np.log1p(squares).sum()) / 2)
        self._weights, self._covariances = special.softmax(evidence), np.array(covariances)
        self._means = np.array(means)
        self.coefficients, misfit = self._weights @ self._means, self._weights @ misfits
        # Seeds fix the errors only roughly, so only a gross misfit counts.
        self.fits = misfit < 1.5 * stats.chi2.isf(0.01, len(logs))
        self._inflation = 1 if self.fits else misfit / len(logs)

    @property
    def corrections(self) -> np.ndarray:
        """For the frame's N and dt."""
        return self.coefficients[-2 * len(_CORRECTION_POWERS) :: len(_CORRECTION_POWERS)]

    @property
    def correction_errors(self) -> np.ndarray:
        variances = np.diag(np.tensordot(self._weights, self._covariances, 1))
        return np.sqrt(variances[-2 * len(_CORRECTION_POWERS) :: len(_CORRECTION_POWERS)])

    def _variance(self, combinations: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        within = np.einsum(
            "h,hij,ki,kj->k", self._weights, covariances, combinations, combinations, optimize=True
        )
        return within + self._weights @ ((self._means - self.coefficients) @ combinations.T) ** 2

    def _with_margin(
        self, combinations: np.ndarray, allowance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        variance, uncertainty = self._variance(combinations, self._covariances), 1e-300
        covariance = np.tensordot(self._weights, self._covariances, 1)
        for part in self._parts:
            weights = combinations @ covariance @ part.terms.T
            assumed, seen = (weights**2).sum(1), ((weights @ part.scatter) ** 2).sum(1)
            variance += np.maximum(seen - assumed, 0)
            uncertainty += np.maximum(seen, assumed) ** 2 / (part.scatter.shape[1] - 1)
        variance = self._inflation * variance + allowance
        margin = stats.t.isf(0.025, np.minimum(variance**2 / uncertainty, 1e6)) * np.sqrt(variance)
        return combinations @ self.coefficients, margin

    def log_coupling(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The critical one at these values of the parameter, and its 95% margin."""
        allowance = _DOUBT**2 * (self.corrections**2).sum()
        logs, margins = self._with_margin(self.frame.limit(values), allowance)
        return logs + self._offset, margins

    def rise(self, value: float, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far the log of the coupling that sustains each response is above the critical one."""
        values = np.full(len(responses), value)
        states = Measurement(values, values, responses[:, None], self.frame.N * 10**30, 0)
        return self._with_margin(self.frame.terms(states) - self.frame.limit(values), 0)

    def gain(self, value: float, planned: Sequence[tuple[Measurement, float]]) -> float:
        """The variance at `value` after further measurements, over that of today. Each is like
        the one given, with this many times its seeds."""
        terms = np.vstack(
            [_whitened(like, self.frame, 0).terms * np.sqrt(n) for like, n in planned]
        )
        shared = self._covariances @ terms.T
        known = shared @ np.linalg.solve(np.eye(len(terms)) + terms @ shared, shared.swapaxes(1, 2))
        limit = self.frame.limit(np.array([value]))
        after, now = (
            self._weights @ (limit @ c @ limit.T).ravel()
            for c in (self._covariances - known, self._covariances)
        )
        return float(after / now)
