"""Running a job: computing the shards that its folder lacks, here or on a cluster."""

from pathlib import Path

from oscr_torch import progress
from oscr_torch.devices import choose_device
from oscr_torch.errors import require_number
from oscr_torch.model.limits import require_memory
from oscr_torch.simulation.batching import Batcher, Job, Resources, Worker
from oscr_torch.simulation.cluster import compute_remotely, local_cluster
from oscr_torch.simulation.shards import ShardFolder


def _runs(shards: list[range], most: int) -> list[list[range]]:
    """Neighbouring shards together, up to `most` replicates."""
    runs: list[list[range]] = []
    for shard in shards:
        if runs and runs[-1][-1].stop == shard.start and shard.stop - runs[-1][0].start <= most:
            runs[-1].append(shard)
        else:
            runs.append([shard])
    return runs


def run_job(
    job: Job, replicates: int, folder: Path, resources: Resources, description: str
) -> tuple[ShardFolder, Worker]:
    """Returns the finished shards, and a worker that can say what their columns are."""
    require_number("replicates", replicates, 1, 9_999_999, whole=True)
    here = resources.scheduler is None and resources.workers == 1
    if resources.scheduler is None:
        choose_device(resources.device)
    # Built even for a cluster, so that bad settings fail before anything is written.
    device = choose_device(resources.device if here else "cpu")
    worker = job.on(device)
    require_memory(worker.replicate_bytes, "One simulated data set", "Use fewer animals or detectors.")
    store = ShardFolder(folder)
    store.claim(job.identity())
    if not (missing := [shard for shard in store.plan(replicates) if not store.has(shard)]):
        return store, worker
    with progress.task(description, sum(map(len, missing)) * (worker.steps if here else 1)) as advance:
        if here:
            batcher = Batcher(worker, resources)
            # A GPU needs batches larger than a shard. A CPU gains little from them, and an interruption would cost more.
            roomy = resources.batch_size or device.type == "cuda"
            for run in _runs(missing, batcher.size if roomy else 0):
                arrays = batcher(range(run[0].start, run[-1].stop), advance)
                for shard in run:
                    rows = slice(shard.start - run[0].start, shard.stop - run[0].start)
                    store.write(shard, {name: values[rows] for name, values in arrays.items()})
        else:
            with local_cluster(resources) as remote:
                for shard, arrays in compute_remotely(job, missing, remote, advance):
                    store.write(shard, arrays)
    return store, worker
