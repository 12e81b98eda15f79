"""The forward-backward pass over states and cells (see `likelihood.forward`), for one animal at a time.

It takes any number of states, groups and cells, and follows an animal only from its `start` to its `stop`. Starting a loop
over cells costs as much as running it, so each loop serves two states, and an odd state is paired with itself at no weight.
The first axis of the tables, n, runs over data sets and groups; b runs over data sets alone.
"""

import math
from typing import NamedTuple

import numpy as np

from oscr_torch.kernels.compiling import helper, kernel


class Tables(NamedTuple):
    """The chain's values; and, in a second one of these, their gradients."""

    before: np.ndarray  # (n, occasion, status, state, cell), added in each occasion from `start` to `first`
    after: np.ndarray  # the same axes
    moves: np.ndarray  # (n, status, step, state, state)
    reports: np.ndarray  # (n, report, state)
    missed: np.ndarray  # (n, occasion, cell)
    density: np.ndarray  # (n, occasion, cell)
    kappa: np.ndarray  # (n,)
    steps: np.ndarray  # (n, cell, cell), or empty
    emission: np.ndarray  # (n, record, cell)
    log_weight: np.ndarray  # (n, animal)


class Animals(NamedTuple):
    visible: np.ndarray  # (state,)
    member: np.ndarray  # (n, animal)
    record: np.ndarray  # (n, animal, occasion)
    seen: np.ndarray  # (b, animal, occasion)
    report: np.ndarray
    status: np.ndarray
    first: np.ndarray  # (b, animal)
    start: np.ndarray
    stop: np.ndarray


class Trail(NamedTuple):
    """What the forward pass leaves for the backward one. Each has a first axis over the animal's possible groups."""

    arrived: np.ndarray  # (occasion, state, cell): before the occasion's emission
    mass: np.ndarray  # the same after that of the sightings
    total: np.ndarray  # (occasion, state): the sum of `mass`
    factor: np.ndarray  # (occasion, state): what is left to multiply it by, the report over the scale
    scale: np.ndarray  # (occasion,)


class Scratch(NamedTuple):
    log_joint: np.ndarray  # (group,)
    ones: np.ndarray  # (cell,)
    kept: np.ndarray  # (cell,)
    by_arrived: np.ndarray  # (state, cell)
    by_leaving: np.ndarray  # (state, cell): the gradient in factor * mass
    worth: np.ndarray  # (state,): the gradient in factor


@helper
def _set(target: np.ndarray, factor: float, values: np.ndarray) -> None:
    for g in range(len(target)):
        target[g] = factor * values[g]


@helper
def _add(target: np.ndarray, factor: float, values: np.ndarray) -> None:
    if factor != 0:
        for g in range(len(target)):
            target[g] += factor * values[g]


@helper
def _dot(one: np.ndarray, other: np.ndarray) -> float:
    total = 0.0
    for g in range(len(one)):
        total += one[g] * other[g]
    return total


@helper
def _redrawn(move: np.ndarray, trail: Trail, c: int, t: int, state: int) -> float:
    """The mass that goes into `state` after occasion t, over all cells."""
    total = 0.0
    for source in range(len(move)):
        total += move[source, state] * trail.factor[c, t, source] * trail.total[c, t, source]
    return total


@helper
def _mix(
    target: np.ndarray,
    weight: float,
    base: np.ndarray,
    move: np.ndarray,
    kappa: float,
    trail: Trail,
    c: int,
    t: int,
    state: int,
) -> None:
    """weight * base, plus the mass that goes into `state` after occasion t and keeps its cell."""
    for source in range(0, len(move), 2):
        other = min(source + 1, len(move) - 1)
        one, two = trail.mass[c, t, source], trail.mass[c, t, other]
        of_one = kappa * move[source, state] * trail.factor[c, t, source]
        of_two = kappa * move[other, state] * trail.factor[c, t, other] * (other > source)
        if source == 0:
            for g in range(len(target)):
                target[g] = weight * base[g] + of_one * one[g] + of_two * two[g]
        else:
            for g in range(len(target)):
                target[g] += of_one * one[g] + of_two * two[g]


@helper
def _step(tables: Tables, n: int, status: int, trail: Trail, c: int, t: int, scratch: Scratch) -> None:
    """From occasion t to the next."""
    move, kappa, density = tables.moves[n, status, t], tables.kappa[n], tables.density[n, t + 1]
    for state in range(len(move)):
        arrived, redrawn = trail.arrived[c, t + 1, state], (1 - kappa) * _redrawn(move, trail, c, t, state)
        if not tables.steps.size:
            _mix(arrived, redrawn, density, move, kappa, trail, c, t, state)
            continue
        _set(arrived, redrawn, density)
        _mix(scratch.kept, 0.0, density, move, kappa, trail, c, t, state)
        for g in range(len(arrived)):
            _add(arrived, scratch.kept[g], tables.steps[n, g])


@helper
def _emit(arrived: np.ndarray, emission: np.ndarray, mass: np.ndarray) -> float:
    total = 0.0
    for g in range(len(mass)):
        mass[g] = arrived[g] * emission[g]
        total += mass[g]
    return total


@helper
def _observe(
    tables: Tables, animals: Animals, b: int, n: int, i: int, trail: Trail, c: int, t: int, ones: np.ndarray
) -> float:
    """Returns the mass that is left, in all states."""
    seen, record, left = animals.seen[b, i, t], animals.record[n, i, t], 0.0
    for state in range(len(animals.visible)):
        arrived, mass, total, report = trail.arrived[c, t, state], trail.mass[c, t, state], 0.0, 0.0
        if animals.visible[state] or not seen:
            report = tables.reports[n, animals.report[b, i, t], state]
            if record:
                total = _emit(arrived, tables.emission[n, record], mass)
            elif animals.visible[state] and not seen:
                total = _emit(arrived, tables.missed[n, t], mass)
            else:
                total = _emit(arrived, ones, mass)
        else:
            _set(mass, 0.0, ones)
        trail.total[c, t, state], trail.factor[c, t, state] = total, report
        left += total * report
    return left


@helper
def _entry_status(animals: Animals, b: int, i: int) -> int:
    """An animal has no tag before its first sighting."""
    return min(animals.status[b, i, 0], 1)


@helper
def _forward(tables: Tables, animals: Animals, b: int, n: int, i: int, trail: Trail, c: int, scratch: Scratch) -> float:
    """log P(history | group)"""
    start, first, stop, states = animals.start[b, i], animals.first[b, i], animals.stop[b, i], len(animals.visible)
    log_probability, probability = 0.0, 1.0
    for state in range(states):
        _set(trail.arrived[c, start, state], 0.0, scratch.ones)
    for t in range(start, stop + 1):
        for state in range(states * (t <= first)):
            _add(trail.arrived[c, t, state], 1.0, tables.before[n, t, _entry_status(animals, b, i), state])
        scale = _observe(tables, animals, b, n, i, trail, c, t, scratch.ones)
        if t == stop:
            scale = 0.0
            for state in range(states):
                if trail.factor[c, t, state] != 0:
                    after = tables.after[n, t, animals.status[b, i, t], state]
                    scale += trail.factor[c, t, state] * _dot(trail.mass[c, t, state], after)
        elif t < first:
            scale = 1.0  # more entrants are to be added
        if not scale > 0:
            return -math.inf if scale == 0 else math.nan
        trail.scale[c, t] = scale
        for state in range(states):
            trail.factor[c, t, state] /= scale
        if not 1e-300 < probability * scale < 1e300:
            log_probability, probability = log_probability + math.log(probability), 1.0
        probability *= scale
        if t < stop:
            _step(tables, n, animals.status[b, i, t], trail, c, t, scratch)
    return log_probability + math.log(probability)


@helper
def _walk_back(
    tables: Tables, by: Tables, n: int, move: np.ndarray, trail: Trail, c: int, t: int, state: int, scratch: Scratch
) -> None:
    """Turn the gradient in where kept centres arrive into that in where they set out."""
    by_arrived, kept = scratch.by_arrived[state], scratch.kept
    _mix(kept, 0.0, scratch.ones, move, tables.kappa[n], trail, c, t, state)
    for g in range(len(kept)):
        _add(by.steps[n, g], kept[g], by_arrived)
        kept[g] = _dot(tables.steps[n, g], by_arrived)
    _set(by_arrived, 1.0, kept)


@helper
def _pull_back(
    target: np.ndarray,
    first: bool,
    constant: float,
    of_one: float,
    one: np.ndarray,
    of_two: float,
    two: np.ndarray,
    mass: np.ndarray,
) -> tuple[float, float]:
    """Add constant + of_one * one + of_two * two to `target`, or set it if `first`. Returns mass . one and mass . two."""
    with_one = with_two = 0.0
    if first:
        for g in range(len(mass)):
            with_one, with_two = with_one + mass[g] * one[g], with_two + mass[g] * two[g]
            target[g] = constant + of_one * one[g] + of_two * two[g]
    else:
        for g in range(len(mass)):
            with_one, with_two = with_one + mass[g] * one[g], with_two + mass[g] * two[g]
            target[g] += constant + of_one * one[g] + of_two * two[g]
    return with_one, with_two


@helper
def _credit_move(
    tables: Tables,
    by: Tables,
    n: int,
    status: int,
    t: int,
    source: int,
    state: int,
    factor: float,
    if_kept: float,
    if_redrawn: float,
) -> float:
    """Add the gradients of one move between states. Returns its part of the gradient in the source's factor."""
    chance, kappa = tables.moves[n, status, t, source, state], tables.kappa[n]
    either = kappa * if_kept + (1 - kappa) * if_redrawn
    by.moves[n, status, t, source, state] += factor * either
    by.kappa[n] += factor * chance * (if_kept - if_redrawn)
    return chance * either


@helper
def _step_back(
    tables: Tables,
    by: Tables,
    animals: Animals,
    seen: bool,
    n: int,
    status: int,
    trail: Trail,
    c: int,
    t: int,
    scratch: Scratch,
) -> None:
    move, kappa, density = tables.moves[n, status, t], tables.kappa[n], tables.density[n, t + 1]
    for state in range(0, len(move), 2):
        other = min(state + 1, len(move) - 1)
        one, two = scratch.by_arrived[state], scratch.by_arrived[other]
        fresh_one = fresh_two = 0.0
        for g in range(len(density)):
            fresh_one, fresh_two = fresh_one + density[g] * one[g], fresh_two + density[g] * two[g]
        for own in range(state, other + 1):
            if by.density.size:
                _add(by.density[n, t + 1], (1 - kappa) * _redrawn(move, trail, c, t, own), scratch.by_arrived[own])
            if tables.steps.size:
                _walk_back(tables, by, n, move, trail, c, t, own, scratch)
        for source in range(len(move)):
            if seen and not animals.visible[source]:
                continue
            to_one, to_two = move[source, state], move[source, other] * (other > state)
            redrawn, factor, total = (
                to_one * fresh_one + to_two * fresh_two,
                trail.factor[c, t, source],
                trail.total[c, t, source],
            )
            kept_one, kept_two = _pull_back(
                scratch.by_leaving[source],
                state == 0,
                (1 - kappa) * redrawn,
                kappa * to_one,
                one,
                kappa * to_two,
                two,
                trail.mass[c, t, source],
            )
            scratch.worth[source] += _credit_move(
                tables, by, n, status, t, source, state, factor, kept_one, total * fresh_one
            )
            if other > state:
                scratch.worth[source] += _credit_move(
                    tables, by, n, status, t, source, other, factor, kept_two, total * fresh_two
                )


@helper
def _emit_back(
    factor: float,
    by_leaving: np.ndarray,
    arrived: np.ndarray,
    emission: np.ndarray,
    by_emission: np.ndarray,
    by_arrived: np.ndarray,
) -> None:
    for g in range(len(arrived)):
        by_emission[g] += factor * by_leaving[g] * arrived[g]
        by_arrived[g] = factor * by_leaving[g] * emission[g]


@helper
def _observe_back(
    tables: Tables, by: Tables, animals: Animals, b: int, n: int, i: int, trail: Trail, c: int, t: int, scratch: Scratch
) -> None:
    seen, record = animals.seen[b, i, t], animals.record[n, i, t]
    for state in range(len(animals.visible)):
        by.reports[n, animals.report[b, i, t], state] += scratch.worth[state] / trail.scale[c, t]
        factor, arrived = trail.factor[c, t, state], trail.arrived[c, t, state]
        by_leaving, by_arrived = scratch.by_leaving[state], scratch.by_arrived[state]
        if record and animals.visible[state] and by.emission.size:
            _emit_back(factor, by_leaving, arrived, tables.emission[n, record], by.emission[n, record], by_arrived)
        elif record and animals.visible[state]:
            _emit_back(factor, by_leaving, arrived, tables.emission[n, record], scratch.kept, by_arrived)
        elif animals.visible[state] and not seen:
            _emit_back(factor, by_leaving, arrived, tables.missed[n, t], by.missed[n, t], by_arrived)
        elif factor != 0:
            _set(by_arrived, factor, by_leaving)
        else:
            _set(by_arrived, 0.0, scratch.ones)


@helper
def _backward(
    tables: Tables,
    by: Tables,
    animals: Animals,
    b: int,
    n: int,
    i: int,
    trail: Trail,
    c: int,
    weight: float,
    scratch: Scratch,
) -> None:
    """Add `weight` times the gradient of log P(history | group)."""
    stop, states = animals.stop[b, i], len(animals.visible)
    for t in range(stop, animals.start[b, i] - 1, -1):
        seen, status = animals.seen[b, i, t], animals.status[b, i, t]
        for state in range(states):
            scratch.worth[state] = 0.0
            if t == stop and (animals.visible[state] or not seen):
                _set(scratch.by_leaving[state], weight, tables.after[n, stop, status, state])
                scratch.worth[state] = _dot(scratch.by_leaving[state], trail.mass[c, t, state])
                _add(by.after[n, t, status, state], weight * trail.factor[c, t, state], trail.mass[c, t, state])
        if t < stop:
            _step_back(tables, by, animals, seen, n, status, trail, c, t, scratch)
        _observe_back(tables, by, animals, b, n, i, trail, c, t, scratch)
        for state in range(states * (t <= animals.first[b, i])):
            _add(by.before[n, t, _entry_status(animals, b, i), state], 1.0, scratch.by_arrived[state])


@kernel
def follow(tables: Tables, animals: Animals, trail: Trail, scratch: Scratch, total: np.ndarray, by: Tables) -> None:
    """Add each animal's log likelihood to its data set's `total`, and its gradient to `by` unless that is empty."""
    log_joint, groups = scratch.log_joint, len(scratch.log_joint)
    for b in range(len(total)):
        for i in range(animals.member.shape[1]):
            peak, real = -math.inf, False
            for c in range(groups):
                n, log_joint[c] = b * groups + c, -math.inf
                if animals.member[n, i]:
                    log_joint[c] = tables.log_weight[n, i] + _forward(tables, animals, b, n, i, trail, c, scratch)
                    peak, real = (peak if log_joint[c] <= peak else log_joint[c]), True
            if not peak > -math.inf:
                total[b] += peak if real else 0.0
                continue
            relative = 0.0
            for c in range(groups):
                relative += math.exp(log_joint[c] - peak)
            total[b] += peak + math.log(relative)
            for c in range(groups if by.kappa.size else 0):
                weight = math.exp(log_joint[c] - peak) / relative
                if weight > 0:
                    by.log_weight[b * groups + c, i] = weight
                    _backward(tables, by, animals, b, b * groups + c, i, trail, c, weight, scratch)
