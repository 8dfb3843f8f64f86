"""What the records of space and of nodes add to the cost of a run on a lattice."""

import statistics
import time
from typing import Any

import numpy as np

import ising_kuramoto_jax as ik

from .timing import print_table

_SIDE, _DT, _TURNS, _UNIT_STEPS = 64, 0.02, 9, 2e7
_SPATIAL = ["correlation", "structure_factor", "vortex_density"]
_APART = 100 * _DT
_CASES: dict[str, dict[str, Any]] = {
    "nothing (the noise of the timing)": {},
    "the three spatial records, averaged": {"record": _SPATIAL, "record_every": _APART},
    "the three spatial records, as a series": {"record": _SPATIAL, "every": _APART},
    "`local_order`": {"record": "local_order", "record_every": _APART},
    "`frequency`": {"record": "frequency"},
    "`frequency`, under a law": {"record": "frequency", "law": ik.laws.PhaseLag(0.5)},
}


def _cpu_seconds(scheme: str, points: int, law: Any = None, **options: Any) -> float:
    """Without the checks of a request, which a long run does not notice."""
    model = ik.Model(J=0.5, lam=0.2, graph=ik.graphs.Lattice(2), law=law)
    over = {"K": np.linspace(2, 3, points)}
    options |= {"N": _SIDE**2, "seeds": 1, "burn_in": 0, "dt": _DT, "scheme": scheme}

    def of(samples: int) -> float:
        started = time.process_time()
        ik.sweep(model, over, duration=samples * _APART, progress=False, **options)
        return time.process_time() - started

    return of(1 + round(_UNIT_STEPS / (100 * _SIDE**2 * points))) - of(1)


def _ratio(scheme: str, points: int, case: dict[str, Any]) -> str:
    """In turns, so that a change in the machine's load meets both alike."""
    turns = [
        _cpu_seconds(scheme, points, **case) / _cpu_seconds(scheme, points, case.get("law"))
        for _ in range(1 + _TURNS)
    ]
    low, median, high = statistics.quantiles(turns[1:])
    return f"{median:.2f} ({low:.2f} to {high:.2f})"


def cost() -> None:
    columns = [(scheme, points) for scheme in ("second_order", "paper") for points in (1, 8)]
    rows = ((name, *(_ratio(*column, case) for column in columns)) for name, case in _CASES.items())
    title = (
        f"CPU time over a run without the record, on a {_SIDE} x {_SIDE} lattice with samples 100 "
        f"steps apart: median and quartiles of {_TURNS} turns"
    )
    print_table(title, ["added", *(f"{scheme}, {n} K" for scheme, n in columns)], rows)
