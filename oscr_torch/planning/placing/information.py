"""Expected information from tables of probabilities.

A table's axis 0 is over designs. Its axis 1 is over *nudges*: first the true values, and then each with one coordinate of
the model moved by `STEP`. Differences along it are derivatives, through which autograd can still reach the design.
"""

from torch import Tensor

STEP = 1e-5
TINY = 1e-100
"""Keeps logarithms and ratios finite where an outcome is impossible."""


def slopes(table: Tensor) -> Tensor:
    return (table[:, 1:] - table[:, :1]) / STEP


def summed_squares(scores: Tensor, weight: Tensor) -> Tensor:
    """(design, coordinate, coordinate): the sum of weight * score * score', over all later axes."""
    weighted = scores * weight
    return weighted.flatten(2) @ scores.expand_as(weighted).flatten(2).mT


def of_outcomes(chance: Tensor, expected: Tensor) -> Tensor:
    """From outcomes that have these chances, and are each `expected` so often. Also that of Poisson counts, given means."""
    return summed_squares(slopes((chance + TINY).log()), expected[:, :1])


def of_means(mean: Tensor, variance: Tensor, expected: Tensor) -> Tensor:
    """From counts of which only the mean is used. A count that cannot vary tells nothing."""
    return summed_squares(slopes(mean), expected[:, :1] / (variance[:, :1].clamp(min=0) + 1e-6))


def by_group(by_class: Tensor, groups: int) -> Tensor:
    """Sums along axis 2, over the classes that nobody can tell apart."""
    return by_class if by_class.shape[2] == groups else by_class.unflatten(2, (groups, -1)).sum(3)
