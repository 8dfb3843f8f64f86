"""What the studies measured."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from .. import analysis, theory
from ..analysis.bootstrap import Bootstrap, interval
from ..analysis.finite_size import pointwise
from ..plots.sweeps import model_of


class BiasPoint(NamedTuple):
    scheme: str
    dt: float
    predicted: float
    measured: float
    low: float
    high: float


def measured_bias(ds: xr.Dataset) -> BiasPoint:
    """The threshold shift, from where r_m^2 vanishes in a sweep of K_relative above onset.

    At large N, 1 / K is a smooth function of r_m^2; a parabola carries it to 0.
    """
    squares = Bootstrap().means(ds.r_m2.squeeze().transpose(..., "seed").values, ds["N"].item())
    powers = squares[..., None] ** np.arange(3)
    shifts = 1 / (np.linalg.pinv(powers)[:, 0] @ (1 / ds["K_relative"].values)) - 1
    model, scheme, dt = model_of(ds, "K"), ds.attrs["scheme"], ds.attrs["dt"]
    assert model is not None
    predicted = float(theory.step_bias(model, dt, scheme))
    return BiasPoint(scheme, dt, predicted, shifts[0], *interval(shifts, [ds.sizes["seed"]]))


def mode_ratios(ds: xr.Dataset) -> xr.Dataset:
    return pointwise(ds, "ratio", ("r", "r_m"), lambda N, r, r_m: r / r_m)


class Estimates:
    """The data of the studies, and the estimates that the figures and the table share."""

    def __init__(self, data: Mapping[str, xr.Dataset]) -> None:
        self.nonmagnetic, self.magnetised = data["nonmagnetic"], data["magnetised"]
        self.crossings = analysis.crossing(data["optimum"])
        self.optimum = analysis.optimum(data["optimum"])
        self.parabola = analysis.optimum(data["optimum"], form="parabola")
        self.ratios = mode_ratios(self.magnetised)
        self.biases = [measured_bias(ds) for name, ds in data.items() if name.startswith("bias")]
