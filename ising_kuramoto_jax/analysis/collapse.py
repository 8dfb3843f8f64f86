"""The threshold and the exponents, by data collapse."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
import xarray as xr

from .._support.locks import one_at_a_time
from .._support.waiting import waiting_for
from ..errors import InputError, require_number, warn
from ..readers.flat_names import is_users_law
from .bootstrap import REPLICATES, Bootstrap, Curve, gather, interval
from .cells import Cell, Cells, sentences
from .graph_labels import graphs_in, has_mean_field_exponents, lattice_dim
from .inputs import variants_in
from .orders import order_named

_DEGREE = 5  # of a master curve
_FEWEST_SIZES, _FEWEST_EACH, _FEWEST_POINTS = 3, 3, 12
# A collapse is poor if scatter alone gives so large a misfit less often than this.
_FALSE_ALARM = 0.01
# Each narrower window keeps this share of the points.
_NARROWING = 0.85
# Of a logarithm. Seeds agree better than this only where nothing fluctuates.
_LEAST_ERROR = 1e-9
POOR, BKT = "poor collapse", "BKT transition"
_ADVICE = {
    "ok": "The intervals leave out corrections to scaling, which at small sizes can exceed them: "
    "check that larger sizes agree.",
    "too few points": f"Give {_FEWEST_SIZES} sizes, each with 4 or more values around the "
    "threshold and 2 or more seeds.",
    "no threshold": "The curves do not get steeper with N around one value within the range: "
    "sweep another range, or add seeds.",
    POOR: "The sizes do not collapse within their errors, so the intervals are too narrow. Leave "
    "out the smallest with sizes=, sweep closer to the threshold, or lengthen the burn-in.",
    BKT: "In two dimensions phases order by a transition of the BKT kind, which has no exponent "
    "nu. The curves of L^(1/8) times the order parameter, which plots.collapse draws, cross near "
    "it, but approach it only logarithmically in L: compare several pairs of sizes. For a "
    'transition of the spins, pass order="abs_m".',
}
_IF_SYMMETRIC = (
    "The fit holds only if the law pins the phases. If it is symmetric under rotation, a "
    "transition in two dimensions is of the BKT kind, and has no exponent nu."
)
_IN_N = "The exponents are those of N. For a lattice of your own, give dim."


class _Points(NamedTuple):
    """One entry for each size and K, on the last axis."""

    K: np.ndarray
    log_L: np.ndarray
    # (sample, series, point): log <O>, and log(<O^2> / <O>^2), which needs no rescaling
    samples: np.ndarray
    errors: np.ndarray  # (series, point); only for weights

    @classmethod
    def of(cls, curves: Sequence[Curve], dim: float) -> "_Points":
        with np.errstate(divide="ignore", invalid="ignore"):
            series = [[c.samples, *(x / c.samples**2 for x in c.higher[:1])] for c in curves]
            samples = np.log(np.concatenate([np.stack(one, 1) for one in series], -1))
            errors = samples[1:].std(axis=0)
        log_L = np.concatenate([np.full(len(c.K), np.log(c.N) / dim) for c in curves])
        points = cls(np.concatenate([c.K for c in curves]), log_L - log_L.max(), samples, errors)
        return points.only((errors > _LEAST_ERROR).all(axis=0))

    def pooled(self) -> "_Points":
        """With errors that are smooth in K and L. Weights from a point's own few seeds would favour
        the points whose scatter is low by chance, and so hide the error of the fit."""
        k = (self.K - self.K.mean()) / np.ptp(self.K)
        basis = np.column_stack([k**0, k, k**2, self.log_L, k * self.log_L])
        smooth = basis @ np.linalg.lstsq(basis, np.log(self.errors).T)[0]
        return self._replace(errors=np.exp(smooth).T)

    def only(self, chosen: np.ndarray) -> "_Points":
        return _Points(*(values[..., chosen] for values in self))

    @property
    def suffice(self) -> bool:
        sizes = np.unique(self.log_L, return_counts=True)[1] >= _FEWEST_EACH
        return int(sizes.sum()) >= _FEWEST_SIZES and len(self.K) >= _FEWEST_POINTS

    def x(self, K_c: float, inverse_nu: float) -> np.ndarray:
        return (self.K - K_c) * np.exp(inverse_nu * self.log_L)

    def design(self, K_c: float, inverse_nu: float) -> np.ndarray:
        """The weighted columns of all that enters linearly: beta / nu, then the master curves."""
        # The logarithm of a scaling function is linear in asinh(x) far out on either side.
        x = self.x(K_c, inverse_nu)
        basis = np.polynomial.hermite_e.hermevander(np.arcsinh(x / np.abs(x).mean()), _DEGREE)
        series = np.eye(len(self.errors))
        columns = np.column_stack([np.kron(series[0], -self.log_L), np.kron(series, basis)])
        return columns / self.errors.reshape(-1, 1)

    @property
    def weighted(self) -> np.ndarray:
        return (self.samples / self.errors).reshape(len(self.samples), -1)


def _least_squares(points: _Points, start: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Samples of (K_c, 1 / nu, beta / nu), and of the residuals. The replicates' are those of
    their scatter alone, and their parameters come from one Gauss-Newton step."""
    weighted, width = points.weighted, np.ptp(points.K)

    def residuals(guess: Sequence[float]) -> np.ndarray:
        design = points.design(*guess)
        return design @ np.linalg.lstsq(design, weighted[0])[0] - weighted[0]

    # From the smallest size to the largest, x stretches by at most e^10.
    steepest = 10 / np.ptp(points.log_L)
    if start is None:
        inside = np.quantile(points.K, np.linspace(0.05, 0.95, 19))
        guesses = [(K_c, share * steepest) for K_c in inside for share in (0.03, 0.1, 0.3)]
        start = np.array(min(guesses, key=lambda guess: np.square(residuals(guess)).sum()))
    bounds = np.array([[points.K.min() - width, 0], [points.K.max() + width, steepest]])
    scales = np.array([width, steepest])
    best = scipy.optimize.least_squares(
        residuals, np.clip(start, *bounds), bounds=bounds, x_scale=scales
    ).x
    design = points.design(*best)
    linear = np.linalg.lstsq(design, weighted[0])[0]
    slopes = [
        (points.design(*best + step) - points.design(*best - step)) @ linear / (2 * step.sum())
        for step in np.diag(1e-6 * scales)
    ]
    jacobian = np.column_stack([*slopes, design])
    sizes = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300)
    scatter = weighted - weighted[0]
    shifts = scatter @ np.linalg.pinv(jacobian / sizes).T / sizes
    left = scatter - shifts @ jacobian.T
    left[0] = residuals(best)
    return np.array([*best, linear[0]]) + shifts[:, :3], left


def _chance(misfit: np.ndarray, seeds: int) -> float:
    """Of so large a misfit from scatter alone, by Box's F test for correlated residuals."""
    scatter = misfit[1:].T @ misfit[1:] / (len(misfit) - 1) * seeds / (seeds - 1)
    freedom = scatter.trace() ** 2 / np.square(scatter).sum()
    ratio = np.square(misfit[0]).sum() / scatter.trace()
    return scipy.special.fdtrc(freedom, freedom * (seeds - 1), ratio)


def _collapse(points: _Points, seeds: int) -> tuple[np.ndarray, str, int]:
    """In the widest window of |x| that collapses, or else in the narrowest that has enough."""
    start, status, sizes = None, POOR, np.unique(points.log_L)
    while points.suffice and status != "ok":
        samples, misfit = _least_squares(points, start)
        status = "ok" if _chance(misfit, seeds) > _FALSE_ALARM else POOR
        K, start = points.K, samples[0, :2]
        points = points.only(np.argsort(np.abs(points.x(*start)))[: int(_NARROWING * len(K))])
    # Whether there is a threshold is judged by the scatter of all sizes. The wider intervals that
    # are reported would turn most fits of two or three seeds away.
    freedom = len(sizes) * (seeds - 1)
    (low, high), (flattest, _) = (interval(x, seeds, freedom) for x in samples.T[:2])
    if K.min() < low <= high < K.max() and flattest > 0:
        return samples, status, len(K)
    return samples * np.nan, "no threshold", 0


def _ratios_cross(small: Curve, large: Curve) -> bool:
    """A threshold needs that, whatever the exponents. True if the data cannot tell."""
    if not small.higher:
        return True
    first, second = (curve.higher[0][0] / curve.samples[0] ** 2 for curve in (small, large))
    gap = np.interp(large.K, small.K, first) - second
    return gap.min() < 0 < gap.max()


def _is_bkt(point: xr.DataArray, along: str, order: str, dim: float) -> bool:
    """Whether the order is that of phases on a plane, and no field gives them a direction."""
    varying = [along, *", ".join(variants_in(point, "per_unit")).split(", ")]
    pinned = any(h in varying or abs(point.coords.get(h, 0)) > 0 for h in ("h_z", "h_m"))
    return order != "abs_m" and (lattice_dim(point) or dim) == 2 and not pinned


def _row(cell: Cell, along: str, dim: float, note: str, is_bkt: bool) -> dict[str, Any]:
    curves = [curve for curve in cell.curves if curve.seeds > 1]
    seeds = min((curve.seeds for curve in curves), default=0)
    samples, status, used = np.full((2, 3), np.nan), "too few points", 0
    if is_bkt:
        status = BKT
    elif len(curves) >= _FEWEST_SIZES and (points := _Points.of(curves, dim)).suffice:
        status = "no threshold"
        if _ratios_cross(curves[0], curves[-1]):
            samples, status, used = _collapse(points.pooled(), seeds)
    K_c, inverse_nu, exponent = ((x[0], *interval(x, seeds)) for x in samples.T)
    nu = (np.inf if inverse_nu[i] <= 0 else 1 / inverse_nu[i] for i in (0, 2, 1))
    values = *K_c, *nu, *exponent
    names = [f"{along}_c", "low", "high"]
    names += [name + end for name in ("nu", "beta_over_nu") for end in ("", "_low", "_high")]
    advice = sentences(*cell.advice, _ADVICE[status], note)
    return dict(zip(names, values, strict=True)) | {
        "points": used,
        "status": status,
        "advice": advice,
    }


def _dimension(ds: xr.Dataset, dim: float | None) -> float:
    if dim is not None:
        return require_number("dim", dim)
    has_lattice = any(name.startswith(("Lattice", "Triangular")) for name in graphs_in(ds))
    if lattice_dim(ds) is None and has_lattice:
        raise InputError("the data are of graphs of different dimensions: select one at a time.")
    return lattice_dim(ds) or 1


@waiting_for("collapsing the data")
@one_at_a_time()
def scaling(
    ds: xr.Dataset,
    along: str = "K",
    order: str = "r_m",
    *,
    sizes: Sequence[int] | None = None,
    dim: float | None = None,
    replicates: int = REPLICATES,
    seed: int = 0,
) -> xr.Dataset:
    r"""The threshold and two exponents, from the collapse of all sizes onto one curve.

    $$\langle r_m \rangle = L^{-\beta/\nu} f\left((K - K_c) L^{1/\nu}\right), \qquad L = N^{1/d}$$

    The ratio $\langle r_m^2 \rangle / \langle r_m \rangle^2$ is collapsed with it. The fit is by
    weighted least squares, in the widest window around the threshold that collapses within the
    errors. The intervals leave out corrections to scaling: check that larger `sizes` agree.

    Args:
        ds: the result of `ik.sweep` or of `analysis.read_table`, over N, K and seed.
        along: any swept parameter, which then takes the place of K in the result's names.
        order: the order parameter: "r_m", "r" or "abs_m".
        sizes: three or more values of N; by default all.
        dim: d. By default that of a `Lattice`, and else 1: then L = N, and mean field has
            $\nu = 2$ and $\beta / \nu = 1/4$.
        replicates: the number of bootstrap resamplings of the seeds.
        seed: selects those resamplings.

    Returns:
        A Dataset over the other dims: `K_c` with its 95% interval `low` to `high`; `nu` and
        `beta_over_nu` with `*_low` and `*_high`; the number of `points` in the window; a `status`;
        and `advice`. The values are NaN unless the status is "ok" or "poor collapse". The latter
        gives a warning, and so does "BKT transition", the status of phases in two dimensions.

    Examples:
        >>> model = ik.Model(K=0, graph=ik.graphs.Lattice(dim=2))
        >>> over = {"N": [16, 64, 144], "J": np.linspace(0.74, 1.02, 8)}
        >>> options = {"scheme": "second_order", "start": "ordered", "progress": False}
        >>> ds = ik.sweep(model, over, duration=2000, **options)
        >>> print(f"{ik.analysis.scaling(ds, along='J', order='abs_m').J_c:.1f}")
        0.9
    """
    cells = Cells(ds, Bootstrap(replicates, seed), sizes, 3, None, along, order_named(order))
    is_assumed = dim is None and not (lattice_dim(ds) or has_mean_field_exponents(ds))
    dim = _dimension(ds, dim)
    rows, has_own_law = [], any(map(is_users_law, variants_in(ds, "law")))
    for cell in cells:
        is_bkt = _is_bkt(cell.labels, along, order, dim)
        note = sentences(_IN_N * is_assumed, _IF_SYMMETRIC * (is_bkt and has_own_law))
        rows.append(_row(cell, along, dim, note, is_bkt and not has_own_law))
    if any(_IF_SYMMETRIC in row["advice"] for row in rows):
        warn(_IF_SYMMETRIC)
    for status in sorted({POOR, BKT} & {row["status"] for row in rows}):
        warn(_ADVICE[status])
    return gather(cells.template, rows, sizes=cells.sizes, order=order, dim=dim)
