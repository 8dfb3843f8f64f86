"""The built-in families of graphs. Each is a function of (N, seed) that gives a sparse matrix.

They are drawn with arrays, as NetworkX would need minutes and tens of GB for 1e7 nodes, and with
NumPy's `RandomState`, whose numbers are the same in every release.
"""

import collections
import dataclasses
import itertools
import math
import re
from typing import Any

import jax
import numpy as np

from ..errors import InputError, require_integer, require_number
from .bonds import require_room, undirected

Edges = tuple[np.ndarray, np.ndarray]
_TRIES_FOR_AN_EDGE = 200
# A scale-free graph grows by this share of its nodes at a time.
_GROWTH = 0.02
_LOWEST_EXPONENT, _HIGHEST_EXPONENT = 2, 20


class Family:
    degree: Any  # the mean number of neighbours

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)  # type: ignore[arg-type]

    @property
    def _name(self) -> str:
        """For results, which hold a random family's degree beside it."""
        return type(self).__name__

    def require_size(self, N: int) -> None:
        if self.degree > N - 1:
            raise InputError(
                f"N = {N} is too small for {self}: give N >= {math.ceil(self.degree) + 1}."
            )

    def _edges(self, N: int, random: np.random.RandomState) -> Edges:
        raise NotImplementedError

    def __call__(self, N: int, seed: int = 0) -> Any:
        """The adjacency matrix of N nodes, as a SciPy sparse array."""
        N, seed = require_integer("N", N, 1, 10**15), require_integer("seed", seed, 0, 2**32 - 1)
        self.require_size(N)
        require_room(N, N * self.degree)
        return self._drawn(N, seed)

    def _drawn(self, N: int, seed: int) -> Any:
        return undirected(N, *self._edges(N, np.random.RandomState([seed, N])))


@dataclasses.dataclass(frozen=True)
class Lattice(Family):
    """A chain, or a square, cubic or hypercubic lattice, of N = L ** dim sites in C order.

    Args:
        dim: the number of dimensions.
        periodic: whether opposite faces are joined. At L = 2 that doubles each bond.

    Examples:
        >>> model = ik.Model(graph=ik.graphs.Lattice(dim=2))
        >>> print(model.graph(9).toarray()[4])
        [0. 1. 0. 1. 0. 1. 0. 1. 0.]
    """

    dim: int = 2
    periodic: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.periodic, bool | np.bool_):
            raise InputError(f"periodic = {self.periodic!r} is not valid: give True or False.")
        vars(self).update(dim=require_integer("dim", self.dim, 1, 20), periodic=bool(self.periodic))

    @property
    def degree(self) -> int:  # type: ignore[override]
        return 2 * self.dim

    @property
    def _name(self) -> str:
        return repr(self)

    @property
    def plaquettes(self) -> list[np.ndarray]:
        """The smallest loops that start at a site, each as its corners' offsets in turn."""
        pairs = itertools.combinations(np.eye(self.dim, dtype=int), 2)
        return [np.array([0 * a, a, a + b, b]) for a, b in pairs]

    @property
    def row_spacing(self) -> float:
        """The distance, in bonds, that a wave along an axis covers from one site to the next."""
        return 1.0

    def side_near(self, N: int) -> int:
        return max(round(N ** (1 / self.dim)), 2)

    def require_size(self, N: int) -> None:
        if (side := self.side_near(N)) ** self.dim != N:
            lower = max(side - (side**self.dim > N), 2)
            raise InputError(
                f"N = {N} does not fill {self}: give N = L**{self.dim}, such as "
                f"{lower**self.dim} or {(lower + 1) ** self.dim}."
            )

    def _edges(self, N: int, random: np.random.RandomState) -> Edges:
        sites = np.arange(N, dtype=np.int32).reshape((self.side_near(N),) * self.dim)
        turned = [np.moveaxis(sites, axis, 0) for axis in range(self.dim)]
        kept = slice(None if self.periodic else -1)
        return (
            np.concatenate([layers[kept].ravel() for layers in turned]),
            np.concatenate([np.roll(layers, -1, 0)[kept].ravel() for layers in turned]),
        )


@dataclasses.dataclass(frozen=True)
class Triangular(Lattice):
    """The periodic triangular lattice of N = L ** 2 sites, in C order.

    It is the square lattice with a further bond from each site (i, j) to (i + 1, j + 1), so its two
    axes are 120 degrees apart.

    Examples:
        >>> print(ik.graphs.Triangular()(9).toarray()[4])
        [1. 1. 0. 1. 0. 1. 0. 1. 1.]
    """

    dim: int = dataclasses.field(default=2, init=False, repr=False)
    periodic: bool = dataclasses.field(default=True, init=False, repr=False)

    @property
    def degree(self) -> int:  # type: ignore[override]
        return 6

    @property
    def plaquettes(self) -> list[np.ndarray]:
        return [np.array([(0, 0), (1, 0), (1, 1)]), np.array([(0, 0), (1, 1), (0, 1)])]

    @property
    def row_spacing(self) -> float:
        return math.sqrt(3) / 2

    def _edges(self, N: int, random: np.random.RandomState) -> Edges:
        (first, second), sites = super()._edges(N, random), np.arange(N, dtype=np.int32)
        across = np.roll(sites.reshape(self.side_near(N), -1), -1, (0, 1))
        return np.append(first, sites), np.append(second, across)


def lattice_named(name: str) -> Lattice | None:
    """From its name in a result. None for any other graph."""
    if found := re.fullmatch(r"Lattice\(dim=(\d+), periodic=(True|False)\)", name):
        return Lattice(int(found[1]), found[2] == "True")
    return Triangular() if name == repr(Triangular()) else None


def _keys(N: int, first: Any, second: Any) -> Any:
    """One number for each undirected edge."""
    return np.minimum(first, second).astype(np.int64) * N + np.maximum(first, second)


def _switched(N: int, keys: np.ndarray, random: np.random.RandomState) -> np.ndarray | None:
    """Sorted keys, once each loop and repeated edge has swapped ends with another edge. None if
    that gets stuck, as it can among a few nodes."""
    before, gained = keys.copy(), collections.Counter[int]()

    def count(key: int) -> int:
        return int(before.searchsorted(key, "right") - before.searchsorted(key)) + gained[key]

    for index in np.flatnonzero((keys % (N + 1) == 0) | (np.diff(keys, prepend=-1) == 0)).tolist():
        for _ in range(_TRIES_FOR_AN_EDGE):
            a, b = divmod(int(keys[index]), N)
            if a != b and count(keys[index]) == 1:
                break
            other, is_turned = divmod(int(random.randint(2 * len(keys), dtype=np.int64)), 2)
            c, d = divmod(int(keys[other]), N)[:: -1 if is_turned else 1]
            new = [min(a, c) * N + max(a, c), min(b, d) * N + max(b, d)]
            if a != c and b != d and new[0] != new[1] and not any(map(count, new)):
                gained.subtract(keys[[index, other]].tolist())
                gained.update(new)
                keys[[index, other]] = new
        else:
            return None
    return keys


def _paired(N: int, degrees: Any, random: np.random.RandomState) -> np.ndarray | None:
    """The keys of a random graph with these degrees, or None as for `_switched`."""
    ends = random.permutation(np.arange(N, dtype=np.int32).repeat(degrees))
    return _switched(N, np.sort(_keys(N, ends[::2], ends[1::2])), random)


@dataclasses.dataclass(frozen=True)
class RandomRegular(Family):
    """A random graph in which every node has the same degree, drawn anew for each seed.

    Half-edges are paired at random. Each loop or repeated edge then swaps ends with another edge.

    Args:
        degree: the number of neighbours. A sweep can vary it, as "degree".

    Examples:
        >>> print(ik.graphs.RandomRegular(degree=3)(8, seed=1).sum(axis=1))
        [3. 3. 3. 3. 3. 3. 3. 3.]
    """

    degree: int = 4

    def __post_init__(self) -> None:
        vars(self).update(degree=require_integer("degree", self.degree, 1, 10**9))

    def require_size(self, N: int) -> None:
        super().require_size(N)
        if N * self.degree % 2:
            raise InputError(f"N = {N} is odd, and so is the degree of {self}: give an even N.")

    def _edges(self, N: int, random: np.random.RandomState) -> Edges:
        # In a dense graph few swaps are possible, so the edges that it lacks are drawn.
        degree, keys = min(self.degree, N - 1 - self.degree), None
        while keys is None:
            keys = _paired(N, degree, random)
        if degree < self.degree:
            keys = np.setdiff1d(_keys(N, *np.triu_indices(N, 1)), keys, assume_unique=True)
        return np.divmod(keys, N)


@dataclasses.dataclass(frozen=True)
class ErdosRenyi(Family):
    """A graph with each edge at the probability degree / (N - 1), drawn anew for each seed.

    Args:
        degree: the mean number of neighbours. A sweep can vary it, as "degree".

    Examples:
        >>> print(f"{ik.graphs.ErdosRenyi(degree=4)(10_000).sum(axis=1).mean():.0f}")
        4
    """

    degree: float = 4.0

    def __post_init__(self) -> None:
        vars(self).update(degree=require_number("degree", self.degree))

    def _edges(self, N: int, random: np.random.RandomState) -> Edges:
        # The gaps between the entries of the matrix are geometric. Its upper triangle is kept.
        with np.errstate(divide="ignore"):
            rate = -np.log1p(-self.degree / (N - 1))
        found, last = [], -1
        while last < N * N:
            gaps = random.standard_exponential(min(int(N * self.degree) + 16, 2**22)) / rate
            places = last + np.cumsum(np.minimum(gaps, N * N).astype(np.int64) + 1)
            last, (rows, columns) = places[-1], np.divmod(places, N)
            found.append(places[rows < columns])
        return np.divmod(np.concatenate(found), N)


@dataclasses.dataclass(frozen=True)
class ScaleFree(Family):
    r"""A graph whose degrees follow a power law, drawn anew for each seed.

    Without an exponent it is Barabási and Albert's, with $P(k) \propto k^{-3}$. It grows from a
    complete graph. Each new node joins degree / 2 others, which it picks in proportion to their
    degrees. Those are counted again whenever the graph has grown by 2%.

    With an exponent it is a configuration model, paired as `RandomRegular` is. The degrees are
    drawn from $P(k) \propto k^{-\mathrm{exponent}}$ up to $\sqrt N$, which keeps those of
    neighbours uncorrelated. The lowest degree and its share are set to give the mean.

    Args:
        degree: the mean number of neighbours, from 2 up. A sweep can vary it, as "degree".
        exponent: from 2 to 20, or None.

    Examples:
        >>> degrees = ik.graphs.ScaleFree(degree=4)(10_000).sum(axis=1)
        >>> print(degrees.min(), degrees.mean(), degrees.max() > 100)
        2.0 4.0 True
        >>> degrees = ik.graphs.ScaleFree(degree=4, exponent=2.5)(10_000).sum(axis=1)
        >>> print(f"{degrees.mean():.0f}", degrees.max() <= 100)
        4 True
    """

    degree: float = 4.0
    exponent: float | None = None

    def __post_init__(self) -> None:
        vars(self).update(degree=require_number("degree", self.degree))
        if self.degree < 2:
            raise InputError(f"degree = {self.degree:g} is too low for ScaleFree: give 2 or more.")
        if self.exponent is not None:
            vars(self).update(exponent=require_number("exponent", self.exponent))
            if not _LOWEST_EXPONENT <= self.exponent <= _HIGHEST_EXPONENT:
                raise InputError(
                    f"exponent = {self.exponent:g} is not valid: give a number from "
                    f"{_LOWEST_EXPONENT} to {_HIGHEST_EXPONENT}."
                )

    @property
    def _name(self) -> str:
        return super()._name + (f"(exponent={self.exponent})" if self.exponent else "")

    def require_size(self, N: int) -> None:
        if self.exponent and math.isqrt(N) <= self.degree:
            raise InputError(
                f"N = {N} is too small for {self}, whose degrees end at sqrt(N): give "
                f"N >= {(math.floor(self.degree) + 1) ** 2}."
            )
        super().require_size(N)

    def _edges(self, N: int, random: np.random.RandomState) -> Edges:
        return (
            self._configured(N, self.exponent, random) if self.exponent else self._grown(N, random)
        )

    def _configured(self, N: int, exponent: float, random: np.random.RandomState) -> Edges:
        k = np.arange(1, math.isqrt(N) + 1)
        shares = k**-exponent
        # By how much the degrees above each exceed the mean. The lowest must make up for that.
        excess = np.cumsum(((k - self.degree) * shares)[:0:-1])[::-1]
        lowest, keys = np.argmax(excess > 0), None
        shares[:lowest], shares[lowest] = 0, excess[lowest] / (self.degree - k[lowest])
        while keys is None:
            degrees = random.choice(k, N, p=shares / shares.sum())
            degrees[degrees.argmin()] += degrees.sum() % 2  # each edge has two ends
            keys = _paired(N, degrees, random)
        return np.divmod(keys, N)

    def _grown(self, N: int, random: np.random.RandomState) -> Edges:
        nodes = math.ceil(self.degree) + 1
        core = np.column_stack(np.triu_indices(nodes, 1))
        # The number of edges once each node has joined.
        totals = len(core) + np.floor((np.arange(N) + 1 - nodes) * self.degree / 2).astype(int)
        edges = np.empty((totals[-1], 2), np.int32)
        edges[: len(core)] = core
        while nodes < N:
            end, known = min(nodes + math.ceil(_GROWTH * nodes), N), totals[nodes - 1]
            new, ends = edges[known : totals[end - 1]], edges[:known].ravel()
            new[:, 0] = np.arange(nodes, end).repeat(np.diff(totals[nodes - 1 : end]))
            repeated = np.ones(len(new), bool)
            while repeated.any():
                new[repeated, 1] = ends[random.randint(0, len(ends), repeated.sum(), np.int64)]
                repeated[:] = True
                repeated[np.unique(_keys(N, *new.T), return_index=True)[1]] = False
            nodes = end
        return edges[:, 0], edges[:, 1]


FAMILIES = {
    kind.__name__: kind for kind in (Lattice, Triangular, RandomRegular, ErdosRenyi, ScaleFree)
}
