"""Individual heterogeneity: animals that differ in how easily they are seen, in a way that nobody records.

Each group is split into classes of equal animals, at the points of a quadrature over the normal distribution of the
individual effect. The likelihood treats each class as one more group, to which any animal of the original group may belong.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Float
from scipy.special import roots_hermitenorm
from torch import Tensor

from oscr_torch.likelihood.batches import map_tensors
from oscr_torch.likelihood.plain.data import Histories
from oscr_torch.likelihood.plain.population import Population

_FARTHEST_POINT = 4.5
"""In standard deviations. Three animals in a million lie beyond it, and each point costs as much as any other."""


def normal_points(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite points for a standard normal, and their weights, which sum to 1."""
    points, weights = roots_hermitenorm(count)
    kept = np.abs(points) < _FARTHEST_POINT
    return points[kept], weights[kept] / weights[kept].sum()


@dataclass(frozen=True, eq=False)
class Classes:
    """The classes into which every group is split.

    A table *by group* has one entry for each group on axis 1. In a table *by class*, that axis holds all the classes of
    the first group, then those of the second, and so on.
    """

    standard_effect: Float[Tensor, " class"]
    """The individual effect on detection, in standard deviations."""
    weight: Float[Tensor, " class"]
    """The share of a group that has this effect."""

    @classmethod
    def of(cls, points: int, device: torch.device) -> "Classes":
        effects, weights = normal_points(points)
        return cls(torch.tensor(effects, device=device), torch.tensor(weights, device=device))

    def __len__(self) -> int:
        return len(self.weight)

    def spread(self, by_group: Tensor) -> Tensor:
        """Give each class the values of its group."""
        return by_group.repeat_interleave(len(self), 1) if len(self) > 1 else by_group

    def shared(self, by_group: Tensor) -> Tensor:
        """Like `spread`, but a table that all groups have in common keeps its axis of length 1."""
        return self.spread(by_group) if by_group.shape[1] > 1 else by_group

    def _scaled(self, by_group: Tensor, factor: Tensor) -> Tensor:
        """Give each class the values of its group, times the class's `factor`."""
        later_axes = [1] * (by_group.ndim - 2)
        return (by_group[:, :, None] * factor.view(-1, *later_axes)).flatten(1, 2)

    def summed(self, by_class: Tensor) -> Tensor:
        """Sum over the classes of each group."""
        return by_class.unflatten(1, (-1, len(self))).sum(2) if len(self) > 1 else by_class

    def averaged(self, by_class: Tensor) -> Tensor:
        """Average a (batch, class, occasion) table over each group's classes."""
        within_groups = by_class.unflatten(1, (-1, len(self)))
        return torch.einsum("bgct,c->bgt", within_groups, self.weight)

    def split(self, animals: Tensor) -> Tensor:
        """Share out each group's number of animals among its classes."""
        return self._scaled(animals, self.weight) if len(self) > 1 else animals

    def individual_effect(self, heterogeneity: Float[Tensor, "batch group"]) -> Float[Tensor, "batch _class"]:
        """Each class's effect on the link scale of detection, from each group's standard deviation."""
        return self._scaled(heterogeneity, self.standard_effect)

    def population(self, population: Population) -> Population:
        """The same population by class, so that the animals of each are equally easy to see."""
        if len(self) == 1:
            return population
        return Population(
            n_super=self._scaled(population.n_super, self.weight),
            entry=self.spread(population.entry),
            phi=self.spread(population.phi),
            eta=self.spread(population.eta),
            kappa=self.shared(population.kappa),
            tau=map_tensors(self.shared, population.tau),
            tags=map_tensors(self.shared, population.tags),
            survival=map_tensors(self.spread, population.survival),
            transients=map_tensors(self.shared, population.transients),
        )

    def candidates(self, histories: Histories) -> Histories:
        """The histories by class. An animal may be in any class of its groups."""
        if len(self) == 1:
            return histories
        return replace(histories, groups=histories.groups.repeat_interleave(len(self), 2))
