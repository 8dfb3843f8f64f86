"""The stages of a search with held fields, for units that are all alike and all coupled."""

import functools
import math

from ..analysis.ansatz import DISCONTINUOUS
from . import hints
from .bracket import Probe, find_bracket
from .fit import Fit
from .free_runs import bends_back, competitor_orders, confirm, without_response
from .oscillation import Spectrum, measure_spectrum
from .pilot import Pilot, run_pilot
from .problem import Problem
from .refinement import Refinement
from .runner import BudgetSpent, Runner, short
from .verdicts import NOTHING, OSCILLATING, Estimate, Verdict, budget_spent

_WEAK_NOISE = (
    "The noise is so weak that the phases respond linearly only to very weak fields, and settle "
    "very slowly: raise it, or use theory.critical_coupling."
)


def _with_error(value: float, error: float) -> str:
    digits = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:.{digits}f} +- {error:.{digits}f}"


class HeldFieldSearch:
    def __init__(self, runner: Runner, problem: Problem, tolerance: float) -> None:
        self._runner, self._problem, self._tolerance = runner, problem, tolerance
        self.estimate, self._found = NOTHING, Verdict("")
        self._spectra: dict[float, Spectrum] = {}

    def run(self) -> Verdict:
        verdict, problem = self._within_budget(), self._problem
        if verdict.status == DISCONTINUOUS:
            where = "The value is where the disordered state loses its stability."
            return verdict._replace(advice=f"{verdict.advice} {where}")
        if verdict.status in ("unresolved", "budget spent") and hints.has_weak_noise(
            problem, problem.start
        ):
            return verdict._replace(advice=f"{_WEAK_NOISE} {verdict.advice}")
        return verdict

    def _within_budget(self) -> Verdict:
        try:
            return self._along_coupling() if self._problem.along_coupling else self._along_other()
        except BudgetSpent as stop:
            stage = (
                "the tolerance was met" if self._found.status else "free runs had confirmed a value"
            )
            spent = budget_spent(stage, stop.args[0])
            if self._found.status in ("", "ok"):
                return spent
            return self._found._replace(advice=f"{self._found.advice} {spent.advice}")

    def _ordered_by_competitor(self) -> Verdict:
        competitor = self._problem.channel.competitor
        return Verdict(
            "no onset", f"{competitor} orders the phases by itself: lower it, or search along it."
        )

    def _oscillation(
        self, value: float, pilot: Pilot, *, suspected: bool = False, at_threshold: bool = False
    ) -> Verdict | None:
        """None if no oscillation comes first at this value. Away from the steady threshold, one
        counts only if it certainly grows at the model's coupling."""
        problem, name = self._problem, self._problem.channel.coupling
        suspected = suspected or pilot.overshoots or hints.may_ring(problem.held(value))
        if problem.channel.order == "abs_m" or not (suspected and pilot.settled):
            return None
        negligible = self._tolerance / 4
        if value not in self._spectra:
            self._spectra[value] = measure_spectrum(self._runner, problem, value, pilot, negligible)
        found, head_start = self._spectra[value]
        at_threshold |= problem.along_coupling
        where = "" if problem.along_coupling else f"At {problem.along} = {value:g}: "
        if found and (at_threshold or found.coupling + found.coupling_error < problem.coupling):
            return Verdict(
                OSCILLATING,
                f"{where}An oscillation sets in at {name} = {_with_error(*found[:2])}, with the "
                f"angular frequency {_with_error(*found[2:])} (95% intervals). Sweep there.",
            )
        if at_threshold and pilot.top and head_start > negligible:
            return Verdict(
                "unresolved",
                f"{where}An oscillation may set in up to {head_start / (1 + head_start):.1%} below "
                f"the steady onset in {name}, as near the point where the two meet. Sweep there, "
                "or raise the tolerance.",
            )
        return None

    def _along_coupling(self) -> Verdict:
        runner, problem = self._runner, self._problem
        if competitor_orders(runner, problem, 0):
            return self._ordered_by_competitor()
        return self._refine(run_pilot(runner, problem, 0), 0, 0)

    def _along_other(self) -> Verdict:
        runner, problem = self._runner, self._problem
        if problem.coupling <= 0:
            return Verdict("no onset", "Nothing orders unless K, lam or J is above 0.")
        pair, probes = find_bracket(runner, problem)
        if pair is None:
            return self._without_bracket(probes)
        low, high = (probe.value for probe in pair)
        self.estimate = Estimate((low + high) / 2, low, high)
        centre = short(self.estimate.value, 6)
        pilot = run_pilot(runner, problem, centre)
        # Use the longest relaxation time among the bracket's ends and its centre.
        pilot = pilot._replace(time=max(p.time for p in (pilot, *(x.pilot for x in pair)) if p))
        return self._refine(pilot, centre, short((high - low) / 2))

    def _without_bracket(self, probes: list[Probe]) -> Verdict:
        problem, (order, name, *_) = self._problem, self._problem.channel
        first, known = probes[0], [probe for probe in probes if not math.isnan(probe.excess)]
        if first.pilot is None:
            return self._ordered_by_competitor()
        # A steady field may find it stable, but cannot see an oscillation.
        for probe in probes:
            if (
                probe.pilot
                and probe.side <= 0
                and (found := self._oscillation(probe.value, probe.pilot))
            ):
                return found
        if not known:
            return without_response(self._runner, problem, first.value, first.pilot)
        span = f"{problem.along} = {min(known).value:g} to {max(known).value:g}"
        if unsure := [f"{probe.value:g}" for probe in sorted(known) if not probe.side]:
            return Verdict(
                "unresolved",
                f"{name} is within a few percent of critical at {problem.along} = "
                f"{', '.join(unsure)}, but not clearly on both sides: search along {name} there.",
            )
        state = "orders" if known[0].side > 0 else "does not order"
        return Verdict("no onset", f"{order} {state} at any of the values tried, from {span}.")

    def _confirm(self, value: float, pilot: Pilot, fit: Fit) -> Verdict:
        oscillation = functools.partial(self._oscillation, value, pilot, at_threshold=True)
        return oscillation() or confirm(
            self._runner, self._problem, value, pilot, fit, lambda: oscillation(suspected=True)
        )

    def _refine(self, pilot: Pilot, centre: float, reach: float) -> Verdict:
        runner, problem = self._runner, self._problem
        if verdict := self._oscillation(centre, pilot):
            return verdict
        if not pilot.top:
            return without_response(runner, problem, centre, pilot)
        refinement = Refinement(runner, problem, pilot, self._tolerance, centre, reach)
        for estimate in refinement.rounds():
            # Until a round gives a finite interval, the bracket is the estimate.
            self.estimate = estimate if math.isfinite(estimate.precision) else self.estimate
            value = short(estimate.value, 6) if reach else centre
            if not self._found.status and math.isfinite(estimate.precision):
                self._found = self._confirm(value, pilot, refinement.fit)
            if self._found.status in (OSCILLATING, "unresolved"):
                return self._found
            if self._found.status == "ok" and bends_back(refinement.fit, pilot, value):
                self._found = Verdict(
                    DISCONTINUOUS,
                    "The disordered state holds just below it, beside ordered states.",
                )
        if self.estimate.precision > self._tolerance:
            return without_response(runner, problem, centre, pilot)
        return self._found
