"""A figure for each claim, and further checks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import plots, theory
from ..analysis.finite_size import pointwise
from ..plots.style import COLOURS, REFERENCE, SYMBOLS, THEORY, panels, plain_log_axis, points
from ..search.refinement import Estimate
from .estimates import SMALLEST_VALID_FRACTION, Estimates, estimate, quotient
from .studies import BIAS_MODEL, BIAS_STEPS, MAGNETISED, NEAR_THRESHOLD, NONMAGNETIC, TAUS

_RATIO = r"$\langle r\rangle/\langle r_m\rangle$"


def _composite(found: Estimates) -> Figure:
    figure, (left, right) = panels(2)
    plots.crossing(found.nonmagnetic.sel(K_relative=list(NEAR_THRESHOLD)), ax=left)
    left.axvspan(found.K_c.low, found.K_c.high, color="0.85", label="search", zorder=0)
    left.legend()
    plots.order_parameter(found.nonmagnetic, "cos_dpsi", ax=right)
    return figure


def _limit(ax: Axes, data: xr.Dataset, power: float, limit: Estimate, exact: float) -> None:
    """The one variable of `data`, with its interval, on its way to infinite N."""
    points(ax, 0, data["N"].values ** -float(power), *data.data_vars.values(), label="simulation")
    points(ax, 1, [0], *np.reshape(limit, (3, 1)), label="extrapolated")
    ax.axhline(exact, label="theory", **THEORY)
    ax.set_xlabel("$1/N$" if power == 1 else r"$N^{-1/2}$")
    ax.locator_params("x", nbins=4)
    ax.ticklabel_format(useOffset=False)
    ax.margins(y=0.3)
    ax.legend()


def _antiphase(found: Estimates) -> Figure:
    figure, (left, right) = panels(2)
    cosine = pointwise(found.ordered, "mean", ["cos_dpsi"], lambda N, mean: mean)
    _limit(left, cosine, 1, found.cos_dpsi, -1)
    _limit(right, quotient(found.ordered), 1 / 2, found.coherence, 0)
    left.set_ylabel(r"$\langle\cos\Delta\Psi\rangle$")
    right.set_ylabel(_RATIO)
    return figure


def _mode_mixing(found: Estimates) -> Figure:
    figure, (left, right) = panels(2)
    ratios, onset = quotient(found.magnetised), theory.onset(MAGNETISED)
    for number, N in enumerate(ratios["N"].values):
        one = ratios.sel(N=N)
        points(left, number, one["K"], *one.data_vars.values(), linestyle="-", label=f"$N$ = {N}")
    left.axhline(float(onset.mode_ratio), label="linear mode", **THEORY)
    left.axvline(float(onset.K_c), label=r"$K_\mathrm{c}$", **REFERENCE)
    left.set(xlabel="$K$", ylabel=_RATIO)
    left.legend(loc="upper right")
    _limit(right, quotient(found.critical), 1 / 2, found.mode_ratio, float(onset.mode_ratio))
    right.set_ylabel(_RATIO + r" at $K_\mathrm{c}$")
    return figure


def _threshold(found: Estimates) -> Figure:
    figure, (left, right) = panels(2)
    plots.threshold(found.thresholds(*TAUS), ax=left)
    plots.threshold(found.crossings, ax=right)
    return figure


def _optimum(found: Estimates) -> Figure:
    figure, axes = panels(2)
    tau, fit = np.linspace(0.65, 1.6, 60), found.parabola
    best = theory.optimal_rate(NONMAGNETIC.replace(tau=tau))
    sides = (
        (best.gamma, ("gamma_star", "gamma_low", "gamma_high"), r"$\gamma_\ast$"),
        (best.K_c, ("K_min", "K_low", "K_high"), r"$K_\mathrm{c,min}$"),
    )
    stable = fit.valid_fraction.values >= SMALLEST_VALID_FRACTION
    for ax, (curve, names, label) in zip(axes, sides, strict=True):
        ax.plot(tau, curve, label="linear theory", **THEORY)
        ours = [estimate(getattr(found.curves[tau], names[0])) for tau in TAUS]
        points(ax, 0, TAUS, *np.transpose(ours), label="searches")
        for chosen, style in ((stable, {"label": "parabola, finite $N$"}), (~stable, {"mfc": "w"})):
            part = fit.isel(tau=chosen)
            points(ax, 1, part.tau + 0.02, *(part[x] for x in names), alpha=0.5, **style)
        ax.set(xlabel=SYMBOLS["tau"], ylabel=label)
    axes[0].legend()
    return figure


def _white_noise(found: Estimates) -> Figure:
    return plots.threshold(found.thresholds(0.0, 1.0))


def _step_bias(found: Estimates) -> Figure:
    figure, axes = panels(2)
    for number, (ax, (scheme, steps)) in enumerate(zip(axes, BIAS_STEPS.items(), strict=True)):
        dt = np.geomspace(steps[0] / 1.3, steps[-1] * 1.1, 40)
        predicted = [100 * theory.step_bias(BIAS_MODEL, step, scheme) for step in dt]
        ax.plot(dt, predicted, label="prediction", **(THEORY | {"color": COLOURS[number]}))
        measured = [
            (b.dt, 100 * b.measured, 100 * b.low, 100 * b.high)
            for b in found.biases
            if b.scheme == scheme
        ]
        points(ax, number, *np.transpose(measured), label="simulation")
        ax.axhline(0, **REFERENCE)
        plain_log_axis(ax.xaxis)
        ax.set(xlabel=r"$\Delta t$", ylabel=r"shift of $K_\mathrm{c}$ (%)")
        ax.legend(title=f"{scheme.replace('_', '-')} step", loc="upper left")
    return figure


def _ascent(_: Estimates) -> Figure:
    figure, (left, right) = panels(2)
    gamma = np.geomspace(0.08, 20, 100)
    for tau, colour in zip(TAUS, COLOURS, strict=False):
        model, label = NONMAGNETIC.replace(tau=tau), rf"$\tau$ = {tau:g}"
        path = np.asarray(theory.ascend(model, start=0.1).path)
        curve, F = (np.asarray(theory.response(model.replace(gamma=x))) for x in (gamma, path))
        left.plot(gamma, curve, **(THEORY | {"color": colour}))
        steps = slice(np.argmax(path == path[-1]) + 1)
        left.plot(path[steps], F[steps], "o", color=colour, ms=3, label=label)
        left.plot(path[-1], F[-1], "*", color=colour, ms=10)
        distance = np.abs(path[steps] / float(theory.optimal_rate(model).gamma) - 1)
        right.semilogy(distance, color=colour, linewidth=1)
    plain_log_axis(left.xaxis)
    left.set(xlabel=SYMBOLS["gamma"], ylabel=r"$\mathcal{F}(\gamma)$")
    right.set(xlabel="iteration", ylabel=r"$|\gamma / \gamma_\ast - 1|$")
    left.legend()
    return figure


def _finite_size(found: Estimates) -> Figure:
    figure, (order, collapse, binder) = panels(3)
    near = found.nonmagnetic.sel(K_relative=list(NEAR_THRESHOLD))
    plots.order_parameter(found.nonmagnetic, ax=order)
    plots.collapse(near, ax=collapse)
    plots.binder(near, ax=binder)
    return figure


class Illustration(NamedTuple):
    draw: Callable[[Estimates], Figure]
    caption: str


FIGURES = {
    "fig1_composite": Illustration(
        _composite,
        "J = 0.4. (a) The curves for different N cross near the linear threshold; the grey band is "
        "the interval of the search. (b) The two spin sectors move into antiphase.",
    ),
    "fig2_mode_mixing": Illustration(
        _mode_mixing,
        "J = 0.8. (a) r / r_m across the threshold. (b) Its value at threshold, against the size.",
    ),
    "fig3_threshold": Illustration(
        _threshold,
        "The linear threshold (lines) against the switching rate, with (a) searches at infinite N "
        "and (b) the paper's crossings at finite N. An open marker is a search that fell short, "
        "or has a single crossing in fewer than 95% of bootstrap replicates.",
    ),
    "fig4_optimum": Illustration(
        _optimum,
        "(a) The best switching rate and (b) the lowest threshold against the noise's memory. The "
        "paper's parabola through the crossings is drawn a little to the right; it is biased on "
        "this wide grid. An open marker has fewer than 95% valid fits.",
    ),
    "fig5_step_bias": Illustration(
        _step_bias,
        "The shift of the threshold that each time step causes, at gamma = 2. Note the scales.",
    ),
    "fig6_finite_size": Illustration(
        _finite_size,
        "The N^(-1/4) ansatz at J = 0.4: (a) r_m over the infinite-N state, (b) the data collapse, "
        "(c) the Binder ratio.",
    ),
    "fig7_antiphase": Illustration(
        _antiphase,
        "J = 0.4, well above threshold, against the size: (a) the angle between the two spin "
        "sectors, (b) the ordinary coherence over the composite one.",
    ),
    "fig8_white_noise": Illustration(
        _white_noise,
        "Searches (points) and the linear threshold (lines), for white noise and for tau = 1.",
    ),
    "fig9_ascent": Illustration(
        _ascent,
        "Gradient ascent on F = 1 / K_c from gamma = 0.1, by autodiff through chi and Optax's "
        "Rprop. (a) Its steps (dots) and its end (star) on F. (b) Its distance from the gamma* "
        "that bisection gives.",
    ),
}
