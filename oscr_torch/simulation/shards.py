"""Running many replicates in shards that survive an interruption.

A shard is a fixed run of replicate numbers, saved as one file of arrays once all of it is done. Nothing else is kept in
memory, and running a job again computes only the shards that are missing.
"""

import hashlib
import json
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch

from oscr_torch import progress
from oscr_torch.devices import choose_device
from oscr_torch.errors import OscrError, require_number
from oscr_torch.files import atomic_file, read_json, write_json

FORMAT_VERSION = 1
SHARD_SIZE = 100
Arrays = dict[str, np.ndarray]
"""Each has a first axis over replicates."""


class Worker(Protocol):
    @property
    def steps(self) -> int:
        """How many steps of progress one replicate reports."""

    @property
    def replicate_bytes(self) -> float:
        """Roughly what each replicate in a batch adds to peak memory."""

    def __call__(self, replicates: range, advance: progress.Advance) -> Arrays: ...


class Job(Protocol):
    """What to compute for each replicate. It holds no tensors, so that it can be sent to another machine."""

    def identity(self) -> dict[str, Any]:
        """All that the results depend on, as JSON."""

    def on(self, device: torch.device) -> Worker: ...


@dataclass(frozen=True)
class Resources:
    """How to run a job. None of it changes the results."""

    device: str = "auto"
    memory_gb: float = 1.0
    batch_size: int | None = None

    def __post_init__(self) -> None:
        require_number("memory_gb", self.memory_gb, 1e-3)
        if self.batch_size is not None:
            require_number("batch_size", self.batch_size, 1, whole=True)


def fingerprint(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:12]


def _out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(error)


class Batcher:
    """Computes shards in batches that fit the memory budget, and halves them if memory runs out all the same."""

    def __init__(self, worker: Worker, resources: Resources) -> None:
        self.worker = worker
        affordable = resources.memory_gb * 1e9 / worker.replicate_bytes
        self.size = int(resources.batch_size or max(1, min(SHARD_SIZE, affordable)))

    def __call__(self, shard: range, advance: progress.Advance) -> Arrays:
        parts = []
        while len(shard):
            batches = -(-len(shard) // self.size)
            batch = shard[: -(-len(shard) // batches)]
            try:
                parts.append(self.worker(batch, advance))
                shard = shard[len(batch) :]
            except (MemoryError, RuntimeError) as error:
                if not _out_of_memory(error):
                    raise
                if len(batch) == 1:
                    raise OscrError("A single data set does not fit in memory. Use fewer cells or animals.") from None
                self.size = len(batch) // 2
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _differences(old: Any, new: Any, key: str = "") -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for name in {**old, **new}:
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    elif old != new:
        yield f"{key} was {old}, now {new}"


class ShardFolder:
    """The shards of one job, under `folder`, with `experiment.json` to say which job that is."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._shards = folder, folder / "shards"

    def claim(self, identity: dict[str, Any]) -> None:
        manifest, identity = self.folder / "experiment.json", json.loads(json.dumps(identity))
        if manifest.exists():
            if changed := list(_differences(read_json(manifest, FORMAT_VERSION).get("identity"), identity)):
                raise OscrError(
                    f"{self.folder} holds a different experiment ({'; '.join(changed[:5])}). Choose another out, or delete it."
                )
            for leftover in self._shards.glob(".partial-*"):
                leftover.unlink(missing_ok=True)
            return
        if self.folder.is_file() or any(not entry.name.startswith(".") for entry in self.folder.glob("*")):
            raise OscrError(f"{self.folder} is not empty, and holds no experiment to resume. Choose another out.")
        write_json({"format_version": FORMAT_VERSION, "identity": identity}, manifest)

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

    def read(self, replicates: int) -> Iterator[tuple[range, Arrays]]:
        for shard in self.plan(replicates):
            wanted = range(shard.start, min(shard.stop, replicates))
            try:
                with np.load(self._path(shard), allow_pickle=False) as saved:
                    arrays = {name: saved[name][: len(wanted)] for name in saved.files}
            except (zipfile.BadZipFile, ValueError, FileNotFoundError):
                raise OscrError(
                    f"{self._path(shard)} is missing or damaged. Delete it and run the command again."
                ) from None
            yield wanted, arrays


def run_job(job: Job, replicates: int, folder: Path, resources: Resources, description: str) -> ShardFolder:
    """Compute whatever shards `folder` lacks."""
    require_number("replicates", replicates, 1, 9_999_999, whole=True)
    batcher = Batcher(
        job.on(choose_device(resources.device)), resources
    )  # bad settings fail before anything is written
    store = ShardFolder(folder)
    store.claim(job.identity())
    missing = [shard for shard in store.plan(replicates) if not store.has(shard)]
    with progress.task(description, sum(map(len, missing)) * batcher.worker.steps) as advance:
        for shard in missing:
            store.write(shard, batcher(shard, advance))
    return store
