"""Which points of a sweep ran too briefly."""

import numpy as np
import xarray as xr

from ..errors import InputError

LARGEST_R_HAT, SMALLEST_ESS, LARGEST_DRIFT = 1.05, 100, 4
# R-hat is about 1 + 2 tau_int / duration, so this many keep it well inside its limit.
_MEMORY_TIMES = 100
# A transient is down to e^-10 after this many.
_SETTLING_TIMES = 10
_FEWEST_STEPS = 32


def flags(ds: xr.Dataset) -> xr.Dataset:
    """For every point: `short_duration` (R-hat above 1.05, or fewer than 100 effective samples),
    `short_burn_in` (r_m still drifts, by over 4 standard errors), and the
    `suggested_duration` and `suggested_burn_in`, which are the present ones where they suffice.
    """
    if "tau_int" not in ds or not {"duration", "burn_in", "dt"} <= set(ds.attrs):
        raise InputError("the Dataset has no diagnostics: give the result of a sweep, not a table.")
    duration, burn_in = ds.attrs["duration"], ds.attrs["burn_in"]
    too_few_steps = round(duration / ds.attrs["dt"]) < _FEWEST_STEPS
    short_duration = (ds.r_hat > LARGEST_R_HAT) | (ds.ess < SMALLEST_ESS) | too_few_steps
    short_burn_in = abs(ds.burn_in_z) > LARGEST_DRIFT
    longer = np.fmax(duration * np.fmax(2, 2 * SMALLEST_ESS / ds.ess), _MEMORY_TIMES * ds.tau_int)
    later = np.fmax(2 * burn_in + duration / 8, _SETTLING_TIMES * ds.tau_int)
    return xr.Dataset(
        {
            "short_duration": short_duration,
            "short_burn_in": short_burn_in,
            "suggested_duration": xr.where(short_duration, np.ceil(longer), duration),
            "suggested_burn_in": xr.where(short_burn_in, np.ceil(later), burn_in),
        }
    ).drop_attrs()
