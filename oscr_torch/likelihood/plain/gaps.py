"""Whether animals were present in the occasions within their segments (see `segments`), in which they went unseen.

A segment in which the animal was present at t is the same as one segment that ends there, a miss, and another that starts
there. So the table of the segments' probabilities holds all that is needed, and no animal has to be followed.
"""

from dataclasses import dataclass

import torch
from jaxtyping import Float, Int, Int32
from torch import Tensor
from torch.nn.functional import pad

from oscr_torch.likelihood.plain.data import NEVER_TAGGED
from oscr_torch.likelihood.plain.population import Population
from oscr_torch.likelihood.plain.segments import reached_unseen


@dataclass(frozen=True)
class Gaps:
    """One data set's *gaps*. Each is a pair of a distinct segment and an occasion within it."""

    group: Int[Tensor, " gap"]
    status: Int[Tensor, " gap"]
    end: Int[Tensor, " gap"]
    end_state: Int[Tensor, " gap"]
    origin: Int[Tensor, " gap"]
    occasion: Int[Tensor, " gap"]
    animals: Int32[Tensor, " gap"]
    """How many have that segment."""
    anchors: int

    @classmethod
    def of(cls, counts: Int32[Tensor, "group status occasion_and_end anchor origin"]) -> "Gaps":
        anchors = counts.shape[3]
        segments = counts.nonzero()
        end = segments[:, 2, None]
        origin_occasion = (segments[:, 4, None] - 1) // anchors  # which is -1 for the start of the study
        occasions = torch.arange(counts.shape[2] - 1, device=counts.device)
        segment, occasion = torch.where((origin_occasion < occasions) & (occasions < end))
        group, status, end, end_state, origin = segments[segment].unbind(1)
        animals = counts[group, status, end, end_state, origin]
        return cls(group, status, end, end_state, origin, occasion, animals, anchors)

    def presence(
        self, population: Population, missed: Float[Tensor, "batch group occasion"]
    ) -> tuple[Float[Tensor, "batch gap"], Float[Tensor, "batch group occasion_and_entry"]]:
        """Pr(present | the segment) for each gap, and the expected numbers of animals that were never seen.

        The latter are those present in each occasion, and then those that ever entered. `missed` is m_t(0).
        """
        unseen = pad(missed[..., None], (0, population.states - 1), value=1.0)
        reached = reached_unseen(population.entry, population.transitions(), unseen, self.anchors)
        by_place = reached.flatten(1)  # from which it is far quicker to pick than by five indices
        places = torch.arange(by_place.shape[1], device=reached.device).view(reached.shape[1:])

        def for_each_gap(end: Tensor, end_state: Tensor | int, origin: Tensor) -> Tensor:
            return by_place.index_select(1, places[self.group, self.status, end, end_state, origin])

        before = for_each_gap(self.occasion, 0, self.origin)
        after = for_each_gap(self.end, self.end_state, 1 + self.occasion * self.anchors)
        whole = for_each_gap(self.end, self.end_state, self.origin)
        present = before * missed[:, self.group, self.occasion] * after / whole

        from_start = reached[:, :, NEVER_TAGGED, :, 0, 0]
        to_end = reached[:, :, NEVER_TAGGED, -1, 0, 1 :: self.anchors]
        never_seen = from_start * pad(missed * to_end, (0, 1), value=1.0)
        return present.nan_to_num().clamp(0, 1), population.n_super[..., None] * never_seen
