"""Limits of a profile likelihood, with every limit of every quantity as one problem in a batch.

A limit is the most extreme value that a quantity takes while the deviance is within its cutoff. `find_extremes` goes
straight to that point, so the rest of the profile is never traced, and the quantity need not be a coordinate.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from oscr_torch._support import progress
from oscr_torch.inference.estimates.profile_scales import Scales
from oscr_torch.inference.estimates.profile_search import LimitSearch
from oscr_torch.inference.estimates.quantities import Quantity, label_rows, stack_values
from oscr_torch.inference.fitting.maximise import Optimum
from oscr_torch.inference.fitting.objective import Objective
from oscr_torch.likelihood.batches import take
from oscr_torch.likelihood.optimize.curvature import preconditioner
from oscr_torch.likelihood.optimize.extremes import Extreme
from oscr_torch.model.model import Model

_UNDETERMINED = 1e-2
"""The data say nothing of a coordinate in which the curvature is less than this."""
_MOST_OTHER_STARTS = 4


def _other_starts(model: Model, start: Tensor, hessian: Tensor) -> list[Tensor]:
    """The start, with one of the probabilities that have no effect there put at a half.

    At a limit such a probability may matter, and be at either end of its range.
    """
    is_probability = torch.zeros_like(start[0], dtype=torch.bool)
    for name, place in model.places.items():
        is_probability[place] = model.predictors[name].sine
    (undetermined,) = torch.where(is_probability & (hessian[0].diagonal() < _UNDETERMINED))
    return [start.index_fill(1, one, math.pi / 4) for one in undetermined[:_MOST_OTHER_STARTS, None]]


def _surrogate_pays(objective: Objective, limits: int) -> bool:
    """Whether there is an integral over space to save, in many searches that are mostly in other coordinates."""
    model = objective.model
    return objective.expandable and len(model.survey.cells) > 1 and 2 * model.detection_size < model.size < limits


def _search(
    optimum: Optimum,
    values_at: Callable[[Tensor], Tensor],
    index: Tensor,
    scales: Scales,
    start: Tensor,
    hessian: Tensor,
    other_starts: list[Tensor],
) -> Extreme:
    """The searches may first settle on a Taylor series for detection. They always end on the exact likelihood."""
    objective = optimum.objective
    inverse = preconditioner(hessian, floor=1.0)[0]
    starts = start.repeat(len(index), 1)
    uses_surrogate = _surrogate_pays(objective, len(index))
    with progress.task("Profile limits", (1 + uses_surrogate + len(other_starts)) * len(index)) as advance:
        if uses_surrogate:
            surrogate = objective.without_records(optimum.expansion)
            near = LimitSearch(surrogate, optimum.x, values_at, index, scales).run(starts, inverse, True, advance)
            starts = starts.where(near.quantity.isnan()[:, None], near.x)
        search = LimitSearch(objective, optimum.x, values_at, index, scales)
        found = search.run(starts, inverse, speculate=not uses_surrogate, advance=advance)
        for other_start in other_starts:
            found = search.widened(found, other_start, inverse)
            advance(len(index))
        return found


def _distinct(changes: Tensor, scales: Scales) -> tuple[Tensor, Tensor]:
    """The limits that need a search, and for each limit which of those it follows from.

    `changes` has each quantity's change after some irregular steps, as (step, limit). Those that are one quantity, like
    a constant rate in each occasion, or that are in proportion, like N and density, have the same changes.
    """
    is_telling = changes.abs().amin(0) > 1e-6
    own_number = torch.arange(changes.shape[1], device=changes.device).masked_fill(is_telling, -1)
    keys = torch.stack([*changes.float(), scales.side, scales.is_log, scales.is_probability, own_number], 1)
    _, first, kind = np.unique(keys.cpu().numpy(), axis=0, return_index=True, return_inverse=True)
    return torch.tensor(first, device=changes.device), torch.tensor(kind.ravel(), device=changes.device)


def profile_limits(
    optimum: Optimum,
    function: Callable[[Tensor], list[Quantity]],
    rows: np.ndarray,
    sides: np.ndarray,
    se: np.ndarray,
    hessian: Tensor | None = None,
    start: Tensor | None = None,
    thoroughly: bool = False,
) -> tuple[np.ndarray, Tensor]:
    """One 95% limit, LOWER or UPPER, for each of those rows of `function`; and the coordinates near each limit.

    `se` may be NaN. The point `start`, by default the optimum, and the `hessian` there only guide the search.
    `thoroughly` adds starts where probabilities are undetermined.
    """
    x = optimum.x
    index = torch.tensor(rows, device=x.device)
    angles = torch.arange(1, 2 * x.shape[1] + 1, dtype=x.dtype, device=x.device)
    irregular_steps = angles.square().sin().view(2, -1) / 10
    nearby = function(torch.cat([x, x + irregular_steps]))
    values = stack_values(nearby)[:, index]
    scales = Scales.of(values[0], se, label_rows(nearby)["link"].to_numpy()[rows], sides)
    changes = torch.where(scales.is_log, (values[1:] / values[0]).log(), values[1:] - values[0])
    first, kind = _distinct(changes, scales)

    start = x if start is None else start
    hessian = optimum.objective.curvature(start) if hessian is None else hessian
    distinct = take(scales, first)
    others = _other_starts(optimum.model, start, hessian) if thoroughly else []
    found = _search(optimum, lambda x: stack_values(function(x)), index[first], distinct, start, hessian, others)
    limits = distinct.natural(found.quantity)[kind]
    estimate = distinct.estimate[kind]
    limits = torch.where(scales.is_log, limits * (scales.estimate / estimate), limits + (scales.estimate - estimate))
    return limits.cpu().numpy(), found.x[kind]
