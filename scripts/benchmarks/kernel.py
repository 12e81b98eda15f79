"""The integral of the records over space, beside the time that its exponentials and matrix products alone would take."""

import time
from collections.abc import Callable

import torch
from oscr_torch.likelihood.observation import observation

from benchmarks.measure import worker
from oscr_torch.fitting.data_sets import DataSets
from oscr_torch.simulation.simulator import simulate_batch


def best(work: Callable[[], object], repeats: int = 20) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def main(replicates: int = 100) -> None:
    torch.set_num_threads(1)
    work = worker(torch.device("cpu"), ("closed",))
    model, histories = work.models["closed"], simulate_batch(work.process, 1, range(replicates)).histories
    optimum = DataSets(histories, model.survey).fit(model)
    records, detection = optimum.objective.data.records, model.detection(optimum.x)
    assert records is not None
    watch = observation(detection, model.survey)
    seconds = best(lambda: watch.total(records, detection.log_density + watch.log_missed)) / replicates

    values, square = torch.rand(2**15, dtype=torch.float64), torch.rand(1000, 1000, dtype=torch.float64)
    out = torch.empty_like(values)
    exps, flops = len(values) / best(lambda: torch.exp(values, out=out), 200), 2e9 / best(lambda: square @ square)
    (detectors, cells), distinct = model.survey.distance2.shape, int((records.copies > 0).sum()) / replicates
    # One exp for each record and cell, an exp and a log for each visited detector and cell, and two products.
    least = cells * ((distinct + 2 * int((model.survey.surveys > 0).sum())) / exps + 4 * distinct * detectors / flops)
    print(f"This core: {exps / 1e9:.2f} billion exp a second, and {flops / 1e9:.0f} GFLOP/s in a large matrix product")
    print(f"{distinct:.0f} distinct records a data set, padded to {sum(records.widths)}, over {cells} cells")
    print(
        f"Value and gradient: {1e3 * seconds:.3f} ms a data set, {seconds / least:.1f} times the {1e3 * least:.3f} ms of those"
    )
