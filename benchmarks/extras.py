"""What a drive, a series, a record or a noise source adds to the cost of a sweep."""

from typing import Any

import numpy as np

import ising_kuramoto_jax as ik

from .timing import SWEEP, print_table, seconds

_DT, _DURATION, _TURNS = 0.02, 40, 7
_CASES: dict[str, dict[str, Any]] = {
    "nothing (the noise of the timing)": {},
    "J driven by a table": {"drive": {"J": ([0, _DURATION], [0.2, 0.4])}},
    "gamma driven by a callable": {"drive": {"gamma": lambda t: 1 + np.sin(t) / 2}},
    "a series at every tenth step": {"every": 10 * _DT},
    "flip_rate, averaged over every step": {"record": ["flip_rate"]},
    "fields": {"model": ik.Model(h=0.1, h_z=0.1, h_m=0.1)},
    "white noise": {"model": ik.Model(noise=[ik.noise.White(0.2)])},
    "a second OU noise": {"model": ik.Model(noise=[ik.noise.OU(0.2, 2)])},
    "telegraph noise": {"model": ik.Model(noise=[ik.noise.Telegraph(1, 2)])},
    "Lorentzian frequencies": {"model": ik.Model(noise=[ik.noise.Lorentzian(0.2)])},
}


def _sweep(scheme: str, case: dict[str, Any]) -> None:
    options = {"model": ik.Model(), "N": SWEEP.N, "seeds": SWEEP.seeds, "burn_in": 0, "dt": _DT}
    options |= {"over": {"K": SWEEP.K}, "duration": _DURATION, "scheme": scheme}
    ik.sweep(progress=False, **(options | case))


def _ratio(scheme: str, case: dict[str, Any]) -> str:
    """In turns, so that a change in the machine's load meets both alike."""
    turns = [[seconds(_sweep, scheme, c) for c in ({}, case)] for _ in range(1 + _TURNS)]
    low, median, high = np.quantile(
        [added / plain for plain, added in turns[1:]], [0.25, 0.5, 0.75]
    )
    return f"{median:.2f} ({low:.2f} to {high:.2f})"


def extras() -> None:
    rows = ((name, _ratio("second_order", c), _ratio("paper", c)) for name, c in _CASES.items())
    title = f"Time over a plain 8 x 8 sweep: median and quartiles of {_TURNS} turns"
    print_table(title, ["added", "second order", "paper step"], rows)
