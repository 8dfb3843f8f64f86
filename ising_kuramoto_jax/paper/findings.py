"""The table: each number of the paper beside our theory and our simulation."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .. import analysis, theory
from ..analysis.bootstrap import valid_fraction
from ..analysis.optimum import fit_minimum
from ..model import Model
from ..search.refinement import Estimate
from . import published
from .estimates import SMALLEST_VALID_FRACTION, Estimates, estimate, quotient
from .published import Printed
from .studies import MAGNETISED, NONMAGNETIC, TAUS

HEADINGS = ("quantity", "paper", "theory", "simulation", "95% interval", "remark")
INFINITE, FINITE, PARABOLA = SECTIONS = (
    "At infinite N",
    "At finite N. Paper and theory give the limit, which these need not hold",
    "The paper's parabola, through our crossings at finite N. On this wide grid it is biased, so "
    "the theory is the same parabola through the exact curve. The paper gives no grid",
)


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
    section: str = INFINITE
    sizes: tuple[int, ...] = ()  # none at infinite N

    @property
    def _estimate(self) -> Estimate:
        return Estimate(*np.array([self.simulation, self.low, self.high], float).tolist())

    @property
    def holds_theory(self) -> bool | None:
        """None where the two are not comparable."""
        _, low, high = self._estimate
        if self.sizes or self.theory is None or not math.isfinite(low):
            return None
        return low <= self.theory <= high

    def _remark(self) -> str:
        remarks = [f"N = {', '.join(map(str, self.sizes))}"] if self.sizes else []
        if self.simulation is None:
            remarks.append("not simulated")
        elif self.holds_theory:
            remarks.append("holds the theory")
        elif self.holds_theory is not None and self.theory is not None:
            remarks.append(f"misses the theory, off by {self._estimate.value - self.theory:+.2g}")
        if self.target:
            remarks.append(f"target {'met' if self.met else 'MISSED'}: {self.target}")
        return "; ".join(remarks)

    def cells(self) -> tuple[str, ...]:
        paper = "" if self.paper is None else f"{self.paper:.7g}"
        if self.paper_low is not None:
            paper += f" [{self.paper_low:g}, {self.paper_high:g}]"
        _, low, high = self._estimate
        digits = 5 if high - low < 1e-3 else 4
        simulation = "" if self.simulation is None else f"{self.simulation:.{digits}f}"
        return (
            self.quantity,
            paper,
            "" if self.theory is None else f"{self.theory:.6f}".replace("nan", "not found"),
            simulation.replace("nan", "not found"),
            f"[{low:.{digits}f}, {high:.{digits}f}]" if math.isfinite(low) else "",
            self._remark(),
        )


def by_section(rows: Sequence[Finding]) -> dict[str, list[Finding]]:
    return {title: [row for row in rows if row.section == title] for title in SECTIONS}


def _finding(quantity: str, printed: Printed | None, predicted: Any, *measured: Any) -> Finding:
    numbers: list[Any] = [None if x is None else float(x) for x in (predicted, *measured)]
    return Finding(quantity, *(printed or (None, None, None)), *numbers)


def _at(sizes: Any, row: Finding, section: str = FINITE) -> Finding:
    return row._replace(sizes=tuple(map(int, np.atleast_1d(sizes))), section=section)


def _columns(found: xr.Dataset, name: str, prefix: str = "") -> list[Any]:
    return [found[name], found[f"{prefix}low"], found[f"{prefix}high"]]


def _threshold(ds: xr.Dataset, model: Model, printed: Printed, best: Estimate) -> Iterator[Finding]:
    K_c, label, sizes = float(theory.critical_coupling(model)), f"J = {model.J}:", ds["N"].values
    yield _finding(f"{label} K_c", printed, K_c, *best)
    limit = _columns(analysis.extrapolate(ds), "K_c")
    yield _finding(f"{label} K_c, extrapolated", printed, K_c, *limit)
    crossing = _columns(analysis.crossing(ds), "K_cross")
    name = f"{label} K_c, crossing of N = {sizes[-2]}, {sizes[-1]}"
    yield _at(sizes[-2:], _finding(name, printed, K_c, *crossing))
    exponent = _columns(analysis.scaling_exponent(ds, K_c), "exponent")
    name = f"{label} exponent of r_m at K_c"
    yield _at(sizes, _finding(name, published.EXPONENT, 1 / 4, *exponent))
    binder = _columns(analysis.moments(ds.sel(K_relative=1.0, N=sizes[-1])), "binder", "binder_")
    name = f"{label} Binder ratio at K_c, N = {sizes[-1]}"
    yield _at(sizes[-1], _finding(name, None, np.pi / 2, *binder))


def _backgrounds(found: Estimates) -> Iterator[Finding]:
    yield from _threshold(found.nonmagnetic, NONMAGNETIC, published.K_C, found.K_c)
    where = f"at K = {found.ordered.K_relative.item():g} K_c"
    state = theory.stationary_state(NONMAGNETIC.replace(K=found.ordered["K"].item()))
    yield _finding(f"J = 0.4: cos dPsi {where}", published.COS_DPSI, -1, *found.cos_dpsi)
    yield _finding(f"J = 0.4: r_m {where}", None, state.r_m, *found.r_m)
    yield _finding(f"J = 0.4: r / r_m {where}", None, 0, *found.coherence)

    yield from _threshold(
        found.magnetised, MAGNETISED, published.K_C_MAGNETISED, found.K_c_magnetised
    )
    yield _finding("J = 0.8: m0", published.M0, theory.magnetization(MAGNETISED), *found.m0)
    name, ratios = "J = 0.8: r / r_m at K_c", (published.MODE_RATIO, theory.mode_ratio(MAGNETISED))
    yield _finding(name, *ratios, *found.mode_ratio)
    largest = quotient(found.critical.isel(N=-1))
    N = largest["N"].item()
    yield _at(N, _finding(f"{name}, N = {N}", *ratios, *_columns(largest, "ratio", "ratio_")))


def _optimum(found: Estimates, tau: float, precision: float) -> Iterator[Finding]:
    printed, best = published.OPTIMA[tau], theory.optimal_rate(NONMAGNETIC.replace(tau=tau))
    curve, label = found.curves[tau], f"tau = {tau:g}:"
    gamma_star, valid = estimate(curve.gamma_star), valid_fraction(curve.gamma_star)
    reached = f", is +-{gamma_star.precision:.2%}" if math.isfinite(gamma_star.precision) else ""
    yield _finding(f"{label} gamma*", printed.gamma, best.gamma, *gamma_star)._replace(
        target=f"+-{100 * precision:g}%{reached}", met=gamma_star.precision <= precision
    )
    yield _finding(f"{label} lowest K_c", printed.K_min, best.K_c, *estimate(curve.K_min))
    yield _finding(f"{label} valid fits", None, None, valid)._replace(
        target=f"{SMALLEST_VALID_FRACTION} or more", met=valid >= SMALLEST_VALID_FRACTION
    )


def _parabola(found: Estimates, tau: float) -> Iterator[Finding]:
    printed, fit = published.OPTIMA[tau], found.parabola.sel(tau=tau)
    crossings = found.crossings.K_cross.sel(tau=tau)
    gamma = crossings["gamma"].values
    exact = theory.critical_coupling(NONMAGNETIC.replace(tau=tau, gamma=gamma))
    # The first row chooses the points.
    place, lowest = fit_minimum(gamma, np.array([crossings, exact]), "parabola")[:, 1]
    for name, *numbers in (
        ("gamma*", printed.fitted_gamma, place, *_columns(fit, "gamma_star", "gamma_")),
        ("lowest K_c", printed.fitted_K_min, lowest, *_columns(fit, "K_min", "K_")),
        ("valid fits", printed.valid_fraction, None, fit.valid_fraction),
    ):
        yield _at(
            fit.attrs["sizes"], _finding(f"tau = {tau:g}: {name}, parabola", *numbers), PARABOLA
        )


def findings(found: Estimates, precision: float) -> list[Finding]:
    """`precision` is the target for gamma*."""
    white = theory.optimal_rate(NONMAGNETIC.replace(tau=0.0)).K_c
    rows = [
        *_backgrounds(found),
        *(
            row
            for tau in TAUS
            for row in (*_optimum(found, tau, precision), *_parabola(found, tau))
        ),
        _finding("tau = 0: K_c as gamma -> inf", published.WHITE_NOISE_LIMIT, white),
    ]
    return sorted(rows, key=lambda row: SECTIONS.index(row.section))
