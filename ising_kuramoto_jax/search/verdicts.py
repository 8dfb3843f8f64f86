"""What a search ends with."""

import math
from typing import NamedTuple

OSCILLATING, DRIFTING, PEAK = "oscillating onset", "drifting threshold", "susceptibility peak"
BUDGET_RAN_OUT = "The budget ran out"


class Verdict(NamedTuple):
    status: str
    advice: str = ""


class Estimate(NamedTuple):
    value: float
    low: float
    high: float

    @property
    def precision(self) -> float:
        """The interval's relative half-width."""
        width = (self.high - self.low) / 2
        return width / abs(self.value) if self.value and math.isfinite(width) else math.inf


NOTHING = Estimate(math.nan, math.nan, math.nan)


def budget_spent(stage: str, needed: float) -> Verdict:
    return Verdict(
        "budget spent",
        f"{BUDGET_RAN_OUT} before {stage}: raise it well above {needed:.2g}, which would cover "
        "only one more sweep. With out, the work so far is kept.",
    )
