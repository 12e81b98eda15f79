"""What was surveyed, and what was seen."""

from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

UNKNOWN, PRESENT, AWAY = 0, 1, 2
# An animal's tag status in an occasion. Tag effects index stay and return probabilities by it.
NEVER_TAGGED, NOT_YET_TAGGED, TAGGED = 0, 1, 2


@dataclass(frozen=True)
class Survey:
    """The design, which all data sets of a batch share."""

    surveys: Float[Tensor, "occasion detector"]
    log_effort: Float[Tensor, "occasion detector"]
    """Centred over all pairs, visited or not."""
    detector_xy: Float[Tensor, "detector 2"]
    cell_xy: Float[Tensor, "cell 2"]
    area: Float[Tensor, " cell"]
    distance2: Float[Tensor, "detector cell"]

    def without_space(self) -> "Survey":
        """The same visits with every detector at the centre of a single cell."""
        detectors = len(self.detector_xy)
        zeros = self.area.new_zeros
        return Survey(
            self.surveys, self.log_effort, zeros(detectors, 2), zeros(1, 2), self.area.sum()[None], zeros(detectors, 1)
        )


def squared_distances(a: Float[Tensor, "a 2"], b: Float[Tensor, "b 2"]) -> Float[Tensor, "a b"]:
    # Differences first: projected coordinates are large, and expanding the square would lose digits.
    return (a[:, None, 0] - b[:, 0]).square() + (a[:, None, 1] - b[:, 1]).square()


@dataclass(frozen=True)
class Histories:
    """The animals seen at least once, and their encounters. Both are padded to the longest data set."""

    groups: Bool[Tensor, "batch animal group"]
    """The groups that an animal may belong to: one if known, none for padding."""
    known: Int[Tensor, "batch animal occasion"]
    """UNKNOWN, PRESENT or AWAY, from telemetry."""
    tagged: Int[Tensor, "batch animal"]
    """The tagging occasion, not before the first sighting; the number of occasions if never tagged."""
    animal: Int[Tensor, "batch encounter"]
    occasion: Int[Tensor, "batch encounter"]
    detector: Int[Tensor, "batch encounter"]
    count: Int[Tensor, "batch encounter"]
    """0 for padding."""

    def sightings(self) -> Int[Tensor, "batch animal occasion"]:
        """How often each animal was seen in each occasion."""
        total = torch.zeros_like(self.known, dtype=torch.long).flatten(1)
        return total.scatter_add_(1, self.animal * self.known.shape[2] + self.occasion, self.count).view_as(self.known)

    def seen(self) -> Bool[Tensor, "batch animal occasion"]:
        return self.sightings() > 0

    def membership(self) -> Float[Tensor, "batch animal group"]:
        """1 for an animal's known group; an unknown one is split evenly."""
        groups = self.groups.double()
        return groups / groups.sum(-1, keepdim=True).clamp(min=1)

    def status(self) -> Int[Tensor, "batch animal occasion"]:
        occasions = self.known.shape[2]
        tagged = self.tagged[..., None]
        return (tagged < occasions).long() + (tagged <= torch.arange(occasions, device=tagged.device))
