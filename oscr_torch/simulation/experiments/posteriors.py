"""intervals=posterior in an experiment: one model's posteriors for a batch of data sets."""

from collections.abc import Callable

import numpy as np

from oscr_torch._support import progress
from oscr_torch.inference.estimates.posterior import sample_posteriors
from oscr_torch.inference.estimates.table import Estimates
from oscr_torch.inference.estimates.uncertainty import Uncertainty
from oscr_torch.inference.fitting.data_sets import DataSets
from oscr_torch.inference.fitting.maximise import Outcome
from oscr_torch.inference.sampling.options import Sampling
from oscr_torch.inference.sampling.priors import Prior
from oscr_torch.model.model import Model
from oscr_torch.simulation.experiments.estimate_arrays import stack_estimates
from oscr_torch.simulation.runs.shards import Arrays

DIAGNOSTICS = ("draws", "r_hat", "effective_draws", "divergences", "restarts")
_REALISED_DRAWS = 1000
"""Realised sizes are costly, so only this many draws get them."""


class SampledModel:
    def __init__(self, model: Model, sampling: Sampling, seed: int, rows: int) -> None:
        """`rows` is the number of its estimates."""
        self._prior = Prior(model, sampling.prior)
        self._sampling = sampling
        self._seed = seed
        self._rows = rows
        for name in self._prior.unused:
            progress.notice(f"prior.{name} has no effect on model={model.settings.model}.")

    @property
    def replicate_bytes(self) -> int:
        """Room for three copies of the draws."""
        return 3 * 8 * self._prior.size * self._sampling.chain_count * self._sampling.max_draws

    def __call__(self, data: DataSets, replicates: range, estimates_from: Callable[[Uncertainty], Estimates]) -> Arrays:
        seeds = [(self._seed, replicate) for replicate in replicates]
        posteriors = sample_posteriors(self._prior, data, self._sampling, seeds, _REALISED_DRAWS)
        estimates: list[Estimates | None] = [None] * len(replicates)
        of_fits = {name: np.full(len(replicates), np.nan) for name in ("nll", *DIAGNOSTICS)}
        of_fits["outcome"] = np.zeros(len(replicates), int)
        for index, result in enumerate(posteriors):
            if isinstance(result, Outcome):  # the reason why there is no posterior
                of_fits["outcome"][index] = result
                continue
            posterior, draws = result
            estimates[index] = estimates_from(posterior)
            of_fits["outcome"][index] = draws.outcome
            of_fits["nll"][index] = float(posterior.optimum.nll)
            of_fits["draws"][index] = len(posterior.x)
            for name, value in vars(draws.mixing).items():
                of_fits[name][index] = value
        return stack_estimates(estimates, self._rows) | of_fits
