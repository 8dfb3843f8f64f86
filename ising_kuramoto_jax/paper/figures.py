"""The paper's four figures, and two more."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from .. import plots, theory
from ..plots.style import COLOURS, REFERENCE, SYMBOLS, THEORY, panels, plain_log_axis, points
from .estimates import Estimates
from .findings import SMALLEST_VALID_FRACTION
from .studies import BIAS_MODEL, BIAS_STEPS, MAGNETISED, NEAR_THRESHOLD, NONMAGNETIC


def _composite(found: Estimates) -> Figure:
    figure, (left, right) = panels(2)
    plots.crossing(found.nonmagnetic.sel(K_relative=list(NEAR_THRESHOLD)), ax=left)
    plots.order_parameter(found.nonmagnetic, "cos_dpsi", ax=right)
    return figure


def _mode_mixing(found: Estimates) -> Figure:
    figure, (ax,) = panels(1)
    for number, N in enumerate(found.ratios["N"].values):
        one = found.ratios.sel(N=N)
        points(
            ax,
            number,
            one["K"],
            one.ratio,
            one.ratio_low,
            one.ratio_high,
            linestyle="-",
            label=f"$N$ = {N}",
        )
    onset = theory.onset(MAGNETISED)
    ax.axhline(float(onset.mode_ratio), label="linear mode", **THEORY)
    ax.axvline(float(onset.K_c), label=r"$K_\mathrm{c}$", **REFERENCE)
    ax.set(xlabel="$K$", ylabel=r"$\langle r\rangle/\langle r_m\rangle$")
    ax.legend(loc="upper right")
    return figure


def _optimum(found: Estimates) -> Figure:
    figure, axes = panels(2)
    tau = np.linspace(0.65, 1.6, 60)
    best = theory.optimal_rate(NONMAGNETIC.replace(tau=tau))
    sides = (
        (best.gamma, ("gamma_star", "gamma_low", "gamma_high"), r"$\gamma_\ast$"),
        (best.K_c, ("K_min", "K_low", "K_high"), r"$K_\mathrm{c,min}$"),
    )
    fits = ((found.optimum, "quartic fit", 0), (found.parabola, "parabola (shifted right)", 0.015))
    for ax, (curve, names, label) in zip(axes, sides, strict=True):
        ax.plot(tau, curve, label="linear theory", **THEORY)
        for number, (fit, name, shift) in enumerate(fits):
            stable = fit.valid_fraction.values >= SMALLEST_VALID_FRACTION
            for chosen, style in ((stable, {"label": name}), (~stable, {"mfc": "white"})):
                part = fit.isel(tau=chosen)
                points(ax, number, part.tau + shift, *(part[column] for column in names), **style)
        ax.set(xlabel=SYMBOLS["tau"], ylabel=label)
    axes[0].legend()
    return figure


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


def _finite_size(found: Estimates) -> Figure:
    figure, (order, collapse, binder) = panels(3)
    near = found.nonmagnetic.sel(K_relative=list(NEAR_THRESHOLD))
    plots.order_parameter(found.nonmagnetic, ax=order)
    plots.collapse(near, ax=collapse)
    plots.binder(near, ax=binder)
    return figure


class Illustration(NamedTuple):
    name: str
    draw: Callable[[Estimates], Figure]
    caption: str


FIGURES = (
    Illustration(
        "fig1_composite",
        _composite,
        "Composite order on a nonmagnetic background, J = 0.4. (a) The curves for different N "
        "cross near the linear threshold. (b) The two spin sectors move into antiphase.",
    ),
    Illustration(
        "fig2_mode_mixing",
        _mode_mixing,
        "On a magnetised background, J = 0.8, r / r_m at threshold tends to the linear mode's.",
    ),
    Illustration(
        "fig3_threshold",
        lambda found: plots.threshold(found.crossings),
        "Linear threshold (lines) and finite-size crossings (points) against the switching rate. "
        "An open marker has a single crossing in fewer than 95% of bootstrap replicates.",
    ),
    Illustration(
        "fig4_optimum",
        _optimum,
        "(a) The best switching rate and (b) the lowest threshold against the noise's memory. "
        "The parabola is the paper's estimator. An open marker has fewer than 95% valid fits.",
    ),
    Illustration(
        "fig5_step_bias",
        _step_bias,
        "The shift of the threshold that each time step causes, at gamma = 2. Note the scales.",
    ),
    Illustration(
        "fig6_finite_size",
        _finite_size,
        "J = 0.4: (a) r_m over the infinite-N state, (b) the data collapse, (c) the Binder ratio.",
    ),
)
