import argparse
import sys
import warnings
from pathlib import Path

import jax

import ising_kuramoto_jax as ik

from . import accuracy, resources, speed
from .timing import CORES


def main() -> None:
    parser = argparse.ArgumentParser(description="Our simulator beside other implementations.")
    sections = {
        "throughput": speed.throughput,
        "agreement": speed.agreement,
        "sizes": speed.sizes,
        "order": accuracy.order,
        "precision": lambda: accuracy.work_precision(arguments.plot),
        "memory": resources.memory,
        "bookkeeping": resources.bookkeeping,
        "theory": resources.theory,
    }
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; default: all")
    parser.add_argument("--plot", type=Path, default=Path("work_precision.png"))
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"unknown section {unknown.pop()!r}: choose from {', '.join(sections)}")
    warnings.simplefilter("ignore", ik.StepBiasWarning)
    sys.stdout.reconfigure(line_buffering=True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {CORES} cores")
    for name in arguments.sections or sections:
        sections[name]()


main()
