"""Settings for a process that oscr has to itself: a command, or a cluster's worker.

Library calls leave the process alone.
"""

import atexit
import ctypes
import gc
import os
import platform

# The numbers of two options of glibc's mallopt.
_TRIM_THRESHOLD = -1
_MOST_MAPPINGS = -4
_MEGABYTE = 2**20
_tuned = False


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
    if platform.libc_ver()[0] == "glibc":
        # Reuse freed tensors' memory. Giving it back to the system costs a page fault for every 4
        # kB of the next one.
        ctypes.CDLL(None).mallopt(_MOST_MAPPINGS, 0)
        ctypes.CDLL(None).mallopt(_TRIM_THRESHOLD, 512 * _MEGABYTE)
