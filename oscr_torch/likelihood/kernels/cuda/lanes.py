"""The functions of `kernels.lanes` for CUDA, where a team is a block of one warp."""

from typing import Any

from numba import cuda, int32

from oscr_torch.likelihood.kernels.cuda.arrays import add_atomically, part
from oscr_torch.likelihood.kernels.cuda.loops import steps
from oscr_torch.likelihood.kernels.cuda.sizes import LANES, RUNS_PER_TEAM

_ALL_LANES = 0xFFFFFFFF


def my_cells(cells: int) -> range:
    return steps(cuda.threadIdx.x, cells, LANES)


def my_items(items: int) -> range:
    return steps(cuda.blockIdx.x, items, cuda.gridDim.x)


def my_share(count: int) -> range:
    return steps(cuda.blockIdx.x * LANES + cuda.threadIdx.x, count, cuda.gridDim.x * LANES)


def team() -> int:
    return cuda.blockIdx.x


def runs_per_item(items: int) -> int:
    return RUNS_PER_TEAM * (cuda.gridDim.x - 1) // items + 1


def as_index(number: int) -> int:
    return int32(number)  # type: ignore[return-value]


def team_sum(value: float) -> float:
    """Lanes swap sums in pairs. Addition commutes, so all end with the very same bits."""
    distance = LANES // 2
    while distance:
        value += cuda.shfl_xor_sync(_ALL_LANES, value, distance)
        distance //= 2
    return value


def team_max(value: float) -> float:
    distance = LANES // 2
    while distance:
        value = max(value, cuda.shfl_xor_sync(_ALL_LANES, value, distance))
        distance //= 2
    return value


def wait() -> None:
    cuda.syncwarp(_ALL_LANES)


def put(table: Any, place: Any, value: Any) -> None:
    wait()
    if cuda.threadIdx.x == 0:
        table[place] = value
    wait()


def add_shared(table: Any, place: Any, value: float) -> None:
    add_atomically(part(table, place).start, value)


def add_once(table: Any, place: Any, value: float) -> None:
    if cuda.threadIdx.x == 0:
        add_shared(table, place, value)
