"""Which animals the forward algorithm has to follow in each occasion.

Until its first sighting, and after its last anchor, an animal is like any unseen one, and those stretches are
computed once for all. In between it has a track: one for each group that it may belong to.
"""

from dataclasses import dataclass

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from oscr_torch.likelihood.batches import compact
from oscr_torch.likelihood.data import AWAY, NOT_YET_TAGGED, TAGGED, UNKNOWN, Histories

# Reports from a tag whose working state is hidden follow the plain UNKNOWN, PRESENT and AWAY: silent, present, away.
REPORTED = 3


@dataclass(frozen=True)
class Step:
    """The tracks of one occasion. Padding belongs to an extra animal, after the real ones."""

    animal: Int[Tensor, "batch group track"]
    source: Int[Tensor, "batch group track"]
    """A tag status, for a track that starts here; else the number of statuses plus its place in the last step."""
    waiting: Bool[Tensor, "batch group track"] | None
    """Tracks followed from before their entry."""
    record: Int[Tensor, "batch group track"]
    report: Int[Tensor, "batch group track"]
    status: Int[Tensor, "batch group track"]
    ending: Int[Tensor, "batch group last"]
    """The tracks that stop here."""
    ended: Int[Tensor, "batch group last"]
    """Their animals."""


@dataclass(frozen=True)
class Tracks:
    steps: tuple[Step, ...]
    groups: Bool[Tensor, "batch group animal"]


def lay_tracks(
    histories: Histories,
    record: Int[Tensor, "batch group animal occasion"],
    statuses: int,
    imperfect: bool,
    whole: bool = False,
) -> Tracks:
    """With `whole`, every track spans the study, as per-animal posteriors need."""
    _, groups, animals, occasions = record.shape
    time = torch.arange(occasions, device=record.device)
    seen, status, report = histories.seen(), histories.status(), histories.known.long()
    informative = seen | (report != UNKNOWN)
    if statuses > 1:
        informative |= (status == TAGGED) if imperfect else (histories.tagged[..., None] == time)
    if imperfect:
        report = report + REPORTED * (histories.tagged[..., None] < time)
    assert not (seen & (histories.known == AWAY)).any()
    first = seen.byte().argmax(-1)
    start, end = first, (informative * time).amax(-1)
    if whole:
        start, end = torch.zeros_like(first), torch.full_like(first, occasions - 1)
    status = status * (statuses > 1)
    member = histories.groups.mT

    steps = []
    place = torch.zeros_like(record[..., 0])
    for t in range(occasions):
        animal, real = compact(member & ((start <= t) & (t <= end))[:, None])

        def pick(values: Tensor, animal: Tensor = animal, real: Tensor = real) -> Tensor:
            return values[:, None].expand(-1, groups, -1).gather(2, animal) * real

        now = pick(status[..., t])
        source = torch.where(pick(start < t), statuses + place.gather(2, animal), now.clamp(max=NOT_YET_TAGGED))
        place = place.scatter(2, animal, torch.arange(animal.shape[2], device=animal.device).expand_as(animal))
        ending, really_ends = compact(pick(end == t))
        steps.append(
            Step(
                animal.masked_fill(~real, animals),
                source,
                pick(first >= t) if whole and t else None,
                record[..., t].gather(2, animal) * real,
                pick(report[..., t]),
                now,
                ending,
                animal.gather(2, ending).masked_fill(~really_ends, animals),
            )
        )
    return Tracks(tuple(steps), member)
