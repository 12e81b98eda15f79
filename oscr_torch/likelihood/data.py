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

    @property
    def passes(self) -> int:
        """How many surveys are modelled one by one."""
        return 0

    def without_space(self) -> "Survey":
        """The same visits with every detector at the centre of a single cell."""
        detectors = len(self.detector_xy)
        zeros = self.area.new_zeros
        return Survey(
            self.surveys, self.log_effort, zeros(detectors, 2), zeros(1, 2), self.area.sum()[None], zeros(detectors, 1)
        )


@dataclass(frozen=True)
class Transects(Survey):
    """A line-transect design. Its detectors are its platforms, and a *pass* is one platform's part in one survey."""

    occasion: Int[Tensor, " survey"]
    per_occasion: tuple[int, ...]
    pass_survey: Int[Tensor, " passes"]
    pass_platform: Int[Tensor, " passes"]
    nodes: Float[Tensor, " node"]
    shares: Float[Tensor, "passes node cell"]
    """The mean over a cell of a function of the distance from a pass is these times its values at the nodes."""
    cell_distance2: Float[Tensor, "cell cell"]
    truncation: float
    # The rest is plain geometry, for the simulator.
    segments: Float[Tensor, "segment 4"]
    segment_pass: Int[Tensor, " segment"]
    triangles: Float[Tensor, "triangle 3 2"]
    triangle_ladder: Float[Tensor, " triangle"]
    """The running total of each triangle's share of its cell, cell after cell."""

    @property
    def passes(self) -> int:
        return len(self.pass_survey)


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

    def positions(self, survey: Survey) -> Float[Tensor, "batch encounter 2"]:
        """Relative to a point in the study, so that sums of squares keep their digits."""
        return (survey.detector_xy - survey.cell_xy[0])[self.detector]

    def membership(self) -> Float[Tensor, "batch animal group"]:
        """1 for an animal's known group; an unknown one is split evenly."""
        groups = self.groups.double()
        return groups / groups.sum(-1, keepdim=True).clamp(min=1)

    def status(self) -> Int[Tensor, "batch animal occasion"]:
        occasions = self.known.shape[2]
        tagged = self.tagged[..., None]
        return (tagged < occasions).long() + (tagged <= torch.arange(occasions, device=tagged.device))


@dataclass(frozen=True)
class LineHistories(Histories):
    """Each encounter is one sighting, and its detector is the platform of the nearest segment."""

    survey: Int[Tensor, "batch encounter"]
    cell: Int[Tensor, "batch encounter"]
    distance: Float[Tensor, "batch encounter"]
    xy: Float[Tensor, "batch encounter 2"]

    def positions(self, survey: Survey) -> Float[Tensor, "batch encounter 2"]:
        return self.xy - survey.cell_xy[0]
