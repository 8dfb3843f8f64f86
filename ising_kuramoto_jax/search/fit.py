"""The critical coupling from responses to held fields, by Bayesian model averaging.

log(field / response) is a power series in the square of the response and in the swept parameter,
plus terms in 1 / N and dt^2. Coefficients beyond what the data fix have Gaussian priors that fall
geometrically, at a rate that is averaged over by its evidence. So the error of the constant term
holds that of the extrapolation.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

# The series is in u, the squared response, and q, the parameter, both in the units of a `Frame`.
_POWERS = np.array(list(itertools.product(range(7), range(4)))).T
_CORRECTION_POWERS = np.arange(3)

# The fit is repeated for every combination of the priors below. None is derived: they were chosen
# to span the theory's exact curves, and `python -m benchmarks coverage` is their test.

# The standard deviation of the coefficient of u. Exact curves rise by up to 0.33 at u = 1, since
# the pilot picks the strongest field so; the others allow for flatter and steeper curves.
_FIRST_SIZES = (0.15, 0.4, 1.5)
# The weight of each (s, ratio). Higher powers follow the saturation law -log(1 - s u) / s, plus
# independent parts that fall by `ratio` for each power. Most exact curves follow that law closely,
# with s near 0.4; those near another transition do not, and get the last three.
_CLOSE_RATIO = 0.1
_SHAPE_WEIGHTS = {(s, _CLOSE_RATIO): 0.2 for s in (0.2, 0.35, 0.5, 0.65)}
_SHAPE_WEIGHTS |= {(0.35, 0.3): 0.14, (0.35, 0.6): 0.04, (0.35, 1.2): 0.02}
# The least ratio from u^3 on, off that law: such a curve's first powers understate the later ones.
_LEAST_LATE_RATIO = 0.7
# The factor on the prior's width for each power of q: the threshold changes over about the
# parameter's own size, or four times as fast.
_PARAMETER_WIDTHS = (1, 4)
# For the constant and the term in q: so wide that the data alone decide.
_FREE_WIDTH = 5.0
# If another order parameter takes part, terms u / (u + scale) let a part of the response saturate
# at weak fields, as Z does on a magnetised background. Without them the series missed K_c by up to
# 2.4% on exact curves near beta J = 1. Their widths are these times sqrt(scale).
_SATURATION_SCALES, _SATURATION_WIDTHS = np.array([0.02, 0.08, 0.3]), (0.08, 0.6)
# For the terms in 1 / N and dt^2 at the frame's N and dt: about the tolerance that those were
# chosen for, or far more.
_CORRECTION_WIDTHS = (0.002, 0.05)
# The standard errors that are allowed for the form of those two corrections, as shares of them.
# Near another transition, N^(-1/2) replaces 1 / N; and dt^3 is left out.
MODEL_ERRORS = np.array([0.5, 0.2])
# A sweep's own scatter is blended with that of all, which counts as this many seeds.
_POOLED_SEEDS = 8
# One over the prior widths of the log variance's slopes in `_Errors._causes`; its level is free.
_TREND_PRIOR = np.c_[np.diag([1 / 3, 1, 1]), np.zeros(3)]
# Over the frame's response: where the series is inverted.
_RESPONSES = np.geomspace(0.01, 1.3, 512)


class Measurement(NamedTuple):
    """One sweep, at one strength of the field."""

    values: np.ndarray  # of the parameter
    field: float
    responses: np.ndarray  # (value, seed)
    N: int
    dt: float

    @property
    def means(self) -> np.ndarray:
        return self.responses.mean(1)

    @property
    def seeds(self) -> int:
        return self.responses.shape[1]


class Frame(NamedTuple):
    """The units of the series."""

    response: float
    centre: float
    scale: float
    N: int
    dt: float
    is_mixed: bool = False  # whether the response has parts that may saturate at weak fields

    def terms(self, values: Any, responses: Any, N: float = np.inf, dt: float = 0) -> np.ndarray:
        q, u = np.broadcast_arrays((values - self.centre) / self.scale, responses / self.response)
        q, u = np.reshape(q, (-1, 1)), np.reshape(u, (-1, 1)) ** 2
        corrections = (size * u**_CORRECTION_POWERS for size in (self.N / N, (dt / self.dt) ** 2))
        saturating = u / (u + _SATURATION_SCALES[None])
        return np.hstack(
            [u ** _POWERS[0] * q ** _POWERS[1], saturating, saturating * q, *corrections]
        )


def _prior(
    first: float,
    shape: tuple[float, float],
    parameter_width: float,
    saturation_width: float,
    correction: float,
) -> np.ndarray:
    """A square root of the coefficients' prior covariance."""
    (j, k), (saturation, ratio) = _POWERS, shape
    later = np.where(
        j > 2, 1 if ratio == _CLOSE_RATIO else max(_LEAST_LATE_RATIO / ratio, 1), 1
    ) ** (j - 2.0)
    series = np.where(j > 0, first * ratio ** (j - 1.0) * later, 1) * float(parameter_width) ** k
    series[(j == 0) & (k < 2)] = _FREE_WIDTH * float(parameter_width) ** np.arange(2)
    saturating = saturation_width * np.sqrt(_SATURATION_SCALES)
    root = np.diag(
        np.r_[
            series,
            saturating,
            parameter_width * saturating,
            np.full(2 * len(_CORRECTION_POWERS), correction),
        ]
    )
    (powers,) = np.nonzero((j > 0) & (k == 0))
    root[powers, powers[0]] = first * saturation ** (j[powers] - 1.0) / j[powers]
    return root


def _scatter_factor(responses: np.ndarray) -> np.ndarray:
    """An empirical law for how a response's standard deviation falls as it saturates."""
    return np.maximum(1 - responses**2, 0.1) ** 0.75


def unit_variance(measured: Measurement) -> float:
    """N times the variance of the response over seeds, corrected for saturation."""
    return float(
        measured.N
        * (measured.responses.var(1, ddof=1) / _scatter_factor(measured.means) ** 2).mean()
    )


class _Errors:
    """The covariance of log(field / response), from the scatter of the seeds."""

    def __init__(self, measurements: Sequence[Measurement]) -> None:
        # The median, as one sweep near another transition can scatter far more than the rest.
        freedom = np.array([measured.seeds - 1 for measured in measurements])
        variances = np.array(list(map(unit_variance, measurements)))
        variances = variances * freedom / special.chdtri(freedom, 0.5)
        # Control variates leave more of the scatter in a strong field, at small N and at coarse dt.
        sizes, steps = ([getattr(m, name) for m in measurements] for name in ("N", "dt"))
        self._N, self._dt, weights = max(sizes), min(steps), np.sqrt(np.minimum(freedom, 16) / 2)
        x = np.array([measured.means.mean() for measured in measurements])
        causes = np.array(list(map(self._causes, x, sizes, steps)))
        rows = np.vstack([weights[:, None] * np.c_[causes, np.ones(len(x))], _TREND_PRIOR])
        logs = np.r_[weights * np.log(variances + 1e-20), np.zeros(len(_TREND_PRIOR))]
        self._trend = np.linalg.lstsq(rows, logs)[0][:-1]
        levels = np.repeat(variances / np.exp(causes @ self._trend), freedom)
        self._variance = np.median(levels) + 1e-20
        # Values of the parameter share their noise.
        alike = [np.corrcoef(m.responses)[0, 1:].mean() for m in measurements if len(m.values) > 1]
        self._shared = np.clip(np.nan_to_num(np.median(alike or 0)), 0, 0.95)
        logs = np.log([measured.field for measured in measurements] / x)
        self._slope = np.polyfit(x**2, logs, 1)[0]

    def _causes(self, x: float, N: int, dt: float) -> np.ndarray:
        return np.array([x**2, min(self._N / N - 1, 8) / 8, np.log(dt / self._dt)])

    def root(
        self, x: np.ndarray, N: int, dt: float, seeds: float, responses: Any = None
    ) -> np.ndarray:
        """The Cholesky factor of that covariance, for measured `responses` or planned ones."""
        variance = self._variance * np.exp(self._causes(x.mean(), N, dt) @ self._trend)
        covariance = variance / N * np.outer(_scatter_factor(x), _scatter_factor(x))
        covariance *= self._shared + (1 - self._shared) * np.eye(len(x))
        if responses is not None:
            own = (seeds - 1) / (seeds - 1 + _POOLED_SEEDS)
            covariance = own * np.cov(responses) + (1 - own) * covariance
        # The response is on both sides of the fit, which magnifies its error where the curve rises.
        gain = np.clip(1 + 2 * self._slope * x**2, 0.5, 4) / x
        return linalg.cholesky(np.outer(gain, gain) * covariance / seeds, lower=True)


class Fit:
    def __init__(self, measurements: Sequence[Measurement], frame: Frame) -> None:
        self.frame, self._errors = frame, _Errors(measurements)
        self._offset = np.log(measurements[-1].field / measurements[-1].means[0])
        self._seeds, self._parts, columns = [m.seeds for m in measurements], [], []
        for m in measurements:
            root = self._errors.root(m.means, m.N, m.dt, m.seeds, m.responses)
            self._parts.append(linalg.solve(root, frame.terms(m.values, m.means, m.N, m.dt)))
            columns.append(linalg.solve(root, np.log(m.field / m.means) - self._offset))
        terms, logs = np.vstack(self._parts), np.concatenate(columns)
        means, covariances, evidence, misfits = [], [], [], []
        widths = _PARAMETER_WIDTHS if len(measurements[-1].values) > 1 else _PARAMETER_WIDTHS[:1]
        saturating = _SATURATION_WIDTHS if frame.is_mixed else [0]
        priors = itertools.product(
            _FIRST_SIZES, _SHAPE_WEIGHTS, widths, saturating, _CORRECTION_WIDTHS
        )
        for first, shape, *others in priors:
            prior = _prior(first, shape, *others)
            # Least squares, with the prior as further data.
            q, r = linalg.qr(np.vstack([terms @ prior, np.eye(len(prior))]), mode="economic")
            spread, explained = linalg.solve_triangular(r, prior.T, "T").T, logs @ q[: len(logs)]
            means.append(spread @ explained)
            covariances.append(spread @ spread.T)
            misfits.append(logs @ logs - explained @ explained)
            evidence.append(
                np.log(_SHAPE_WEIGHTS[shape]) - misfits[-1] / 2 - np.log(abs(r.diagonal())).sum()
            )
        self._weights, self._covariances = special.softmax(evidence), np.array(covariances)
        self._means, misfit = np.array(means), self._weights @ misfits
        self._coefficients = self._weights @ self._means
        self._covariance = np.tensordot(self._weights, self._covariances, 1)
        # Seeds fix the errors only roughly, so only a gross misfit counts.
        self.fits = misfit < 1.5 * special.chdtri(len(logs), 0.01)
        self._inflation = 1 if self.fits else misfit / len(logs)

    @property
    def corrections(self) -> tuple[np.ndarray, np.ndarray]:
        """For the frame's N and for its dt, and their standard errors."""
        constant = slice(-2 * len(_CORRECTION_POWERS), None, len(_CORRECTION_POWERS))
        return self._coefficients[constant], np.sqrt(self._covariance.diagonal()[constant])

    def _with_margin(self, sums: np.ndarray, allowance: float) -> tuple[np.ndarray, np.ndarray]:
        """These weighted sums of the coefficients, and their 95% margins by Welch–Satterthwaite."""
        between = self._weights @ ((self._means - self._coefficients) @ sums.T) ** 2
        variance = ((sums @ self._covariance) * sums).sum(1) + between
        variance_error = sum(
            ((sums @ self._covariance @ part.T) ** 2).sum(1) ** 2 / (seeds - 1 + _POOLED_SEEDS)
            for part, seeds in zip(self._parts, self._seeds, strict=True)
        )
        freedom = np.clip(variance**2 / (variance_error + 1e-300), 2, 1e6)
        margin = special.stdtrit(freedom, 0.975) * np.sqrt(self._inflation * variance + allowance)
        return sums @ self._coefficients, margin

    def log_coupling(self, values: Any) -> tuple[np.ndarray, np.ndarray]:
        """The log of the critical coupling at these parameter values, and its 95% half-width."""
        allowance = ((MODEL_ERRORS * self.corrections[0]) ** 2).sum()
        logs, margins = self._with_margin(self.frame.terms(values, 0), allowance)
        return logs + self._offset, margins

    def rise(self, value: float, responses: Any) -> tuple[np.ndarray, np.ndarray]:
        """How far the log of the coupling that sustains each response is above the critical one."""
        return self._with_margin(self.frame.terms(value, responses) - self.frame.terms(value, 0), 0)

    def _response(self, value: float, field: float, N: int, dt: float) -> float:
        x = self.frame.response * _RESPONSES
        logs = self.frame.terms(value, x, N, dt) @ self._coefficients + self._offset + np.log(x)
        return float(np.exp(np.interp(np.log(field), np.maximum.accumulate(logs), np.log(x))))

    def information(self, values: np.ndarray, field: float, N: int, dt: float) -> np.ndarray:
        """The rows that one more seed would add to the whitened design matrix."""
        # The response must come from this fit. With a rougher one, a field that is well measured
        # would look like a new point beside its own data, and be chosen in every round.
        x = np.array([self._response(value, field, N, dt) for value in values])
        return linalg.solve(self._errors.root(x, N, dt, 1), self.frame.terms(values, x, N, dt))

    def best_additions(self, value: float, options: np.ndarray) -> Iterator[tuple[int, float]]:
        """Greedy optimal design. Yields the `information` (option, point, term) that lowers the
        variance at `value` most, and the share of the present variance that is then left."""
        (limit,), covariances = self.frame.terms(value, 0), self._covariances
        today = limit @ self._covariance @ limit
        while True:
            shared = covariances[:, None] @ options.swapaxes(1, 2)[None]
            inverse = np.linalg.inv(np.eye(options.shape[1]) + options[None] @ shared)
            seen = limit @ shared
            best = int(
                (self._weights @ np.einsum("hoi,hoij,hoj->ho", seen, inverse, seen)).argmax()
            )
            covariances = covariances - shared[:, best] @ inverse[:, best] @ shared[
                :, best
            ].swapaxes(1, 2)
            yield best, float(self._weights @ (limit @ covariances @ limit) / today)
