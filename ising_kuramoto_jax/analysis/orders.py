"""The order parameters that finite-size scaling applies to."""

import math
from typing import NamedTuple

import xarray as xr

from ..errors import InputError, require_choice


class Order(NamedTuple):
    name: str
    square: str
    fourth: str
    # Binder ratios: of Gaussian fluctuations, and of the density exp(-x^4) at a threshold.
    disordered: float
    critical: float

    @property
    def moments(self) -> tuple[str, str, str]:
        return self.name, self.square, self.fourth

    def require_moments(self, ds: xr.Dataset) -> None:
        if isinstance(ds, xr.Dataset) and self.name != "r_m" and self.fourth not in ds:
            raise InputError(
                f"the Binder ratio of {self.name} needs {self.fourth}: sweep with "
                f'record=["{self.fourth}"].'
            )


ORDERS = {
    "r_m": Order("r_m", "r_m2", "r_m4", 2, math.pi / 2),
    "r": Order("r", "r2", "r4", 2, math.pi / 2),
    "abs_m": Order("abs_m", "m2", "m4", 3, math.gamma(0.25) ** 4 / (8 * math.pi**2)),
}


def order_named(name: str) -> Order:
    return ORDERS[require_choice("order parameter", name, ORDERS)]
