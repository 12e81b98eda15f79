"""What the data say about each animal and each cell, at the estimates.

Both come from one identity: if a factor multiplies the probability of every path through some state, the derivative of
the log-likelihood with respect to the log of that factor is the posterior count of paths through that state.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from oscr_torch.errors import OscrError
from oscr_torch.fitting.maximise import DataSets, Optimum
from oscr_torch.likelihood.total import log_likelihood
from oscr_torch.model.tensors import seen_animals
from oscr_torch.results.quantities import size_groups, with_total


@torch.enable_grad()
def state_probabilities(optimum: Optimum, data: DataSets) -> pd.DataFrame:
    model, x = optimum.model, optimum.x
    if model.form.closed:
        raise OscrError("model=closed has no states between occasions. Fit an open model.")
    # A composite fit has no posterior of its own: its estimates are put into the full likelihood.
    form, objective = replace(model.form, composite=False), data.objective(model, whole=True)
    _, animals, occasions = data.histories.known.shape
    probe = x.new_ones(1, animals + 1, occasions, 2, requires_grad=True)
    total = log_likelihood(model.population(x), objective.observe(x), model.survey, objective.data, form, probe=probe)
    present, away = torch.autograd.grad(total.sum(), probe)[0][0, :-1].clamp(0, 1).flatten(0, 1).T.cpu().numpy()
    return pd.DataFrame(
        {
            "individual": seen_animals(model.design.study)["individual"].to_numpy().repeat(occasions),
            "occasion": np.tile(model.design.occasions, animals),
            "seen": data.histories.seen().flatten().cpu().numpy(),
            "before": (1 - present - away).round(12).clip(0, 1),
            "present": present,
            "away": away,
        }
    )


@torch.enable_grad()
def realised_density(optimum: Optimum) -> pd.DataFrame:
    model, x, objective = optimum.model, optimum.x, optimum.objective
    if not model.settings.spatial:
        raise OscrError("model=nonspatial has no activity centres to map. Fit a spatial model.")
    cells = model.design.study.cells
    probe = x.new_zeros(*objective.data.seen.shape, len(cells), requires_grad=True)
    (count,) = torch.autograd.grad(-objective.value(x, objective.observe(x, probe)).sum(), probe)
    animals = with_total(count)[0].cpu().numpy()
    if "N" in model.predictors:
        animals[:, ~model.survey.surveys.any(1).cpu().numpy()] = np.nan
    index = pd.MultiIndex.from_product([size_groups(model), model.design.occasions, cells["cell"]])
    table = index.to_frame(index=False, name=["group", "occasion", "cell"])[["cell", "occasion", "group"]]
    return table.assign(animals=animals.ravel(), density=(animals / cells["area"].to_numpy()).ravel())
