"""The forward algorithm over states and activity centres, for models that segment counts cannot serve.

The state axis is (present, away). With imperfect telemetry that pair comes twice: tag working, then tag dead.
"""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from oscr_torch.likelihood.batches import safe_log
from oscr_torch.likelihood.centres import Centres
from oscr_torch.likelihood.data import NEVER_TAGGED, TAGGED
from oscr_torch.likelihood.parameters import Dynamics
from oscr_torch.likelihood.states import transitions
from oscr_torch.likelihood.tracks import Tracks


@dataclass(frozen=True)
class Emissions:
    """For each occasion, P(record | present, centre) = probability * exp(log_scale). The empty record is unscaled."""

    probability: tuple[Float[Tensor, "batch group _record cell"], ...]
    log_scale: tuple[Float[Tensor, "batch group _record"], ...]


def scale_emissions(log_probability: list[Tensor]) -> Emissions:
    scales = [pad(part.detach()[:, :, 1:].amax(-1), (1, 0)) for part in log_probability]
    scaled = [(part - scale[..., None]).exp() for part, scale in zip(log_probability, scales, strict=True)]
    return Emissions(tuple(scaled), tuple(scales))


def _pick(table: Tensor, index: Tensor) -> Tensor:
    """table[b, c, index[b, c, i]], copying whole rows: far quicker than gather."""
    batch, groups, rows = table.shape[:3]
    offset = torch.arange(batch * groups, device=index.device).view(batch, groups, 1) * rows
    return table.flatten(0, 2).index_select(0, (index + offset).flatten()).unflatten(0, index.shape)


def _moves(dynamics: Dynamics) -> Float[Tensor, "batch group status step state state"]:
    """P(next state | state), with the next state first so that it multiplies a column."""
    moves = transitions(dynamics).mT
    if dynamics.retention is None:
        return moves
    has_tag = torch.arange(moves.shape[2], device=moves.device) == TAGGED
    kept = torch.where(has_tag, dynamics.retention[..., None], 1.0)[..., None, None, None]
    return torch.cat([pad(moves * kept, (0, 2)), torch.cat([moves * (1 - kept), moves], -1)], -2)


def _reports(dynamics: Dynamics, like: Tensor) -> Float[Tensor, "batch group report state"]:
    """P(what telemetry said | state), in the order of the report codes."""
    one = torch.ones_like(like)
    zero = torch.zeros_like(like)
    rows = [[one, one], [one, zero], [zero, one]]
    if dynamics.delta_present is not None and dynamics.delta_away is not None:
        present, away = dynamics.delta_present * one, dynamics.delta_away * one
        rows = [row * 2 for row in rows]
        rows += [[1 - present, 1 - away, one, one], [present, zero, zero, zero], [zero, away, zero, zero]]
    return torch.stack([torch.stack(row, -1) for row in rows], -2)


def _by_state(present: Tensor, states: int) -> Float[Tensor, "batch group record state cell"]:
    """Emissions of all states, given those of `present`. An animal that is away can only have the empty record."""
    empty = torch.arange(present.shape[2], device=present.device) == 0
    return torch.stack([present, empty[:, None].to(present.dtype).expand_as(present)] * (states // 2), 3)


def unseen_stretches(
    moves: Tensor, entries: list[Tensor], unseen: list[Tensor], centres: Centres
) -> tuple[list[Tensor], list[Tensor]]:
    """For each t, by (batch, group, status, state, cell): P(unseen before t, and here), and P(unseen after t | here)."""
    by_step = moves.unbind(3)
    before = [entries[0].expand(-1, -1, moves.shape[2], -1, -1)]
    for t, move in enumerate(by_step):
        before.append(centres.forward(move @ (before[-1] * unseen[t]), t + 1) + entries[t + 1])
    after = [torch.ones_like(before[0])]
    for t in reversed(range(len(by_step))):
        after.append(by_step[t].mT @ centres.backward(after[-1] * unseen[t + 1], t + 1))
    return before, after[::-1]


def log_histories(
    tracks: Tracks,
    dynamics: Dynamics,
    emissions: Emissions,
    centres: Centres,
    probe: Float[Tensor, "batch animal_and_padding occasion 2"] | None = None,
) -> tuple[Float[Tensor, "batch group animal"], Float[Tensor, "batch group"]]:
    """log P(history | group), which is -inf for a group that the animal is not in, and P(never seen).

    `probe` multiplies each animal's emissions when present and away. At 1, its gradient is their posterior.
    """
    assert dynamics.entry is not None
    moves, reports = _moves(dynamics), _reports(dynamics, dynamics.entry[..., 0])
    batch, groups, _, _, states, _ = moves.shape
    tables = [_by_state(part, states) for part in emissions.probability]
    entering = (dynamics.entry[..., None] * centres.density)[:, :, :, None, None]
    entries = list(pad(entering, (0, 0, 0, states - 1)).unbind(2))
    unseen = [table[:, :, :1] for table in tables]
    before, after = unseen_stretches(moves, entries, unseen, centres)

    total = moves.new_zeros(batch, groups, tracks.groups.shape[2] + 1)
    by_step, carried = moves.unbind(3), None
    for t, step in enumerate(tracks.steps):
        mass = _pick(before[t] if carried is None else torch.cat([before[t], carried], 2), step.source)
        if step.waiting is not None:
            mass = mass + step.waiting[..., None, None] * entries[t]
        mass = mass * _pick(tables[t], step.record)
        weight = _pick(reports, step.report)
        if probe is not None:
            weight = weight * _pick(probe[:, None, :, t].expand(-1, groups, -1, -1), step.animal).tile(states // 2)

        # Rescaling by a constant guards against underflow, and leaves the gradient of the log as it is.
        scale = (mass.detach().sum(-1) * weight.detach()).sum(-1)
        scale = scale.masked_fill(scale == 0, 1)
        weight = weight / scale[..., None]
        total = total.scatter_add(2, step.animal, scale.log() + emissions.log_scale[t].gather(2, step.record))

        future = (_pick(mass, step.ending) * _pick(after[t], step.status.gather(2, step.ending))).sum(-1)
        total = total.scatter_add(2, step.ended, safe_log((future * _pick(weight, step.ending)).sum(-1)))
        if t < len(by_step):
            carried = centres.forward((_pick(by_step[t], step.status) * weight[..., None, :]) @ mass, t + 1)

    never_seen = (before[-1] * unseen[-1])[:, :, NEVER_TAGGED].sum((-1, -2))
    return total[..., :-1].masked_fill(~tracks.groups, -torch.inf), never_seen
