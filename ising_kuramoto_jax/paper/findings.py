"""The table: each number of the paper beside our theory and our simulation."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .. import analysis, theory
from ..analysis.finite_size import pointwise
from ..model import Model
from . import published
from .estimates import Estimates
from .published import Printed
from .studies import MAGNETISED, NONMAGNETIC, TAUS

HEADINGS = ("quantity", "paper", "theory", "simulation", "95% interval", "target")
SMALLEST_VALID_FRACTION = 0.95


class Finding(NamedTuple):
    quantity: str
    paper: float | None = None
    paper_low: float | None = None
    paper_high: float | None = None
    theory: float | None = None
    simulation: float | None = None
    low: float | None = None
    high: float | None = None
    target: str | None = None
    met: bool | None = None

    def within(self, tolerance: float) -> "Finding":
        assert self.simulation is not None and self.theory is not None
        offset = self.simulation / self.theory - 1
        return self._replace(target=f"within {100 * tolerance:g}%", met=abs(offset) <= tolerance)

    def cells(self) -> tuple[str, ...]:
        paper = "" if self.paper is None else f"{self.paper:.7g}"
        if self.paper_low is not None:
            paper += f" [{self.paper_low:g}, {self.paper_high:g}]"
        simulation = "" if self.simulation is None else f"{self.simulation:.4f}"
        bounded = self.low is not None and math.isfinite(self.low)
        return (
            self.quantity,
            paper,
            "" if self.theory is None else f"{self.theory:.6f}",
            simulation.replace("nan", "not found"),
            f"[{self.low:.4f}, {self.high:.4f}]" if bounded else "",
            f"{'met' if self.met else 'MISSED'}: {self.target}" if self.target else "",
        )


def _finding(quantity: str, printed: Printed | None, predicted: Any, *measured: Any) -> Finding:
    numbers: list[Any] = [None if x is None else float(x) for x in (predicted, *measured)]
    return Finding(quantity, *(printed or (None, None, None)), *numbers)


def _estimate(found: xr.Dataset, name: str, prefix: str = "") -> list[Any]:
    return [found[name], found[f"{prefix}low"], found[f"{prefix}high"]]


def _mean(point: xr.Dataset, name: str) -> list[Any]:
    return _estimate(pointwise(point, "mean", [name], lambda N, mean: mean), "mean", "mean_")


def _threshold(ds: xr.Dataset, model: Model, printed: Printed) -> Iterator[Finding]:
    K_c, crossing, label = theory.critical_coupling(model), analysis.crossing(ds), f"J = {model.J}:"
    small, large = crossing.attrs["sizes"]
    yield _finding(
        f"{label} K_c, crossing of N = {small}, {large}",
        printed,
        K_c,
        *_estimate(crossing, "K_cross"),
    )
    yield _finding(
        f"{label} K_c, extrapolated", printed, K_c, *_estimate(analysis.extrapolate(ds), "K_c")
    )
    exponent = _estimate(analysis.scaling_exponent(ds, float(K_c)), "exponent")
    yield _finding(f"{label} exponent of r_m at K_c", published.EXPONENT, 1 / 4, *exponent)
    binder = _estimate(analysis.moments(ds.sel(K_relative=1.0, N=large)), "binder", "binder_")
    yield _finding(f"{label} Binder ratio at K_c, N = {large}", None, np.pi / 2, *binder)


def _backgrounds(found: Estimates) -> Iterator[Finding]:
    yield from _threshold(found.nonmagnetic, NONMAGNETIC, published.K_C)
    ordered = found.nonmagnetic.isel(N=-1, K_relative=-1)
    where = f"K = {ordered.K_relative.item():g} K_c"
    yield _finding(
        f"J = 0.4: cos dPsi at {where}", published.COS_DPSI, -1, *_mean(ordered, "cos_dpsi")
    )
    r_m = theory.stationary_state(NONMAGNETIC.replace(K=ordered["K"].item())).r_m
    yield _finding(f"J = 0.4: r_m at {where}", None, r_m, *_mean(ordered, "r_m"))
    yield from _threshold(found.magnetised, MAGNETISED, published.K_C_MAGNETISED)
    below = _mean(found.magnetised.isel(N=-1, K_relative=0), "abs_m")
    yield _finding("J = 0.8: m0", published.M0, theory.magnetization(MAGNETISED), *below)
    ratio = found.ratios.sel(K_relative=1.0).isel(N=-1)
    yield _finding(
        f"J = 0.8: r / r_m at K_c, N = {ratio['N'].item()}",
        published.MODE_RATIO,
        theory.mode_ratio(MAGNETISED),
        *_estimate(ratio, "ratio", "ratio_"),
    ).within(0.02)


def _optima(found: Estimates, tau: float) -> Iterator[Finding]:
    printed, best = published.OPTIMA[tau], theory.optimal_rate(NONMAGNETIC.replace(tau=tau))
    ours, theirs, label = found.optimum.sel(tau=tau), found.parabola.sel(tau=tau), f"tau = {tau:g}:"
    gamma, K_min = ("gamma_star", "gamma_"), ("K_min", "K_")
    yield _finding(f"{label} gamma*", printed.gamma, best.gamma, *_estimate(ours, *gamma)).within(
        0.1
    )
    yield _finding(f"{label} lowest K_c", printed.K_min, best.K_c, *_estimate(ours, *K_min)).within(
        0.005
    )
    yield _finding(f"{label} valid fits", None, None, ours.valid_fraction)._replace(
        target=f"{SMALLEST_VALID_FRACTION} or more",
        met=bool(ours.valid_fraction >= SMALLEST_VALID_FRACTION),
    )
    yield _finding(
        f"{label} gamma*, parabola", printed.fitted_gamma, best.gamma, *_estimate(theirs, *gamma)
    )
    yield _finding(
        f"{label} lowest K_c, parabola", printed.fitted_K_min, best.K_c, *_estimate(theirs, *K_min)
    )
    yield _finding(
        f"{label} valid fits, parabola", printed.valid_fraction, None, theirs.valid_fraction
    )


def findings(found: Estimates, *, with_targets: bool) -> list[Finding]:
    white = theory.optimal_rate(NONMAGNETIC.replace(tau=0.0)).K_c
    rows = [
        *_backgrounds(found),
        *(row for tau in TAUS for row in _optima(found, tau)),
        _finding("tau = 0: K_c as gamma -> inf", published.WHITE_NOISE_LIMIT, white),
    ]
    return rows if with_targets else [row._replace(target=None, met=None) for row in rows]
