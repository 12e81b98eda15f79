"""The whole of `oscr simulate`, as replicates and workers are added."""

from collections.abc import Sequence

from benchmarks.measure import oscr
from oscr_torch.model.settings import MODELS


def main(
    replicates: Sequence[int] = (100, 1000, 10_000),
    workers: Sequence[int] = (1, 2),
    threads: int = 1,
    models: Sequence[str] = MODELS,
) -> None:
    keys = f"threads={threads}", f"models=[{','.join(models)}]"
    print("replicates  workers  seconds  per second  peak GB")
    for count in replicates:
        for processes in workers:
            cost = oscr("simulate", f"replicates={count}", f"workers={processes}", *keys)
            print(
                f"{count:>10,}{processes:>9}{cost.wall:>9.1f}{count / cost.wall:>12.1f}{cost.peak_gb:>9.2f}", flush=True
            )
