"""Running many replicates in shards that survive an interruption.

A shard is a fixed run of replicate numbers, saved as one file of arrays once all of it is done. Nothing else is kept in
memory, and running a job again computes only the shards that are missing.
"""

from __future__ import annotations

import hashlib
import json
import re
import shutil
import zipfile
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from oscr_torch.errors import OscrError
from oscr_torch.files import atomic_file
from oscr_torch.simulation.manifest import has_manifest, require_same_job, write_manifest

if TYPE_CHECKING:  # writer processes import this module, and have no use for PyTorch
    from oscr_torch.simulation.batching import Arrays

SHARD_SIZE = 100


def fingerprint(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:12]


def joined_shards(shards: list[range], most: int) -> list[range]:
    """Neighbouring shards together, up to `most` replicates."""
    runs: list[range] = []
    for shard in shards:
        if runs and runs[-1].stop == shard.start and shard.stop - runs[-1].start <= most:
            runs[-1] = range(runs[-1].start, shard.stop)
        else:
            runs.append(shard)
    return runs


def split_into_shards(run: range, arrays: Arrays) -> Iterator[tuple[range, Arrays]]:
    """Neighbouring shards, from arrays that hold them all. Only the last of a run can be short."""
    for start in range(0, len(run), SHARD_SIZE):
        rows = slice(start, start + SHARD_SIZE)
        # With one layout in memory, sums round alike whether a shard was kept, sent to a writer or read back.
        yield run[rows], {name: np.ascontiguousarray(values[rows]) for name, values in arrays.items()}


class ShardFolder:
    """The shards of one job, under `folder`, with `experiment.json` to say which job that is."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._shards = folder / "shards"

    def claim(self, identity: dict[str, Any]) -> None:
        """Makes an empty folder this job's, or checks that the folder already is. One that is refused stays as it was."""
        if has_manifest(self.folder):
            require_same_job(self.folder, identity)
            self._remove_leftovers()
            return
        if self.folder.is_file() or any(not entry.name.startswith(".") for entry in self.folder.glob("*")):
            raise OscrError(f"{self.folder} is not empty, and holds no experiment to resume. Choose another out.")
        write_manifest(self.folder, identity)

    def _remove_leftovers(self) -> None:
        """These are the shards and tables that a killed run was writing."""
        for leftover in (*self._shards.glob(".partial-*"), *self.folder.glob(".partial-*.*")):
            leftover.unlink(missing_ok=True)
        for leftover in self.folder.glob(".partial-*/"):
            shutil.rmtree(leftover, ignore_errors=True)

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
