"""Running a kernel on tensors. This is how a CPU does it, and `cuda.launcher` is the other way."""

from functools import cache
from typing import Any

import numpy as np
from numba import from_dtype, types
from numba.core import event
from torch import Tensor

from oscr_torch._support import progress
from oscr_torch.likelihood.kernels.signatures import KERNELS, Declared, Kernel, map_arrays, signature


def as_array(declared: Declared, tensor: Tensor) -> np.ndarray:
    """The array shares the tensor's memory only if that is contiguous, so a kernel's outputs must be."""
    return tensor.detach().contiguous().numpy().reshape(declared.lengths(tensor))


def zeros_like_each(tables: Any) -> Any:
    """Contiguous zeros for each field of a named tuple, to which a kernel can add their gradients."""
    return type(tables)(*(table.new_zeros(table.shape) for table in tables))


class Launcher:
    cached_rows = 128
    """How many rows of factors each team of the kernel for records keeps at hand."""

    def teams(self, kernel: Kernel, useful: float, scratch: int = 1) -> int:
        """How many teams to run (see `lanes`), if there is work for `useful` teams, and each needs `scratch` numbers."""
        return 1

    def __call__(self, kernel: Kernel, teams: int, *arguments: Any) -> None:
        kernel(*map_arrays(as_array, kernel, arguments))


class _CompilingNotice(event.Listener):
    def on_start(self, _: event.Event) -> None:
        progress.notice("Compiling the CPU kernels, once: they are then cached. This takes about a minute.")

    def on_end(self, _: event.Event) -> None:
        pass


def _array_type(declared: Declared) -> types.Array:
    return types.Array(from_dtype(np.dtype(declared.dtype)), declared.axes, "C")


@cache
def cpu_launcher() -> Launcher:
    """A launcher whose kernels are all ready before any work starts, from Numba's cache or by compiling them."""
    with event.install_listener("numba:compile", _CompilingNotice()):
        for kernel in KERNELS:
            kernel.compile(signature(kernel, _array_type))
            kernel.disable_compile()
    return Launcher()
