"""Compiling a kernel's source for CUDA, which needs no device."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from types import FunctionType, SimpleNamespace
from typing import Any
from unittest.mock import patch

from cuda.core import Linker, LinkerOptions, ObjectCode
from numba import cuda, types
from numba.cuda import dispatcher

from oscr_torch.likelihood.kernels.cuda import lanes
from oscr_torch.likelihood.kernels.cuda.arrays import DeviceArray
from oscr_torch.likelihood.kernels.cuda.loops import short_range
from oscr_torch.likelihood.kernels.cuda.sizes import LANES, teams_per_processor
from oscr_torch.likelihood.kernels.signatures import Declared, Kernel, signature

_WARP_FUNCTIONS = {name: value for name, value in vars(lanes).items() if isinstance(value, FunctionType)}


def for_warps(kernel: Kernel, decorate: Callable, replaced: Mapping[str, Any]) -> FunctionType:
    """A copy of the kernel that calls CUDA's lane functions in place of the CPU's.

    Each helper that it reaches is copied likewise, and passed to `decorate`. `replaced` gives other values to any
    global names, as a simulator needs.
    """
    decorated: dict[FunctionType, Any] = {}

    def resolve(name: str, value: Any) -> Any:
        if name in replaced:
            return replaced[name]
        function = _WARP_FUNCTIONS.get(name) or getattr(value, "py_func", None)
        if function is None:
            return value
        if function not in decorated:
            decorated[function] = decorate(copy(function))
        return decorated[function]

    def copy(function: Any) -> FunctionType:
        code = function.__code__
        known = function.__globals__
        names = {name: resolve(name, known[name]) for name in ("__name__", *code.co_names) if name in known}
        # Numba refuses another meaning for the name of a builtin, so the name itself is changed.
        renamed = tuple("short_range" if name == "range" else name for name in code.co_names)
        return FunctionType(code.replace(co_names=renamed), names | {"short_range": short_range})

    return copy(kernel.py_func)


def array_type(declared: Declared) -> DeviceArray:
    dtype = "uint8" if declared.dtype == "bool" else declared.dtype  # PyTorch keeps a boolean in a byte
    return DeviceArray(getattr(types, dtype), declared.axes)


@contextmanager
def targeting(capability: tuple[int, int]) -> Iterator[None]:
    """For a kernel's helpers, numba-cuda ignores the capability that it is given, and asks the current device."""
    with patch.object(dispatcher, "get_current_device", lambda: SimpleNamespace(compute_capability=capability)):
        yield


@dataclass(frozen=True)
class Compiled:
    cubin: bytes
    """Machine code, whose entry point has the kernel's name. A driver older than the compiler loads it, but not the PTX."""
    ptx: str
    registers: int
    spilled_bytes: int


def compile_kernel(kernel: Kernel, capability: tuple[int, int]) -> Compiled:
    function = for_warps(kernel, cuda.jit(device=True, forceinline=True), {})
    bounds = (LANES, teams_per_processor(kernel.__name__, capability))
    with targeting(capability):
        ptx, _ = cuda.compile(
            function, signature(kernel, array_type), device=False, abi="numba", cc=capability, launch_bounds=bounds
        )
    (mangled,) = re.findall(r"\.entry (\S+)\(", ptx)
    ptx = ptx.replace(mangled, kernel.__name__)
    options = LinkerOptions(arch="sm_{}{}".format(*capability), ptxas_options="-v", no_cache=True)
    linker = Linker(ObjectCode.from_ptx(ptx.encode()), options=options)
    cubin = bytes(linker.link("cubin").code)
    log = linker.get_info_log()
    registers = max(map(int, re.findall(r"(\d+) registers", log)), default=0)
    spilled_bytes = sum(map(int, re.findall(r"(\d+) bytes spill stores", log)))
    return Compiled(cubin, ptx, registers, spilled_bytes)
