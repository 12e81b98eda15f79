"""The forward algorithm in leaps from one anchor to the next, for static centres, fidelity and unknown groups.

Between anchors (see `segments`) an animal is unseen, so every such stretch can be tabulated once for all animals, cell by cell. A
centre is either kept throughout, which multiplies the mass in its cell, or is last redrawn in some occasion and state, which
forgets the cell. A leap is therefore one product, plus one small matrix product.

A *place* is an occasion and a state, numbered in time order. Each anchor is a *node*; node 0 stands for the start.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from oscr_torch.likelihood.batches import compact, safe_log
from oscr_torch.likelihood.centres import Centres
from oscr_torch.likelihood.data import AWAY, PRESENT, Histories
from oscr_torch.likelihood.forward import Emissions, unseen_emissions, unseen_stretches
from oscr_torch.likelihood.parameters import Dynamics
from oscr_torch.likelihood.states import transitions


@dataclass(frozen=True)
class Anchors:
    """Nodes are listed place by place, with padding, and then each animal has one more for the end of the study."""

    widths: tuple[int, ...]
    states: int
    groups: Bool[Tensor, "batch group animal"]
    source: Int[Tensor, "batch group node"]
    """The same animal's previous node."""
    leap: Int[Tensor, "batch group node"]
    """A row of the table of stretches: from the start to each place, from each to the end, then to each from those before it."""
    place: Int[Tensor, "batch group node"]
    record: Int[Tensor, "batch group node"]
    animal: Int[Tensor, "batch group node"]
    """One past the last for padding."""


def lay_anchors(
    histories: Histories, record: Int[Tensor, "batch group animal occasion"], widths: tuple[int, ...], states: int
) -> Anchors:
    animals, occasions = record.shape[2:]
    member, places = histories.groups.mT, states * occasions
    anchored = (histories.seen() | (histories.known == PRESENT), histories.known == AWAY)
    # Each animal's latest node and place, with a spare column for padding to write to.
    node = pad(torch.zeros_like(record[..., 0]), (0, 1))
    latest, columns, nodes, leaps = torch.zeros_like(node), [], 1, 2 * places
    for place, (t, state) in enumerate(product(range(occasions), range(states))):
        animal, real = compact(member & anchored[state][:, None, :, t])
        own = record[..., t].gather(2, animal) * real + sum(widths[:t])
        animal = animal.masked_fill(~real, animals)
        source = node.gather(2, animal) * real
        leap = torch.where(source > 0, leaps + latest.gather(2, animal), place)
        columns.append((source, leap, 0 * own + place, own, animal))
        node.scatter_(2, animal, nodes + torch.arange(animal.shape[2], device=node.device).expand_as(animal))
        latest.scatter_(2, animal, place)
        nodes, leaps = nodes + animal.shape[2], leaps + states * t
    blank = torch.zeros_like(record[..., 0])
    ends = (node[..., :-1], places + latest[..., :-1], blank + places, blank, blank + animals)
    joined = (torch.cat(column, 2) for column in zip(*columns, ends, strict=True))
    return Anchors((*(own[0].shape[2] for own in columns), animals), states, member, *joined)


def _flat_rows(index: Tensor, rows: int, widths: tuple[int, ...]) -> list[Tensor]:
    """For each place, `index` as rows of a table whose data sets and groups are laid end to end."""
    index = index.flatten(0, 1)
    index = index + rows * torch.arange(len(index), device=index.device)[:, None]
    return [part.flatten() for part in index.split(widths, 1)]


def _by_place(arrive: Tensor | None, anchors: Anchors) -> tuple[Tensor, ...]:
    sizes = [2 * (place // anchors.states + 1) for place in range(len(anchors.widths) - 1)]
    return () if arrive is None else arrive.split(sizes, 1)


def _pick(table: Tensor, rows: Tensor) -> Tensor:
    return table.flatten(0, 1).index_select(0, rows).unflatten(0, (len(table), -1))


class _Leap(torch.autograd.Function):
    """Returns each node's total mass. All but the last of an animal's are constants, by which the mass was divided.

    kept: (stratum, leap, cell)
    emission: (stratum, record, cell)
    leave: (stratum, place, redraw, cell), from a node's mass to that redrawn in each later occasion and state
    arrive: (stratum, row, cell), for each place in turn, from each redraw up to it with no further one
    """

    @staticmethod
    def forward(
        ctx: Any, kept: Tensor, emission: Tensor, leave: Tensor | None, arrive: Tensor | None, anchors: Anchors
    ) -> Tensor:
        widths, states = anchors.widths, anchors.states
        mass = kept.new_empty(len(kept), 1 + sum(widths[:-1]), kept.shape[2])
        mass[:, 0] = 1
        redrawn = mass.new_zeros(*mass.shape[:2], 0 if leave is None else leave.shape[2])
        tables = ((anchors.source, mass), (anchors.leap, kept), (anchors.record, emission))
        sources, leaps, records = (_flat_rows(index, table.shape[1], widths) for index, table in tables)
        totals, arrivals, arriving = [], [], _by_place(arrive, anchors)
        for place, (here, onward) in enumerate(
            zip(mass[:, 1:].split(widths[:-1], 1), redrawn[:, 1:].split(widths[:-1], 1), strict=True)
        ):
            arrived, past = _pick(mass, sources[place]).mul_(_pick(kept, leaps[place])), 2 * (place // states + 1)
            if arrive is not None:
                arrived.baddbmm_(_pick(redrawn, sources[place])[..., :past], arriving[place])
            arrivals.append(arrived if ctx.needs_input_grad[1] else None)
            emitted = arrived if place % states else _pick(emission, records[place]).mul_(arrived)
            totals.append(emitted.sum(-1, keepdim=True))
            torch.mul(emitted, 1 / totals[-1].masked_fill(totals[-1] == 0, 1), out=here)
            if leave is not None:
                onward[..., past:] = here @ leave[:, place, past:].mT
        totals.append(_pick(mass, sources[-1]).mul_(_pick(kept, leaps[-1])).sum(-1, keepdim=True))
        ctx.save_for_backward(kept, emission, leave, arrive)
        ctx.saved = (anchors, mass, redrawn, sources, leaps, records, totals, arrivals)
        return torch.cat(totals, 1)[..., 0]

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        kept, emission, leave, arrive = ctx.saved_tensors
        anchors, mass, redrawn, sources, leaps, records, totals, arrivals = ctx.saved
        by_kept, by_mass, by_redrawn = torch.zeros_like(kept), torch.zeros_like(mass), torch.zeros_like(redrawn)
        by_emission = torch.zeros_like(emission) if ctx.needs_input_grad[1] else None
        by_leave, by_arrive = (None if table is None else torch.zeros_like(table) for table in (leave, arrive))
        arriving, by_arriving = _by_place(arrive, anchors), _by_place(by_arrive, anchors)

        def leap_back(place: int, by_arrived: Tensor) -> None:
            by_kept.flatten(0, 1).index_add_(
                0, leaps[place], _pick(mass, sources[place]).mul_(by_arrived).flatten(0, 1)
            )
            by_mass.flatten(0, 1).index_copy_(
                0, sources[place], _pick(kept, leaps[place]).mul_(by_arrived).flatten(0, 1)
            )

        leap_back(-1, upstream[:, -anchors.widths[-1] :, None])
        stop = mass.shape[1]
        for place, width in reversed(list(enumerate(anchors.widths[:-1]))):
            own, stop, past = slice(stop - width, stop), stop - width, 2 * (place // anchors.states + 1)
            by_arrived = by_mass[:, own]
            if by_leave is not None:
                by_leave[:, place, past:] = by_redrawn[:, own, past:].mT @ mass[:, own]
                by_arrived = by_arrived.baddbmm(by_redrawn[:, own, past:], leave[:, place, past:])
            by_arrived = by_arrived * (1 / totals[place].masked_fill(totals[place] == 0, 1))
            if not place % anchors.states:
                if by_emission is not None:
                    by_emission.flatten(0, 1).index_add_(
                        0, records[place], (arrivals[place] * by_arrived).flatten(0, 1)
                    )
                by_arrived.mul_(_pick(emission, records[place]))
            leap_back(place, by_arrived)
            if by_arrive is not None:
                by_arriving[place].copy_(_pick(redrawn, sources[place])[..., :past].mT @ by_arrived)
                by_source = (by_arrived @ arriving[place].mT).flatten(0, 1)
                by_redrawn.flatten(0, 1)[:, :past].index_copy_(0, sources[place], by_source)
        return by_kept, by_emission, by_leave, by_arrive, None


def _stretches(moves: Tensor, unseen: Tensor, states: int) -> Iterator[Float[Tensor, "stratum 2 _earlier cell"]]:
    """For each occasion: P(unseen in between, and arriving in this state | an earlier place, a centre kept in this cell)."""
    strata, _, _, cells = unseen.shape
    setting_out = torch.eye(2, states, dtype=unseen.dtype, device=unseen.device)[..., None].expand(
        strata, -1, -1, cells
    )
    yield (arrived := setting_out[:, :, :0])
    for move, missed in zip(moves.unbind(1), unseen.unbind(1), strict=False):
        leaving = torch.cat([arrived * missed[:, :, None], setting_out], 2)
        yield (arrived := (move @ leaving.flatten(2)).view_as(leaving))


def _with_redraws(moves: Tensor, unseen: Tensor, centres: Centres, states: int) -> tuple[list[Tensor], Tensor, Tensor]:
    """The stretches in which the centre is kept, and `leave` and `arrive`."""
    assert centres.kappa is not None
    density, occasions = centres.density.flatten(0, 1), unseen.shape[1]
    kappa = centres.kappa.expand(centres.density.shape[:2]).reshape(-1, 1, 1, 1)
    fresh = (density[:, :, None] * unseen).flatten(1, 2)[:, None]
    identity = torch.eye(2 * occasions, dtype=fresh.dtype, device=fresh.device)
    kept, first, again, arrive = [], [], [], []
    # kappa for each step but the last, which either keeps the centre too or redraws it.
    for t, (onward, newest) in enumerate(zip(_stretches(moves, unseen * kappa, 2), density.unbind(1), strict=True)):
        from_fresh, from_anchor = onward * fresh[:, :, : 2 * t], onward[:, :, :: 3 - states]
        kept.append(from_anchor[:, :states] * kappa)
        first.append(pad(from_anchor, (0, 0, 0, states * (occasions - t))))
        again.append(pad(from_fresh.sum(-1), (0, 2 * (occasions - t))))
        at_once = identity[:states, :2, None] * newest[:, None, None]
        arrive.append(torch.cat([from_fresh[:, :states] * kappa, at_once], 2).flatten(1, 2))
    # Redraws follow one another as in a renewal process.
    redraw, firsts = 1 - kappa[..., 0], torch.cat(first, 1)
    renewed = torch.linalg.solve_triangular(identity - redraw * torch.cat(again, 1), identity * redraw, upper=False)
    return kept, (renewed @ firsts.flatten(2)).view_as(firsts).transpose(1, 2), torch.cat(arrive, 1)


def log_anchored(
    anchors: Anchors,
    dynamics: Dynamics,
    emissions: Emissions,
    centres: Centres,
    tilt: Float[Tensor, "batch group occasion"],
) -> tuple[Float[Tensor, "batch group animal"], Float[Tensor, "batch group"]]:
    """As `log_histories`. `tilt` is added for each occasion in which an animal is present."""
    assert dynamics.entry is not None
    states, animals = anchors.states, anchors.widths[-1]
    unseen = unseen_emissions(emissions.missed * tilt.exp()[..., None], 2)
    moves = transitions(dynamics).mT
    before, after = unseen_stretches(moves, dynamics.entry[..., None] * centres.density, unseen, centres)
    never_seen = (before[:, :, -1] * unseen[:, :, -1]).sum((2, 3, 4))
    moves, unseen = moves.flatten(0, 2), unseen[:, :, :, 0].flatten(0, 1)
    if centres.kappa is None:
        between, leave, arrive = [own[:, :states] for own in _stretches(moves, unseen, states)], None, None
    else:
        between, leave, arrive = _with_redraws(moves, unseen, centres, states)
    starts, ends = (table[:, :, :, 0, :states].flatten(2, 3).flatten(0, 1) for table in (before, after))
    kept = torch.cat([starts, ends, *(own.flatten(1, 2) for own in between)], 1)
    totals = _Leap.apply(kept, emissions.probability.flatten(0, 1).contiguous(), leave, arrive, anchors).view_as(
        anchors.animal
    )

    by_place = pad(pad(tilt[..., None], (0, states - 1)).flatten(2), (0, 1))
    steps = totals.detach().log() + emissions.log_scale.gather(2, anchors.record) + by_place.gather(2, anchors.place)
    total = pad(safe_log(totals[..., -animals:]), (0, 1)).scatter_add(2, anchors.animal, steps)
    return total[..., :-1].masked_fill(~anchors.groups, -torch.inf), never_seen
