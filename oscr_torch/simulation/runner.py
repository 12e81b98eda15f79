"""Running a job: computing the shards that its folder lacks, here or on a cluster."""

from collections.abc import Generator
from contextlib import closing
from pathlib import Path

from oscr_torch import progress
from oscr_torch.errors import require_number
from oscr_torch.hardware import choose_device, idle_engine
from oscr_torch.limits import require_memory
from oscr_torch.simulation.batching import AnyWorker, Arrays, Batcher, Job, Resources, join_arrays, split_at_most
from oscr_torch.simulation.cluster import compute_remotely, local_cluster
from oscr_torch.simulation.shards import SHARD_SIZE, ShardFolder, joined_shards
from oscr_torch.simulation.threads import compute_on_threads, usable_threads

_SHORT_RUN = 800
"""Fewer replicates than this go in half shards, so that more cores have some. It never depends on how many there are."""


def _compute_here(
    batcher: Batcher, missing: list[range], replicates: int, resources: Resources, advance: progress.Advance
) -> Generator[tuple[range, Arrays], None, None]:
    size = batcher.size
    if not resources.spans_shards(batcher.engine):
        size = min(size, SHARD_SIZE // 2 if replicates < _SHORT_RUN else SHARD_SIZE)
    runs = {run: split_at_most(run, size) for run in joined_shards(missing, size)}
    batches = [batch for own in runs.values() for batch in own]
    if batcher.engine.device.type == "cpu" and len(batches) > 1:
        results = compute_on_threads(batcher, batches, usable_threads(size * batcher.worker.replicate_bytes), advance)
    else:
        results = (batcher(batch, advance) for batch in batches)
    with closing(results):
        for run, own in runs.items():
            yield run, join_arrays([next(results) for _ in own])


def run_job(
    job: Job[AnyWorker], replicates: int, folder: Path, resources: Resources, description: str
) -> tuple[ShardFolder, AnyWorker]:
    """Returns the finished shards, and a worker that can say what their columns are."""
    require_number("replicates", replicates, 1, 9_999_999, whole=True)
    if resources.scheduler is None:
        choose_device(resources.device)
    # Built even for a cluster, so that bad settings fail before anything is written.
    engine = resources.engine() if resources.here else idle_engine()
    worker = job.on(engine)
    require_memory(worker.replicate_bytes, "One simulated data set", "Use fewer animals or detectors.")
    store = ShardFolder(folder)
    store.claim(job.identity())
    if not (missing := [shard for shard in store.plan(replicates) if not store.has(shard)]):
        return store, worker
    steps = sum(map(len, missing)) * (worker.steps if resources.here else 1)
    with progress.task(description, steps) as advance, local_cluster(resources) as cluster:
        if resources.here:
            results = _compute_here(Batcher(worker, engine, resources), missing, replicates, resources, advance)
        else:
            results = compute_remotely(job, missing, cluster.batch(worker), cluster, advance)
        with closing(results):
            for run, arrays in results:
                store.write_all([shard for shard in missing if shard.start in run], arrays)
    return store, worker
