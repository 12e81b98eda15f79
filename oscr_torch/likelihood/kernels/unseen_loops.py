"""A sweep forward and a sweep back through the chain of an animal that goes unseen (see `plain.chain`).

The sweeps add to whatever their four tables hold at first. With U[t] for Pr(not seen at t | state, centre), and M[t]
for the matrix that moves states and centres from t to t + 1:

    forward:    before[t] += up_to[t - 1] M[t - 1]      up_to[t]  += U[t] * before[t]
    back:       after[t]  += M[t] onward[t + 1]         onward[t] += U[t] * after[t]

Each sweep is the other's adjoint. So the same kernel gives the probabilities in `Sweeps`, and their gradients.
"""

from typing import Any, NamedTuple

from jaxtyping import Bool, Float64

from oscr_torch.likelihood.kernels.compiling import cell_loop, helper, kernel
from oscr_torch.likelihood.kernels.lanes import add_once, my_cells, my_items, team_sum
from oscr_torch.likelihood.kernels.row_loops import Row, add, complement, two_dots


class Steps(NamedTuple):
    """The fields of `Chain` that take an unseen animal from one occasion to the next."""

    transitions: Float64[Any, "n status step state state"]
    missed: Float64[Any, "n occasion cell"]
    density: Float64[Any, "n occasion cell"]
    kappa: Float64[Any, " n"]


class Sweeps(NamedTuple):
    """These meanings hold if `before` starts as the entrants, `after` as 1 in the last occasion, and all else as 0."""

    before: Float64[Any, "n occasion status state cell"]
    """before[t, status, k, g] = Pr(not seen before t, and in state k with centre g at t)"""
    up_to: Float64[Any, "n occasion status state cell"]
    """up_to[t, status, k, g] = Pr(not seen at t or before, and in state k with centre g at t)"""
    after: Float64[Any, "n occasion status state cell"]
    """after[t, status, k, g] = Pr(not seen after t | state k and centre g at t)"""
    onward: Float64[Any, "n occasion status state cell"]
    """onward[t, status, k, g] = Pr(not seen at t or after | state k and centre g at t)"""


@cell_loop
def _add_product(target: Row, one: Row, other: Row) -> None:
    for g in my_cells(len(target)):
        target[g] += one[g] * other[g]


@helper
def _sum(values: Row) -> float:
    total = 0.0
    for g in my_cells(len(values)):
        total += values[g]
    return team_sum(total)


@helper
def _add_if_unseen(target: Row, visible: bool, missed: Row, values: Row) -> None:
    """Add `values` times the chance of not being seen, which is 1 in a state that is not visible."""
    if visible:
        _add_product(target, missed, values)
    else:
        add(target, 1.0, values)


@helper
def _step(steps: Steps, n: int, status: int, t: int, source: int, sweeps: Sweeps) -> None:
    """Carry `up_to` from state `source` at t into `before`, for all states at t + 1."""
    up_to = sweeps.up_to[n, t, status, source]
    kappa = steps.kappa[n]
    density = steps.density[n, t + 1]
    redrawn = complement(kappa) * _sum(up_to)
    for state in range(steps.transitions.shape[4]):
        transition = steps.transitions[n, status, t, source, state]
        before = sweeps.before[n, t + 1, status, state]
        for g in my_cells(len(up_to)):
            before[g] += transition * (kappa * up_to[g] + redrawn * density[g])


@helper
def _step_back(steps: Steps, grads: Steps, n: int, status: int, t: int, source: int, sweeps: Sweeps) -> None:
    """Carry `onward` from all states at t + 1 into `after`, for state `source` at t. Add this step's part of `grads`."""
    up_to = sweeps.up_to[n, t, status, source]
    after = sweeps.after[n, t, status, source]
    kappa = steps.kappa[n]
    density = steps.density[n, t + 1]
    total = _sum(up_to)
    for state in range(steps.transitions.shape[4]):
        transition = steps.transitions[n, status, t, source, state]
        onward = sweeps.onward[n, t + 1, status, state]
        if_kept, mean_onward = two_dots(onward, up_to, density)
        if_redrawn = total * mean_onward
        for g in my_cells(len(up_to)):
            after[g] += transition * (kappa * onward[g] + complement(kappa) * mean_onward)
        grad_transition = kappa * if_kept + complement(kappa) * if_redrawn
        add_once(grads.transitions, (n, status, t, source, state), grad_transition)
        add_once(grads.kappa, n, transition * (if_kept - if_redrawn))
        add(grads.density[n, t + 1], transition * complement(kappa) * total, onward)


@kernel
def sweep(steps: Steps, visible: Bool[Any, " state"], sweeps: Sweeps, grads: Steps) -> None:
    """Run both sweeps, and add to `grads` the gradient of one number.

    That number is the sum of the forward tables, weighted by what the backward ones held at first. It is also the sum
    of the backward tables, weighted by what the forward ones held at first.
    """
    strata, occasions, statuses, states, _ = sweeps.before.shape
    for n in my_items(strata):
        for status in range(statuses):
            for t in range(occasions):
                for state in range(states):
                    at = (n, t, status, state)
                    _add_if_unseen(sweeps.up_to[at], visible[state], steps.missed[n, t], sweeps.before[at])
                    if t + 1 < occasions:
                        _step(steps, n, status, t, state, sweeps)
            for t in range(occasions - 1, -1, -1):
                for state in range(states):
                    at = (n, t, status, state)
                    if t + 1 < occasions:
                        _step_back(steps, grads, n, status, t, state, sweeps)
                    _add_if_unseen(sweeps.onward[at], visible[state], steps.missed[n, t], sweeps.after[at])
                    if visible[state]:
                        _add_product(grads.missed[n, t], sweeps.before[at], sweeps.after[at])
