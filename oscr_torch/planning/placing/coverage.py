"""How well a design covers the area: the bias in density that it would have, if density varied in ways that the model lacks.

A fit measures density where its animals are seen, and carries that to all the rest. So its bias is the mean of the unknown
variation over the animals seen, less its mean over the ground that could have been sampled. The variation is taken to be a slope
in any direction, and broad patches. Each has an SD of 1 on the log scale.
"""

import torch
from jaxtyping import Float
from torch import Tensor

from oscr_torch.likelihood.data import squared_distances
from oscr_torch.planning.placing.information import TINY

_PATCH = 0.7
"""The distance over which patches change, in radii of the ground. In a square, that is about three tenths of a side."""
_KNOTS = torch.linspace(-3, 3, 11, dtype=torch.float64)
"""Along each axis, in the same unit: where patches are centred."""


def _shares(animals: Tensor) -> Tensor:
    return animals / (animals.sum(-1, keepdim=True) + TINY)


def _patterns(xy: Float[Tensor, "cell 2"], ground: Float[Tensor, " cell"]) -> Float[Tensor, "cell pattern"]:
    """The unknown variation is the sum of these, each times a standard normal number."""
    from_middle = xy - ground @ xy
    radius = (ground @ from_middle.square().sum(1)).sqrt()
    slopes = from_middle / (radius + TINY)
    knots = torch.cartesian_prod(_KNOTS, _KNOTS).to(xy)
    patches = (-squared_distances(slopes, knots) / _PATCH**2).exp()
    size_at_middle = (-knots.square().sum(1) / _PATCH**2).exp().norm()
    return torch.cat([slopes, patches / size_at_middle], 1)


class Coverage:
    def __init__(self, xy: Float[Tensor, "cell 2"], within_reach: Float[Tensor, "occasion cell"]) -> None:
        """`within_reach` counts the animals of each cell by how well the best candidate would see them."""
        self._ground = _shares(within_reach)
        self._patterns = _patterns(xy, _shares(within_reach.sum(0)))

    def bias(self, seen: Float[Tensor, "design occasion cell"]) -> Float[Tensor, " design"]:
        """Its root mean square, as a share of density. Occasions count by the animals `seen` in them."""
        by_pattern = (_shares(seen) - self._ground) @ self._patterns
        variance = (_shares(seen.sum(-1)) * by_pattern.square().sum(-1)).sum(-1)
        return (variance + TINY).sqrt()
