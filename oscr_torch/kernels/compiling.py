"""How the kernels are compiled and cached, and how tensors reach them."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from torch import Tensor

from oscr_torch import progress

_OPTIONS: dict[str, Any] = {
    # Sums may be reordered, so that they vectorise. Full fastmath would also assume no NaN or infinity, which we rely on.
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "nogil": True,
    # Kernels allocate nothing. Counting references to their arrays would cost as much as a short loop.
    "_nrt": False,
}
_INLINED: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def helper(function: Callable) -> Any:
    return numba.njit(**_OPTIONS, **_INLINED)(function)


def kernel(function: Callable) -> Any:
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # there is nowhere to write: neither beside the package, nor in the user's cache folder
        progress.notice(
            "The kernels cannot be cached. To compile them only once, set NUMBA_CACHE_DIR to a writable folder."
        )
        return numba.njit(**_OPTIONS)(function)


def array(tensor: Tensor, joined: int = 2) -> np.ndarray:
    """In C order, with the first `joined` axes as one. Each kernel then only ever meets one signature."""
    return tensor.detach().contiguous().flatten(0, joined - 1).numpy()
