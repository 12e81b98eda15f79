"""Running a job: computing the shards that its folder lacks, here or on a cluster."""

import math
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from oscr_torch import progress
from oscr_torch.errors import require_number
from oscr_torch.hardware import idle_engine, require_device
from oscr_torch.limits import require_memory
from oscr_torch.simulation.batching import AnyWorker, Arrays, Batcher, Job, Resources, join_arrays, split_at_most
from oscr_torch.simulation.cluster import compute_remotely, local_cluster
from oscr_torch.simulation.cores import compute_on_cores
from oscr_torch.simulation.shards import SHARD_SIZE, ShardFolder, joined_shards

Shards = Generator[tuple[range, Arrays], None, None]
_BATCHES = 8
"""A short run is cut into about this many, so that several cores have work. It never depends on how many there are."""


def _compute_here(
    batcher: Batcher, missing: list[range], replicates: int, resources: Resources, advance: progress.Advance
) -> Shards:
    size = batcher.size
    if not resources.spans_shards(batcher.engine):
        size = min(size, SHARD_SIZE, max(batcher.worker.least_batch, math.ceil(replicates / _BATCHES)))
    runs = {run: split_at_most(run, size) for run in joined_shards(missing, size)}
    batches = [batch for own in runs.values() for batch in own]
    on_cpu = batcher.engine.device.type == "cpu"
    results = compute_on_cores(batcher, batches, advance) if on_cpu else (batcher(batch, advance) for batch in batches)
    with closing(results):
        for run, own in runs.items():
            yield run, join_arrays([next(results) for _ in own])


def _in_order(store: ShardFolder, replicates: int, missing: list[range], computed: Shards) -> Shards:
    """Each shard as soon as it and all before it are saved."""
    waiting = set(missing)
    for shard in store.plan(replicates):
        while shard in waiting:
            run, arrays = next(computed)
            done = [own for own in missing if own.start in run]
            store.write_all(done, arrays)
            waiting.difference_update(done)
        yield store.read_one(shard, replicates)


@contextmanager
def running(
    job: Job[AnyWorker], replicates: int, folder: Path, resources: Resources, description: str
) -> Iterator[tuple[AnyWorker, Shards]]:
    """Yields a worker that can say what the columns are, and the shards. Other cores work on while those are being read."""
    require_number("replicates", replicates, 1, 9_999_999, whole=True)
    if resources.scheduler is None:
        require_device(resources.device)
    # Built even for a cluster, so that bad settings fail before anything is written.
    engine = resources.engine() if resources.here else idle_engine()
    worker = job.on(engine)
    require_memory(worker.replicate_bytes, "One simulated data set", "Use fewer animals or detectors.")
    store = ShardFolder(folder)
    store.claim(job.identity())
    if not (missing := [shard for shard in store.plan(replicates) if not store.has(shard)]):
        yield worker, store.read(replicates)
        return
    steps = sum(map(len, missing)) * (worker.steps if resources.here else 1)
    with progress.task(description, steps) as advance, local_cluster(resources) as cluster:
        if resources.here:
            computed = _compute_here(Batcher(worker, engine, resources), missing, replicates, resources, advance)
        else:
            computed = compute_remotely(job, missing, cluster.batch(worker), cluster, advance)
        with closing(computed):
            yield worker, _in_order(store, replicates, missing, computed)


def run_job(job: Job, replicates: int, folder: Path, resources: Resources, description: str) -> ShardFolder:
    """Returns the finished shards."""
    with running(job, replicates, folder, resources, description) as (_, shards):
        for _ in shards:
            pass
    return ShardFolder(folder)
