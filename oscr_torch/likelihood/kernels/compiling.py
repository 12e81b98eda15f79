"""How the kernels are declared, and compiled and cached for a CPU."""

import hashlib
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from typing import Any

import numba
from numba.core.compiler import Compiler

from oscr_torch._support import progress
from oscr_torch.likelihood.kernels.caching import NOT_CACHED, ForgivingCache

_OPTIONS: dict[str, Any] = {
    # Sums may be reordered, so that they vectorise. Full fastmath would also assume no NaN or infinity, which we rely on.
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "nogil": True,
    # Kernels allocate nothing. Counting references to their arrays would cost as much as a short loop.
    "_nrt": False,
}
_INLINED: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


@cache
def source_digest() -> str:
    """A hash of all the files that a compiled kernel depends on."""
    package = files("oscr_torch.likelihood")
    paths = [*(package / "kernels").iterdir(), *(package / "kernels/cuda").iterdir(), package / "philox.py"]
    sources = sorted(path.read_bytes() for path in paths if path.name.endswith(".py"))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:10]


def helper(function: Callable) -> Any:
    """Declare a function that kernels call. It is always inlined."""
    return numba.njit(**_OPTIONS, **_INLINED)(function)


class _WithoutOverlaps(Compiler):
    def define_pipelines(self) -> list:
        self.state.flags.noalias = True
        return super().define_pipelines()


def cell_loop(function: Callable) -> Any:
    """Declare a helper that loops over cells. No row that it writes to may overlap another of its arguments.

    The compiler would otherwise test each pair of rows before each loop, which takes as long as a hundred cells do.
    """
    return numba.njit(**_OPTIONS, **_INLINED, pipeline_class=_WithoutOverlaps)(function)


def kernel(function: Callable) -> Any:
    """Declare a kernel. Its arguments are arrays or named tuples of them, whose annotations give its one signature."""
    # Numba's cache notices changes only in the kernel's own file. It goes by this name, so the hash covers the others.
    function.__qualname__ += f"_{source_digest()}"
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    try:
        # This is what cache=True does, and Numba has no public way to choose the class.
        dispatcher._cache = ForgivingCache(function)
    except RuntimeError:  # there is nowhere to write: neither beside the package, nor in the user's cache folder
        progress.notice(NOT_CACHED)
    return dispatcher
