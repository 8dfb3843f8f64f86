"""The infinite-N theory of a run in time, from its Dataset. Theory that fails leaves a gap."""

import contextlib
import json
from collections.abc import Iterator

import jax
import numpy as np
import xarray as xr

from .. import theory
from .._support.jax_settings import quiet_theory
from ..analysis.inputs import driven_in, model_of
from ..compilation import remembered_on_disk
from ..dynamics.state import STARTS
from ..errors import InputError, warn
from ..model import Model

MOVING = ("r_m", "r", "m", "abs_m", "flip_rate", "heat_flow")
_TOLERANCE, _MOST_TIMES = 5e-3, 400


@contextlib.contextmanager
def if_possible() -> Iterator[None]:
    """The theory refuses some noise sources and fields."""
    with contextlib.suppress(InputError), quiet_theory():
        yield


def motion_of(run: xr.Dataset) -> xr.Dataset | None:
    """The MOVING variables, with a disturbance of the size that N units bring."""
    driven, start, burn_in = driven_in(run), run.attrs.get("start"), run.attrs.get("burn_in", 0)
    model, drive = model_of(run, *driven), {}
    if model is None or start not in STARTS or "N" not in run.coords or run["N"].size > 1:
        return None
    for name in driven:
        protocol = json.loads(run.attrs.get("drive", "{}")).get(name)
        if protocol is None and "times" in (long := run[name].attrs):
            protocol = long["times"], long["values"]
        if protocol is None:
            warn(f"the drive of {name} is too long for attrs: use theory.evolve for its curve.")
            return None
        times, values = map(np.asarray, protocol)
        # Before t = 0 the run held its value there, whatever the table says.
        early = times < 0
        held = [np.interp(0, times, values)] * bool(early.any() and 0 not in times)
        drive[name] = burn_in + np.r_[[0] * len(held), times[~early]], np.r_[held, values[~early]]
    times = run.time.values[:: -(-run.sizes["time"] // _MOST_TIMES)]
    options = {"start": start, "disturbance": 0.75 / np.sqrt(run["N"].item())}
    with if_possible():
        found = theory.evolve(model, burn_in + times, drive=drive, tolerance=_TOLERANCE, **options)
        curves = jax.device_get(found)._asdict() | {"abs_m": np.abs(np.asarray(found.m))}
        return xr.Dataset({name: ("time", curves[name]) for name in MOVING}, {"time": times})
    return None


def branches_under(run: xr.Dataset, name: str) -> xr.Dataset | None:
    """The stationary states over the range of a driven K."""
    model, K = model_of(run, "K"), run["K"].values
    if model is not None and name in ("r_m", "r", "m", "abs_m") and model.D > 0:
        return _branches(model, float(K.min()), float(K.max()))
    return None


@remembered_on_disk
def _branches(model: Model, lowest: float, highest: float) -> xr.Dataset | None:
    with if_possible():
        return theory.branches(model, K=(lowest, highest))
    return None
