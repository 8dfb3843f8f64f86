"""Crossings of N^(1/4) r_m, and their limit at infinite N."""

import itertools
from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.optimize import isotonic_regression

from .bootstrap import REPLICATES, Bootstrap, Cells, Curve, gather, summary


def interpolate(x: np.ndarray, known_x: np.ndarray, known_y: np.ndarray) -> np.ndarray:
    """Each row of `known_y`, piecewise linear, at points x inside `known_x`."""
    place = np.interp(x, known_x, np.arange(len(known_x)))
    left = np.minimum(place.astype(int), max(len(known_x) - 2, 0))
    right, share = np.minimum(left + 1, len(known_x) - 1), place - left
    return known_y[:, left] * (1 - share) + known_y[:, right] * share


def _scaled(curve: Curve, N: int, K: np.ndarray) -> np.ndarray:
    samples = N**0.25 * curve.samples
    for row in np.flatnonzero((np.diff(samples) < 0).any(axis=1)):
        samples[row] = isotonic_regression(samples[row]).x
    return interpolate(K, curve.K, samples)


def crossing_samples(curves: Sequence[Curve], sizes: Sequence[int]) -> tuple[np.ndarray, str]:
    """The crossing of each sample, NaN unless it has exactly one; and the status of the data's."""
    small, large = curves
    K = np.union1d(small.K, large.K)
    for curve in curves:
        K = K[(curve.K.min(initial=np.inf) <= K) & (curve.K.max(initial=-np.inf) >= K)]
    if len(K) < 2:
        return np.full(len(small.samples), np.nan), "no common K range"
    gap = _scaled(large, sizes[1], K) - _scaled(small, sizes[0], K)
    gap[np.abs(gap) < 1e-13] = 0
    changes, touches = gap[:, :-1] * gap[:, 1:] < 0, gap == 0
    count = changes.sum(axis=1) + touches.sum(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        between = K[:-1] + np.diff(K) * gap[:, :-1] / (gap[:, :-1] - gap[:, 1:])
    place = np.where(changes, between, 0).sum(axis=1) + touches @ K
    # Curves that touch and part again on the same side do not cross.
    count[(count == 1) & (gap[:, 0] * gap[:, -1] > 0)] = 0
    status = ("no crossing", "ok", "several crossings")[min(count[0], 2)]
    return np.where(count == 1, place, np.nan), status


def crossing(
    ds: xr.Dataset,
    sizes: Sequence[int] | None = None,
    *,
    replicates: int = REPLICATES,
    seed: int = 0,
) -> xr.Dataset:
    """The K at which the monotonised curves of N^(1/4) r_m cross, for two sizes.

    Args:
        sizes: two values of N; by default the two largest.

    Returns:
        A Dataset over the other dims: `K_cross`, its 95% interval `low` to `high`, the
        `valid_fraction` of bootstrap replicates with exactly one crossing, and a `status`.
        Unless the status is "ok", the three values of K are NaN.
    """
    cells = Cells(ds, Bootstrap(replicates, seed))
    pair, rows = cells.checked_sizes(sizes, 2, 2), []
    for curves in cells.curves(pair):
        samples, status = crossing_samples(curves, pair)
        rows.append(summary("K_cross", samples, [c.seeds for c in curves]) | {"status": status})
    return gather(cells.template, rows, sizes=pair)


def extrapolate(
    ds: xr.Dataset,
    sizes: Sequence[int] | None = None,
    *,
    replicates: int = REPLICATES,
    seed: int = 0,
) -> xr.Dataset:
    """The threshold at infinite N, from K_cross(N1, N2) = K_c + a / sqrt(N1 N2).

    The fit is to the crossings of neighbouring sizes, of which it needs three or more.

    Returns:
        A Dataset over the other dims: `K_c`, `low`, `high`, `valid_fraction` and `status`.
    """
    cells = Cells(ds, Bootstrap(replicates, seed))
    chosen, rows = cells.checked_sizes(sizes, 3), []
    pairs = list(itertools.pairwise(chosen))
    scale = chosen[0] / np.sqrt(np.prod(np.array(pairs, float), axis=1))
    for curves in cells.curves(chosen):
        found = [
            crossing_samples(*both) for both in zip(itertools.pairwise(curves), pairs, strict=True)
        ]
        crossings = np.array([samples for samples, _ in found])
        failures = [
            f"{s} for N = {a}, {b}"
            for (_, s), (a, b) in zip(found, pairs, strict=True)
            if s != "ok"
        ]
        limit = np.full(crossings.shape[1], np.nan)
        if not failures:
            spread = np.nanstd(crossings, axis=1)
            weights = 1 / spread if spread.min() > 1e-12 else np.ones(len(pairs))
            limit = np.linalg.pinv(weights[:, None] * np.vander(scale, 2))[1] * weights @ crossings
        # Some one size may carry most of the error.
        seeds = [min(curve.seeds for curve in curves)] * 2
        rows.append(summary("K_c", limit, seeds) | {"status": "; ".join(failures) or "ok"})
    return gather(cells.template, rows, sizes=chosen)
