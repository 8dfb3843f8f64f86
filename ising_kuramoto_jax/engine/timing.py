"""Timing a batch on the device that is at hand."""

import dataclasses
import time

from .batches import Batch
from .hardware import usable_devices
from .run import BatchRun

_TIMED_SECONDS = 0.3


def seconds_per_unit_step(batch: Batch) -> float:
    """Without compilation."""
    # A series is not timed, as an endless one would not fit.
    length = {"burn_in_steps": 2**40} if batch.settings.stride else {"measured_steps": 2**40}
    endless = dataclasses.replace(batch.settings, start="incoherent", given=None, **length)  # type: ignore[arg-type]
    run = BatchRun(Batch(endless, batch.rows), usable_devices()[0])
    run.advance()
    run.wait()
    first, started = run.step, time.perf_counter()
    while run.step == first or time.perf_counter() - started < _TIMED_SECONDS:
        run.advance()
    run.wait()
    return (time.perf_counter() - started) / (run.step - first) / batch.units
