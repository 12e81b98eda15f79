"""Where the work is done: the device, the kernels, and how much memory they may use."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import TypeVar

import torch

from oscr_torch import progress
from oscr_torch.errors import OscrError, require_choice, require_number
from oscr_torch.likelihood.engine import Engine

Result = TypeVar("Result")
_LEAST_ROOM = 2**18
_OUT_OF_MEMORY = re.compile(
    r"out of memory|not enough memory|can't allocate memory|ALLOC_FAILED|bad[_ ]alloc", re.IGNORECASE
)


def choose_device(name: str | torch.device = "auto") -> torch.device:
    """`auto` is CUDA where there is one, else the CPU."""
    name = str(name)
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", name):
        raise OscrError(f"device={name} is not one of auto, cpu, cuda or cuda:N.")
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= (found := torch.cuda.device_count()):
        raise OscrError(f"device={name} is not available: PyTorch sees {found} CUDA device(s). Use device=cpu.")
    return device


@cache
def _fused_engine() -> type[Engine] | str:
    """The engine, or why there is none."""
    try:
        from oscr_torch.kernels.engine import FusedEngine
        from oscr_torch.kernels.launching import cpu_launcher

        launch = cpu_launcher()
    except Exception as error:  # Numba may be missing, mismatched or blocked, and raises many kinds
        return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
    return partial(FusedEngine, launch=launch)


@dataclass(frozen=True)
class Hardware:
    """The keys that say how to compute. None of them changes an answer beyond the optimiser's tolerance."""

    device: str = "auto"
    kernels: str = "auto"
    memory_gb: float = 1.0

    def __post_init__(self) -> None:
        require_choice("kernels", self.kernels, ("auto", "torch"))
        require_number("memory_gb", self.memory_gb, 1e-3)

    def engine(self) -> Engine:
        """Makes the choice, and says what it was."""
        device, room = choose_device(self.device), int(float(self.memory_gb) * 1e9 / 8)
        if device.type == "cuda":
            progress.notice(
                f"Computing on {device} ({torch.cuda.get_device_name(device)}). CUDA sums are not bit-reproducible, so the "
                "last digits of estimates can differ between runs."
            )
        elif self.kernels == "torch":
            progress.notice("Computing on the CPU, in plain PyTorch.")
        elif isinstance(fused := _fused_engine(), str):
            progress.notice(
                f"The CPU kernels could not be compiled ({fused}). Computing on the CPU in plain PyTorch, which is slower."
            )
        else:
            progress.notice("Computing on the CPU, with the fused kernels.")
            return fused(device, room)
        return Engine(device, room)


def idle_engine() -> Engine:
    """For checking settings, labelling results and simulating, none of which needs kernels or a GPU."""
    return Engine(torch.device("cpu"), 2**27)


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or bool(_OUT_OF_MEMORY.search(str(error)))


def within_memory(engine: Engine, work: Callable[[], Result]) -> Result:
    """Do the work, again with half the room each time that memory runs out."""
    while True:
        try:
            return work()
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            if engine.room <= _LEAST_ROOM:
                raise OscrError(
                    f"A single data set does not fit in memory on {engine.device}. Use larger cells, or free some memory."
                ) from None
        engine.room //= 2
        progress.notice("Memory ran out. Trying again in smaller pieces.")
