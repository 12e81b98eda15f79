"""The loops over cells of the forward-backward algorithm. Each serves two states, and does all that it can in one pass.

Starting a loop over cells can cost as much as running it. With the usual two states, present and away, an occasion takes
one loop forward and one back.
"""

from typing import NamedTuple

from oscr_torch.likelihood.kernels.compiling import cell_loop, helper
from oscr_torch.likelihood.kernels.lanes import add_shared, my_cells, team_sum
from oscr_torch.likelihood.kernels.row_loops import Row

Two = tuple[float, float]
"""A number for each state of a pair."""
Four = tuple[Two, Two]
"""A number for each state of one pair, and then for each state of the pair that it leads to."""


class Pair(NamedTuple):
    """Two states in one occasion. Their *updated* rows are `first` and `second`, times `emission` where a state emits."""

    first: Row
    second: Row
    emission: Row
    first_emits: bool
    second_emits: bool


@helper
def as_they_are(first: Row, second: Row) -> Pair:
    """Rows that no emission multiplies."""
    return Pair(first, second, first, False, False)


@helper
def _times_emission(pair: Pair, g: int, first: float, second: float) -> Two:
    emission = pair.emission[g]
    if pair.first_emits:
        first *= emission
    if pair.second_emits:
        second *= emission
    return first, second


@helper
def updated(pair: Pair, g: int) -> Two:
    return _times_emission(pair, g, pair.first[g], pair.second[g])


@cell_loop
def advance(source: Pair, kept: Four, redrawn: Two, density: Row, target: Pair, adding: bool) -> Two:
    """Set the target's rows to the source's updated rows times the matrix `kept`, plus `redrawn` times `density`.

    With `adding`, add to them. Return the sums of the target's updated rows.
    """
    total_first = total_second = 0.0
    for g in my_cells(len(density)):
        from_first, from_second = updated(source, g)
        first = redrawn[0] * density[g] + from_first * kept[0][0] + from_second * kept[1][0]
        second = redrawn[1] * density[g] + from_first * kept[0][1] + from_second * kept[1][1]
        if adding:
            first += target.first[g]
            second += target.second[g]
        updated_first, updated_second = _times_emission(target, g, first, second)
        target.first[g] = first
        target.second[g] = second
        total_first += updated_first
        total_second += updated_second
    return team_sum(total_first), team_sum(total_second)


@cell_loop
def retreat(
    source: Pair,
    kept: Four,
    redrawn: Two,
    grad_target: tuple[Row, Row],
    density: Row,
    grad_source: tuple[Row, Row],
    grad_emission: Row,
    wants_emission: bool,
    adding: bool,
) -> tuple[Four, Two]:
    """The backward pass of `advance`: set `grad_source`, or add to it, and add to `grad_emission` if that is wanted.

    `redrawn` is the gradient of each of the source's sums. Return the gradient of `kept`, and the dot products of
    `grad_source` with `density`, which is that of the source's occasion.
    """
    first_to_first = first_to_second = second_to_first = second_to_second = mean_first = mean_second = 0.0
    for g in my_cells(len(density)):
        to_first = grad_target[0][g]
        to_second = grad_target[1][g]
        first, second = updated(source, g)
        first_to_first += first * to_first
        first_to_second += first * to_second
        second_to_first += second * to_first
        second_to_second += second * to_second

        grad_updated_first = redrawn[0] + kept[0][0] * to_first + kept[0][1] * to_second
        grad_updated_second = redrawn[1] + kept[1][0] * to_first + kept[1][1] * to_second
        grad_first, grad_second = _times_emission(source, g, grad_updated_first, grad_updated_second)
        if adding:
            grad_first += grad_source[0][g]
            grad_second += grad_source[1][g]
        mean_first += grad_first * density[g]
        mean_second += grad_second * density[g]
        if wants_emission:
            by_first = source.first[g] * grad_updated_first if source.first_emits else 0.0
            by_second = source.second[g] * grad_updated_second if source.second_emits else 0.0
            add_shared(grad_emission, g, by_first + by_second)
        grad_source[0][g] = grad_first
        grad_source[1][g] = grad_second
    from_first = (team_sum(first_to_first), team_sum(first_to_second))
    from_second = (team_sum(second_to_first), team_sum(second_to_second))
    return (from_first, from_second), (team_sum(mean_first), team_sum(mean_second))


@helper
def dot_updated(pair: Pair, rows: tuple[Row, Row]) -> Two:
    """The dot product of each updated row with its own of `rows`."""
    total_first = total_second = 0.0
    for g in my_cells(len(pair.first)):
        first, second = updated(pair, g)
        total_first += first * rows[0][g]
        total_second += second * rows[1][g]
    return team_sum(total_first), team_sum(total_second)


@cell_loop
def add_updated(shared: tuple[Row, Row], factors: Two, pair: Pair) -> None:
    """Add each updated row, times its factor, to a row that other teams add to as well."""
    for g in my_cells(len(pair.first)):
        first, second = updated(pair, g)
        add_shared(shared[0], g, factors[0] * first)
        add_shared(shared[1], g, factors[1] * second)
