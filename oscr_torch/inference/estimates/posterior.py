"""Estimates from a posterior's draws: medians, standard deviations and central intervals."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from oscr_torch.inference.estimates.notes import Note
from oscr_torch.inference.estimates.quantities import (
    Quantity,
    coefficients,
    label_rows,
    quantities,
    realised_rows,
    sd_rows,
    stack_values,
)
from oscr_torch.inference.estimates.realised_draws import realised_draws
from oscr_torch.inference.estimates.table import Estimates
from oscr_torch.inference.estimates.uncertainty import Uncertainty, optimum_at
from oscr_torch.inference.fitting.data_sets import DataSets
from oscr_torch.inference.fitting.maximise import Optimum, Outcome
from oscr_torch.inference.sampling.options import Sampling
from oscr_torch.inference.sampling.priors import Prior
from oscr_torch.inference.sampling.sampler import Draws, sample, varying
from oscr_torch.likelihood.optimize.curvature import Covariance
from oscr_torch.likelihood.plain.data import Histories
from oscr_torch.model.model import Model

QUANTILES = (0.5, 0.025, 0.975)
"""Those of the estimate, the lower limit and the upper limit."""
DRAWS_AT_ONCE = 1000


def over_draws(function: Callable[[Tensor], list[Quantity]], x: Tensor) -> Tensor:
    """The function's values at each draw, of shape (draw, row)."""
    return torch.cat([stack_values(function(some)) for some in x.split(DRAWS_AT_ONCE)])


def thinned(x: Tensor, count: int) -> Tensor:
    """So many of the draws, evenly spaced over all chains."""
    positions = torch.linspace(0, len(x) - 1, count, dtype=torch.float64, device=x.device)
    return x[positions.round().long()]


def _summary(labels: pd.DataFrame, values: Tensor, may_be_fixed: bool = True) -> Estimates:
    """Summarise `values` of shape (draw, row), as a batch of one."""
    draws = values.cpu().numpy()
    median, lower, upper = np.quantile(draws, QUANTILES, axis=0)
    sd = draws.std(0, ddof=1)
    is_fixed = ~varying(draws) & np.isfinite(median) & may_be_fixed
    for spread in (sd, lower, upper):
        spread[is_fixed] = np.nan
    note = np.where(is_fixed, Note.FIXED, Note.NONE)
    return Estimates(labels, median[None], sd[None], lower[None], upper[None], note[None])


class PosteriorUncertainty(Uncertainty):
    """One data set's posterior. Along their first axis, its tensors have the draws of each chain in turn."""

    def __init__(self, optimum: Optimum, x: Tensor, sds: Tensor, realised: Tensor | None = None) -> None:
        """`x` has the draws of the coordinates, `sds` those of the random effects' SDs, and `realised` any of the sizes."""
        self.optimum = optimum
        self.model = optimum.model
        self.x = x
        self.sds = sds
        self.realised_sizes = realised
        variances, axes = torch.linalg.eigh(x.T.cov().view(x.shape[1], -1).cpu())
        root = (axes * variances.clamp(min=0).sqrt())[None].to(x.device)
        self.covariance = Covariance(root, torch.zeros_like(root))

    def summarise(self, function: Callable[[Tensor], list[Quantity]]) -> Estimates:
        return _summary(label_rows(function(self.optimum.x)), over_draws(function, self.x))

    @cached_property
    def expected_draws(self) -> Tensor:
        """All the `quantities`, as (draw, row). They are kept, as each draw's effective area is an integral over space."""
        return over_draws(partial(quantities, self.model), self.x)

    def _expected(self, brief: bool) -> Estimates:
        if brief:
            return super()._expected(brief)
        return _summary(label_rows(quantities(self.model, self.optimum.x)), self.expected_draws)

    def coefficient_draws(self) -> list[Quantity]:
        return coefficients(self.model, self.x) + sd_rows(self.model, self.sds)

    def coefficients(self) -> Estimates:
        draws = self.coefficient_draws()
        return _summary(label_rows(draws), stack_values(draws))

    def realised_draws(self) -> list[Quantity]:
        return [] if self.realised_sizes is None else realised_rows(self.model, self.realised_sizes)

    def realised(self, histories: Histories) -> Estimates:
        draws = self.realised_draws()
        return _summary(label_rows(draws), stack_values(draws), may_be_fixed=False)


def _posterior(
    model: Model, data: DataSets, row: int, draws: Draws, stream: np.random.Generator, most_realised: int | None
) -> PosteriorUncertainty:
    """The posterior of the data set in that row of the batch."""
    x = draws.x.flatten(0, 1)
    data_set = slice(row, row + 1)
    objective = data.objective(model).select(data_set)
    realised = None
    if not model.form.cjs:
        is_animal = data.histories.groups[row].any(-1)
        count = min(len(x), most_realised or len(x))
        realised = realised_draws(objective, is_animal, thinned(x, count), stream)

    # Where a figure or a warning needs one point to stand for the draws, it is their mean on the link scales.
    mean = model.coordinates(stack_values(coefficients(model, x)).mean(0, keepdim=True))
    return PosteriorUncertainty(optimum_at(objective, mean, draws.outcome), x, draws.sds.flatten(0, 1), realised)


def sample_posteriors(
    prior: Prior, data: DataSets, sampling: Sampling, seeds: Sequence[Sequence[int]], most_realised: int | None = None
) -> list[tuple[PosteriorUncertainty, Draws] | Outcome]:
    """For each data set, its posterior and its draws, or the reason why it has none.

    Realised sizes are costly, so `most_realised` can limit the number of draws that get them.
    """
    model = prior.model
    # The last two numbers keep these streams apart from those that simulate the data.
    streams = [np.random.default_rng([*seed, 0, 1]) for seed in seeds]
    monitored = partial(over_draws, lambda x: quantities(model, x, brief=True) + coefficients(model, x))
    results: list[tuple[PosteriorUncertainty, Draws] | Outcome] = []
    for row, draws in enumerate(sample(prior, data, sampling, streams, monitored)):
        if isinstance(draws, Outcome):
            results.append(draws)
        else:
            results.append((_posterior(model, data, row, draws, streams[row], most_realised), draws))
    return results
