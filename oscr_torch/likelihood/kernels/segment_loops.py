"""The probabilities of all segments (see `plain.segments`), and their gradient.

Inner loops run over origins, which lanes share out as they do cells. Those loops are short, so that starting one costs
more than finishing it. Each therefore takes the first two states together, which every chain has.
"""

import math
from typing import Any, NamedTuple

from jaxtyping import Float64, Int32

from oscr_torch.likelihood.kernels.compiling import helper, kernel
from oscr_torch.likelihood.kernels.lanes import add_once, my_cells, my_items, put, team, team_sum, wait
from oscr_torch.likelihood.kernels.row_loops import Row, fill

Counts = Int32[Any, "data_set group status occasion_and_end anchor origin"]
"""counts[status, t, k, origin] is the number of segments from that origin that end in state k at t."""
ByStatus = Float64[Any, "n status"]
Scratch = Float64[Any, "team occasion_and_end state origin"]


class Rates(NamedTuple):
    entry: Float64[Any, "n occasion"]
    """entry[t] = Pr(first enters at t)"""
    transitions: Float64[Any, "n status step state state"]
    """transitions[status, t, j, k] = Pr(state k at t + 1 | state j at t)"""
    unseen: Float64[Any, "n occasion state"]
    """unseen[t, k] = Pr(not seen at t | state k)"""


@helper
def _transition(rates: Rates, n: int, status: int, t: int, source: int, state: int) -> float:
    """Pr(`state` at t + 1 | `source` at t). From the last occasion, all go to state 0 at the end of the study."""
    if t < rates.transitions.shape[2]:
        return rates.transitions[n, status, t, source, state]
    return 1.0 if state == 0 else 0.0


@helper
def _unseen_transition(rates: Rates, n: int, status: int, t: int, source: int, state: int) -> float:
    """Pr(not seen at t, and `state` at t + 1 | `source` at t)"""
    return rates.unseen[n, t, source] * _transition(rates, n, status, t, source, state)


@helper
def _data_set(rates: Rates, counts: Counts, n: int) -> int:
    """Whose counts go with these rates. A data set may have several successive sets of rates, for each of its groups."""
    return n // (len(rates.entry) // len(counts))


@helper
def _reach(rates: Rates, n: int, status: int, anchors: int, reached: Any) -> None:
    """Fill reached[t, k, origin] = Pr(not seen after the origin and before t, and in state k at t | the origin).

    Only the start of the study and the anchors before t are origins for t. The later entries are left unset.
    """
    _, occasions, states = rates.unseen.shape
    for state in range(states):
        put(reached, (0, state, 0), 0.0)
    for t in range(occasions):
        origins = 1 + t * anchors
        for start in my_cells(1):  # origin 0 is the first lane's
            reached[t, 0, start] += rates.entry[n, t]
        first = reached[t, 0]
        second = reached[t, 1]
        for state in range(states):
            onward = reached[t + 1, state]
            from_first = _unseen_transition(rates, n, status, t, 0, state)
            from_second = _unseen_transition(rates, n, status, t, 1, state)
            for origin in my_cells(origins):
                onward[origin] = from_first * first[origin] + from_second * second[origin]
            for source in range(2, states):
                further = reached[t, source]
                from_further = _unseen_transition(rates, n, status, t, source, state)
                for origin in my_cells(origins):
                    onward[origin] += from_further * further[origin]
            for source in range(anchors):  # an anchor at t is a new origin
                put(onward, origins + source, _transition(rates, n, status, t, source, state))
    wait()


@kernel
def sum_logs(
    rates: Rates,
    counts: Counts,
    scratch: Scratch,
    total: ByStatus,
    never_seen: ByStatus,
) -> None:
    """Fill `total` with the sum of the segments' log probabilities, and `never_seen` with Pr(enters, is never seen)."""
    _, groups, statuses, times, anchors, _ = counts.shape
    reached = scratch[team()]
    for item in my_items(len(rates.entry) * statuses):
        n = item // statuses
        status = item % statuses
        counted = counts[_data_set(rates, counts, n), n % groups, status]
        _reach(rates, n, status, anchors, reached)
        log_probability = 0.0
        for t in range(times):
            for state in range(anchors):
                for origin in my_cells(1 + t * anchors):
                    count = counted[t, state, origin]
                    if count:
                        log_probability += count * math.log(reached[t, state, origin])
        put(total, (n, status), team_sum(log_probability))
        put(never_seen, (n, status), reached[times - 1, 0, 0])


@helper
def _add_counted(grad_reached: Row, weight: float, counts: Row, reached: Row, origins: int) -> None:
    """Add the gradient of weight * counts * log(reached). Where nothing was counted, `reached` may be 0."""
    for origin in my_cells(origins):
        probability = reached[origin] if counts[origin] else 1.0
        grad_reached[origin] += weight * counts[origin] / probability


@helper
def _step_back(
    rates: Rates,
    grads: Rates,
    n: int,
    status: int,
    t: int,
    anchors: int,
    reached: Any,
    grad_next: Any,
    grad_now: Any,
) -> None:
    """From the gradient of reached[t + 1], fill that of reached[t], and add this step's part of `grads`."""
    origins = 1 + t * anchors
    states = rates.unseen.shape[2]
    grad_first = grad_next[0]
    grad_second = grad_next[1]
    for source in range(states):
        here = reached[t, source]
        grad_here = grad_now[source]
        to_first = _unseen_transition(rates, n, status, t, source, 0)
        to_second = _unseen_transition(rates, n, status, t, source, 1)
        grad_to_first = grad_to_second = 0.0
        for origin in my_cells(origins):
            grad_here[origin] = to_first * grad_first[origin] + to_second * grad_second[origin]
            grad_to_first += here[origin] * grad_first[origin]
            grad_to_second += here[origin] * grad_second[origin]

        unseen = rates.unseen[n, t, source]
        grad_unseen = 0.0
        for state in range(states):
            grad_onward = grad_next[state]
            transition = _transition(rates, n, status, t, source, state)
            grad_product = grad_to_first if state == 0 else grad_to_second  # with respect to transition * unseen
            if state >= 2:
                grad_product = 0.0
                for origin in my_cells(origins):
                    grad_here[origin] += transition * unseen * grad_onward[origin]
                    grad_product += here[origin] * grad_onward[origin]
            grad_product = team_sum(grad_product)
            grad_unseen += transition * grad_product
            if t < rates.transitions.shape[2]:
                from_anchor = grad_onward[origins + source] if source < anchors else 0.0
                grad_transition = unseen * grad_product + from_anchor
                add_once(grads.transitions, (n, status, t, source, state), grad_transition)
        add_once(grads.unseen, (n, t, source), grad_unseen)


@kernel
def gradient(
    rates: Rates,
    counts: Counts,
    scratch: Scratch,
    grad_scratch: Scratch,
    grad_total: ByStatus,
    grad_never_seen: ByStatus,
    grads: Rates,
) -> None:
    """The backward pass of `sum_logs`. It adds to `grads`.

    `grad_scratch` has only two occasions, which hold the gradients of `reached` at the even and the odd ones in turn.
    """
    _, groups, statuses, times, anchors, _ = counts.shape
    reached = scratch[team()]
    grad_reached = grad_scratch[team()]
    end = times - 1
    for item in my_items(len(rates.entry) * statuses):
        n = item // statuses
        status = item % statuses
        counted = counts[_data_set(rates, counts, n), n % groups, status]
        _reach(rates, n, status, anchors, reached)
        for state in range(grad_reached.shape[1]):
            fill(grad_reached[end % 2, state], 0.0)
        put(grad_reached, (end % 2, 0, 0), grad_never_seen[n, status])
        for t in range(end, -1, -1):
            grad_now = grad_reached[t % 2]
            if t < end:
                _step_back(rates, grads, n, status, t, anchors, reached, grad_reached[(t + 1) % 2], grad_now)
            origins = 1 + t * anchors
            for state in range(anchors):
                _add_counted(grad_now[state], grad_total[n, status], counted[t, state], reached[t, state], origins)
            wait()
            if t < end:
                add_once(grads.entry, (n, t), grad_now[0, 0])
        wait()
