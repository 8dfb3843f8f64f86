"""`threshold`: its arguments, its directory and its result."""

import contextlib
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import xarray as xr

from .._support.jax_settings import require_usable_jax
from .._support.paths import PathLike, user_path
from .._support.waiting import waiting_for
from .._support.xla import Effort
from .._version import __version__
from ..analysis.ansatz import DISCONTINUOUS
from ..ensemble.progress import Meter, progress_meter
from ..errors import InputError, muted, require_number, warn
from ..graphs.graph import ALL_TO_ALL
from ..model import Model, graph_of, is_mean_field, require_concrete, scalar_parameters
from ..request.options import checked_seed
from ..storage.directory import RESULTS
from ..storage.netcdf import read_netcdf, write_netcdf
from ..storage.record_axes import RecordAxes
from ..storage.results import LAW_SKETCH, RESULTS_VERSION, labels
from ..theory.numerics.blas import one_blas_thread
from .held_fields import HeldFieldSearch
from .problem import Problem, checked_problem
from .runner import (
    SCHEME,
    Runner,
    claim,
    require_same_model,
    require_same_sources,
    rough_request,
    upgrade,
)
from .sizes.ladder import SizeSearch, require_unbiased_fields, sizes_for
from .verdicts import BUDGET_RAN_OUT, NOTHING, PEAK, Estimate, Verdict

DEFAULT_TOLERANCE, DEFAULT_BUDGET = 1e-3, 1e11
# From this tolerance on, most searches take less time than optimising their programs would.
_LOOSE = 0.005
# The statuses that come with a value.
_WITH_VALUE = ("ok", "budget spent", "unconfirmed", DISCONTINUOUS, PEAK)


def usual_work(tolerance: float) -> float:
    """The unit-steps of a search, until its first fit tells better."""
    return 1.5e8 + 300 / tolerance**2


def _labels(problem: Problem) -> dict[str, Any]:
    """Of the model, as a sweep's result has them."""
    model, along = problem.model, problem.along
    if is_mean_field(model):
        found: dict[str, Any] = scalar_parameters(model)
        if model.noise:
            found["noise"] = ", ".join(type(source).__name__ for source in model.noise)
    else:
        request = rough_request(model, {along: [problem.start]}, sizes_for(model)[0])
        found = labels(request, {}, RecordAxes(request.settings, ()))
    found["graph"] = graph.name if (graph := graph_of(model)) else ALL_TO_ALL
    return {k: v for k, v in found.items() if k != along and (k != "N" or problem.size)}


def checked_search(model: Model, along: Any, order: Any) -> Problem:
    """With its labels. Making them checks the model, and gives once each sweep's warnings."""
    problem = checked_problem(model, along, order)
    labelled = problem._replace(labels=_labels(problem))
    require_unbiased_fields(problem)
    return labelled


def _result(problem: Problem, estimate: Estimate, verdict: Verdict, attrs: Any) -> xr.Dataset:
    estimate = estimate if verdict.status in _WITH_VALUE else NOTHING
    variables = {name: float(number) for name, number in estimate._asdict().items()}
    return xr.Dataset(variables | verdict._asdict(), problem.labels, attrs)


def _store(result: xr.Dataset, path: Path) -> None:
    """A search that its budget cut short replaces only a less precise estimate."""
    with contextlib.suppress(InputError, KeyError):
        stored = read_netcdf(path)
        old, new = (Estimate(*(float(x[n]) for n in Estimate._fields)) for x in (stored, result))
        is_estimate = stored.status.item() in ("ok", "budget spent", PEAK)
        if result.status == "budget spent" and not (is_estimate and new.precision < old.precision):
            return
    write_netcdf(result, path)


def _subject(problem: Problem, seed: int) -> dict[str, Any]:
    return {"along": problem.along, "order": problem.channel.order, "seed": seed}


def claim_for(directory: Path, problem: Problem, seed: int) -> None:
    if not is_mean_field(problem.model):
        own = {k: v for k, v in problem.labels.items() if v == v and k != LAW_SKETCH}
        claim(directory, _subject(problem, seed) | own | {"from": problem.start})
        return require_same_model(directory, problem.model)
    model = problem.held(0) if problem.along_coupling else problem.model
    sources = {"noise": [type(source).__name__ for source in model.noise]}
    claim(directory, _subject(problem, seed) | scalar_parameters(model) | sources)
    require_same_sources(directory, model)


def _finished(directory: Path, tolerance: float) -> xr.Dataset | None:
    """The stored result of this call, or of one with a tighter tolerance, by any release."""
    with contextlib.suppress(InputError, KeyError):
        found = read_netcdf(directory / RESULTS)
        if found.attrs["tolerance"] <= tolerance and BUDGET_RAN_OUT not in found["advice"].item():
            return found
    return None


@one_blas_thread()
def run_search(
    problem: Problem,
    tolerance: float,
    seed: int,
    budget: float,
    directory: Path | None,
    executor: Executor | None,
    meter: Meter,
    effort: Effort = Effort.FULL,
) -> xr.Dataset:
    """The caller has claimed the `directory`."""
    if directory:
        if (found := _finished(directory, tolerance)) is not None:
            meter.skip(found.attrs["unit_steps"])
            meter.finish()
            return found
        upgrade(directory)
    runner = Runner(seed, budget, directory, executor, meter, effort)
    kind = HeldFieldSearch if is_mean_field(problem.model) else SizeSearch
    search = kind(runner, problem, tolerance)
    verdict = search.run()
    meter.finish()
    attrs = _subject(problem, seed)
    attrs |= {"tolerance": tolerance, "unit_steps": runner.spent, "scheme": SCHEME}
    attrs |= {"format_version": RESULTS_VERSION, "package_version": __version__}
    result = _result(problem, search.estimate, verdict, attrs)
    if directory:
        _store(result, directory / RESULTS)
    return result


def threshold(
    model: Model,
    along: str = "K",
    tolerance: float = DEFAULT_TOLERANCE,
    seed: int = 0,
    out: PathLike | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    *,
    order: str | None = None,
    budget: float = DEFAULT_BUDGET,
) -> xr.Dataset:
    r"""Where order sets in at infinite N, by simulation alone.

    The coupling is switched off and its conjugate field f is held, which gives the order parameter
    a mean x(f). The critical coupling is $\lim_{f \to 0} f / x(f)$. Free runs then confirm it.

    With a graph, a law, a `PerUnit` or `Frequencies`, free runs of growing sizes are crossed and
    extrapolated instead. That takes far more work: begin with `tolerance=0.01`.

    Args:
        model: the other parameters, each one number or a `PerUnit`.
        along: any parameter but h_z and h_m. Of several thresholds, one near the model's own
            value is found.
        tolerance: the relative half-width of the 95% interval, which includes the errors of
            extrapolation, of finite N and of dt.
        seed: selects the random numbers.
        out: a directory that makes the search resumable, and gets results.nc.
        executor: where batches run; by default on every local core or accelerator.
        progress: whether to show a progress bar.
        order: "r_m", "r" or "abs_m". By default the one that `along` couples, if it is K, lam or J;
            or else the first whose coupling is above 0.
        budget: the most unit-steps to spend.

    Returns:
        A Dataset without dims: `value`, its interval `low` to `high`, a `status` and `advice`; and
        `attrs["unit_steps"]`. Any status but "ok" comes with a warning. `value` is NaN for "no
        onset", "unresolved", "BKT transition", "drifting threshold" and "oscillating onset", whose
        coupling and frequency are in `advice`. A model that fixes N gets its "susceptibility peak".
        The other statuses are "discontinuous onset", "unconfirmed" and "budget spent".

    Examples:
        >>> found = ik.threshold(ik.Model(), "K", tolerance=0.02, progress=False)
        >>> print(f"{found['value']:.1f} {found.status.item()}")
        0.9 ok
    """
    require_concrete("an argument", (tolerance, seed, budget))
    seed = checked_seed(seed)
    tolerance, budget = require_number("tolerance", tolerance), require_number("budget", budget)
    if tolerance >= 1:
        raise InputError(f"tolerance = {tolerance:g} is not valid: give a fraction, such as 1e-3.")
    require_usable_jax()
    directory = None if out is None else user_path(out, "out")
    problem = checked_search(model, along, order)
    if directory:
        with muted():
            claim_for(directory, problem, seed)
    effort = Effort.FULL if tolerance < _LOOSE else Effort.SOME
    work = usual_work(tolerance) if is_mean_field(problem.model) else 5e8 + 3e5 / tolerance**2
    with waiting_for(None), progress_meter("threshold", min(work, budget), progress) as meter:
        result = run_search(problem, tolerance, seed, budget, directory, executor, meter, effort)
    if (status := result.status.item()) != "ok":
        warn(f"threshold along {along}: {status}. {result.advice.item()}")
    return result
