"""The finished and the running batches of a run, one file each."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._support.digests import digest
from ..engine.batches import Batch, Sizing
from ..engine.run import Arrays, Outcome
from ..errors import InputError, warn
from ..request.settings import Settings
from . import version1
from .files import remove_if_possible, replacing, require_known_version, when_free

RUN_VERSION = 5
PIECES, CHECKPOINTS = "pieces", "checkpoints"
# Named by a digest. Others, such as the "._" files that macOS leaves, are not the run's.
_OWN_FILES = "[0-9a-f]" * len(digest()) + ".npz"


class Plan(NamedTuple):
    """Which cutting of the work a batch belongs to."""

    division: str  # of the trajectories among the shards
    shard: int
    attempt: int  # rises when other hardware takes the shard over
    sizing: Sizing

    def name_of(self, rows: np.ndarray) -> str:
        return digest(rows, self)

    @classmethod
    def from_json(cls, text: str) -> "Plan":
        division, shard, attempt, (platform, lanes, units) = json.loads(text)
        return cls(division, shard, attempt, Sizing(platform, lanes, tuple(map(tuple, units))))


class Checkpoint(NamedTuple):
    name: str
    rows: np.ndarray
    step: int
    plan: Plan | None  # None in version 1


class Archives:
    def __init__(self, directory: Path, settings: Settings) -> None:
        self._directory, self._settings = directory, digest(settings.as_json())
        self.damaged: list[Path] = []

    def _path(self, kind: str, name: str) -> Path:
        return self._directory / kind / f"{name}.npz"

    def _write(self, kind: str, batch: Batch, plan: Plan, arrays: Any) -> None:
        labels: Any = {"settings": self._settings, "plan": json.dumps(plan)}
        with replacing(self._path(kind, plan.name_of(batch.rows))) as file:
            np.savez(file, format_version=RUN_VERSION, rows=batch.rows, **labels, **arrays)

    def save_checkpoint(self, batch: Batch, plan: Plan, saved: Arrays) -> None:
        earlier = self._path(CHECKPOINTS, plan.name_of(batch.rows))
        try:
            self._write(CHECKPOINTS, batch, plan, saved)
        except PermissionError:
            # A slow reader holds the checkpoint before, which stays good.
            if not (earlier.exists() and os.access(earlier.parent, os.W_OK)):
                raise

    def save_piece(self, batch: Batch, plan: Plan, outcome: Outcome) -> None:
        # One array for all the means: each member of an archive takes 0.1 ms to read.
        scalars = {name: means for name, means in outcome.means.items() if means.ndim == 2}
        arrays = {
            **{f"mean_{n}": means for n, means in outcome.means.items() if n not in scalars},
            **{f"series_{name}": values for name, values in outcome.series.items()},
            **{f"driven_{name}": values for name, values in outcome.driven.items()},
            "observables": list(scalars),
            "averages": np.stack(list(scalars.values()), -1),
            "bins": outcome.bins,
            "provenance": json.dumps(outcome.provenance),
        }
        self._write(PIECES, batch, plan, arrays)

    def drop_checkpoint(self, name: str) -> None:
        remove_if_possible(self._path(CHECKPOINTS, name))

    def _read(self, path: Path, *only: str) -> tuple[Arrays, Plan | None] | None:
        """Arrays that passed their checksums. None for a missing, damaged or foreign file."""
        try:
            with when_free(lambda: path.open("rb")) as file, np.load(file) as archive:
                version = int(archive["format_version"])
                require_known_version(version, RUN_VERSION, path)
                names = ("settings", "rows", *only) if only else archive.files
                arrays = {name: archive[name] for name in names}
                plan = Plan.from_json(str(archive["plan"])) if version > 1 else None
            name = plan.name_of(arrays["rows"]) if plan else digest(arrays["rows"])
            if str(arrays["settings"]) != self._settings or name != path.stem:
                raise ValueError("not of this run")
            return (arrays if plan else version1.migrated(arrays)), plan
        except FileNotFoundError:
            return None
        except (InputError, PermissionError, MemoryError):
            raise
        except Exception:  # damage surfaces as any of a dozen errors of zipfile and NumPy
            if path not in self.damaged:
                self.damaged.append(path)
            return None

    def _read_all(self, kind: str, *only: str) -> Iterator[tuple[str, Arrays, Plan | None]]:
        for path in sorted((self._directory / kind).glob(_OWN_FILES)):
            if found := self._read(path, *only):
                yield path.stem, *found

    def pieces(self) -> Iterator[tuple[Outcome, Plan | None]]:
        for _, piece, plan in self._read_all(PIECES):
            columns = np.moveaxis(piece["averages"], -1, 0)
            means = dict(zip(piece["observables"].tolist(), columns, strict=True))
            origin = json.loads(str(piece["provenance"]))
            arrays, series, driven = (_under(piece, x) for x in ("mean_", "series_", "driven_"))
            yield (
                Outcome(piece["rows"], means | arrays, piece["bins"], origin, series, driven),
                plan,
            )

    def checkpoints(self) -> Iterator[Checkpoint]:
        for name, found, plan in self._read_all(CHECKPOINTS, "step"):
            yield Checkpoint(name, found["rows"], int(found["step"]), plan)

    def read_checkpoint(self, name: str) -> Arrays | None:
        found = self._read(self._path(CHECKPOINTS, name))
        self.set_damaged_aside()
        return found[0] if found else None

    def set_damaged_aside(self) -> None:
        while self.damaged:
            set_aside(self.damaged.pop())


def _under(arrays: Arrays, prefix: str) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}


def set_aside(path: Path) -> None:
    with contextlib.suppress(FileNotFoundError):
        aside = when_free(lambda: path.replace(path.with_suffix(".damaged")))
        warn(f"{path} is damaged: it is kept as {aside.name}, and is recomputed.")
