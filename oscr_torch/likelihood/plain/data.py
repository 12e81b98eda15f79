"""The data as tensors: the state space, and which animals were seen, when and where."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

# What telemetry says of an animal in an occasion.
UNKNOWN, PRESENT, AWAY = range(3)
# An animal's tag status in an occasion. Where tags have effects, the chances of staying and returning depend on it.
NEVER_TAGGED, NOT_YET_TAGGED, TAGGED = range(3)


def squared_distances(a: Float[Tensor, "a 2"], b: Float[Tensor, "b 2"]) -> Float[Tensor, "a b"]:
    # Differences come first: projected coordinates are large, and expanding the square would lose digits.
    return (a[:, None, 0] - b[:, 0]).square() + (a[:, None, 1] - b[:, 1]).square()


def tag_status(tagged: Tensor, occasion: Tensor, occasions: int) -> Tensor:
    """The status in `occasion` of animals with these values of `Histories.tagged`. The tensors broadcast."""
    status = torch.where(tagged <= occasion, TAGGED, NOT_YET_TAGGED)
    return status.masked_fill(tagged >= occasions, NEVER_TAGGED)


@dataclass(frozen=True)
class Cells:
    """The state space."""

    xy: Float[Tensor, "cell 2"]
    area: Float[Tensor, " cell"]
    paths: Float[Tensor, "cell cell"] | None = None
    """Squared distances along the shortest paths within the habitat, where centres walk and cannot go straight."""

    def __len__(self) -> int:
        return len(self.area)

    def width(self) -> Float[Tensor, ""]:
        """The rough width of a cell, as if the cells filled a square. It is 1 for a single cell."""
        diagonal = (self.xy.amax(0) - self.xy.amin(0)).norm()
        return torch.where(diagonal > 0, diagonal / (2 * len(self)) ** 0.5, 1.0)


@dataclass(frozen=True)
class Histories:
    """The animals that were seen at least once, and their encounters. Both are padded to the longest data set."""

    groups: Bool[Tensor, "batch animal group"]
    """The groups that an animal may belong to: one if its group is known, and none for padding."""
    known: Int[Tensor, "batch animal occasion"]
    """UNKNOWN, PRESENT or AWAY, from telemetry."""
    tagged: Int[Tensor, "batch animal"]
    """The occasion of tagging, which is not before the first sighting. It is the number of occasions if never tagged."""
    lost: Int[Tensor, "batch animal"]
    """The occasion in which the animal was lost on capture. It is the number of occasions if it never was."""
    animal: Int[Tensor, "batch encounter"]
    occasion: Int[Tensor, "batch encounter"]
    detector: Int[Tensor, "batch encounter"]
    count: Int[Tensor, "batch encounter"]
    """How often that animal was seen at that detector in that occasion. It is 0 for padding."""
    details: tuple[Tensor, ...] = ()
    """Any further columns that this kind of survey keeps for each encounter."""

    @property
    def occasions(self) -> int:
        return self.known.shape[2]

    @cached_property
    def sightings(self) -> Int[Tensor, "batch animal occasion"]:
        """How often each animal was seen in each occasion."""
        return self.by_record(self.count)

    @cached_property
    def seen(self) -> Bool[Tensor, "batch animal occasion"]:
        return self.sightings > 0

    def _extreme_occasion(self, reduce: str, of_padding: int) -> Tensor:
        """The "amin" or "amax" of the occasions of each animal's encounters, and 0 for an animal with none."""
        occasion = self.occasion.where(self.count > 0, of_padding)
        extreme = torch.zeros_like(self.tagged)
        extreme.scatter_reduce_(1, self.animal, occasion, reduce, include_self=False)
        return extreme % self.occasions

    @cached_property
    def first_seen(self) -> Int[Tensor, "batch animal"]:
        return self._extreme_occasion("amin", of_padding=self.occasions)

    @cached_property
    def last_seen(self) -> Int[Tensor, "batch animal"]:
        return self._extreme_occasion("amax", of_padding=0)

    @cached_property
    def seen_together(self) -> Float[Tensor, "batch occasion occasion"]:
        """The number of animals seen in both of two occasions."""
        seen = self.seen.double()
        return seen.mT @ seen

    @cached_property
    def membership(self) -> Float[Tensor, "batch animal group"]:
        """1 for an animal's known group. An animal of unknown group is split evenly among those that it may be in."""
        groups = self.groups.double()
        return groups / groups.sum(-1, keepdim=True).clamp(min=1)

    @cached_property
    def seen_by_group(self) -> Float[Tensor, "batch group occasion"]:
        """The number of animals seen, counted by `membership`."""
        return self.membership.mT @ self.seen.double()

    def by_record(self, values: Tensor) -> Tensor:
        """Sum a (batch, encounter) table over each animal's encounters in each occasion."""
        total = torch.zeros_like(self.known, dtype=values.dtype).flatten(1)
        record = self.animal * self.occasions + self.occasion
        return total.scatter_add_(1, record, values).view_as(self.known)

    def with_known(self, known: Tensor) -> "Histories":
        """The same sightings with other known states. It keeps all that has been worked out, as none depends on those."""
        changed = copy(self)
        object.__setattr__(changed, "known", known)
        return changed

    def has_unknown_groups(self) -> bool:
        return bool((self.groups.sum(-1) > 1).any())

    def first_records(self) -> "Histories":
        """The same histories, without whatever was seen of each animal after its first occasion."""
        is_first = self.occasion == self.first_seen.gather(1, self.animal)
        return replace(self, count=self.count.where(is_first, 0))
