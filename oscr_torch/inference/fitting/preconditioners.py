"""Guesses at the inverse Hessian of the negative log-likelihood, which give the optimiser the scale of its steps."""

import torch
from torch import Tensor

from oscr_torch.inference.fitting.objective import Objective
from oscr_torch.likelihood.optimize.curvature import identity_like, preconditioner

LEAST_CURVATURE = 1.0
"""The first round of a descent believes no less than this."""
MANY_COORDINATES = 40
"""The Hessian's rows for more coordinates than this cost more than the steps that they would save in rich data."""
_RICH_DATA = 15
"""In records for each coordinate. With fewer, the coordinates depend strongly on each other, and local maxima are common."""
_PROBES = 3
"""The number of directions in which a long parameter is moved, for a rough idea of its curvature."""
_LONG_PARAMETER = 12
"""A parameter with more coordinates than this is taken to have one for each occasion."""


def has_rich_data(objective: Objective) -> Tensor:
    return objective.data.seen.sum((1, 2)) >= _RICH_DATA * objective.model.size


def whole_inverse(objective: Objective, x: Tensor, floor: Tensor | float = LEAST_CURVATURE) -> Tensor:
    return preconditioner(objective.curvature(x), floor)


def probed_inverse(objective: Objective, x: Tensor, floor: Tensor | float = LEAST_CURVATURE) -> Tensor:
    """An inverse Hessian in which the short parameters are one block, and each coordinate of a long one stands alone.

    Occasions that are far apart hardly affect each other. So one difference, along every third coordinate of a
    parameter, finds the curvature in each of them, and the cost does not grow with the number of occasions.
    """
    axes = identity_like(x)
    short: list[int] = []
    probes: list[Tensor] = []
    for place in objective.model.places.values():
        if place.stop - place.start > _LONG_PARAMETER:
            probes += [axes[place][first::_PROBES].sum(0, keepdim=True) for first in range(_PROBES)]
        else:
            short += range(place.start, place.stop)
    block = torch.tensor(short, dtype=torch.long, device=x.device)
    directions = torch.cat([axes[block], *probes])
    changes = objective.gradient_changes(x, directions, observing=True)
    floors = x.new_zeros(len(x)) + floor
    curvature = (changes * directions).sum(1).abs().nan_to_num(0.0, 0.0).maximum(floors[:, None])
    inverse = torch.diag_embed(1 / curvature)
    inverse[:, block[:, None], block] = preconditioner(changes[:, : len(block), block], floors)
    return inverse


def first_inverse(objective: Objective, x: Tensor) -> Tensor:
    """One for the first round of a descent. It is whole, unless the coordinates are many and the data are rich."""
    if objective.model.size <= MANY_COORDINATES:
        return whole_inverse(objective, x)
    is_rich = has_rich_data(objective)
    inverse = x.new_empty(*x.shape, x.shape[1])
    for is_chosen, find_inverse in ((is_rich, probed_inverse), (~is_rich, whole_inverse)):
        (rows,) = torch.where(is_chosen)
        if len(rows):
            inverse[rows] = find_inverse(objective.select(rows), x[rows])
    return inverse
