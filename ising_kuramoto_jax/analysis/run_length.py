"""Which points of a sweep ran too briefly."""

import numpy as np
import xarray as xr

from .._support.locks import one_at_a_time
from ..errors import InputError
from ..storage.diagnostics import DESCRIPTIONS
from .inputs import require_dataset

LARGEST_R_HAT, SMALLEST_ESS, LARGEST_DRIFT = 1.05, 100, 4
# R-hat is about 1 + 2 tau_int / duration, so this many keep it well inside its limit.
_MEMORY_TIMES = 100
# A transient is down to e^-10 after this many.
_SETTLING_TIMES = 10
_FEWEST_STEPS = 32


@one_at_a_time()
def flags(ds: xr.Dataset) -> xr.Dataset:
    """Which points of a sweep were not run for long enough.

    Args:
        ds: the result of `ik.sweep`, without a drive.

    Returns:
        A Dataset over the points: `short_duration` (R-hat above 1.05, under 32 steps or 100
        effective samples) and `short_burn_in` (r_m still drifts, by over 4 standard errors); and
        `suggested_duration` and `suggested_burn_in`, which are the present ones where those
        suffice, and NaN if the Dataset has lost its attrs.

    Examples:
        >>> over = {"N": [50, 100, 200], "K": np.linspace(0.6, 1.3, 8)}
        >>> ds = ik.sweep(ik.Model(), over, seeds=8, scheme="second_order", progress=False)
        >>> ik.analysis.flags(ds).short_duration.dims
        ('N', 'K')
    """
    require_dataset(ds, "a sweep")
    if not set(DESCRIPTIONS) <= set(ds.variables):
        raise InputError("the Dataset has no diagnostics: give an undriven sweep, not a table.")
    duration, burn_in, dt = (ds.attrs.get(name, np.nan) for name in ("duration", "burn_in", "dt"))
    # Without attrs, only missing diagnostics tell of too few steps.
    too_few_steps = (
        ds.ess.isnull() if np.isnan(duration / dt) else round(duration / dt) < _FEWEST_STEPS
    )
    if "r_m" in ds:
        ran = ds.r_m.notnull().any([dim for dim in ds.r_m.dims if dim not in ds.ess.dims])
        too_few_steps = ran & too_few_steps
    short_duration = (ds.r_hat > LARGEST_R_HAT) | (ds.ess < SMALLEST_ESS) | too_few_steps
    short_burn_in = abs(ds.burn_in_z) > LARGEST_DRIFT
    longer = np.fmax(duration * np.fmax(2, 2 * SMALLEST_ESS / ds.ess), _MEMORY_TIMES * ds.tau_int)
    later = np.fmax(2 * burn_in + duration / 8, _SETTLING_TIMES * ds.tau_int)
    if np.isnan(duration + burn_in):
        longer, later = longer * np.nan, later * np.nan
    return xr.Dataset(
        {
            "short_duration": short_duration,
            "short_burn_in": short_burn_in,
            "suggested_duration": xr.where(short_duration, np.ceil(longer), duration),
            "suggested_burn_in": xr.where(short_burn_in, np.ceil(later), burn_in),
        }
    ).drop_attrs()
