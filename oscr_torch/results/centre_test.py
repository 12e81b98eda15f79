"""A test of `centres=independent` that needs no refit.

If centres are redrawn, where an animal is seen in one occasion says nothing about where it is seen next. Each record's
mean position is taken relative to all animals of its group in that occasion, which removes the layout of the effort.
The products of an animal's successive positions then have mean 0 and are uncorrelated, whatever the detection function.
Any attachment to place makes them positive.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from oscr_torch.likelihood.data import Histories
from oscr_torch.surveys.protocol import Survey

FEWEST_PAIRS = 10


@dataclass(frozen=True)
class CentreTest:
    pairs: Tensor
    correlation: Tensor
    p_value: Tensor
    """One-sided. NaN with too few pairs."""


def centre_test(histories: Histories, survey: Survey) -> CentreTest:
    sightings = histories.sightings
    seen, occasions = sightings > 0, sightings.shape[2]
    record = (histories.animal * occasions + histories.occasion)[..., None].expand(-1, -1, 2)
    weighted = histories.count[..., None] * survey.positions(histories)
    sums = weighted.new_zeros(len(seen), seen[0].numel(), 2).scatter_add_(1, record, weighted)
    position = sums.view(*seen.shape, 2) / sightings.clamp(min=1)[..., None]

    member = histories.membership
    counts = (member.mT @ seen.double()).clamp(min=1e-9)[..., None]
    means = torch.einsum("big,bitx->bgtx", member, position) / counts
    position = (position - torch.einsum("big,bgtx->bitx", member, means)) * seen[..., None]

    latest = (seen * torch.arange(1, occasions + 1, device=seen.device)).cummax(-1).values[..., :-1]
    paired = seen[..., 1:] & (latest > 0)
    earlier = position.gather(2, (latest - 1).clamp(min=0)[..., None].expand(-1, -1, -1, 2)) * paired[..., None]
    later = position[:, :, 1:] * paired[..., None]
    products = (earlier * later).sum(-1).flatten(1)
    z = products.sum(1) / products.norm(dim=1)
    pairs = paired.sum((1, 2))
    correlation = products.sum(1) / (earlier.flatten(1).norm(dim=1) * later.flatten(1).norm(dim=1))
    return CentreTest(pairs, correlation, torch.special.ndtr(-z).masked_fill(pairs < FEWEST_PAIRS, torch.nan))
