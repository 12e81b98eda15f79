"""What the data say about each animal and each cell, at given values of the parameters.

The `x` of an `Optimum` may here hold several draws from one posterior. Each table is then the mean over those.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from oscr_torch._support.errors import OscrError
from oscr_torch.inference.estimates.quantities import size_groups, with_total
from oscr_torch.inference.fitting.data_sets import DataSets
from oscr_torch.inference.fitting.maximise import Optimum
from oscr_torch.inference.fitting.objective import Objective, log_likelihood
from oscr_torch.likelihood.batches import repeat
from oscr_torch.model.inputs import seen_animals


def _in_pieces(objective: Objective, points: Tensor) -> Iterator[tuple[Objective, Tensor]]:
    """As many points at a time as fit in memory, each with a copy of the data set."""
    for x in points.split(objective.capacity()):
        yield repeat(objective, len(x)), x


def state_probabilities(optimum: Optimum, data: DataSets) -> pd.DataFrame:
    """For each animal seen and each occasion, the probability of each state, given the animal's whole history."""
    model = optimum.model
    if model.form.closed:
        raise OscrError("model=closed has no states between occasions. Fit an open model.")
    # A composite fit has no posterior of its own: its estimates are put into the full likelihood.
    objective = data.objective(model, by_animal=True)
    sums = (states.sum((0, 1)) for piece, x in _in_pieces(objective, optimum.x) for states in piece.posterior_states(x))
    over_groups = (reduce(torch.add, sums) / len(optimum.x)).clamp(0, 1)
    by_state = over_groups.flatten(0, 1).T.cpu().numpy()
    _, animals, occasions = data.histories.known.shape
    table = {
        "individual": seen_animals(model.inputs.study)["individual"].to_numpy().repeat(occasions),
        "occasion": np.tile(model.inputs.occasions, animals),
        "seen": data.histories.seen.flatten().cpu().numpy(),
        "before": (1 - by_state.sum(0)).round(12).clip(0, 1),
    }
    table.update(zip(("present", "away", "dead"), by_state, strict=False))  # not every model has deaths
    return pd.DataFrame(table)


@torch.enable_grad()
def _present_by_cell(objective: Objective, x: Tensor) -> Tensor:
    """The expected number present, as (group, occasion, cell), summed over the points."""
    model = objective.model
    # exp(tilt) multiplies every path that is present in a cell, so the slope in it is the posterior count of those.
    detection = model.detection(x).likelihood()
    tilt = torch.zeros_like(detection.log_missed, requires_grad=True)
    observed = objective.data.observe(replace(detection, log_missed=detection.log_missed + tilt))
    (by_class,) = torch.autograd.grad(log_likelihood(model, x, observed).sum(), tilt)
    return with_total(model.classes.summed(by_class)).sum(0)


def realised_density(optimum: Optimum, data: DataSets) -> pd.DataFrame:
    """For each group, occasion and cell, the expected number present with centres there, given the data."""
    model = optimum.model
    if not model.settings.spatial:
        raise OscrError("model=nonspatial has no activity centres to map. Fit a spatial model.")
    if model.form.cjs:
        raise OscrError("likelihood=cjs gives no sizes, and so no density. Fit likelihood=full.")
    cells = model.inputs.study.cells
    sums = (_present_by_cell(piece, x) for piece, x in _in_pieces(data.objective(model), optimum.x))
    animals = (reduce(torch.add, sums) / len(optimum.x)).cpu().numpy()
    if model.has_free_sizes:
        animals[:, ~model.is_surveyed.cpu().numpy()] = np.nan

    index = pd.MultiIndex.from_product([size_groups(model), model.inputs.occasions, cells["cell"]])
    table = index.to_frame(index=False, name=["group", "occasion", "cell"])[["cell", "occasion", "group"]]
    density = animals / cells["area"].to_numpy()
    return table.assign(animals=animals.ravel(), density=density.ravel())
