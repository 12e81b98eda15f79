"""Launching compiled kernels on PyTorch's tensors, in its current stream. It needs no compiler, and never waits."""

import math
from collections.abc import Mapping
from ctypes import c_int32
from typing import Any

import torch
from torch import Tensor

from oscr_torch.likelihood.kernels.cuda.sizes import LANES, teams_per_processor
from oscr_torch.likelihood.kernels.launching import Launcher
from oscr_torch.likelihood.kernels.signatures import Declared, Kernel, map_arrays

_SCRATCH_NUMBERS = 2**27
"""All teams together get a gigabyte at most."""


def parameters(kernel: Kernel, arguments: tuple) -> tuple[list, list[Tensor]]:
    """List each array's address and lengths, as `DeviceArray` has them. Keep the returned tensors until the launch."""
    listed: list = []
    tensors = []

    def add(declared: Declared, tensor: Tensor) -> None:
        if tensor.numel() >= 2**31:
            raise torch.OutOfMemoryError("A kernel's array is out of memory that 32 bits can index.")
        contiguous = tensor.contiguous()
        tensors.append(contiguous)
        listed.append(contiguous.data_ptr())
        listed.extend(map(c_int32, declared.lengths(tensor)))

    map_arrays(add, kernel, arguments)
    return listed, tensors


class WarpLauncher(Launcher):
    """How work is shared among a GPU's warps."""

    cached_rows = 32  # so that the rows of all warps stay in the L2 cache

    def __init__(self, processors: int, capability: tuple[int, int]) -> None:
        self._processors = processors
        self._capability = capability

    def teams(self, kernel: Kernel, useful: float, scratch: int = 1) -> int:
        most = self._processors * teams_per_processor(kernel.__name__, self._capability)
        return max(1, min(math.ceil(useful), most, _SCRATCH_NUMBERS // scratch))


class CudaLauncher(WarpLauncher):
    def __init__(self, device: torch.device, cubins: Mapping[Kernel, bytes]) -> None:
        from cuda import core

        properties = torch.cuda.get_device_properties(device)
        super().__init__(properties.multi_processor_count, (properties.major, properties.minor))
        self._core = core
        self._device = device
        self._card = core.Device(device.index)
        with torch.cuda.device(device):
            self._card.set_current()
            self._loaded = {
                kernel: core.ObjectCode.from_cubin(cubin).get_kernel(kernel.__name__)
                for kernel, cubin in cubins.items()
            }

    def __call__(self, kernel: Kernel, teams: int, *arguments: Any) -> None:
        listed, _tensors = parameters(kernel, arguments)
        with torch.cuda.device(self._device):
            self._card.set_current()  # autograd's threads may not have a context yet
            stream = self._core.Stream.from_handle(torch.cuda.current_stream().cuda_stream)
            config = self._core.LaunchConfig(grid=teams, block=LANES)
            self._core.launch(stream, config, self._loaded[kernel], *listed)
