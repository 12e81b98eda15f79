"""Settings of the whole process.

A command or a cluster's worker has its process to itself, and keeps them. A call from Python borrows only the allocator's.
"""

import atexit
import ctypes
import gc
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

_MEGABYTE = 2**20
_tuned = False
_reusing_memory = False


class _Allocator(NamedTuple):
    """Three options of glibc's mallopt."""

    trim_threshold: int
    mapping_threshold: int
    most_mappings: int


_OPTION_NUMBERS = _Allocator(-1, -3, -4)
_USUAL = _Allocator(64 * _MEGABYTE, 32 * _MEGABYTE, 65536)
"""The values that glibc comes to by itself, in a process that frees large arrays."""
_REUSING = _USUAL._replace(trim_threshold=2047 * _MEGABYTE, most_mappings=0)


def _reuse_memory(reusing: bool) -> None:
    """Keep freed tensors' memory for the next ones, or else give it back to the system.

    Giving it back costs a page fault for every 4 kB of the next tensor, which can take longer than the arithmetic.
    """
    global _reusing_memory
    _reusing_memory = reusing
    if platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    for option, value in zip(_OPTION_NUMBERS, _REUSING if reusing else _USUAL, strict=True):
        libc.mallopt(option, value)
    if not reusing:
        libc.malloc_trim(0)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """For the length of a call from Python."""
    if _reusing_memory:
        yield
        return
    _reuse_memory(True)
    try:
        yield
    finally:
        _reuse_memory(False)


def owns_process() -> bool:
    """Whether oscr has this process to itself, and so may fork it."""
    return _tuned


def tune_process() -> None:
    """Set the garbage collector, OpenMP and the memory allocator for PyTorch's work."""
    global _tuned
    _tuned = True
    # Importing PyTorch makes a million objects, which the collector would otherwise walk again and
    # again, and once more at exit.
    gc.set_threshold(1_000_000, 20, 100)
    atexit.register(gc.freeze)
    # Threads that spin while they wait make a run many times slower when another program wants a
    # core.
    os.environ.setdefault("GOMP_SPINCOUNT", "10000")
    _reuse_memory(True)
