"""The forward-backward algorithm over states and cells (see `plain.forward`), for one animal at a time.

It takes any number of groups and cells, and any even number of states, which `pair_loops` takes two at a time. A pair
goes by the number of its first state. It follows an animal only from its `start` to its `stop`. The backward pass is the
gradient of the forward one, written out by hand.

A data set may have several points in succession, which share its animals and its `emission`. Axis n runs over points and
groups, s over data sets and groups, and b over data sets. Axis m is like s, but groups in succession may share a place on it.
"""

import math
from typing import Any, NamedTuple

from jaxtyping import Bool, Float64, Int64

from oscr_torch.likelihood.kernels.compiling import helper, kernel
from oscr_torch.likelihood.kernels.lanes import (
    add_once,
    add_shared,
    as_index,
    my_cells,
    my_items,
    put,
    runs_per_item,
    team,
    wait,
)
from oscr_torch.likelihood.kernels.pair_loops import (
    Four,
    Pair,
    Two,
    add_updated,
    advance,
    as_they_are,
    dot_updated,
    retreat,
    updated,
)
from oscr_torch.likelihood.kernels.row_loops import Row, add, add_to_shared, complement, dot, fill


class Tables(NamedTuple):
    """All that the histories' probabilities depend on. Most fields are those of `Chain`."""

    before: Float64[Any, "n occasion status state cell"]
    """before[t, status, k, g] = Pr(not seen before t, and in state k with centre g at t).

    It is added in each occasion from `start` to `first`. So where those two differ, it must hold only the entrants.
    """
    after: Float64[Any, "n occasion status state cell"]
    """after[t, status, k, g] = Pr(not seen after t | state k and centre g at t). It is used at `stop`."""
    transitions: Float64[Any, "n status step state state"]
    """transitions[status, t, j, k] = Pr(state k at t + 1 | state j at t)"""
    reports: Float64[Any, "n report state"]
    """reports[report, k] = Pr(telemetry gives this report | state k)"""
    missed: Float64[Any, "n occasion cell"]
    """missed[t, g] = Pr(not seen at t | a visible state, centre g)"""
    density: Float64[Any, "n occasion_or_1 cell"]
    """density[t, g] = Pr(a centre that is drawn afresh at t lies in g). If all occasions are alike, one row serves."""
    kappa: Float64[Any, " n"]
    """Pr(the centre is not drawn afresh in a step)"""
    walk: Float64[Any, "n cell cell"]
    """walk[g, h] = Pr(centre h next | centre g, not drawn afresh). It has no cells unless centres walk."""
    emission: Float64[Any, "m record cell"]
    """emission[r, g] = Pr(record r | present, centre g), divided by a constant for each record."""
    log_weight: Float64[Any, "n animal"]
    """The log of what multiplies the probability of each history: the group's size, and those constants."""


class Animals(NamedTuple):
    """`Chain.visible`, and the fields of `PaddedHistories`."""

    visible: Bool[Any, " state"]
    member: Bool[Any, "s animal"]
    record: Int64[Any, "m animal occasion"]
    seen: Bool[Any, "b animal occasion"]
    report: Int64[Any, "b animal occasion"]
    status: Int64[Any, "b animal occasion"]
    first: Int64[Any, "b animal"]
    start: Int64[Any, "b animal"]
    stop: Int64[Any, "b animal"]


class Forward(NamedTuple):
    """What the forward pass over one animal leaves for the backward pass. Axis c runs over teams, then over groups.

    Two tables follow from these, and are not stored. updated[t, k, g] is predicted[t, k, g] times Pr(what was seen at t |
    state k, centre g). The *filtered* distribution is factor[t, k] * updated[t, k, g]. From the first sighting until the
    occasion before `stop`, that is Pr(state k and centre g at t | the animal's data up to t).
    """

    predicted: Float64[Any, "c occasion state cell"]
    """predicted[t, k, g] = Pr(the data before t, and state k and centre g at t) / the product of the scales before t"""
    total: Float64[Any, "c occasion state"]
    """The sum of `updated` over cells."""
    factor: Float64[Any, "c occasion state"]
    """factor[t, k] = Pr(the report at t | state k) / scale[t]. It is 0 in a state that a sighting rules out."""
    scale: Float64[Any, "c occasion"]
    """The product of the scales is Pr(history). Each is 1 before the first sighting, and the last includes `after`."""
    log_joint: Float64[Any, " c"]
    """log_weight + log Pr(history | group)"""


class Scratch(NamedTuple):
    """Each team's rows for the step in hand. The axis of length 2 has the even and the odd occasions."""

    walked: Float64[Any, "team state cell"]
    """The rows at one end of a step, carried to the other end by the centres' walk."""
    grad_predicted: Float64[Any, "team 2 state cell"]
    grad_redrawn: Float64[Any, "team 2 state"]
    """The mean of `grad_predicted` over a centre that is drawn afresh."""


class Place(NamedTuple):
    """The indices of one animal in one of its groups, on the axes of those names, three of its occasions, and
    the number of states."""

    b: int
    m: int
    n: int
    c: int
    i: int
    start: int
    first: int
    stop: int
    states: int


@helper
def _place(animals: Animals, point: int, b: int, i: int, group: int, groups: int, states: int) -> Place:
    sharing = len(animals.member) // len(animals.record)
    m = as_index((b * groups + group) // sharing)
    n = as_index(point * groups + group)
    c = as_index(team() * groups + group)
    start = as_index(animals.start[b, i])
    first = as_index(animals.first[b, i])
    stop = as_index(animals.stop[b, i])
    return Place(as_index(b), m, n, c, as_index(i), start, first, stop, states)


@helper
def _status(animals: Animals, at: Place, t: int) -> int:
    return as_index(animals.status[at.b, at.i, t])


@helper
def _density_row(tables: Tables, t: int) -> int:
    return as_index(min(t, tables.density.shape[1] - 1))


@helper
def _two_rows(by_state: Any, pair: int) -> tuple[Row, Row]:
    return by_state[pair], by_state[pair + 1]


@helper
def _pair(tables: Tables, animals: Animals, forward: Forward, at: Place, t: int, pair: int) -> Pair:
    """The rows of `predicted` at t, with what multiplies them to give `updated`."""
    record = as_index(animals.record[at.m, at.i, t])
    emission = tables.emission[at.m, record] if record else tables.missed[at.n, t]
    emits = record > 0 or not animals.seen[at.b, at.i, t]  # a sighting with no record is part of an earlier one
    first, second = _two_rows(forward.predicted[at.c, t], pair)
    return Pair(first, second, emission, emits and animals.visible[pair] > 0, emits and animals.visible[pair + 1] > 0)


@helper
def _is_possible(animals: Animals, at: Place, t: int, state: int) -> bool:
    return animals.visible[state] > 0 or not animals.seen[at.b, at.i, t]


@helper
def _entry_status(tables: Tables, animals: Animals, at: Place) -> int:
    """NEVER_TAGGED or NOT_YET_TAGGED, since an animal has no tag before its first sighting."""
    return min(_status(animals, at, 0), 1 if tables.before.shape[2] > 1 else 0)


@helper
def _flows(tables: Tables, animals: Animals, forward: Forward, at: Place, t: int, source: int, target: int) -> Four:
    """What multiplies the updated rows of the pair `source` at t, on their way into the pair `target` at t + 1."""
    transition = tables.transitions[at.n, _status(animals, at, t), t]
    first = forward.factor[at.c, t, source]
    second = forward.factor[at.c, t, source + 1]
    from_first = (first * transition[source, target], first * transition[source, target + 1])
    from_second = (second * transition[source + 1, target], second * transition[source + 1, target + 1])
    return from_first, from_second


@helper
def _scaled(flows: Four, share: float) -> Four:
    return (share * flows[0][0], share * flows[0][1]), (share * flows[1][0], share * flows[1][1])


@helper
def _inflow(flows: Four, total: Row, source: int) -> Two:
    """The probability that goes from the pair `source` into each state of the other pair, summed over cells."""
    first = total[source]
    second = total[source + 1]
    return first * flows[0][0] + second * flows[1][0], first * flows[0][1] + second * flows[1][1]


@helper
def _walk(walk: Any, source: Pair, walked: tuple[Row, Row], factors: Two) -> None:
    """Let the centres of a pair's updated rows take a step. A state whose factor is 0 is left empty."""
    fill(walked[0], 0.0)
    fill(walked[1], 0.0)
    wait()
    for origin in range(len(walk)):
        first, second = updated(source, origin)
        if first != 0 and factors[0] != 0:
            add(walked[0], first, walk[origin])
        if second != 0 and factors[1] != 0:
            add(walked[1], second, walk[origin])


@helper
def _predict(tables: Tables, animals: Animals, forward: Forward, scratch: Scratch, at: Place, t: int) -> None:
    """Fill `predicted` and `total` at t, from the filtered distribution at t - 1 and from any entrants."""
    density = tables.density[at.n, _density_row(tables, t)]
    kappa = tables.kappa[at.n]
    may_enter = t <= at.first
    if may_enter:
        before = tables.before[at.n, t, _entry_status(tables, animals, at)]
        for pair in range(0, at.states, 2):
            entrants = as_they_are(before[pair], before[pair + 1])
            target = _pair(tables, animals, forward, at, t, pair)
            totals = advance(entrants, ((1.0, 0.0), (0.0, 1.0)), (0.0, 0.0), density, target, False)
            put(forward.total, (at.c, t, pair), totals[0])
            put(forward.total, (at.c, t, pair + 1), totals[1])
    if t == at.start:
        return

    last = as_index(t - 1)
    for origin in range(0, at.states, 2):
        source = _pair(tables, animals, forward, at, last, origin)
        if tables.walk.shape[1]:
            walked = _two_rows(scratch.walked[team()], origin)
            factors = (forward.factor[at.c, last, origin], forward.factor[at.c, last, origin + 1])
            _walk(tables.walk[at.n], source, walked, factors)
            source = as_they_are(walked[0], walked[1])
        for pair in range(0, at.states, 2):
            flows = _flows(tables, animals, forward, at, last, origin, pair)
            redrawn = _inflow(_scaled(flows, complement(kappa)), forward.total[at.c, last], origin)
            target = _pair(tables, animals, forward, at, t, pair)
            totals = advance(source, _scaled(flows, kappa), redrawn, density, target, may_enter or origin > 0)
            put(forward.total, (at.c, t, pair), totals[0])
            put(forward.total, (at.c, t, pair + 1), totals[1])


@helper
def _report(tables: Tables, animals: Animals, at: Place, t: int, state: int) -> float:
    """The `factor` of this state at t, before it is scaled."""
    if not _is_possible(animals, at, t, state):
        return 0.0
    return tables.reports[at.n, as_index(animals.report[at.b, at.i, t]), state]


@helper
def _scale(tables: Tables, animals: Animals, forward: Forward, at: Place, t: int) -> float:
    """Pr(the data at t | those before). At `stop`, it takes in all the later occasions too."""
    if t < at.first:
        return 1.0  # more entrants are still to be added, unscaled
    scale = 0.0
    for pair in range(0, at.states, 2):
        totals = (forward.total[at.c, t, pair], forward.total[at.c, t, pair + 1])
        if t == at.stop:
            after = _two_rows(tables.after[at.n, t, _status(animals, at, t)], pair)
            totals = dot_updated(_pair(tables, animals, forward, at, t, pair), after)
        scale += totals[0] * _report(tables, animals, at, t, pair)
        scale += totals[1] * _report(tables, animals, at, t, pair + 1)
    return scale


@helper
def _forward_pass(tables: Tables, animals: Animals, forward: Forward, scratch: Scratch, at: Place) -> float:
    """Fill `forward`, and return log Pr(history_i | group)."""
    # The scales are multiplied for as long as their product fits in a float, since a log is costly.
    log_probability = 0.0
    probability = 1.0
    for occasion in range(at.start, at.stop + 1):
        t = as_index(occasion)
        _predict(tables, animals, forward, scratch, at, t)
        scale = _scale(tables, animals, forward, at, t)
        if not scale > 0:
            return -math.inf if scale == 0 else math.nan
        put(forward.scale, (at.c, t), scale)
        for state in range(at.states):
            put(forward.factor, (at.c, t, state), _report(tables, animals, at, t, state) / scale)
        if not 1e-300 < probability * scale < 1e300:
            log_probability += math.log(probability)
            probability = 1.0
        probability *= scale
    return log_probability + math.log(probability)


@helper
def _walk_back(
    tables: Tables, grads: Tables, animals: Animals, forward: Forward, scratch: Scratch, at: Place, t: int
) -> None:
    """Add to `grads.walk`, and carry `grad_predicted` at t + 1 into `walked`, at the cells where centres set out."""
    walk = tables.walk[at.n]
    for pair in range(0, at.states, 2):
        grad_first, grad_second = _two_rows(scratch.grad_predicted[team(), (t + 1) % 2], pair)
        for cell in range(len(walk)):
            put(scratch.walked, (team(), pair, cell), dot(walk[cell], grad_first))
            put(scratch.walked, (team(), pair + 1, cell), dot(walk[cell], grad_second))
        for origin in range(0, at.states, 2):
            source = _pair(tables, animals, forward, at, t, origin)
            kept = _scaled(_flows(tables, animals, forward, at, t, origin, pair), tables.kappa[at.n])
            for cell in range(len(walk)):
                first, second = updated(source, cell)
                grad_walk = grads.walk[at.n, cell]
                to_first = first * kept[0][0] + second * kept[1][0]
                to_second = first * kept[0][1] + second * kept[1][1]
                if to_first != 0 or to_second != 0:
                    for g in my_cells(len(grad_walk)):
                        add_shared(grad_walk, g, to_first * grad_first[g] + to_second * grad_second[g])


@helper
def _retreat(
    tables: Tables,
    grads: Tables,
    animals: Animals,
    forward: Forward,
    scratch: Scratch,
    at: Place,
    t: int,
    pair: int,
    kept: Four,
    redrawn: Two,
    grad_target: tuple[Row, Row],
    adding: bool,
) -> Four:
    """`retreat` into one pair's `grad_predicted` and `grad_redrawn` at t. Return the gradient of `kept`."""
    source = _pair(tables, animals, forward, at, t, pair)
    record = as_index(animals.record[at.m, at.i, t])
    grad_emission = source.emission  # a stand-in, which is not written to
    is_wanted = False
    if record and len(grads.emission):
        grad_emission = grads.emission[at.m, record]
        is_wanted = True
    elif not record and len(grads.missed):
        grad_emission = grads.missed[at.n, t]
        is_wanted = source.first_emits or source.second_emits
    grad_source = _two_rows(scratch.grad_predicted[team(), t % 2], pair)
    density = tables.density[at.n, _density_row(tables, t)]
    grad_kept, means = retreat(
        source, kept, redrawn, grad_target, density, grad_source, grad_emission, is_wanted, adding
    )
    put(scratch.grad_redrawn, (team(), t % 2, pair), means[0])
    put(scratch.grad_redrawn, (team(), t % 2, pair + 1), means[1])
    return grad_kept


@helper
def _report_back(grads: Tables, animals: Animals, forward: Forward, at: Place, t: int, state: int, grad: float) -> None:
    """Pass on `grad`, which is a part of the gradient of this state's `factor` at t."""
    if len(grads.reports) and _is_possible(animals, at, t, state):
        add_once(grads.reports, (at.n, as_index(animals.report[at.b, at.i, t]), state), grad / forward.scale[at.c, t])


@helper
def _stop_back(
    tables: Tables, grads: Tables, animals: Animals, forward: Forward, scratch: Scratch, at: Place, weight: float
) -> None:
    """Start the backward pass, from `after`."""
    t = at.stop
    status = _status(animals, at, t)
    for pair in range(0, at.states, 2):
        first = weight * forward.factor[at.c, t, pair]
        second = weight * forward.factor[at.c, t, pair + 1]
        grad_after = _two_rows(grads.after[at.n, t, status], pair)
        add_updated(grad_after, (first, second), _pair(tables, animals, forward, at, t, pair))
        after = _two_rows(tables.after[at.n, t, status], pair)
        kept = ((first, 0.0), (0.0, second))
        dots = _retreat(tables, grads, animals, forward, scratch, at, t, pair, kept, (0.0, 0.0), after, False)
        _report_back(grads, animals, forward, at, t, pair, weight * dots[0][0])
        _report_back(grads, animals, forward, at, t, pair + 1, weight * dots[1][1])


@helper
def _transitions_back(
    tables: Tables,
    grads: Tables,
    animals: Animals,
    forward: Forward,
    scratch: Scratch,
    at: Place,
    t: int,
    state: int,
    pair: int,
    if_kept: Two,
) -> float:
    """Add to `grads` for the transitions from `state` at t into `pair`. Return their part of the gradient of kappa.

    `if_kept` is what the state's `updated` would add to the result by way of each state of the pair, if the centre were
    sure to be kept.
    """
    status = _status(animals, at, t)
    kappa = tables.kappa[at.n]
    factor = forward.factor[at.c, t, state]
    total = forward.total[at.c, t, state]
    grad_factor = grad_kappa = 0.0
    for which in range(2):
        place = (at.n, status, t, state, pair + which)
        if_redrawn = total * scratch.grad_redrawn[team(), (t + 1) % 2, pair + which]
        grad_flow = kappa * if_kept[which] + complement(kappa) * if_redrawn
        add_once(grads.transitions, place, factor * grad_flow)
        grad_factor += tables.transitions[place] * grad_flow
        grad_kappa += tables.transitions[place] * factor * (if_kept[which] - if_redrawn)
    _report_back(grads, animals, forward, at, t, state, grad_factor)
    return grad_kappa


@helper
def _step_back(
    tables: Tables, grads: Tables, animals: Animals, forward: Forward, scratch: Scratch, at: Place, t: int
) -> float:
    """From `grad_predicted` at t + 1, fill it at t. Return this step's gradient of kappa."""
    kappa = tables.kappa[at.n]
    grad_predicted = scratch.grad_predicted[team(), (t + 1) % 2]
    grad_kept = grad_predicted
    if tables.walk.shape[1]:
        _walk_back(tables, grads, animals, forward, scratch, at, t)
        grad_kept = scratch.walked[team()]
    grad_kappa = 0.0
    for pair in range(0, at.states, 2):
        for origin in range(0, at.states, 2):
            flows = _flows(tables, animals, forward, at, t, origin, pair)
            fresh = _scaled(flows, complement(kappa))
            if len(grads.density):
                inflow = _inflow(fresh, forward.total[at.c, t], origin)
                grad_density = grads.density[at.n, _density_row(tables, t + 1)]
                add_to_shared(grad_density, inflow[0], grad_predicted[pair])
                add_to_shared(grad_density, inflow[1], grad_predicted[pair + 1])
            means = _two_rows(scratch.grad_redrawn[team(), (t + 1) % 2], pair)
            redrawn = (fresh[0][0] * means[0] + fresh[0][1] * means[1], fresh[1][0] * means[0] + fresh[1][1] * means[1])
            kept = _scaled(flows, kappa)
            rows = _two_rows(grad_kept, pair)
            dots = _retreat(tables, grads, animals, forward, scratch, at, t, origin, kept, redrawn, rows, pair > 0)
            grad_kappa += _transitions_back(tables, grads, animals, forward, scratch, at, t, origin, pair, dots[0])
            grad_kappa += _transitions_back(tables, grads, animals, forward, scratch, at, t, origin + 1, pair, dots[1])
    return grad_kappa


@helper
def _backward_pass(
    tables: Tables, grads: Tables, animals: Animals, forward: Forward, scratch: Scratch, at: Place, weight: float
) -> None:
    """Add `weight` times the gradient of log Pr(history_i | group) to `grads`. The scales count as constants."""
    grad_kappa = 0.0
    for occasion in range(at.stop, at.start - 1, -1):
        t = as_index(occasion)
        if t == at.stop:
            _stop_back(tables, grads, animals, forward, scratch, at, weight)
        else:
            grad_kappa += _step_back(tables, grads, animals, forward, scratch, at, t)
        if t <= at.first:
            for pair in range(0, at.states, 2):
                grad_before = _two_rows(grads.before[at.n, t, _entry_status(tables, animals, at)], pair)
                first, second = _two_rows(scratch.grad_predicted[team(), t % 2], pair)
                add_updated(grad_before, (1.0, 1.0), as_they_are(first, second))
    add_once(grads.kappa, at.n, grad_kappa)


@helper
def _one_animal(
    tables: Tables,
    animals: Animals,
    point: int,
    b: int,
    i: int,
    groups: int,
    states: int,
    forward: Forward,
    scratch: Scratch,
    grads: Tables,
) -> float:
    """The log of the sum of exp(`log_joint`) over an animal's groups, or 0 for padding. Its gradient goes into `grads`."""
    n = point * groups
    c = team() * groups
    peak = -math.inf
    is_padding = True
    for group in range(groups):
        log_joint = -math.inf
        if animals.member[b * groups + group, i]:
            log_history = _forward_pass(
                tables, animals, forward, scratch, _place(animals, point, b, i, group, groups, states)
            )
            log_joint = tables.log_weight[n + group, i] + log_history
            is_padding = False
            if log_joint > peak or math.isnan(log_joint):
                peak = log_joint
        put(forward.log_joint, c + group, log_joint)
    if not peak > -math.inf:
        return 0.0 if is_padding else peak
    relative_total = 0.0
    for group in range(groups):
        relative_total += math.exp(forward.log_joint[c + group] - peak)
    if len(grads.kappa):
        for group in range(groups):
            posterior = math.exp(forward.log_joint[c + group] - peak) / relative_total
            if posterior > 0:
                put(grads.log_weight, (n + group, i), posterior)
                at = _place(animals, point, b, i, group, groups, states)
                _backward_pass(tables, grads, animals, forward, scratch, at, posterior)
    return peak + math.log(relative_total)


@kernel
def forward_backward(
    tables: Tables,
    animals: Animals,
    forward: Forward,
    scratch: Scratch,
    total: Float64[Any, " point"],
    grads: Tables,
) -> None:
    """Add each animal's log-likelihood to its point's `total`. A team takes a run of one point's animals.

    With nothing in `grads`, there is no backward pass. Its `reports`, `missed`, `density` and `emission` may also be
    empty alone.
    """
    strata, count = animals.member.shape
    groups = strata // len(animals.first)
    states = len(animals.visible)
    points_each = len(total) // len(animals.first)
    runs = runs_per_item(len(total))
    for item in my_items(len(total) * runs):
        point = item // runs
        run = item % runs
        b = point // points_each
        log_likelihood = 0.0
        for i in range(count * run // runs, count * (run + 1) // runs):
            if states == 2:  # so that the usual case is compiled apart, without its loops over pairs
                log_likelihood += _one_animal(
                    tables, animals, point, b, i, groups, as_index(2), forward, scratch, grads
                )
            else:
                log_likelihood += _one_animal(tables, animals, point, b, i, groups, states, forward, scratch, grads)
        add_once(total, point, log_likelihood)
