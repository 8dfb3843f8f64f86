"""The seed bootstrap. In every array of samples, entry 0 is the estimate from the data itself."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import stats

from ..errors import InputError, require_integer

REPLICATES = 2000


class Curve(NamedTuple):
    """The seed average of one size against K."""

    K: np.ndarray  # increasing
    samples: np.ndarray  # (1 + replicates, K)
    seeds: int


@functools.lru_cache(maxsize=32)
def _weights(N: int, seeds: int, replicates: int, seed: int) -> np.ndarray:
    """One resampling for each size. Points that share their seeds' noise share it too."""
    generator = np.random.default_rng([seed, N, seeds])
    counts = generator.multinomial(seeds, np.full(seeds, 1 / seeds), replicates)
    return np.vstack([np.ones(seeds), counts]) / seeds


@dataclasses.dataclass(frozen=True)
class Bootstrap:
    replicates: int = REPLICATES
    seed: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "replicates", require_integer("replicates", self.replicates, 20, 10**6)
        )
        object.__setattr__(self, "seed", require_integer("seed", self.seed, 0, 2**63 - 1))

    def means(self, values: np.ndarray, N: int) -> np.ndarray:
        """Samples of the mean over the last axis, on a new first axis."""
        weights = _weights(int(N), values.shape[-1], self.replicates, self.seed)
        return np.tensordot(weights, values, (1, -1))

    def curve(self, K: np.ndarray, values: np.ndarray, N: int) -> Curve:
        """From values (K, seed), in which NaN pads the K and seeds that this size lacks."""
        present = np.isfinite(values)
        points, seeds = present.any(axis=1), present.any(axis=0)
        values, order = values[np.ix_(points, seeds)], np.argsort(K[points])
        if not np.isfinite(values).all():
            raise InputError(
                f"N = {N} has seeds that lack some K, so they cannot be resampled together: "
                "fill in or drop those seeds."
            )
        samples = (
            self.means(values[order], N) if values.size else np.empty((1 + self.replicates, 0))
        )
        return Curve(K[points][order], samples, int(seeds.sum()))


def interval(samples: np.ndarray, seeds: Sequence[int]) -> tuple[float, float]:
    """The 95% percentile interval of the finite replicates, from groups of this many seeds.

    Plain percentiles are too narrow for few seeds, so the level is widened as Student's t
    would widen it (Hesterberg's expanded percentile interval).
    """
    replicates = samples[1:][np.isfinite(samples[1:])]
    if not np.isfinite(samples[0]) or not replicates.size or min(seeds) < 2:
        return np.nan, np.nan
    tail = _tail(tuple(seeds))
    low, high = np.quantile(replicates, [tail, 1 - tail])
    return float(low), float(high)


@functools.cache
def _tail(seeds: tuple[int, ...]) -> float:
    n = np.array(seeds, float)
    freedom = (1 / n).sum() ** 2 / (1 / (n**2 * (n - 1))).sum()
    widening = np.sqrt((1 / n).sum() / ((n - 1) / n**2).sum())
    return stats.norm.cdf(widening * stats.t.ppf(0.025, freedom))


def summary(name: str, samples: np.ndarray, seeds: Sequence[int]) -> dict[str, Any]:
    low, high = interval(samples, seeds)
    return {
        name: samples[0],
        "low": low,
        "high": high,
        "valid_fraction": np.isfinite(samples[1:]).mean(),
    }


def coupling_dim(ds: xr.Dataset) -> str | None:
    return next((dim for dim in ("K_relative", "K") if dim in ds.dims), None)


def require_variables(ds: xr.Dataset, *names: str) -> None:
    if not isinstance(ds, xr.Dataset):
        raise InputError(f"ds is a {type(ds).__name__}: give the Dataset of a sweep or a table.")
    for name in (*names, "N"):
        if name not in ds.variables:
            raise InputError(f"the Dataset has no {name}: give the result of a sweep.")
    if "seed" not in ds.dims:
        raise InputError("the Dataset has no seed dimension: give it before averaging over seeds.")


class Cells:
    """A Dataset as a family of (N, K, seed) blocks, one for each value of its other dims."""

    def __init__(self, ds: xr.Dataset, bootstrap: Bootstrap, variable: str = "r_m") -> None:
        require_variables(ds, variable)
        along = coupling_dim(ds)
        if along is None:
            raise InputError('K is not swept: add it, as in over={"K": [...], "N": [...]}.')
        data = ds[variable] if "N" in ds.dims else ds[variable].expand_dims("N")
        data = data.transpose(..., "N", along, "seed")
        self.sizes: list[int] = [int(N) for N in data["N"].values]
        self.template = data.isel({"N": 0, along: 0, "seed": 0}, drop=True).drop_vars(
            "K", errors="ignore"
        )
        self._K = (
            ds["K"]
            .broadcast_like(data.isel(N=0, seed=0, drop=True))
            .transpose(*self.template.dims, along)
            .values.astype(float)
        )
        self._values, self._bootstrap = data.values, bootstrap

    def checked_sizes(
        self, sizes: Sequence[int] | None, fewest: int, most: int | None = None
    ) -> list[int]:
        """The chosen sizes in rising order; by default the `most` largest."""
        chosen = (
            sorted(self.sizes)[-(most or 0) :]
            if sizes is None
            else sorted(set(np.ravel(sizes).tolist()))
        )
        for N in chosen:
            if N not in self.sizes:
                raise InputError(f"N = {N} is not in the data: choose from {self.sizes}.")
        if not fewest <= len(chosen) <= (most or len(chosen)):
            needed = f"{fewest}" if most == fewest else f"at least {fewest}"
            raise InputError(
                f"this needs {needed} different sizes N, and has {chosen}: choose or run others."
            )
        return [int(N) for N in chosen]

    def curves(self, sizes: Sequence[int]) -> Iterator[list[Curve]]:
        """For each cell, the curve of each size."""
        for index in np.ndindex(self.template.shape):
            blocks = self._values[index]
            yield [
                self._bootstrap.curve(self._K[index], blocks[self.sizes.index(N)], N) for N in sizes
            ]


def gather(template: xr.DataArray, rows: list[dict[str, Any]], **attrs: Any) -> xr.Dataset:
    """One row of results for each element of `template`, as a Dataset."""
    columns = {name: np.reshape([row[name] for row in rows], template.shape) for name in rows[0]}
    return xr.Dataset({k: (template.dims, v) for k, v in columns.items()}, template.coords, attrs)
