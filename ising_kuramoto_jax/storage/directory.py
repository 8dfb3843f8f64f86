"""The directory of a resumable sweep. docs/formats.md describes its files."""

import contextlib
import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from .._support.digests import digest
from .._support.paths import PathLike, user_path
from ..errors import InputError
from ..request.fingerprints import changed_programs
from ..request.grid import RELATIVE
from ..request.request import Request
from .archives import CHECKPOINTS, PIECES, RUN_VERSION, Archives, set_aside
from .files import locked, remove_abandoned_files, require_known_version, when_free, write_whole
from .graphs import changed_graphs, keep_graphs

MANIFEST, RESULTS = "experiment.json", "results.nc"
SEARCH_MANIFEST = "threshold.json"


class Division(NamedTuple):
    """A sharing out of the work. Another request or number of shards starts a new one."""

    name: str = ""
    shards: int = 1


class Manifest(NamedTuple):
    request: Request  # the latest
    division: Division


def differences(stored: Request, asked: Request) -> list[str]:
    """What makes `asked` another experiment. Other values on a swept axis do not."""
    none, old, new = "not given", stored.settings.described(), asked.settings.described()
    # The lineage follows from the start.
    names = [k for k in old | new if k != "lineage" and old.get(k) != new.get(k)]
    found = [f"{k} is {old.get(k, none)} there and {new.get(k, none)} here" for k in names]
    before, now = stored.settings, asked.settings
    if before.listed != now.listed and not found:
        found.append("the times of every have changed")
    for name in before.drive | now.drive:
        if before.drive.get(name, ()) != now.drive.get(name, ()):
            found.append(f"the drive of {name} has changed")
    if not {"dt", "duration"} & set(names):
        known = before.fingerprints.items()
        changed = [name for name, kept in known if now.fingerprints.get(name, kept) != kept]
        # Other settings, such as the precision, change what is traced too.
        changed = changed or changed_programs({} if names else before.programs, now.programs)
        found += [f"{name} has changed" for name in changed[:3]]
    if set(stored.grid.parameters) != set(asked.grid.parameters):
        others = set(stored.grid.parameters) ^ set(asked.grid.parameters)
        return [*found, f"only one of the two has {', '.join(sorted(others))}"]
    if not found and dataclasses.replace(before, lineage=now.lineage) != now:
        found.append("the records, the drive or the noise sources have changed")
    if (RELATIVE in stored.grid.axes) != (RELATIVE in asked.grid.axes):
        return [*found, f"only one of the two sweeps {RELATIVE}"]
    for name in stored.grid.fixed | asked.grid.fixed:
        there, here = stored.grid.values(name), asked.grid.values(name)
        if not set(stored.grid.identities(name)) & set(asked.grid.identities(name)):
            found.append(f"{name} is {_listed(there)} there and {_listed(here)} here")
    return found


def _listed(values: list[Any]) -> str:
    return ", ".join(map(str, values[:5])) + (", ..." if len(values) > 5 else "")


class RunDirectory:
    def __init__(self, directory: PathLike) -> None:
        self.directory = user_path(directory, "out")
        if self.directory.exists() and not self.directory.is_dir():
            raise InputError(f"{self.directory} is a file: give a directory for the run.")

    @property
    def results_path(self) -> Path:
        return self.directory / RESULTS

    def archives(self, request: Request) -> Archives:
        return Archives(self.directory, request.settings)

    def manifest(self) -> Manifest | None:
        """None if there is none, or it is damaged."""
        path = self.directory / MANIFEST
        try:
            record = json.loads(when_free(path.read_bytes))
            require_known_version(record["format_version"], RUN_VERSION, path)
            if record.pop("checksum") != digest(record):
                return None
            return Manifest(Request.from_json(record), Division(*record.get("division", ())))
        except InputError:
            raise
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None

    def require_manifest(self) -> Manifest:
        manifest = self.manifest()
        if manifest is None and (self.directory / SEARCH_MANIFEST).exists():
            raise InputError(
                f"{self.directory} holds a search for a threshold, not a sweep: repeat that call "
                "or command to finish it and see its result."
            )
        if manifest is None:
            raise InputError(
                f"{self.directory} has no readable {MANIFEST}: give the directory of a run, or "
                "repeat the run to restore the file."
            )
        return manifest

    def checked_manifest(self, asked: Request) -> Manifest | None:
        """The stored manifest, once it is certain that the directory may hold `asked`."""
        manifest = self.manifest()
        if manifest is not None:
            reasons = differences(manifest.request, asked)
        elif any((self.directory / name).exists() for name in (MANIFEST, RESULTS)):
            archives = self.archives(asked)
            ours = any(archives.pieces()) or any(archives.checkpoints())
            reasons = [] if ours else [f"its {MANIFEST} or {RESULTS} is not of this run"]
        else:
            reasons = []
        if reasons := reasons or changed_graphs(self.directory, asked.settings.graphs):
            raise InputError(
                f"{self.directory} holds a different experiment: {'; '.join(reasons)}. Nothing "
                "was changed. Choose another directory, or restore the stored values."
            )
        return manifest

    def division(self, asked: Request, shards: int) -> Division:
        """The one that a run of `asked` would follow."""
        manifest = self.checked_manifest(asked)
        stored = manifest.division if manifest else Division()
        same = manifest and manifest.request.name() == asked.name() and stored.shards == shards
        return (
            stored
            if same and stored.name
            else Division(digest(stored, asked.name(), shards), shards)
        )

    @contextlib.contextmanager
    def claim(self, asked: Request, shard: int, shards: int) -> Iterator[Division]:
        """Take the directory for a run."""
        self.checked_manifest(asked)
        for name in (PIECES, CHECKPOINTS, "locks"):
            (self.directory / name).mkdir(parents=True, exist_ok=True)
        locks = self.directory / "locks"
        with contextlib.ExitStack() as held:
            try:
                held.enter_context(locked(locks / "run", shared=shards > 1))
                if shards > 1:
                    held.enter_context(locked(locks / f"shard-{shard}-of-{shards}"))
            except BlockingIOError:
                raise InputError(
                    f"another run is using {self.directory}: wait for it or stop it, or give "
                    "each run a different --shard."
                ) from None
            with locked(locks / "manifest", wait=True):
                division = self._register(asked, shards)
            for folder in ("", PIECES, CHECKPOINTS):
                remove_abandoned_files(self.directory / folder)
            yield division

    def _register(self, asked: Request, shards: int) -> Division:
        division, path = self.division(asked, shards), self.directory / MANIFEST
        manifest = self.manifest()
        keep_graphs(self.directory, asked.settings.graphs)
        if manifest is None and path.exists():
            set_aside(path)
        is_known = manifest and manifest.request.settings.programs == asked.settings.programs
        if not (manifest and is_known and manifest.division == division):
            record = {"format_version": RUN_VERSION, **asked.as_json(), "division": division}
            write_whole(path, json.dumps(record | {"checksum": digest(record)}, indent=1))
        return division
