"""The few functions that let one kernel run on a CPU and on CUDA. These are the CPU's, and `cuda.lanes` has the others.

A kernel is run by *teams* of *lanes*: on a CPU by one team of one lane, and on CUDA by many warps of 32 threads. A team
takes whole items of work, such as the animals of one data set. Its lanes share out the cells. They hold the same value
of every scalar, so they all take the same branches. A kernel is right on both devices if it keeps to these rules:

- A lane touches only `my_cells`. To read the cells of other lanes, `wait` before and after.
- A sum or a maximum over cells is only one lane's part, until it has been through `team_sum` or `team_max`.
- Store a scalar in an array with `put`.
- Use `add_shared` or `add_once` for an array that other teams add to as well.
- Indices are integers that are not negative. There are no slices.
"""

from typing import Any

from oscr_torch.likelihood.kernels.compiling import helper

my_cells = range
"""The cells that are this lane's, out of the given number."""
my_items = range
"""The items of work that are this team's, out of the given number."""
my_share = range
"""The items that are this lane's, for work that is shared among the lanes of all teams."""


@helper
def team() -> int:
    """This team's index along the first axis of the scratch arrays."""
    return 0


@helper
def runs_per_item(items: int) -> int:
    """The number of runs into which to cut each item of work, so that all teams are kept busy."""
    return 1


@helper
def as_index(number: int) -> int:
    """Shows the compiler that a number is not negative. Testing every index for that would double a step's overhead."""
    return max(number, 0)


@helper
def team_sum(value: float) -> float:
    """The sum over the team's lanes."""
    return value


@helper
def team_max(value: float) -> float:
    """The maximum over the team's lanes."""
    return value


@helper
def wait() -> None:
    """Wait until all lanes of the team are here, and can see what the others wrote."""


@helper
def put(table: Any, place: Any, value: Any) -> None:
    """Store a value that every lane holds."""
    table[place] = value


@helper
def add_shared(table: Any, place: Any, value: float) -> None:
    """Add this lane's value, atomically."""
    table[place] += value


@helper
def add_once(table: Any, place: Any, value: float) -> None:
    """Add a value that every lane holds, atomically and only once."""
    table[place] += value
