"""Jobs made of replicates, and computing them in batches that fit in memory."""

from dataclasses import dataclass
from importlib.util import find_spec
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
import torch

from oscr_torch import progress
from oscr_torch.errors import OscrError, require_number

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
    """How to run a job. None of it changes the simulated data."""

    device: str = "auto"
    memory_gb: float = 1.0
    batch_size: int | None = None
    workers: int = 1
    scheduler: str | None = None

    def __post_init__(self) -> None:
        require_number("memory_gb", self.memory_gb, 1e-3)
        require_number("workers", self.workers, 1, 1024, whole=True)
        if self.batch_size is not None:
            require_number("batch_size", self.batch_size, 1, whole=True)
        if self.scheduler is not None and self.workers > 1:
            raise OscrError("workers starts a local cluster, and scheduler names another. Give one or the other.")
        if (self.scheduler is not None or self.workers > 1) and find_spec("distributed") is None:
            raise OscrError("workers and scheduler need Dask. Install it with: pip install 'oscr-torch[cluster]'")


def split_evenly(replicates: range, parts: int) -> list[range]:
    ends = [len(replicates) * part // parts for part in range(parts + 1)]
    return [replicates[start:stop] for start, stop in pairwise(ends) if stop > start]


def join_arrays(parts: list[Arrays]) -> Arrays:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(error)


class Batcher:
    """Computes replicates in batches that fit the memory budget, and halves them if memory runs out all the same."""

    def __init__(self, worker: Worker, resources: Resources) -> None:
        self.worker = worker
        self.size = int(resources.batch_size or max(1, resources.memory_gb * 1e9 / worker.replicate_bytes))

    def __call__(self, replicates: range, advance: progress.Advance) -> Arrays:
        parts = []
        while len(replicates):
            batch = split_evenly(replicates, -(-len(replicates) // self.size))[0]
            try:
                parts.append(self.worker(batch, advance))
                replicates = replicates[len(batch) :]
            except (MemoryError, RuntimeError) as error:
                if not _out_of_memory(error):
                    raise
                if len(batch) == 1:
                    raise OscrError("A single data set does not fit in memory. Use fewer cells or animals.") from None
                self.size = len(batch) // 2
        return join_arrays(parts)
