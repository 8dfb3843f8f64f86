"""Running batches on a `concurrent.futures.Executor`, in slices that come back to be stored."""

import collections
import contextlib
import math
import queue
import re
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any

from ..engine.batches import Batch
from ..engine.hardware import Hardware
from ..engine.run import Arrays, Outcome
from ..engine.schedule import Schedule
from ..errors import InputError, RunError
from .work import Work, checkpoint_seconds
from .worker import advance_for, call, describe_worker

# Enough to keep a large cluster busy. Their states pass through this process.
_MOST_BATCHES_OUT, _MOST_UNITS_OUT = 1024, 2**32
_SECONDS_BETWEEN_COUNTS = 1


@contextlib.contextmanager
def _allowing_large_tasks() -> Iterator[None]:
    """Dask takes a batch's state for a mistake. `warnings.catch_warnings` is not thread-safe."""
    filters: Any = warnings.filters
    filters.insert(0, entry := ("ignore", re.compile("Sending large graph"), UserWarning, None, 0))
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # the caller has reset them
            filters.remove(entry)


class Workers:
    """An executor, with what its interface does not tell."""

    def __init__(self, executor: Executor) -> None:
        if not callable(getattr(executor, "submit", None)):
            raise InputError(
                f"executor = {executor!r} is not an executor: give a concurrent.futures.Executor."
            )
        self._executor = executor

    @contextlib.contextmanager
    def _contact(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            from_dask = type(error).__module__.startswith("distributed")
            client = getattr(self._executor, "_client", None)
            gone = getattr(client, "status", "running") != "running"
            if not (from_dask or gone or isinstance(error, CancelledError | BrokenExecutor)):
                raise
            raise RunError(
                f"the scheduler or the workers were lost ({type(error).__name__}): see their "
                "logs, start them again and repeat the run. With a directory, its work is kept."
            ) from error

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        with self._contact(), _allowing_large_tasks():
            return self._executor.submit(call, function, *arguments)

    def result(self, future: Future[Any]) -> Any:
        with self._contact():
            return future.result()

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.result(self.submit(function, *arguments))

    def count(self) -> int | None:
        """The tasks that can run at once, for Dask's executor and the standard library's."""
        client = getattr(self._executor, "_client", None)
        if not hasattr(client, "nthreads"):
            return getattr(self._executor, "_max_workers", None)
        with self._contact():
            return sum(client.nthreads().values())  # type: ignore[union-attr]

    def hardware(self) -> Hardware:
        """That of the first worker to answer, for as many as there are."""
        hardware = self.call(describe_worker)
        return hardware._replace(devices=self.count() or hardware.devices)


def run_remotely(work: Work, batches: list[Batch], workers: Workers, planned: Hardware) -> bool:
    """False, with all work checkpointed, if so many workers join that batches run short."""
    waiting, seconds = collections.deque(batches), checkpoint_seconds()
    out: dict[Future[Any], Batch] = {}
    returned: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    largest = max((batch.units for batch in batches), default=1)
    most = min(_MOST_BATCHES_OUT, math.ceil(_MOST_UNITS_OUT / largest))
    count, counted_at, outgrown = workers.count(), time.monotonic(), False
    # With four batches each, no GPU gets a quarter more than the mean.
    each = 1 if planned.is_cpu else 4

    def send(batch: Batch, saved: Arrays | None) -> None:
        future = workers.submit(advance_for, batch, saved, seconds)
        out[future] = batch
        future.add_done_callback(returned.put)

    def receive(future: Future[Any]) -> None:
        batch, result = out.pop(future), workers.result(future)
        if isinstance(result, Outcome):
            work.reached(batch, Schedule(batch.settings).end)
            work.finish(batch, result)
        else:
            work.reached(batch, int(result["step"]))
            work.checkpoint(batch, result)
            if not outgrown:
                send(batch, result)

    try:
        while out or (waiting and not outgrown):
            # Two for each worker, so that none waits while a state travels.
            window = most if count is None else min(most, 2 * max(count, 1))
            while waiting and len(out) < window and not outgrown:
                send(waiting[0], work.resume(waiting[0]))
                waiting.popleft()
            with contextlib.suppress(queue.Empty):
                receive(returned.get(timeout=0.2))
            if count is not None and time.monotonic() > counted_at + _SECONDS_BETWEEN_COUNTS:
                count, counted_at = workers.count() or 0, time.monotonic()
                outgrown |= count > planned.devices and len(out) + len(waiting) < each * count
    finally:
        for future in out:
            # Dask asks its scheduler, which may be what has failed.
            with contextlib.suppress(Exception):
                future.cancel()
    return not outgrown
