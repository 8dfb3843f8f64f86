"""`analyze`."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .. import analysis, jsonable
from ..analysis.bootstrap import coupling_dim, require_variables
from ..ensemble.campaign import load
from ..ensemble.files import write_whole
from ..errors import warn
from ..model import PARAMETERS
from .output import print_records

FORMAT_VERSION = 1
_MOST_FLAGS_SHOWN = 20
_MOST_FIGURE_SETS = 24


def _read(source: Path) -> xr.Dataset:
    is_run = source.is_dir() or source.suffix.lower() == ".nc"
    return load(source) if is_run else analysis.read_table(source)


def _sizes(ds: xr.Dataset) -> list[int]:
    """The sizes that have data."""
    present = ds.r_m.notnull().any([dim for dim in ds.r_m.dims if dim != "N"])
    return sorted(np.atleast_1d(ds["N"].values)[np.atleast_1d(present.values)].tolist())


def _slices(ds: xr.Dataset, *kept: str) -> Iterator[tuple[dict[str, Any], xr.Dataset]]:
    """The data at each value of the dims other than N, K, seed and `kept`."""
    dims = [str(dim) for dim in ds.r_m.dims if dim not in ("N", "seed", coupling_dim(ds), *kept)]
    for values in itertools.product(*(ds[dim].values.tolist() for dim in dims)):
        where = dict(zip(dims, values, strict=True))
        if _sizes(part := ds.sel(where)):
            yield where, part


def _estimates(ds: xr.Dataset) -> dict[str, list[dict[str, Any]]]:
    """A table's sizes may differ from one gamma or tau to the next, so each is taken alone."""
    found: dict[str, list[dict[str, Any]]] = {"crossings": [], "extrapolations": [], "optima": []}
    for where, part in _slices(ds):
        sizes = _sizes(part)
        for pair in itertools.pairwise(sizes):
            (row,) = jsonable.records(analysis.crossing(part, pair))
            found["crossings"].append(where | {"N1": pair[0], "N2": pair[1]} | row)
        if len(sizes) > 2:
            found["extrapolations"].append(
                where | jsonable.records(analysis.extrapolate(part, sizes))[0]
            )
    for where, part in _slices(ds, "gamma") if ds.sizes.get("gamma", 0) > 2 else ():
        for form in ("quartic", "parabola") if len(sizes := _sizes(part)) > 1 else ():
            (row,) = jsonable.records(analysis.optimum(part, sizes[-2:], form=form))
            found["optima"].append(where | {"form": form} | row)
    return found


def _diagnostics(ds: xr.Dataset) -> tuple[list[dict[str, Any]], list[str]]:
    """The flagged points, and what to lengthen."""
    if "tau_int" not in ds:
        return [], []
    flags = analysis.flags(ds)
    rows = jsonable.records(
        xr.merge([ds[["tau_int", "ess", "r_hat", "burn_in_z"]], flags], compat="override")
    )
    advice = [
        f"{count} of {len(rows)} points need a longer {name}: lengthen it from {ds.attrs[name]:g} "
        f"to {float(flags[f'suggested_{name}'].max()):g} or more, in a new directory."
        for name in ("duration", "burn_in")
        if (count := int(flags[f"short_{name}"].sum()))
    ]
    return [row for row in rows if row["short_duration"] or row["short_burn_in"]], advice


def _figures(ds: xr.Dataset, can_cross: bool) -> Iterator[tuple[str, Any]]:
    from .. import plots

    if can_cross and set(ds.dims) & set(PARAMETERS) - {"K"}:
        yield "threshold", plots.threshold(analysis.crossing(ds))
    if not coupling_dim(ds):
        if set(ds.dims) & set(PARAMETERS):
            yield "order_parameter", plots.order_parameter(ds)
        return
    for number, (where, part) in enumerate(_slices(ds)):
        if number == _MOST_FIGURE_SETS:
            warn(f"only the first {number} parameter sets are drawn: use ik.plots for the others.")
            return
        suffix = "".join(f"_{name}={value:.10g}" for name, value in where.items())
        yield f"order_parameter{suffix}", plots.order_parameter(part)
        if can_cross:
            yield f"crossing{suffix}", plots.crossing(part)
        if can_cross and {"r_m2", "r_m4"} <= set(ds.data_vars):
            yield f"binder{suffix}", plots.binder(part)


def analyze_source(source: Path, out: Path | None, as_json: bool) -> None:
    ds = _read(source)
    require_variables(ds, "r_m")
    can_cross = coupling_dim(ds) is not None and len(_sizes(ds)) > 1
    found = _estimates(ds) if can_cross else {"crossings": [], "extrapolations": [], "optima": []}
    flagged, advice = _diagnostics(ds)
    if not can_cross:
        advice.append("Crossings need two or more sizes N and several K: add them to the data.")
    elif any(not row["valid_fraction"] >= 0.95 for row in found["crossings"]):
        advice.append("Some crossings are missing or unstable: widen the range of K, or add seeds.")
    document = jsonable.as_json(
        {"format_version": FORMAT_VERSION, **found, "flagged": flagged, "advice": advice}
    )
    if out is not None:
        from ..plots.style import rendered

        out.mkdir(parents=True, exist_ok=True)
        write_whole(out / "analysis.json", document)
        for name, figure in _figures(ds, can_cross):
            for suffix, content in rendered(figure).items():
                write_whole(out / f"{name}.{suffix}", content)
    if as_json:
        print(document)
        return
    print_records("Crossings of N^(1/4) r_m, with 95% intervals", found["crossings"])
    print_records("Threshold at infinite N", found["extrapolations"])
    print_records("Optimum over gamma", found["optima"])
    shown = [
        {k: v for k, v in row.items() if "suggested" not in k}
        for row in flagged[:_MOST_FLAGS_SHOWN]
    ]
    print_records(f"Flagged points ({len(shown)} of {len(flagged)})", shown)
    passed = ["Diagnostics flag no point."] if "tau_int" in ds and not flagged else []
    print("", *passed, *advice, *([f"Figures: {out}"] if out else []), sep="\n")
