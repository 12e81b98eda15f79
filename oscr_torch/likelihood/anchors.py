"""The forward algorithm in leaps from one anchor to the next, for static centres, fidelity and unknown groups.

Between anchors (see `segments`) an animal is unseen, so every such stretch can be tabulated once for all animals, cell by cell. A
centre is either kept throughout, which multiplies the mass in its cell, or is last redrawn in some occasion and state, which
forgets the cell. A leap is therefore one product, plus one small matrix product.

A *place* is an occasion and a state, numbered in time order. Each anchor is a *node*; node 0 stands for the start.
"""

from dataclasses import dataclass, replace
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
from oscr_torch.likelihood.segments import segment_probabilities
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
    """place * (places + 1) + the source's place. The start and the end are numbered after the places."""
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
    latest, columns, nodes = torch.full_like(node, places), [], 1
    for place, (t, state) in enumerate(product(range(occasions), range(states))):
        animal, real = compact(member & anchored[state][:, None, :, t])
        own = record[..., t].gather(2, animal) * real + sum(widths[:t])
        animal = animal.masked_fill(~real, animals)
        columns.append((node.gather(2, animal) * real, place * (places + 1) + latest.gather(2, animal), own, animal))
        node.scatter_(
            2, animal, torch.arange(nodes, nodes := nodes + animal.shape[2], device=node.device).expand_as(animal)
        )
        latest.scatter_(2, animal, place)
    ends = (node[..., :-1], places * (places + 1) + latest[..., :-1], 0 * node[..., :-1], 0 * node[..., :-1] + animals)
    joined = (torch.cat(column, 2) for column in zip(*columns, ends, strict=True))
    return Anchors((*(own[0].shape[2] for own in columns), animals), states, member, *joined)


def _flat_rows(index: Tensor, rows: int, widths: tuple[int, ...]) -> list[Tensor]:
    """For each place, `index` as rows of a table whose data sets and groups are laid end to end."""
    index = index.flatten(0, 1)
    index = index + rows * torch.arange(len(index), device=index.device)[:, None]
    return [part.flatten() for part in index.split(widths, 1)]


def _pick(table: Tensor, rows: Tensor) -> Tensor:
    return table.flatten(0, 1).index_select(0, rows).unflatten(0, (len(table), -1))


class _Leap(torch.autograd.Function):
    """Returns each node's total mass. All but the last of an animal's are constants, by which the mass was divided.

    kept: (stratum, leap, cell)
    emission: (stratum, record, cell)
    leave: (stratum, place, redraw, cell), from a node's mass to that redrawn in each later occasion and state
    arrive: (stratum, place, redraw, cell), from there on, with no further redraw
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
        totals, arrivals = [], []
        for place, (here, onward) in enumerate(
            zip(mass[:, 1:].split(widths[:-1], 1), redrawn[:, 1:].split(widths[:-1], 1), strict=True)
        ):
            arrived, past = _pick(mass, sources[place]).mul_(_pick(kept, leaps[place])), 2 * (place // states + 1)
            if arrive is not None:
                arrived.baddbmm_(_pick(redrawn, sources[place])[..., :past], arrive[:, place, :past])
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
                by_arrive[:, place, :past] = _pick(redrawn, sources[place])[..., :past].mT @ by_arrived
                by_source = (by_arrived @ arrive[:, place, :past].mT).flatten(0, 1)
                by_redrawn.flatten(0, 1)[:, :past].index_copy_(0, sources[place], by_source)
        return by_kept, by_emission, by_leave, by_arrive, None


def _stretches(
    dynamics: Dynamics, unseen: Tensor, states: int
) -> Float[Tensor, "stratum occasion 2 origin origin_state cell"]:
    """P(unseen in between, and arriving in this occasion and state | origin, a centre kept in this cell)."""
    assert dynamics.phi is not None
    assert dynamics.eta is not None
    _, _, occasions, _, cells = unseen.shape
    by_cell = replace(dynamics, phi=dynamics.phi.expand(-1, -1, cells, -1), eta=dynamics.eta.expand(-1, -1, cells, -1))
    arrivals = segment_probabilities(by_cell, unseen.movedim(-1, 2), 1 + states * occasions)[0]
    return arrivals[:, :, 1:].reshape(occasions, 2, states, occasions, -1, cells).permute(4, 0, 1, 3, 2, 5)


def _tables(
    dynamics: Dynamics, centres: Centres, unseen: Tensor, states: int
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """`kept`, by place and source place, and `leave` and `arrive`. `unseen` is (batch, group, occasion, state, cell)."""
    if centres.kappa is None:
        return _stretches(dynamics, unseen, states)[:, :, :states].flatten(3, 4).flatten(1, 2), None, None
    kappa = centres.kappa.expand(unseen.shape[:2])[..., None, None, None]
    # kappa for each step but the last, which either keeps the centre too or redraws it.
    onward, kappa = _stretches(dynamics, unseen * kappa, 2), kappa.flatten(0, 1)
    density, occasions = centres.density.flatten(0, 1), unseen.shape[2]
    fresh = (density[:, :, None] * unseen.flatten(0, 1)).flatten(1, 2)
    from_fresh = onward.flatten(3, 4) * fresh[:, None, None]
    identity = torch.eye(2 * occasions, dtype=fresh.dtype, device=fresh.device)
    # Redraws follow one another as in a renewal process.
    again = identity - (1 - kappa[..., 0]) * from_fresh.sum(-1).flatten(1, 2)
    renewed = torch.linalg.solve_triangular(again, identity * (1 - kappa[..., 0]), upper=False)
    first = onward[:, :, :, :, :states].flatten(3, 4).flatten(1, 2)
    leave = (renewed @ first.flatten(2)).view_as(first).transpose(1, 2)
    at_once = identity.view(occasions, 2, -1, 1)[:, :states] * density[:, :, None, None]
    arrive = at_once.addcmul(from_fresh[:, :, :states], kappa[..., None]).flatten(1, 2)
    return first.unflatten(1, (occasions, 2))[:, :, :states].flatten(1, 2) * kappa, leave, arrive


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
    before, after = unseen_stretches(
        transitions(dynamics).mT, dynamics.entry[..., None] * centres.density, unseen, centres
    )
    never_seen = (before[:, :, -1] * unseen[:, :, -1]).sum((2, 3, 4))
    between, leave, arrive = _tables(dynamics, centres, unseen[:, :, :, 0], states)
    starts, ends = (table[:, :, :, 0, :states].flatten(2, 3).flatten(0, 1) for table in (before, after))
    kept = torch.cat([torch.cat([between, starts[:, :, None]], 2).flatten(1, 2), pad(ends, (0, 0, 0, 1))], 1)
    totals = _Leap.apply(kept, emissions.probability.flatten(0, 1).contiguous(), leave, arrive, anchors).view_as(
        anchors.animal
    )

    by_place = pad(pad(tilt[..., None], (0, states - 1)).flatten(2), (0, 1))
    place = anchors.leap // by_place.shape[2]
    steps = totals.detach().log() + emissions.log_scale.gather(2, anchors.record) + by_place.gather(2, place)
    total = pad(safe_log(totals[..., -animals:]), (0, 1)).scatter_add(2, anchors.animal, steps)
    return total[..., :-1].masked_fill(~anchors.groups, -torch.inf), never_seen
