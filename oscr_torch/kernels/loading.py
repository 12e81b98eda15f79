"""Getting every kernel ready before any work starts: from Numba's cache, or by compiling it."""

from typing import Any

import numpy as np
from numba import typeof
from numba.core import event

from oscr_torch import progress
from oscr_torch.kernels import history_loops, record_loops, segment_loops, unseen_loops


def _arrays(kinds: str) -> list[np.ndarray]:
    """One for each word, such as f3: floats, integers or booleans, with that many axes."""
    dtypes = {"f": np.float64, "i": np.int64, "b": np.bool_}
    return [np.empty((1,) * int(axes), dtypes[kind]) for kind, axes in map(tuple, kinds.split())]


def _examples() -> dict[Any, tuple]:
    """Arguments of the one signature that each kernel has."""
    tables = history_loops.Tables(*_arrays("f5 f5 f5 f3 f3 f3 f1 f3 f3 f2"))
    rates = segment_loops.Rates(*_arrays("f2 f5 f3"))
    links = unseen_loops.Links(*_arrays("f5 f3 f3 f1"))
    return {
        record_loops.integrate: (
            record_loops.Rows(*_arrays("i1 i1 i3 f3 f2 f3 f2 f3")),
            record_loops.Terms(*_arrays("i2 i2 i2 i2")),
            *_arrays("f3"),
            record_loops.Shelf(*_arrays("i1 i1 f1 f2 f2 f2 f1")),
            record_loops.Results(*_arrays("f2 f3 f2 f3 f3")),
        ),
        history_loops.follow: (
            tables,
            history_loops.Animals(*_arrays("b1 b2 i3 b3 i3 i3 i2 i2 i2")),
            history_loops.Trail(*_arrays("f4 f4 f3 f3 f2")),
            history_loops.Scratch(*_arrays("f1 f1 f1 f2 f2 f1")),
            *_arrays("f1"),
            tables,
        ),
        unseen_loops.sweep: (links, *_arrays("b1"), unseen_loops.Sweeps(*_arrays("f5 f5 f5 f5")), links),
        segment_loops.sum_logs: (rates, *_arrays("f5 f3 f2 f2")),
        segment_loops.gradient: (rates, *_arrays("f5 f3 f3 f2 f2"), rates),
    }


class _Announcer(event.Listener):
    def on_start(self, _: event.Event) -> None:
        progress.notice("Compiling the CPU kernels, once: they are then cached. This takes under a minute.")

    def on_end(self, _: event.Event) -> None:
        pass


def load_kernels() -> None:
    with event.install_listener("numba:compile", _Announcer()):
        for kernel, arguments in _examples().items():
            kernel.compile(tuple(map(typeof, arguments)))
            kernel.disable_compile()
