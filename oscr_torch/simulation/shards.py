"""Running many replicates in shards that survive an interruption.

A shard is a fixed run of replicate numbers, saved as one file of arrays once all of it is done. Nothing else is kept in
memory, and running a job again computes only the shards that are missing.
"""

import hashlib
import json
import re
import shutil
import zipfile
from collections.abc import Generator, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from oscr_torch import progress
from oscr_torch.errors import OscrError
from oscr_torch.files import atomic_file, read_json, write_json
from oscr_torch.model.formulas.earlier import reading, reread
from oscr_torch.model.settings import Settings
from oscr_torch.simulation.batching import Arrays
from oscr_torch.simulation.scenario import Scenario
from oscr_torch.study.study import Study

FORMAT_VERSION = 1
SHARD_SIZE = 100


def fingerprint(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:12]


def _differences(old: Any, new: Any, usual: Any, key: str = "") -> Iterator[str]:
    """A key that `old` lacks came with a later release, and so had its `usual` value."""
    if isinstance(old, dict) and isinstance(new, dict):
        usual = usual if isinstance(usual, dict) else {}
        for name in {**old, **new}:
            default = usual.get(name)
            yield from _differences(old.get(name, default), new.get(name), default, f"{key}.{name}".lstrip("."))
    elif old != new:
        yield f"{key} was {old}, now {new}"


def _as_saved(content: Any) -> Any:
    return json.loads(json.dumps(content))


def joined_shards(shards: list[range], most: int) -> list[range]:
    """Neighbouring shards together, up to `most` replicates."""
    runs: list[range] = []
    for shard in shards:
        if runs and runs[-1].stop == shard.start and shard.stop - runs[-1].start <= most:
            runs[-1] = range(runs[-1].start, shard.stop)
        else:
            runs.append(shard)
    return runs


class ShardFolder:
    """The shards of one job, under `folder`, with `experiment.json` to say which job that is."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._shards = folder, folder / "shards"

    def claim(self, identity: dict[str, Any]) -> None:
        manifest, identity = self.folder / "experiment.json", _as_saved(identity)
        if manifest.exists():
            usual = _as_saved(asdict(Settings()) | {"scenario": asdict(Scenario())})
            if changed := list(_differences(read_json(manifest, FORMAT_VERSION).get("identity"), identity, usual)):
                raise OscrError(
                    f"{self.folder} holds a different experiment ({'; '.join(changed[:5])}). Choose another out, or delete it."
                )
            for leftover in (*self._shards.glob(".partial-*"), *self.folder.glob(".partial-*.*")):
                leftover.unlink(missing_ok=True)
            for leftover in self.folder.glob(".partial-*/"):  # tables that a killed run was writing
                shutil.rmtree(leftover, ignore_errors=True)
            return
        if self.folder.is_file() or any(not entry.name.startswith(".") for entry in self.folder.glob("*")):
            raise OscrError(f"{self.folder} is not empty, and holds no experiment to resume. Choose another out.")
        write_json({"format_version": FORMAT_VERSION, "identity": identity}, manifest)

    def earlier_formulas(self, settings: Settings, study: Study) -> dict[str, str]:
        """If a release that read the formulas otherwise began this job, today's words for the models that it fitted."""
        if not (manifest := self.folder / "experiment.json").exists():
            return {}
        saved = read_json(manifest, FORMAT_VERSION).get("identity") or {}
        if saved.get("formula") != settings.formula or set(saved) & set(reading(settings.formula.values(), study)):
            return {}
        earlier = reread(settings.formula, study)
        for name, text in earlier.items():
            progress.notice(
                f"{self.folder} was begun by an earlier release, which read formula.{name}={settings.formula[name]} as {text}. "
                "It goes on so. Choose another out to have it read as in R."
            )
        return earlier

    def _path(self, shard: range) -> Path:
        return self._shards / f"{shard.start:07d}-{shard.stop:07d}.npz"

    def plan(self, replicates: int) -> list[range]:
        """Shards that cover the replicates. A short last shard of an earlier run is redone in full to extend it."""
        saved: dict[int, int] = {}
        for path in sorted(self._shards.glob("*.npz")):
            if found := re.fullmatch(r"(\d+)-(\d+)", path.stem):
                saved[int(found[1])] = int(found[2])
        starts = range(0, replicates, SHARD_SIZE)
        return [range(start, max(min(start + SHARD_SIZE, replicates), saved.get(start, 0))) for start in starts]

    def has(self, shard: range) -> bool:
        return zipfile.is_zipfile(self._path(shard))

    def write(self, shard: range, arrays: Arrays) -> None:
        with atomic_file(self._path(shard)) as scratch:
            np.savez(scratch, allow_pickle=False, **arrays)
        for shorter in self._shards.glob(f"{shard.start:07d}-*.npz"):
            if shorter != self._path(shard):
                shorter.unlink()

    def write_all(self, shards: list[range], arrays: Arrays) -> None:
        """Neighbouring shards, from arrays that hold them all."""
        for shard in shards:
            rows = slice(shard.start - shards[0].start, shard.stop - shards[0].start)
            self.write(shard, {name: values[rows] for name, values in arrays.items()})

    def read_one(self, shard: range, replicates: int) -> tuple[range, Arrays]:
        wanted = range(shard.start, min(shard.stop, replicates))
        try:
            with np.load(self._path(shard), allow_pickle=False) as saved:
                return wanted, {name: saved[name][: len(wanted)] for name in saved.files}
        except (zipfile.BadZipFile, ValueError, FileNotFoundError):
            raise OscrError(
                f"{self._path(shard)} is missing or damaged. Delete it and run the command again."
            ) from None

    def read(self, replicates: int) -> Generator[tuple[range, Arrays], None, None]:
        return (self.read_one(shard, replicates) for shard in self.plan(replicates))
