"""Which animals the forward algorithm has to follow in each occasion.

Until its first sighting, and after its last anchor, an animal is like any unseen one, and those stretches are
computed once for all. In between it has a track: one for each group that it may belong to. A track has a *point* in
each of its occasions. Points, starts and ends are each listed occasion by occasion, with padding that belongs to an
extra animal after the real ones.
"""

from dataclasses import dataclass
from itertools import accumulate

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from oscr_torch.likelihood.batches import compact
from oscr_torch.likelihood.data import NOT_YET_TAGGED, TAGGED, UNKNOWN, Histories

# Reports from a tag whose working state is hidden follow the plain UNKNOWN, PRESENT and AWAY: silent, present, away.
REPORTED = 3


@dataclass(frozen=True)
class Links:
    """How one occasion's points follow from the last. Places count from that occasion's first point."""

    source: Int[Tensor, "batch group point"]
    """Each point's place among the previous occasion's points, followed by this occasion's starts."""
    destination: Int[Tensor, "batch group source"]
    """The reverse: which point each of those becomes, or one past the last if none."""
    ending: Int[Tensor, "batch group end"]
    waiting: Bool[Tensor, "batch group point"] | None
    """Points that an animal may yet enter at, where tracks span the study and so keep their places."""


@dataclass(frozen=True)
class Tracks:
    links: tuple[Links, ...]
    groups: Bool[Tensor, "batch group animal"]
    continuing: Int[Tensor, "batch group point"]
    """The animal, or the padding animal at a track's last point."""
    animal: Int[Tensor, "batch group point"]
    record: Int[Tensor, "batch group point"]
    """Its row among the records of all occasions, laid end to end."""
    report: Int[Tensor, "batch group point"]
    seen: Bool[Tensor, "batch group point"]
    stage: Int[Tensor, "batch group point"]
    """occasion * statuses + tag status"""
    start_stage: Int[Tensor, "batch group start"]
    end_point: Int[Tensor, "batch group end"]
    end_animal: Int[Tensor, "batch group end"]


def _places(animal: Tensor, like: Tensor) -> Tensor:
    """Invert a list of distinct animals."""
    return torch.zeros_like(like).scatter(
        2, animal, torch.arange(animal.shape[2], device=like.device).expand_as(animal)
    )


def lay_tracks(
    histories: Histories,
    record: Int[Tensor, "batch group animal occasion"],
    widths: tuple[int, ...],
    statuses: int,
    imperfect: bool,
    whole: bool = False,
) -> Tracks:
    """With `whole`, every track spans the study, as per-animal posteriors need."""
    _, groups, animals, occasions = record.shape
    time = torch.arange(occasions, device=record.device)
    seen, status, report = histories.seen(), histories.status() * (statuses > 1), histories.known.long()
    informative = seen | (report != UNKNOWN)
    if statuses > 1:
        informative |= (status == TAGGED) if imperfect else (histories.tagged[..., None] == time)
    if imperfect:
        report = report + REPORTED * (histories.tagged[..., None] < time)
    first = seen.byte().argmax(-1)
    start, end = first, (informative * time).amax(-1)
    if whole:
        start, end = torch.zeros_like(first), torch.full_like(first, occasions - 1)
    member, blank = histories.groups.mT, record[..., 0]

    def pick(values: Tensor, animal: Tensor) -> Tensor:
        return values[:, None].expand(-1, groups, -1).gather(2, animal)

    links, columns, points = [], [], 0
    previous, goes_on = blank[..., :0], member[..., :0]
    for t, first_record in enumerate(accumulate(widths[:-1], initial=0)):
        animal, real = compact(member & ((start <= t) & (t <= end))[:, None])
        starter, starts = compact(member & (start == t)[:, None])
        stops = pick(end == t, animal)
        ending, ends = compact(real & stops)
        origin = torch.where(
            (start < t)[:, None], _places(previous, blank), previous.shape[2] + _places(starter, blank)
        )
        destination = _places(animal, blank).gather(2, torch.cat([previous, starter], 2))
        links.append(
            Links(
                origin.gather(2, animal) * real,
                destination.masked_fill(~torch.cat([goes_on, starts], 2), animal.shape[2]),
                ending,
                pick(first >= t, animal) if whole and t else None,
            )
        )
        owner = animal.masked_fill(~real, animals)
        columns.append(
            (
                owner.masked_fill(stops, animals),
                owner,
                record[..., t].gather(2, animal) * real + first_record,
                pick(report[..., t], animal) * real,
                pick(seen[..., t], animal) & real,
                pick(status[..., t], animal) + t * statuses,
                pick(status[..., t], starter).clamp(max=NOT_YET_TAGGED) + t * statuses,
                ending + points,
                owner.gather(2, ending).masked_fill(~ends, animals),
            )
        )
        previous, goes_on, points = animal, real & ~stops, points + animal.shape[2]
    return Tracks(tuple(links), member, *(torch.cat(column, 2) for column in zip(*columns, strict=True)))
