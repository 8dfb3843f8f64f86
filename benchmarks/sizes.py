"""How often a search over growing sizes covers the known threshold, and what it costs."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import optimize, special

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model, graphs

from .timing import print_table

_SEEDS_EACH = 7
# At beta = 2 both have the Gibbs measure, whatever gamma is.
_ISING, _XY = Model(K=0), Model(J=0, tau=0, D=0.5)
_BETHE_XY = optimize.brentq(lambda x: 3 * special.i1(x) / special.i0(x) - 1, 0.1, 2)
# With the critical beta times a bond's coupling.
_ON_GRAPHS = {
    "Ising, square": (_ISING, graphs.Lattice(2), np.arcsinh(1) / 2),
    "Ising, triangular": (_ISING, graphs.Triangular(), np.log(3) / 4),
    "Ising, random of degree 4": (_ISING, graphs.RandomRegular(4), np.arctanh(1 / 3)),
    "XY, random of degree 4": (_XY, graphs.RandomRegular(4), _BETHE_XY),
    "XY, cubic": (_XY, graphs.Lattice(3), 0.454165),
}


def _cases(gamma: float) -> Iterator[tuple[str, Model, str, float]]:
    for name, (model, graph, bond) in _ON_GRAPHS.items():
        along, known = "K" if model.K else "J", bond * graph.degree / model.beta
        yield name, model.replace(graph=graph, gamma=gamma), along, known
    lagged = Model(gamma=gamma, law=ik.laws.PhaseLag(0.5))
    yield "all-to-all, lag 0.5", lagged, "K", float(ik.theory.critical_coupling(lagged))


def coverage(tolerance: float, first_seed: int) -> None:
    """The seeds of each model have gamma = 1 and 2 in turn."""

    def rows() -> Iterator[tuple[Any, ...]]:
        seed = first_seed
        for both in zip(_cases(1), _cases(2), strict=True):
            found = []
            for _, model, along, known in itertools.islice(itertools.cycle(both), _SEEDS_EACH):
                with warnings.catch_warnings(action="ignore"):
                    one = ik.threshold(model, along, tolerance, seed, progress=False)
                is_ok, seed = one.status.item() == "ok", seed + 1
                holds = is_ok and bool(one.low <= known <= one.high)
                found.append((is_ok, holds, float(one["value"]) / known - 1, one.unit_steps))
            ok, covered, errors, work = np.array(found, float).T
            counts = int(ok.sum()), int(covered.sum())
            yield both[0][0], *counts, f"{errors.mean():+.2%}", np.median(work), work.max()

    headings = ["model", "ok", "covered", "mean error", "median unit-steps", "most"]
    title = f"{_SEEDS_EACH} seeds each, at a tolerance of {100 * tolerance:g}%"
    print_table(title, headings, rows())
