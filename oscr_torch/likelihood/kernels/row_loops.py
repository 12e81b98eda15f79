"""Arithmetic on rows of cells, which several kernels share."""

from typing import Any

from oscr_torch.likelihood.kernels.compiling import cell_loop, helper
from oscr_torch.likelihood.kernels.lanes import add_shared, my_cells, team_sum

Row = Any
"""One number for each cell."""


@helper
def complement(chance: float) -> float:
    """1 - chance, in a form that the compiler cannot rearrange.

    It would turn p * a + (1 - p) * b into b + p * (a - b). Where p is 1 and b is vast, that loses all of a.
    """
    return max(1 - chance, 0.0)


@helper
def fill(target: Row, value: float) -> None:
    for g in my_cells(len(target)):
        target[g] = value


@cell_loop
def assign(target: Row, factor: float, values: Row) -> None:
    for g in my_cells(len(target)):
        target[g] = factor * values[g]


@cell_loop
def add(target: Row, factor: float, values: Row) -> None:
    for g in my_cells(len(target)):
        target[g] += factor * values[g]


@cell_loop
def add_to_shared(target: Row, factor: float, values: Row) -> None:
    """`add`, for a row that other teams add to as well. A factor of 0 adds nothing, whatever the values."""
    if factor != 0:
        for g in my_cells(len(target)):
            add_shared(target, g, factor * values[g])


@helper
def dot(one: Row, other: Row) -> float:
    total = 0.0
    for g in my_cells(len(one)):
        total += one[g] * other[g]
    return team_sum(total)


@helper
def two_dots(row: Row, one: Row, two: Row) -> tuple[float, float]:
    """The dot products of `row` with `one` and with `two`, in a single loop."""
    with_one = with_two = 0.0
    for g in my_cells(len(row)):
        with_one += row[g] * one[g]
        with_two += row[g] * two[g]
    return team_sum(with_one), team_sum(with_two)
