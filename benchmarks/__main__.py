import argparse
import os
import sys
import warnings
from pathlib import Path

import jax

import ising_kuramoto_jax as ik
from ising_kuramoto_jax.request import request

from . import (
    accuracy,
    cliffs,
    extras,
    graph_files,
    graph_steps,
    graphs,
    intervals,
    latency,
    laws,
    notebook,
    records,
    resources,
    sizes,
    speed,
    thresholds,
)
from .cuda.report import report
from .timing import CORES


def main() -> None:
    parser = argparse.ArgumentParser(description="Our simulator beside other implementations.")
    sections = {
        "latency": lambda: latency.first_answers(arguments.against),
        "throughput": speed.throughput,
        "c": speed.against_c,
        "agreement": speed.agreement,
        "sizes": speed.sizes,
        "cliffs": lambda: cliffs.cliffs(arguments.count, arguments.seed),
        "extras": extras.extras,
        "records": records.cost,
        "graphs": graphs.speed,
        "graph-sizes": graphs.growth,
        "graph-files": graph_files.reading,
        "graph-steps": graph_steps.chosen_steps,
        "laws": laws.cost,
        "law-order": laws.order,
        "law-steps": laws.chosen_steps,
        "order": accuracy.order,
        "precision": lambda: accuracy.work_precision(arguments.plot),
        "memory": resources.memory,
        "bookkeeping": resources.bookkeeping,
        "theory": resources.theory,
        "notebook": notebook.long_session,
        "threshold": thresholds.cost,
        "coverage": lambda: thresholds.coverage(arguments.tolerance, arguments.seed),
        "size-coverage": lambda: sizes.coverage(arguments.tolerance, arguments.seed),
        "intervals": lambda: intervals.coverage(arguments.seed),
    }
    parser.add_argument("sections", nargs="*", help=f"cuda, or some of {', '.join(sections)}")
    parser.add_argument("--json", action="store_true", help="for cuda")
    parser.add_argument("--plot", type=Path, default=Path("work_precision.png"))
    parser.add_argument("--against", type=Path, help="for latency: a checkout of another commit")
    parser.add_argument("--tolerance", type=float, default=0.01, help="for coverage")
    parser.add_argument("--seed", type=int, default=0, help="for coverage and intervals")
    parser.add_argument("--count", type=int, default=200, help="for cliffs: of requests")
    arguments = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    os.environ["ISING_KURAMOTO_CACHE"] = "off"  # compilation is measured too
    if arguments.sections == ["cuda"]:
        return report(arguments.json)
    if arguments.json or "cuda" in arguments.sections:
        parser.error("cuda runs alone, and only it has --json: give `cuda` or `cuda --json`")
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"unknown section {unknown.pop()!r}: choose from {', '.join(sections)}")
    warnings.simplefilter("ignore", ik.StepBiasWarning)
    # Here a short run stands for a long one, and so gets its programs.
    request._MOST_UNIT_STEPS, request._MOST_HOST_RECORDS = (0, 0), 0
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {CORES} cores")
    for name in arguments.sections or sections:
        sections[name]()


main()
