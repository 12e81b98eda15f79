"""The open part of the likelihood from counts of segments, at a cost that does not depend on the number of animals.

An anchor is an occasion in which an animal's state is certain: it was seen, or telemetry gave it. When activity
centres are independent, anchors cut a history into independent segments in which the animal goes unseen.

Origins are numbered: 0 for the start of the study, 1 + t for present at t, and 1 + T + t for away at t.
"""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from oscr_torch.likelihood.data import AWAY, NEVER_TAGGED, PRESENT, UNKNOWN, Histories
from oscr_torch.likelihood.parameters import Dynamics
from oscr_torch.likelihood.scan import scan
from oscr_torch.likelihood.states import transitions


@dataclass(frozen=True)
class Segments:
    to_anchor: Float[Tensor, "batch group status occasion state origin"]
    """Segments from the origin to an anchor in this occasion, present or away."""
    to_end: Float[Tensor, "batch group status origin"]
    """Histories whose last anchor is the origin."""
    known_missed: Float[Tensor, "batch group occasion"]
    """Animals known to be present, but not seen."""
    animals: Float[Tensor, "batch group"]


def tagged_at_anchors(histories: Histories) -> bool:
    """Whether each segment has one tag status from end to end."""
    anchor = pad(histories.seen() | (histories.known != UNKNOWN), (0, 1), value=True)
    return bool(anchor.gather(2, histories.tagged[..., None]).all())


def count_segments(histories: Histories, statuses: int, telemetry: bool) -> Segments:
    batch, _, groups = histories.groups.shape
    occasions = histories.known.shape[2]
    states = 2 if telemetry else 1
    origins = 1 + occasions * states
    seen, member = histories.seen(), histories.membership()
    row, animal, occasion = (seen | (histories.known != UNKNOWN)).nonzero(as_tuple=True)
    away = (histories.known[row, animal, occasion] == AWAY).long()
    stratum = (row * groups + member.argmax(-1)[row, animal]) * statuses
    status = histories.status()[row, animal, occasion] * (statuses > 1)

    here = 1 + occasion + away * occasions
    first = pad((row[1:] != row[:-1]) | (animal[1:] != animal[:-1]), (1, 0), value=True)[: len(row)]
    origin = here.roll(1).masked_fill(first, 0)
    origin_status = torch.where(first, status.clamp(max=1), status.roll(1))

    def tally(index: Tensor, *shape: int) -> Tensor:
        size = torch.Size((batch, groups, statuses, *shape))
        return torch.bincount(index, minlength=size.numel()).view(size).double()

    return Segments(
        tally(
            (((stratum + origin_status) * occasions + occasion) * states + away) * origins + origin,
            occasions,
            states,
            origins,
        ),
        tally(((stratum + status) * origins + here)[first.roll(-1)], origins),
        member.mT @ ((histories.known == PRESENT) & ~seen).double(),
        member.sum(1),
    )


def _batch_last(tensor: Tensor) -> Tensor:
    return tensor.flatten(0, 2).movedim(0, -1).contiguous()


def segment_probabilities(
    dynamics: Dynamics, missed: Float[Tensor, "batch group occasion"], origins: int
) -> tuple[Float[Tensor, "occasion 2 origin stratum"], Float[Tensor, "origin stratum"]]:
    """From each origin: P(unseen since, and in this state on arriving at t), and P(never seen again).

    The last axis runs over data sets, groups and tag statuses.
    """
    assert dynamics.entry is not None
    moves = transitions(dynamics)
    statuses, steps = moves.shape[2:4]
    moves = _batch_last(moves)
    unseen = pad(_batch_last(missed[:, :, None].expand(-1, -1, statuses, -1))[:, None], (0, 0, 0, 1), value=1.0)

    # Mass appears at entry, for the start, and one step after each anchor, for the other origins.
    sources = moves.new_zeros(steps + 1, 2, origins, moves.shape[-1])
    sources[:, 0, 0] = _batch_last(dynamics.entry[:, :, None].expand(-1, -1, statuses, -1))
    last_anchors = moves.new_zeros(origins, 1)
    for state, first in enumerate(range(1, origins, steps + 1)):
        sources[1:, :, first : first + steps].diagonal(dim1=0, dim2=2).copy_(moves[:, state].permute(1, 2, 0))
        last_anchors[first + steps].fill_(1)
    arrivals = scan(moves * unseen[:-1, :, None], sources)
    return arrivals, (arrivals[-1] * unseen[-1, :, None]).sum(0) + last_anchors


def _weighted_log(counts: Tensor, probability: Tensor) -> Float[Tensor, " batch"]:
    weights = _batch_last(counts)
    # Adding 1 where nothing was counted keeps impossible segments from giving 0 * log(0).
    terms = weights * (probability + (1 - weights.clamp(max=1))).log()
    return terms.flatten(0, -2).sum(0).view(len(counts), -1).sum(1)


def log_segments(
    segments: Segments, dynamics: Dynamics, log_missed: Float[Tensor, "batch group occasion"]
) -> tuple[Float[Tensor, " batch"], Float[Tensor, "batch group"]]:
    """The log probability of all histories apart from their sightings' emissions, and P(never seen)."""
    to_anchor, to_end = segment_probabilities(dynamics, log_missed.exp(), segments.to_end.shape[-1])
    # Without telemetry no segment ends in `away`.
    states = segments.to_anchor.shape[4]
    total = _weighted_log(segments.to_anchor, to_anchor[:, :states]) + _weighted_log(segments.to_end, to_end)
    never_seen = to_end[0].view(segments.to_end.shape[:3])[..., NEVER_TAGGED]
    return total + (segments.known_missed * log_missed).sum((1, 2)), never_seen
