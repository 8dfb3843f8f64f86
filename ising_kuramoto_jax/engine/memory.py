"""The memory that a batch needs. The tests hold this model to the compiled programs."""

from typing import Any

import numpy as np

from ..dynamics.forces import MeanFields
from ..dynamics.observables import BINS, OBSERVABLES
from ..dynamics.schemes import SCHEMES
from ..graphs.bonds import making_bytes
from .program import Program

_ENTRY_BYTES = 12  # of a sparse matrix
_TRANSFORM_WORDS = 48


def state_bytes(program: Program) -> int:
    words = program.N * program.groups * (program.points + 1 + program.extras.memories)
    return np.dtype(program.dtype).itemsize * words + 8 * program.units * program.extras.turning


def _scratch_words(program: Program) -> tuple[float, float]:
    """Of a step: for each unit, and for each unit of a group."""
    if program.for_cpu:
        philox = 12 / np.dtype(program.dtype).itemsize  # its first round is kept
        if not program.form.in_cache:
            return 1, 3 + philox
        return 3, 4 if SCHEMES[program.scheme].staggered else 4 + philox
    if not SCHEMES[program.scheme].staggered:
        return 1, 2
    return 1, 4 if program.points > 1 else 1 + (program.dtype == "float64")


def memory_needed(program: Program) -> int:
    word, populations = np.dtype(program.dtype).itemsize, program.groups * program.points
    own, shared = _scratch_words(program)
    stepping = word * (own * program.units + shared * program.groups * program.N)
    # The recorder takes over the scratch memory of the steps. A CPU stores most observables.
    steps = program.chunk_length
    recording = steps * (60 * populations + 8 * BINS if program.for_cpu else 12 * populations)
    history = word * len(MeanFields._fields) * steps * populations
    totals = 8 * (len(OBSERVABLES) + BINS) * populations
    return state_bytes(program) + history + totals + int(max(stepping, recording)) + _extra(program)


def _extra(program: Program) -> int:
    """A rough bound, as users' code can do anything."""
    extras, word = program.extras, np.dtype(program.dtype).itemsize
    # The samples of one chunk wait for the host while the next one runs.
    samples = program.populations * extras.sample_bytes * max(2 * extras.slots, 1)
    # Transforms along a lattice's axes hold three complex fields for each, and their spectra.
    arrays = [
        _TRANSFORM_WORDS if "distance" in r.dims or "k" in r.dims else 3 for r in extras.records
    ]
    reading = word * program.units * (max(arrays, default=0) + 4 * extras.turning)
    moving = 3 * word * program.groups * program.N * extras.memories
    tables = 24 * word * program.chunk_length * program.populations * extras.driven
    controls = 4 * word * program.chunk_length * program.populations * extras.controls
    of_units = (
        word * program.groups * program.N * (len(extras.per_unit) + 8) * bool(extras.per_unit)
    )
    # On a graph, each moment is summed over the neighbours as the five fields are.
    of_law = word * program.units * (4 + 2 * extras.moments) * extras.law
    on_graph = int(_graph_bytes(program) * (1 + extras.moments / 2))
    return samples + reading + moving + tables + controls + of_units + of_law + on_graph


def _table_bytes(program: Program) -> float:
    """Of one graph, with its empty slots."""
    return (
        program.N * (1.5 * program.extras.mean_degree + 1) * (5 + np.dtype(program.dtype).itemsize)
    )


def _graph_bytes(program: Program) -> int:
    """The tables; and the units' copies, and the sums of hubs' rows."""
    extras, word = program.extras, np.dtype(program.dtype).itemsize
    graphs = program.groups if extras.graph == "random" else 1
    # A GPU's kernel takes few arrays, so XLA may store the terms that each neighbour adds.
    words = 12 + extras.mean_degree / 4 if program.for_cpu else 24 + 4 * extras.mean_degree
    return int(graphs * _table_bytes(program) + word * program.units * words) * bool(extras.graph)


def drawing_bytes(program: Program) -> int:
    """On the host, while a batch's graphs are drawn and made into tables. Meanwhile it holds the
    run's latest matrix and the batch's own, and the finished tables, which are then stacked."""
    extras, entries = program.extras, program.N * program.extras.mean_degree
    graphs = program.groups if extras.graph == "random" else 1
    held = (graphs + 1) * (_ENTRY_BYTES * entries + 4 * program.N)
    tables = 2 * (graphs - 1) * _table_bytes(program)
    return int(making_bytes(program.N, entries) + held + tables) * bool(extras.graph)


def host_bytes(program: Program) -> int:
    """What a batch has recorded by its end."""
    return program.populations * program.extras.result_bytes


def compiled_bytes(compiled: Any) -> int:
    """The peak of a compiled program, as XLA has planned it."""
    sizes = compiled.memory_analysis()
    results = sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + results


def final_state_bytes(program: Program) -> int:
    """While one population becomes a `State`."""
    return (
        state_bytes(program)
        + (3 + program.extras.memories) * np.dtype(program.dtype).itemsize * program.N
    )


def format_bytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e8 else f"{count / 1e6:.1f} MB"
