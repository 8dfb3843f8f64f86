"""What a run will cost, and how far it has come."""

import collections
import math
from typing import Any

from ..engine.batches import Batch, default_sizing
from ..engine.extras import Extras
from ..engine.hardware import Hardware, local_hardware
from ..engine.memory import memory_needed
from ..engine.program import THREADED_UNITS
from ..engine.timing import seconds_per_unit_step
from ..storage.directory import Division, RunDirectory
from .sweeps import Sweep, stored_work
from .work import Work, largest_program

_LARGEST_TIMED_SIZE = 2**20
# Rows, results and their indices, on the host.
_BYTES_PER_TRAJECTORY = 850


def _extent(work: Work, batches: list[Batch], unit_steps_left: int) -> dict[str, Any]:
    request, done = work.request, work.results.done
    return {
        "points": math.prod(request.grid.shape[:-1]),
        "seeds": request.grid.seeds,
        "trajectories": done.size,
        "trajectories_done": int(done.sum()),
        "trajectories_left": int((~done).sum()),
        "batches": len(batches),
        "unit_steps_left": unit_steps_left,
        "scheme": request.settings.scheme,
        "dt": request.settings.dt,
        "step_bias": request.step_bias,
    }


def _seconds_per_unit_step(batches: list[Batch], hardware: Hardware, lanes: int) -> float:
    """On all lanes together, from a batch of the N that is most of the work, or a smaller one."""
    by_size: collections.Counter[int] = collections.Counter()
    for batch in batches:
        by_size[batch.N] += batch.work
    typical = max(batches, key=lambda batch: by_size[batch.N])
    rows = typical.rows.copy()
    # A record may be made for its N.
    if not (typical.settings.variables or typical.settings.fixes_size):
        rows[..., 0] = min(typical.N, _LARGEST_TIMED_SIZE)
    # A large CPU batch has every core to itself while it is timed.
    alongside = 1 if hardware.is_cpu and typical.units >= THREADED_UNITS else lanes
    return seconds_per_unit_step(Batch(typical.settings, rows)) / alongside


def forecast(sweep: Sweep, shard: tuple[int, int]) -> dict[str, Any]:
    """The plan, its memory, and its time on this machine. Writes nothing."""
    (index, count), request, hardware = shard, sweep.request, sweep.hardware
    work = sweep.work(sweep.store.division(request, count) if sweep.store else Division("", count))
    batches = work.pending(index, hardware, lambda _: default_sizing(request, hardware))
    left, seconds = work.unit_steps(index)[1], 0.0
    extras = Extras.of(request.settings, max(request.grid.values("N")))
    memory = (_BYTES_PER_TRAJECTORY + extras.result_bytes) * work.results.done.size
    if batches:
        largest = largest_program(batches, hardware)
        lanes = min(hardware.lanes(largest), len(batches))
        memory += lanes * memory_needed(largest)
        seconds = left * _seconds_per_unit_step(batches, hardware, lanes)
    facts = _extent(work, batches, left) | {"memory_bytes": memory, "estimated_seconds": seconds}
    if count > 1:
        facts["trajectories_left_in_shard"] = sum(b.distinct_units // b.N for b in batches)
    return facts


def status(store: RunDirectory) -> dict[str, Any]:
    """What is done and what is left. Changes nothing, so it is safe beside a run."""
    work = stored_work(store)
    sizing, shards = default_sizing(work.request, local_hardware()), range(work.division.shards)
    batches = [batch for shard in shards for batch in work.pending(shard, None, lambda _: sizing)]
    (total, left), is_of_search = work.unit_steps(), work.request.step_bias is None
    is_of_search &= not (work.request.settings.fixes_size or work.request.settings.law)
    return _extent(work, batches, left) | {
        "checkpointed_batches": len(work.checkpoints(finished=False)),
        "fraction_done": 1 - left / total,
        "complete": not batches and (is_of_search or store.results_path.exists()),
        "damaged": [str(path) for path in work.archives.damaged] if work.archives else [],
    }
