"""What the occasions in which animals are seen, and their tags, tell about the model.

A history is taken as a chain of outcomes: when the animal is first seen, and after each sighting, when and where it is next
seen. That is exact for animals that are alike and have independent centres.

Tables have the axes (design, point, class, occasion). A `Chain` has the first two joined, as its batch.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from oscr_torch.likelihood.plain.chain import Chain
from oscr_torch.planning.placing.information import (
    TINY,
    by_group,
    derivatives,
    information_in_outcomes,
    summed_outer_products,
)
from oscr_torch.planning.placing.sightings import SightingMoments, next_places


def _unseen_since(chain: Chain, seen: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Each occasion after the first, with the animals seen earlier that are present in it and have not been seen since.

    `seen` is (batch, class, occasion, row, cell). The rows sort animals by their last sighting in any way, and are kept in
    the result, which is (batch, class, row, cell).
    """
    other_states = len(chain.visible) - 1
    released = pad(seen[..., None, :, :], (0, 0, 0, 0, 0, other_states)).unbind(2)
    chance_unseen = chain.unseen()[:, :, :, 0, :, None].unbind(2)
    animals = released[0]  # (batch, class, state, row, cell)
    for occasion, transition in enumerate(chain.transitions[:, :, 0].mT.unbind(2), 1):
        animals = (transition @ animals.flatten(3)).view(animals.shape)
        animals = chain.move_centres(animals, occasion)
        yield occasion, animals[:, :, 0]
        animals = animals * chance_unseen[occasion] + released[occasion]


def first_sightings(chain: Chain, n_super: Tensor) -> Tensor:
    """The expected numbers of animals that are first seen in each occasion. `n_super` is (point, class)."""
    chance = (chain.unseen_before()[:, :, :, 0, 0] * (1 - chain.missed)).sum(-1)
    return n_super[..., None] * chance.unflatten(0, (-1, len(n_super)))


def _next_sightings(chain: Chain, seen_by_cell: Tensor) -> Tensor:
    """The m-array of a Jolly-Seber model: the animals seen, by each later occasion in which they may next be, and never."""
    chances_seen = (1 - chain.missed)[:, :, :, None].unbind(2)
    row_of_occasion = torch.eye(len(chances_seen), dtype=seen_by_cell.dtype, device=seen_by_cell.device)[..., None]
    seen_again = [
        (waiting * chances_seen[occasion]).sum(-1)
        for occasion, waiting in _unseen_since(chain, seen_by_cell[:, :, :, None] * row_of_occasion)
    ]
    never_again = (seen_by_cell.sum(-1) - sum(seen_again)).clamp(min=0)
    return torch.stack([*seen_again, never_again], -1)


def information_in_returns(chain: Chain, seen_by_cell: Tensor, tracked: Tensor, groups: int) -> Tensor:
    """The information in when the animals seen are next seen.

    `tracked` is those of them whose tags will tell their fate, so that resighting adds nothing.
    """
    next_seen = _next_sightings(chain, seen_by_cell.flatten(0, 1)).unflatten(0, seen_by_cell.shape[:2])
    next_seen = by_group(next_seen, groups)
    seen = by_group(seen_by_cell.sum(-1), groups) + TINY
    share_untracked = 1 - by_group(tracked, groups) / seen[:, :1]
    return information_in_outcomes(next_seen / seen[..., None], next_seen[:, :1] * share_untracked[..., None])


def between_occasions(chain: Chain, sightings: SightingMoments, present: Tensor, groups: int) -> tuple[Tensor, Tensor]:
    """For centres that last: the information in where animals turn up in later occasions, and how many are elsewhere."""
    designs = len(sightings.seen)
    occasions = present.shape[3]
    # The chance that an animal is seen, and that its chosen sighting is from one given visit to each place.
    at_place = sightings.weight * (sightings.seen / sightings.total_weight)[..., None, :]
    at_place = at_place.expand(-1, -1, -1, occasions, -1, -1)
    visits = sightings.visits.expand(-1, -1, -1, occasions, -1)
    seen = at_place * visits[..., None] * present[..., None, :]
    pairs_by_occasion = [
        waiting.unflatten(0, (designs, -1)) @ at_place[:, :, :, occasion].mT
        for occasion, waiting in _unseen_since(chain, seen.flatten(0, 1))
    ]
    pairs = by_group(torch.stack(pairs_by_occasion, 3), groups)
    next_visits = visits[:, :, :, 1:, None]
    return next_places(pairs, (pairs[:, :1] * next_visits).sum(-1), next_visits)


@dataclass(frozen=True)
class TagReports:
    """Tags tell how their animals come and go, and how often those present are missed."""

    transitions: Tensor
    """(1, point, class, step, state, state): the chances of a tagged animal's changes of state."""
    reporting: float
    """The chance that a tag reports in an occasion."""
    retention: float
    """The chance that a tag lasts from one occasion to the next."""
    probability: float | None
    """The chance of tagging an animal that is seen, where there is no budget."""

    def information(self, tags: Tensor, seen: Tensor, chance_seen: Tensor) -> tuple[Tensor, Tensor]:
        """The information; and of the animals `seen`, those with a tag that reports. `tags` is (design, occasion)."""
        true_transitions = self.transitions[:, :1]
        states = true_transitions.shape[-1]
        designs, _, classes, _ = seen.shape
        tagged = seen.new_zeros(designs, 1, classes, 1, states)
        present_with_tag = []  # as each occasion starts
        tagged_by_state = []  # as it ends
        seen_with_tag = []
        # Taking the occasions apart once spares autograd a table of zeros for each.
        by_occasion = zip(seen[:, :1].unbind(3), chance_seen[:, :1].unbind(3), tags.unbind(1), strict=True)
        for occasion, (seen_now, chance_now, tags_now) in enumerate(by_occasion):
            if occasion > 0:
                tagged = tagged @ true_transitions[:, :, :, occasion - 1] * self.retention
            present_with_tag.append(tagged[..., 0, 0])
            untagged = (seen_now - present_with_tag[-1] * chance_now).clamp(min=0)
            share_tagged: Tensor | float | None = self.probability
            if share_tagged is None:
                share_tagged = (tags_now[:, None, None] / (untagged.sum(2, keepdim=True) + TINY)).clamp(max=1)
            tagged = tagged + pad((share_tagged * untagged)[..., None, None], (0, states - 1))
            tagged_by_state.append(tagged[..., 0, :])
            seen_with_tag.append(seen_now - untagged * (1 - share_tagged))

        # A transition is known only if the tag reports at both its ends.
        known_starts = self.reporting**2 * torch.stack(tagged_by_state[:-1], 3)
        from_transitions = information_in_outcomes(self.transitions, known_starts[..., None] * true_transitions)
        known_present = self.reporting * torch.stack(present_with_tag, 3)
        bernoulli_variance = (chance_seen * (1 - chance_seen) + 1e-9)[:, :1]
        from_misses = summed_outer_products(derivatives(chance_seen), known_present / bernoulli_variance)
        return from_transitions + from_misses, self.reporting**2 * torch.stack(seen_with_tag, 3)
