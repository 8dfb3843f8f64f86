"""The stages of a search: sizes that grow until their crossing settles, or one size's peak."""

import functools
from types import NoneType

import xarray as xr

from ...analysis.cells import sentences
from ...analysis.graph_labels import has_mean_field_exponents
from ...errors import InputError
from ...graphs import Lattice, ScaleFree
from ...model import Model, graph_of, own_size, per_unit_parameters, unit_values
from ...model.law import Law
from ...readers.flat_names import is_users_law
from ..problem import Problem
from ..runner import BudgetSpent, Runner
from ..verdicts import DRIFTING, NOTHING, PEAK, Verdict, budget_spent
from .bands import Band, zoom
from .fits import crossing_of, peak_of
from .readings import Concluded, Sampler
from .rounds import Bands, Rounds
from .scans import TRUSTED_SIZE, onset_of_long_range_order, require_disorder, scan

_SIZES = [64 * 4**k for k in range(10)]
# Of N over the degree. A smaller random graph is nearly complete.
_LEAST_SPARSITY = 8
# Bands narrow as N^(-1/2) at most thresholds, and as N^(-1/3) at the bluntest. A tricritical
# point's narrow as N^(-2/3).
_LEAST_SHARPENING, _MOST_SHARPENING = 0.28, 2 / 3
_HUBS = "This family's hubs grow with N, so that its critical coupling drifts to 0."
_NO_LIMIT = "It may have no limit, as a scale-free network's critical coupling drifts to 0."
_SHARP = "It sharpens so fast that it may be discontinuous: sweep there, from both starts."
_NO_ORDER = "Order may be lost altogether at infinite N."


def sizes_for(model: Model) -> list[int]:
    """Powers of 4, or the nearest that fill a lattice; or the one size that the model fixes."""
    if size := own_size(model):
        return [size]
    family = getattr(graph_of(model), "source", None)
    if isinstance(family, Lattice):
        # In few dimensions runs slow down most with N, and corrections fade fastest.
        sides = {max(family.side_near(N * 9 // 16 if family.dim < 3 else N), 3) for N in _SIZES}
        return [side**family.dim for side in sorted(sides)]
    degree = getattr(family, "degree", 0)
    least = (degree + 1) ** 2 if getattr(family, "exponent", None) else _LEAST_SPARSITY * degree
    return [N for N in _SIZES if least <= N] or _SIZES[-1:]


def require_unbiased_fields(problem: Problem) -> None:
    """A random field leaves a threshold only if it favours no direction."""
    names = per_unit_parameters(problem.model).keys() & problem.channel.broken_by
    if names and not problem.size:
        N = next(N for N in sizes_for(problem.model) if N > TRUSTED_SIZE)
        for name, values in unit_values(problem.model, N).items():
            if name in names and abs(values.mean()) > 5 * values.std() / N**0.5:
                raise InputError(
                    f"the field {name} has a mean of {values.mean():.2g}, so there "
                    "is no threshold: give values whose mean is 0, or use sweep."
                )


def _is_uniform_and_known(model: Model) -> bool:
    """A user's law, or values for each unit, may undo what is known of the graph."""
    is_users = type(model.law) not in (NoneType, Law) and is_users_law(type(model.law).__name__)
    return not (is_users or per_unit_parameters(model))


def _is_ordered_by_hubs(model: Model) -> bool:
    """The mean square degree has no bound, and the critical coupling falls as its inverse."""
    family = getattr(graph_of(model), "source", None)
    has_hubs = isinstance(family, ScaleFree) and (family.exponent or 3) <= 3
    return has_hubs and _is_uniform_and_known(model)


def _has_mean_field_scaling(model: Model) -> bool:
    """Whether that is certain. Units that differ for good, as by fixed frequencies, can change the
    exponents, and so can a law that is not analytic."""
    names = {"graph": graph.name} if (graph := graph_of(model)) else {}
    is_plain = _is_uniform_and_known(model) and not model.noise and model.D > 0
    return is_plain and has_mean_field_exponents(xr.Dataset(coords=names))


def _next_band(bands: Bands, N: int) -> Band:
    """Its width and its distance from the threshold are taken to shrink alike."""
    *earlier, (size, last) = bands.items()
    width = last.width * (size / N) ** 0.5
    if not earlier:
        return Band(last.low, last.low + width)
    return Band.around(last.centre + (last.centre - earlier[-1][1].centre) / 2, width)


def _only_a_peak(N: int) -> str:
    return (
        f"The model has {N} units and no other size, and so no sharp threshold: the search is for "
        "the peak of their susceptibility. For infinite N, give functions of (N, seed)."
    )


class SizeSearch:
    def __init__(self, runner: Runner, problem: Problem, tolerance: float) -> None:
        self._sampler, self._problem = Sampler(runner, problem), problem
        self._rounds = Rounds(self._sampler, tolerance)
        self._bands: Bands = {}
        self.estimate = NOTHING

    def run(self) -> Verdict:
        size = self._problem.size
        try:
            verdict = self._peak(size) if size else self._threshold()
        except Concluded as end:
            return end.args[0]
        except BudgetSpent as stop:
            stage = (
                "the last test for disorder" if self._rounds.are_done else "the tolerance was met"
            )
            status, advice = budget_spent(stage, stop.args[0])
            peak = _only_a_peak(size) if size else ""
            verdict = Verdict(status, sentences(peak, self._so_far(), self._hint(), advice))
        self.estimate = self._rounds.estimate
        return verdict

    def _band(self, N: int, guess: Band) -> Band:
        band, readings = zoom(self._sampler, N, guess)
        self._rounds.readings += readings
        self._bands[N] = band
        return band

    def _so_far(self) -> str:
        ranges = (f"{self._sampler.axis.words(*b)} at N = {N}" for N, b in self._bands.items())
        return f"Order sets in over {', '.join(ranges)}." if self._bands else ""

    def _hint(self) -> str:
        scaled = [band.width * N**_MOST_SHARPENING for N, band in self._bands.items()]
        return _SHARP if scaled and scaled[-1] < scaled[0] else ""

    def _peak(self, N: int) -> Verdict:
        band = self._band(N, scan(self._sampler, [N]).band)
        while fit := self._rounds.refine({N: band}, band.centre, peak_of):
            if self._rounds.are_done:
                return Verdict(PEAK, _only_a_peak(N))
            band = Band.around(fit.place, 0.7 * band.width)
        advice = f"The susceptibility has no peak near {self._sampler.axis.words(*band)}"
        return Verdict("unresolved", f"{advice}, where order sets in: sweep instead.")

    def _threshold(self) -> Verdict:
        model, sizes = self._problem.model, sizes_for(self._problem.model)
        graph = graph_of(model)
        if (dim := getattr(graph and graph.source, "dim", None)) == 1:
            return Verdict("no onset", "A chain has no threshold: any noise destroys its order.")
        may_be_planar = dim == 2 or (graph and graph.is_function)
        first, guess, _ = (onset_of_long_range_order if may_be_planar else scan)(
            self._sampler, sizes
        )
        fit_of = functools.partial(crossing_of, scaled=_has_mean_field_scaling(model))
        band, fit = self._band(first, guess), None
        for N in sizes[sizes.index(first) + 1 :]:
            band = self._band(N, _next_band(self._bands, N))
            # Larger sizes would add nothing, and their hubs need very short steps.
            if _is_ordered_by_hubs(model):
                return self._drifting(_HUBS)
            if len(bands := dict(list(self._bands.items())[-3:])) < 3:
                continue
            smallest, wide = next(iter(bands.items()))
            if (narrowing := wide.width / band.width) > (N / smallest) ** _LEAST_SHARPENING:
                # Where straight lines through the two bands would cross.
                crossing = band.centre + (band.centre - wide.centre) / (narrowing - 1)
                fit = self._rounds.refine(bands, fit.place if fit else crossing, fit_of)
            else:
                fit = None
            if self._rounds.are_done:
                outside = min(wide.low, band.low) - wide.width / 2
                require_disorder(self._sampler, smallest, N, outside)
                return Verdict("ok")
            if not fit and N > TRUSTED_SIZE:
                break
        is_falling = band.centre < self._bands[first].centre
        return self._drifting(f"The sizes do not cross. {_NO_LIMIT if is_falling else _NO_ORDER}")

    def _drifting(self, why: str) -> Verdict:
        advice = "For one size's peak, give that graph itself."
        return Verdict(DRIFTING, sentences(self._so_far(), why, advice))
