"""Moments of r_m, and its scaling with N."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from .._support.locks import one_at_a_time
from .._support.waiting import waiting_for
from ..errors import InputError
from ..graphs.families import lattice_named
from .bootstrap import REPLICATES, Bootstrap, gather, interpolate, interval
from .cells import Cells, sentences, with_scaling_dims
from .inputs import checked_sweep, coupling_dim, one_model
from .orders import order_named
from .repeats import without_repeats


def independent_seeds(ds: xr.Dataset, *variables: str) -> xr.Dataset:
    """The data, once sure that their seeds are different runs of one model."""
    ds = one_model(checked_sweep(ds, *variables), variables[0], "seed")
    return without_repeats(ds, *variables)[0]


def pointwise(
    ds: xr.Dataset,
    name: str,
    variables: Sequence[str],
    statistic: Callable[..., np.ndarray],
    bootstrap: Bootstrap = Bootstrap(),  # noqa: B008 (frozen)
) -> xr.Dataset:
    """`statistic(N, *seed averages)` at every point, as `name`, `name_low` and `name_high`."""
    ds = independent_seeds(ds, *variables)
    first = ds[variables[0]].transpose(..., "seed")
    template = first.isel(seed=0, drop=True)
    data = np.stack([ds[name].variable.set_dims(first.sizes).values for name in variables], -2)
    sizes, rows = ds["N"].variable.set_dims(template.sizes).values, []
    for N, values in zip(sizes.ravel(), data.reshape(-1, *data.shape[-2:]), strict=True):
        values = values[:, np.isfinite(values).all(axis=0)]
        samples = statistic(N, *bootstrap.means(values, N).T) if values.size else np.full(2, np.nan)
        low, high = interval(samples, values.shape[1])
        rows.append({name: samples[0], f"{name}_low": low, f"{name}_high": high})
    return gather(template, rows)


def _longest_wave(graph: str, N: int) -> tuple[float, float]:
    """Its k, and the square of its wave number on the lattice, in inverse bonds."""
    if (lattice := lattice_named(str(graph))) is None:
        return np.nan, np.nan
    k = 2 * np.pi / lattice.side_near(N)
    return k, (2 * np.sin(k / 2) / lattice.row_spacing) ** 2


def _correlation_length(ds: xr.Dataset, order: str, bootstrap: Bootstrap) -> xr.Dataset:
    """Empty unless the data have this order's structure factor on a lattice."""
    factor = ds.get("structure_factor")
    if factor is None or not {"k", "order", "graph"} <= set(factor.coords):
        return xr.Dataset()
    if "k" not in factor.dims or order not in np.ravel(factor["order"]):
        return xr.Dataset()
    factor = factor.sel(order=order) if "order" in factor.dims else factor
    # The seeds that repeat are gone from the order parameter.
    factor = factor.drop_vars("order").where(ds[order].notnull())
    k, q2 = xr.apply_ufunc(
        _longest_wave, ds["graph"], ds["N"], output_core_dims=[[], []], vectorize=True
    )
    whole, first = (
        factor.where(abs(factor.k - x) <= 1e-6 * k).sum("k", min_count=1) for x in (0, k)
    )
    ds = ds.assign(_excess=(whole - first) / q2, _first=first)
    # The interval is that of the square, which noise can take below 0.
    with np.errstate(divide="ignore", invalid="ignore"):
        variables = "_excess", "_first"
        square = pointwise(ds, "correlation_length", variables, lambda N, a, b: a / b, bootstrap)
    return square.clip(min=0) ** 0.5


@waiting_for("resampling the seeds")
@one_at_a_time()
def moments(
    ds: xr.Dataset, *, order: str = "r_m", replicates: int = REPLICATES, seed: int = 0
) -> xr.Dataset:
    r"""The Binder ratio, the susceptibility and the correlation length at every point.

    $$U = \frac{\langle r_m^4 \rangle}{\langle r_m^2 \rangle^2},
    \qquad \chi = N (\langle r_m^2 \rangle - \langle r_m \rangle^2)$$

    U is 2 below threshold, 1 above it, and $\pi / 2$ at a mean-field threshold. Where the
    structure factor S was recorded, the second-moment correlation length is, in bonds,

    $$\xi = \frac{a}{2 \sin(\pi / L)} \sqrt{\frac{S(0)}{S(2\pi / L)} - 1},$$

    with a = 1, or $\sqrt3 / 2$ on the triangular lattice. It is 0 if S(0) is the smaller.

    Args:
        ds: the result of `ik.sweep` or of `analysis.read_table`, with the fourth moment. If
            it has the structure factor instead, the result has no `binder`.
        order: "r_m", "r" or "abs_m". For "abs_m", U is 3 below threshold and 2.188 at it.
        replicates: the number of bootstrap resamplings of the seeds.
        seed: selects those resamplings.

    Returns:
        A Dataset over all dims but seed: `binder`, `susceptibility` and perhaps
        `correlation_length`, with 95% intervals in `*_low` and `*_high`.

    Examples:
        >>> over = {"N": [50, 100, 200], "K": np.linspace(0.6, 1.3, 8)}
        >>> ds = ik.sweep(ik.Model(), over, seeds=8, scheme="second_order", progress=False)
        >>> print(f"{ik.analysis.moments(ds).binder.sel(N=200, K=1.3):.0f}")
        1
    """
    size, square, fourth = order_named(order).moments
    held = getattr(ds, "data_vars", ())
    if has_binder := fourth in held or "structure_factor" not in held:
        order_named(order).require_moments(ds)
    ds = independent_seeds(ds, size, square, *[fourth] * has_binder)
    bootstrap = Bootstrap(replicates, seed)
    found = pointwise(
        ds, "susceptibility", (size, square), lambda N, r, r2: N * (r2 - r**2), bootstrap
    )
    if has_binder:
        binder = pointwise(ds, "binder", (square, fourth), lambda N, r2, r4: r4 / r2**2, bootstrap)
        found = binder.assign(found.data_vars)
    return found.assign(_correlation_length(ds, order, bootstrap).data_vars)


def _couplings(K: float | xr.DataArray, template: xr.DataArray) -> np.ndarray:
    """K for each cell, matched by label."""
    given = xr.DataArray(K)
    if given.dtype.kind not in "iuf" or not set(given.dims) <= set(template.dims):
        raise InputError(
            f"K is not valid: give a number, or a DataArray over some of the dims {template.dims}."
        )
    try:
        for dim in set(given.indexes) & set(template.indexes):
            if not given.indexes[dim].equals(template.indexes[dim]):
                given = given.sel({dim: template[dim].values})
        return given.variable.set_dims(template.sizes).values.ravel()
    except (KeyError, ValueError):
        raise InputError("K does not match the data: give it once for each label.") from None


@waiting_for("resampling the seeds")
@one_at_a_time()
def scaling_exponent(
    ds: xr.Dataset,
    K: float | xr.DataArray,
    sizes: Sequence[int] | None = None,
    *,
    replicates: int = REPLICATES,
    seed: int = 0,
) -> xr.Dataset:
    r"""The exponent of $\langle r_m \rangle \propto N^{-x}$: 1/4 at a mean-field threshold.

    Args:
        ds: the result of `ik.sweep` or of `analysis.read_table`, over N, K and seed.
        K: the coupling. It may be a DataArray over the other dims.
        sizes: the values of N to fit; by default all.
        replicates: the number of bootstrap resamplings of the seeds.
        seed: selects those resamplings.

    Returns:
        A Dataset over the other dims: `exponent`, its 95% interval `low` to `high`, and `advice`.
        They are NaN where a size has no data, or an array K is NaN.

    Examples:
        >>> over = {"N": [50, 100, 200], "K": np.linspace(0.6, 1.3, 8)}
        >>> ds = ik.sweep(ik.Model(), over, seeds=8, scheme="second_order", progress=False)
        >>> print(f"{ik.analysis.scaling_exponent(ds, K=0.6).exponent:.1f}")
        0.5
    """
    ds = with_scaling_dims(ds)
    if not coupling_dim(ds) and "K" in ds.coords:
        ds = ds.expand_dims("K_relative" if ds["K"].ndim else "K")
        if "K_relative" in ds.dims:
            ds = ds.assign_coords(K=ds["K"].variable.set_dims(("K_relative", *ds["K"].dims)))
    cells, rows = Cells(ds, Bootstrap(replicates, seed), sizes, 2), []
    for coupling, cell in zip(_couplings(K, cells.template), cells, strict=True):
        curves, exponent = cell.curves, np.full(2, np.nan)
        if all(curve.seeds for curve in curves) and not (np.ndim(K) and np.isnan(coupling)):
            for curve in curves:
                if not curve.K[0] - 1e-6 <= coupling <= curve.K[-1] + 1e-6:
                    raise InputError(
                        f"K = {coupling:g} is outside the K of N = {curve.N}: choose one inside."
                    )
            r_m = np.hstack([interpolate(np.array([coupling]), c.K, c.samples) for c in curves])
            exponent = -np.polyfit(np.log(cells.sizes), np.log(r_m).T, 1)[0]
        missing = [f"N = {curve.N} has no data here." for curve in curves if not curve.seeds]
        low, high = interval(exponent, cell.seeds)
        advice = sentences(*cell.advice, *missing)
        rows.append({"exponent": exponent[0], "low": low, "high": high, "advice": advice})
    return gather(cells.template, rows, sizes=cells.sizes)
