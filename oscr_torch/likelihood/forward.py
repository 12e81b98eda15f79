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
from oscr_torch.likelihood.recursion import Follow, pick
from oscr_torch.likelihood.states import transitions
from oscr_torch.likelihood.tracks import Tracks


@dataclass(frozen=True)
class Emissions:
    """P(record | present, centre) = probability * exp(log_scale), for all occasions' records laid end to end."""

    probability: Float[Tensor, "batch group record cell"]
    log_scale: Float[Tensor, "batch group record"]
    missed: Float[Tensor, "batch group occasion cell"]
    """The probability of each occasion's empty record."""


def scale_emissions(by_occasion: list[Tensor]) -> Emissions:
    """From log probabilities. Empty records stay unscaled, because an animal that is away emits them too."""
    scale = torch.cat([pad(part.detach()[:, :, 1:].amax(-1), (1, 0)) for part in by_occasion], 2)
    missed = torch.stack([part[:, :, 0] for part in by_occasion], 2).exp()
    return Emissions((torch.cat(by_occasion, 2) - scale[..., None]).exp(), scale, missed)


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


def unseen_emissions(missed: Tensor, states: int) -> Float[Tensor, "batch group occasion 1 state cell"]:
    return torch.stack([missed, torch.ones_like(missed)] * (states // 2), 3)[:, :, :, None]


def unseen_stretches(moves: Tensor, entrants: Tensor, unseen: Tensor, centres: Centres) -> tuple[Tensor, Tensor]:
    """By (batch, group, occasion, status, state, cell): P(unseen before, and here), and P(unseen after | here).

    `entrants` is (batch, group, occasion, cell).
    """
    by_step, missed = moves.unbind(3), unseen.unbind(2)
    entries = pad(entrants[:, :, :, None, None], (0, 0, 0, moves.shape[-1] - 1)).unbind(2)
    before = [entries[0].expand(-1, -1, moves.shape[2], -1, -1)]
    for t, move in enumerate(by_step):
        before.append(centres.forward(move @ (before[-1] * missed[t]), t + 1) + entries[t + 1])
    after = [torch.ones_like(before[0])]
    for t in reversed(range(len(by_step))):
        after.append(by_step[t].mT @ centres.backward(after[-1] * missed[t + 1], t + 1))
    return torch.stack(before, 2), torch.stack(after[::-1], 2)


def _point_weights(tracks: Tracks, dynamics: Dynamics, presence: Tensor | None, probe: Tensor | None) -> Tensor:
    """(state, batch, group, point): all that is emitted at a point, apart from the record."""
    assert dynamics.entry is not None
    reports = _reports(dynamics, dynamics.entry[..., 0]).movedim(-1, 0)
    states, occasions = len(reports), len(tracks.links)
    factors = torch.stack([torch.ones_like(tracks.seen), ~tracks.seen]).to(reports.dtype)
    if presence is not None or probe is not None:
        occasion = torch.cat([torch.full_like(link.source, t) for t, link in enumerate(tracks.links)], 2)
    if presence is not None:
        factors = factors * pad(presence.gather(2, occasion)[None], (0, 0, 0, 0, 0, 0, 0, 1), value=1.0)
    if probe is not None:
        by_animal = probe.flatten(1, 2).movedim(-1, 0)[:, :, None].expand(-1, -1, tracks.seen.shape[1], -1)
        factors = factors * by_animal.gather(3, (tracks.animal * occasions + occasion).expand(2, -1, -1, -1))
    return reports.gather(3, tracks.report.expand(states, -1, -1, -1)) * factors.repeat(states // 2, 1, 1, 1)


def log_histories(
    tracks: Tracks,
    dynamics: Dynamics,
    emissions: Emissions,
    centres: Centres,
    presence: Float[Tensor, "batch group occasion"] | None = None,
    probe: Float[Tensor, "batch animal_and_padding occasion 2"] | None = None,
) -> tuple[Float[Tensor, "batch group animal"], Float[Tensor, "batch group"]]:
    """log P(history | group), which is -inf for a group that the animal is not in, and P(never seen).

    `presence` multiplies the emissions of all present animals. `probe` multiplies each animal's own, when present and
    when away: at 1, its gradient is their posterior.
    """
    assert dynamics.entry is not None
    moves = _moves(dynamics)
    states = moves.shape[-1]
    entrants = dynamics.entry[..., None] * centres.density
    unseen = unseen_emissions(emissions.missed if presence is None else emissions.missed * presence[..., None], states)
    before, after = unseen_stretches(moves, entrants, unseen, centres)
    never_seen = (before[:, :, -1] * unseen[:, :, -1])[:, :, NEVER_TAGGED].sum((-1, -2))

    def at_stage(table: Tensor, stage: Tensor) -> Tensor:
        return pick(table.flatten(2, 3).movedim(3, 0), stage, 1)

    weight = _point_weights(tracks, dynamics, presence, probe)
    by_stage = pad(moves.transpose(2, 3), (0, 0, 0, 0, 0, 0, 0, 1)).flatten(2, 3).permute(4, 3, 0, 1, 2)
    kept = (by_stage.gather(4, tracks.stage.expand(states, states, -1, -1, -1)) * weight[:, None])[..., None]
    kappa = None if centres.kappa is None else centres.kappa[..., None, None]
    arrived, scale = Follow.apply(
        at_stage(before, tracks.start_stage),
        pick(emissions.probability, tracks.record),
        kept if kappa is None else kept * kappa,
        None if kappa is None else kept * (1 - kappa),
        centres.density.movedim(2, 0)[:, :, :, None],
        centres.steps,
        entrants.movedim(2, 0)[:, :, :, None],
        tracks.links,
    )

    last = tracks.end_point
    future = (arrived * at_stage(after, tracks.stage.gather(2, last))).unbind(0)
    emission = pick(emissions.probability, tracks.record.gather(2, last))
    by_state = torch.stack([(mass if state % 2 else mass * emission).sum(-1) for state, mass in enumerate(future)])
    total = moves.new_zeros(*last.shape[:2], tracks.groups.shape[2] + 1)
    total.scatter_add_(2, tracks.continuing, scale.log())
    total.scatter_add_(2, tracks.animal, emissions.log_scale.gather(2, tracks.record))
    final = (by_state * weight.gather(3, last.expand(states, -1, -1, -1))).sum(0)
    total = total.scatter_add(2, tracks.end_animal, safe_log(final))
    return total[..., :-1].masked_fill(~tracks.groups, -torch.inf), never_seen
