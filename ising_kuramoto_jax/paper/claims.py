"""The paper's claims, each with a verdict from the data."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..search.refinement import Estimate
from . import published
from .estimates import Estimates, estimate
from .studies import SEARCHED_GAMMAS, TAUS

CONFIRMED, NOT_RESOLVED, CONTRADICTED = "confirmed", "not resolved", "contradicted"
RULE = (
    "A claim is confirmed if each of its 95% intervals lies wholly in the range that it needs, "
    "contradicted if one lies wholly outside, and otherwise not resolved. All numbers are "
    "extrapolated to infinite N. Unless stated, J = 0.4, beta = 2, gamma = D = tau = mu = 1 and "
    "lam = 0."
)


class Evidence(NamedTuple):
    quantity: str
    found: Estimate
    least: float
    most: float
    needs: str  # that range, in words

    def __str__(self) -> str:
        return f"{self.quantity} = {self.number}"

    @property
    def verdict(self) -> str:
        # An interval of NaN passes neither test.
        if self.least < self.found.low and self.found.high < self.most:
            return CONFIRMED
        is_outside = self.found.high < self.least or self.found.low > self.most
        return CONTRADICTED if is_outside else NOT_RESOLVED

    @property
    def number(self) -> str:
        """With two digits of its interval's half-width."""
        value, low, high = self.found
        if not 0 < high - low < math.inf:
            return "not found" if math.isnan(value) else f"{value:.4g}, with no interval"
        digits = max(1 - math.floor(math.log10((high - low) / 2)), 0)
        return f"{value:.{digits}f} [{low:.{digits}f}, {high:.{digits}f}]"


class Claim(NamedTuple):
    statement: str
    figure: str
    evidence: list[Evidence]

    @property
    def verdict(self) -> str:
        verdicts = {part.verdict for part in self.evidence}
        return next(v for v in (CONTRADICTED, NOT_RESOLVED, CONFIRMED) if v in verdicts)

    @property
    def decisive(self) -> Evidence:
        """The first that has the claim's own verdict."""
        return next(x for x in self.evidence if x.verdict == self.verdict)

    def as_json(self) -> dict[str, Any]:
        evidence = [
            {"quantity": x.quantity, **x.found._asdict(), "needs": x.needs, "verdict": x.verdict}
            for x in self.evidence
        ]
        return self._asdict() | {"verdict": self.verdict, "evidence": evidence}


def _near(quantity: str, found: Estimate, printed: published.Printed, share: float) -> Evidence:
    value, margin = printed.value, share * abs(printed.value)
    needs = f"within {100 * share:g}% of {value:.7g}"
    return Evidence(quantity, found, value - margin, value + margin, needs)


def _positive(quantity: str, samples: Any) -> Evidence:
    return Evidence(quantity, estimate(samples), 0, math.inf, "above 0")


def _optima(found: Estimates) -> Iterator[Evidence]:
    for tau in TAUS:
        curve, printed = found.curves[tau], published.OPTIMA[tau]
        yield _near(f"tau = {tau:g}: gamma*", estimate(curve.gamma_star), printed.gamma, 0.1)
        yield _near(f"tau = {tau:g}: lowest K_c", estimate(curve.K_min), printed.K_min, 0.005)
        yield _positive(f"tau = {tau:g}: depth of the minimum (%)", 100 * curve.depth)


def _shifts(found: Estimates) -> Iterator[Evidence]:
    for name, label in (("gamma_star", "gamma*"), ("K_min", "the lowest K_c")):
        for short, long in itertools.pairwise(TAUS):
            before, after = (getattr(found.curves[tau], name) for tau in (short, long))
            quantity = f"tau = {short:g} to {long:g}: fall of {label} (%)"
            yield _positive(quantity, 100 * (1 - after / before))


def claims(found: Estimates) -> list[Claim]:
    where, white = f"at K = {found.ordered.K_relative.item():g} K_c", found.curves[0].K_c
    rates = f"gamma = {SEARCHED_GAMMAS[0]:g} to {SEARCHED_GAMMAS[-1]:g}"
    least_fall = 100 * (1 - white[:, 1:] / white[:, :-1]).min(1)
    return [
        Claim(
            "Composite order sets in at the threshold of the linear theory.",
            "fig1_composite",
            [_near("J = 0.4: K_c", found.K_c, published.K_C, 0.005)],
        ),
        Claim(
            "Above it the two spin sectors lock in antiphase, with no ordinary coherence.",
            "fig7_antiphase",
            [
                _near(f"cos dPsi {where}", found.cos_dpsi, published.COS_DPSI, 0.01),
                Evidence(f"r / r_m {where}", found.coherence, -0.02, 0.02, "within 0.02 of 0"),
            ],
        ),
        Claim(
            "On a magnetised background the two modes mix, in the ratio of the linear mode.",
            "fig2_mode_mixing",
            [
                _near("J = 0.8: K_c", found.K_c_magnetised, published.K_C_MAGNETISED, 0.02),
                _near("J = 0.8: r / r_m at K_c", found.mode_ratio, published.MODE_RATIO, 0.02),
            ],
        ),
        Claim(
            "With this coloured noise, the threshold is lowest at a finite switching rate.",
            "fig3_threshold",
            list(_optima(found)),
        ),
        Claim(
            "Longer memory moves that optimum to slower switching, and lowers it.",
            "fig4_optimum",
            list(_shifts(found)),
        ),
        Claim(
            "With white noise of the same D there is no optimum: the threshold only falls.",
            "fig8_white_noise",
            [_positive(f"tau = 0, {rates}: smallest fall of K_c (%)", least_fall)],
        ),
    ]
