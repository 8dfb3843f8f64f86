"""On Windows, a file that `status` has open cannot be replaced or deleted."""

import collections
from pathlib import Path

import pytest
import xarray as xr

import ising_kuramoto_jax as ik
from ising_kuramoto_jax.storage import files
from tests.support import sweep

OPTIONS = {"N": 32, "seeds": 2, "burn_in": 0, "duration": 80, "dt": 0.02}


@pytest.mark.parametrize("refusals", [2, 10**9], ids=["briefly", "for good"])
def test_a_run_outlasts_a_reader_of_its_checkpoints(refusals, tmp_path, monkeypatch):
    attempts = collections.Counter()

    def guarded(operation):
        def call(path, *targets, **options):
            held = Path([path, *targets][-1])
            if held.suffix == ".npz" and held.exists():
                attempts[operation] += 1
                if attempts[operation] % (refusals + 1):
                    raise PermissionError(13, "The file is being used by another process")
            return operation(path, *targets, **options)

        return call

    expected = sweep(ik.Model(), **OPTIONS)
    monkeypatch.setenv("ISING_KURAMOTO_CHECKPOINT_SECONDS", "0")
    monkeypatch.setattr(files, "_PAUSES", [0] * 3)
    for name in ("replace", "unlink"):
        monkeypatch.setattr(Path, name, guarded(getattr(Path, name)))
    xr.testing.assert_identical(sweep(ik.Model(), out=tmp_path, **OPTIONS), expected)
    assert len(attempts) == 2
    assert len(list(tmp_path.glob("checkpoints/*"))) == (refusals > 2)
