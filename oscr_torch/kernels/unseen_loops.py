"""A sweep forward and a sweep back through the chain of an animal that is never seen (see `likelihood.chain`).

    forward:  arrived[t] = added + step(mass[t - 1])      mass[t] = added + unseen[t] * arrived[t]
    back:     leaving[t] = added + step'(worth[t + 1])    worth[t] = added + unseen[t] * leaving[t]

Each is the other's adjoint, so the same two sweeps give `unseen_before` and `unseen_after`, and the gradients of both.
The first axis of the arrays, n, runs over data sets and groups.
"""

from typing import NamedTuple

import numpy as np

from oscr_torch.kernels.compiling import helper, kernel


class Links(NamedTuple):
    """The chain's values; and, in a second one of these, their gradients."""

    moves: np.ndarray  # (n, status, step, state, state)
    missed: np.ndarray  # (n, occasion, cell)
    density: np.ndarray  # (n, occasion, cell)
    kappa: np.ndarray  # (n,)


class Sweeps(NamedTuple):
    """Each is (n, occasion, status, state, cell), and holds at first what is to be added."""

    arrived: np.ndarray
    mass: np.ndarray
    leaving: np.ndarray
    worth: np.ndarray


@helper
def _add(target: np.ndarray, factor: float, values: np.ndarray) -> None:
    for g in range(len(target)):
        target[g] += factor * values[g]


@helper
def _add_product(target: np.ndarray, one: np.ndarray, other: np.ndarray) -> None:
    for g in range(len(target)):
        target[g] += one[g] * other[g]


@helper
def _sum(values: np.ndarray) -> float:
    total = 0.0
    for g in range(len(values)):
        total += values[g]
    return total


@helper
def _miss(target: np.ndarray, visible: bool, missed: np.ndarray, values: np.ndarray) -> None:
    if visible:
        _add_product(target, missed, values)
    else:
        _add(target, 1.0, values)


@helper
def _step(links: Links, n: int, status: int, t: int, source: int, sweeps: Sweeps) -> None:
    """From one state in occasion t to all in the next."""
    mass, kappa, density = sweeps.mass[n, t, status, source], links.kappa[n], links.density[n, t + 1]
    redrawn = (1 - kappa) * _sum(mass)
    for state in range(links.moves.shape[4]):
        chance, arrived = links.moves[n, status, t, source, state], sweeps.arrived[n, t + 1, status, state]
        for g in range(len(mass)):
            arrived[g] += chance * (kappa * mass[g] + redrawn * density[g])


@helper
def _step_back(links: Links, by: Links, n: int, status: int, t: int, source: int, sweeps: Sweeps) -> None:
    mass, kappa, density = sweeps.mass[n, t, status, source], links.kappa[n], links.density[n, t + 1]
    leaving, total = sweeps.leaving[n, t, status, source], _sum(mass)
    for state in range(links.moves.shape[4]):
        chance, worth = links.moves[n, status, t, source, state], sweeps.worth[n, t + 1, status, state]
        if_kept = fresh = 0.0
        for g in range(len(mass)):
            if_kept, fresh = if_kept + mass[g] * worth[g], fresh + density[g] * worth[g]
        for g in range(len(mass)):
            leaving[g] += chance * (kappa * worth[g] + (1 - kappa) * fresh)
        by.moves[n, status, t, source, state] += kappa * if_kept + (1 - kappa) * total * fresh
        by.kappa[n] += chance * (if_kept - total * fresh)
        _add(by.density[n, t + 1], chance * (1 - kappa) * total, worth)


@kernel
def sweep(links: Links, visible: np.ndarray, sweeps: Sweeps, by: Links) -> None:
    """Also adds to `by` the gradient of the product of the two sweeps, whose weights are what was added to them."""
    strata, occasions, statuses, states, _ = sweeps.mass.shape
    for n in range(strata):
        for status in range(statuses):
            for t in range(occasions):
                for state in range(states):
                    at = (n, t, status, state)
                    _miss(sweeps.mass[at], visible[state], links.missed[n, t], sweeps.arrived[at])
                    if t + 1 < occasions:
                        _step(links, n, status, t, state, sweeps)
            for t in range(occasions - 1, -1, -1):
                for state in range(states):
                    at = (n, t, status, state)
                    if t + 1 < occasions:
                        _step_back(links, by, n, status, t, state, sweeps)
                    _miss(sweeps.worth[at], visible[state], links.missed[n, t], sweeps.leaving[at])
                    if visible[state]:
                        _add_product(by.missed[n, t], sweeps.arrived[at], sweeps.leaving[at])
