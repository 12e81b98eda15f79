"""Computing batches on all of this machine's cores.

Threads need no start-up and no copy of the libraries, and work in any script or notebook. PyTorch and the kernels let go of
Python's lock while they compute. Each batch gets one core, and is the same however many there are, so results are too.
"""

from collections import deque
from collections.abc import Generator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from itertools import islice
from threading import Event, Lock

import psutil
import torch

from oscr_torch import progress
from oscr_torch.simulation.batching import Arrays, Batcher


def usable_threads(batch_bytes: float) -> int:
    """PyTorch's count, which is all cores unless the user has set it; but no more batches than fit in the free memory."""
    return max(1, min(torch.get_num_threads(), int(psutil.virtual_memory().available / (2 * batch_bytes))))


def compute_on_threads(
    batcher: Batcher, batches: list[range], threads: int, advance: progress.Advance
) -> Generator[Arrays, None, None]:
    """In order."""
    stopped, lock, before = Event(), Lock(), torch.get_num_threads()

    def step(steps: int) -> None:
        if stopped.is_set():
            raise CancelledError
        with lock:
            advance(steps)

    pool = ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,))
    try:
        # A short queue keeps memory flat.
        futures = (pool.submit(batcher, batch, step) for batch in batches)
        queue = deque(islice(futures, 2 * threads))
        while queue:
            arrays = queue.popleft().result()
            queue.extend(islice(futures, 1))
            yield arrays
    finally:
        stopped.set()
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(before)
