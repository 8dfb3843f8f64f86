"""Moments of r_m, and its scaling with N."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from ..errors import InputError
from .bootstrap import REPLICATES, Bootstrap, Cells, gather, interval, require_variables, summary
from .crossings import interpolate


def pointwise(
    ds: xr.Dataset,
    name: str,
    variables: Sequence[str],
    statistic: Callable[..., np.ndarray],
    bootstrap: Bootstrap = Bootstrap(),  # noqa: B008 (frozen)
) -> xr.Dataset:
    """`statistic(N, *seed averages)` at every point, as `name`, `name_low` and `name_high`."""
    require_variables(ds, *variables)
    data = ds[list(variables)].to_dataarray().transpose(..., "variable", "seed")
    template = data.isel(variable=0, seed=0, drop=True)
    sizes, rows = ds["N"].broadcast_like(template).transpose(*template.dims).values, []
    for N, values in zip(sizes.ravel(), data.values.reshape(-1, *data.shape[-2:]), strict=True):
        values = values[:, np.isfinite(values).all(axis=0)]
        samples = statistic(N, *bootstrap.means(values, N).T) if values.size else np.full(2, np.nan)
        low, high = interval(samples, [values.shape[1]])
        rows.append({name: samples[0], f"{name}_low": low, f"{name}_high": high})
    return gather(template, rows)


def moments(ds: xr.Dataset, *, replicates: int = REPLICATES, seed: int = 0) -> xr.Dataset:
    """At every point, with intervals in `*_low` and `*_high`:

    `binder` = <r_m^4> / <r_m^2>^2, which is 2 below threshold, 1 above it and pi / 2 at a
    mean-field threshold; and `susceptibility` = N (<r_m^2> - <r_m>^2).
    """
    bootstrap = Bootstrap(replicates, seed)
    binder = pointwise(ds, "binder", ("r_m2", "r_m4"), lambda N, r2, r4: r4 / r2**2, bootstrap)
    spread = pointwise(
        ds, "susceptibility", ("r_m", "r_m2"), lambda N, r, r2: N * (r2 - r**2), bootstrap
    )
    return binder.assign(spread.data_vars)


def scaling_exponent(
    ds: xr.Dataset,
    K: float | xr.DataArray,
    sizes: Sequence[int] | None = None,
    *,
    replicates: int = REPLICATES,
    seed: int = 0,
) -> xr.Dataset:
    """The exponent of <r_m> ~ N^(-exponent) at the coupling K; 1/4 at a mean-field threshold.

    Returns:
        A Dataset over the other dims, over which K may vary too: `exponent`, `low`, `high`.
    """
    cells = Cells(ds, Bootstrap(replicates, seed))
    chosen, rows = cells.checked_sizes(sizes, 2), []
    couplings = xr.DataArray(K).broadcast_like(cells.template).transpose(*cells.template.dims)
    for coupling, curves in zip(couplings.values.ravel(), cells.curves(chosen), strict=True):
        for N, curve in zip(chosen, curves, strict=True):
            if not curve.K.min(initial=np.inf) - 1e-6 <= coupling <= curve.K.max(initial=0) + 1e-6:
                raise InputError(
                    f"K = {coupling:g} is outside the K of N = {N}: choose one inside."
                )
        r_m = np.hstack([interpolate(np.array([coupling]), c.K, c.samples) for c in curves])
        exponent = -np.polyfit(np.log(chosen), np.log(r_m).T, 1)[0]
        rows.append(summary("exponent", exponent, [curves[0].seeds, curves[-1].seeds]))
    return gather(cells.template, rows, sizes=chosen).drop_vars("valid_fraction")
