"""Builds trajectory.c, and runs one trajectory on each core."""

import ctypes
import dataclasses
import itertools
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from ..timing import CORES, Task

_FLAGS = ("-O3", "-march=native", "-ffast-math", "-fopenmp-simd", "-fPIC", "-c")

with tempfile.TemporaryDirectory() as folder:
    source = Path(__file__).with_name("trajectory.c").resolve()
    subprocess.run(["gcc", *_FLAGS, source], cwd=folder, check=True)
    # Linking with -ffast-math would switch off subnormal numbers for the whole process.
    subprocess.run(
        ["gcc", "-shared", "trajectory.o", "-o", "lib.so", "-lm"], cwd=folder, check=True
    )
    _trajectory = ctypes.CDLL(f"{folder}/lib.so").trajectory
_trajectory.argtypes = [ctypes.c_float] * 9 + [ctypes.c_int] * 3
_trajectory.restype = ctypes.c_double


def run(task: Task) -> np.ndarray:
    def one(job: tuple[float, int]) -> float:
        parameters = dataclasses.astuple(task.model.replace(K=job[0]))
        return _trajectory(*parameters, task.dt, task.N, task.steps, job[1])

    with ThreadPoolExecutor(CORES) as pool:
        jobs = itertools.product(task.K, range(task.seeds))
        return np.reshape(list(pool.map(one, jobs)), (len(task.K), task.seeds))
