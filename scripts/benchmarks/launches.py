"""What a GPU would be asked to launch. `kernels=torch` runs its code on the CPU, where the operations can be counted."""

from collections.abc import Callable
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.measure import worker
from oscr_torch.fitting.data_sets import DataSets
from oscr_torch.hardware import Hardware
from oscr_torch.model.settings import MODELS
from oscr_torch.simulation.simulator import simulate_batch


class Counter(TorchDispatchMode):
    """Views and bare allocations launch nothing. Any other operation counts as one launch."""

    launches = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.launches += not (func.is_view or "empty" in func.__name__ or "_unsafe_view" in func.__name__)
        return func(*args, **(kwargs or {}))


def launches(work: Callable[[], object]) -> int:
    with Counter() as counter:
        work()
    return counter.launches


def fidelity_step(name: str) -> int:
    work = worker(Hardware("cpu", "torch").engine(), (name,), {"centres": "fidelity"}, centres="fidelity")
    model = work.models[name]
    objective = DataSets(simulate_batch(work.process, 1, range(2)).histories).objective(model)
    return launches(lambda: objective(torch.full((2, model.size), 0.5, dtype=torch.float64)))


def main(replicates: int = 100) -> None:
    for name in ("open", "telemetry"):
        print(f"One value and gradient of model={name} centres=fidelity: {fidelity_step(name):,} launches", flush=True)
    work = worker(Hardware("cpu", "torch").engine(), MODELS)
    count = launches(lambda: work(range(replicates), lambda steps: None))
    print(f"The default experiment, {replicates} replicates in one batch: {count:,} launches")
