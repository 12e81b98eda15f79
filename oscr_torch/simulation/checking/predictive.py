"""Posterior predictive checks.

Each replicate is simulated from one draw. Its statistics and the data's are both taken at that
draw.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from oscr_torch._support import progress
from oscr_torch.inference.estimates.quantities import coefficients, stack_values
from oscr_torch.inference.results.fit import Fit
from oscr_torch.inference.results.fitter import Fitter
from oscr_torch.likelihood.plain.engine import Engine
from oscr_torch.simulation.checking.discrepancies import discrepancies
from oscr_torch.simulation.checking.resuming import resumable_job
from oscr_torch.simulation.from_fit import PortableFit, fitted_process
from oscr_torch.simulation.jobs import LEAST_BATCH_IF_SLOW, as_arrays, as_observed, replicate_bytes
from oscr_torch.simulation.runs.batching import Resources, join_arrays
from oscr_torch.simulation.runs.shards import Arrays
from oscr_torch.simulation.simulator import simulate_batch

_OF_DATA = "data."
"""In a shard, the names of the data's statistics start with this."""


@dataclass(frozen=True)
class PredictiveJob:
    fitted: PortableFit
    coefficients: np.ndarray
    """(draw, coefficient). The replicates take one draw each, in turn."""
    seed: int

    def identity(self) -> dict[str, Any]:
        return {"kind": "posterior predictive", "seed": self.seed} | self.fitted.identity()

    def on(self, engine: Engine) -> "PredictiveWorker":
        return PredictiveWorker(self, engine)


class PredictiveWorker:
    steps = 1
    least_batch = LEAST_BATCH_IF_SLOW
    replicate_seconds = 0.0  # each replicate is simulated alone, so a GPU would gain nothing

    def __init__(self, job: PredictiveJob, engine: Engine) -> None:
        fitter = Fitter(job.fitted.study, [job.fitted.settings], engine)
        model = fitter.model(job.fitted.settings)
        self._model = model
        self._seed = job.seed
        self._data = fitter.data.histories
        self._draws = model.coordinates(model.step_lengths.new_tensor(job.coefficients))
        process = fitted_process(model, self._draws[:1], self._data)
        self.replicate_bytes = replicate_bytes(process, parameters=0, like=self._data)

    def _one_replicate(self, replicate: int) -> Arrays:
        model = self._model
        x = self._draws[[replicate % len(self._draws)]]
        process = fitted_process(model, x, self._data)
        simulated = simulate_batch(process, self._seed, range(replicate, replicate + 1))
        statistics = discrepancies(model, x, as_observed(simulated.histories, model.recorded_inputs))
        for name, values in discrepancies(model, x, self._data).items():
            statistics[_OF_DATA + name] = values
        return as_arrays(statistics)

    def __call__(self, replicates: range, advance: progress.Advance) -> Arrays:
        parts = []
        for replicate in replicates:
            parts.append(self._one_replicate(replicate))
            advance(1)
        return join_arrays(parts)


def predictive_statistics(
    fit: Fit, replicates: int, seed: int, folder: Path, resources: Resources
) -> tuple[Arrays, Arrays]:
    """The data's statistics, averaged over draws, and the replicates' to set against them.

    Each replicate's statistic is shifted, so that it differs from the data's mean by as much as
    it differed from the data's at its draw.
    """
    fitted = fit.fitted_model
    draws = stack_values(coefficients(fitted.model, fitted.points(1000))).cpu().numpy()
    job = PredictiveJob(PortableFit.of(fit), np.random.default_rng(seed).permutation(draws), seed)
    with resumable_job(job, replicates, folder, resources, "Simulating from the posterior") as store:
        results = join_arrays([arrays for _, arrays in store.read(replicates)])
    observed = {}
    simulated = {}
    for name, of_replicates in results.items():
        if name.startswith(_OF_DATA):
            continue
        of_data = results[_OF_DATA + name]
        observed[name] = of_data.mean(0, keepdims=True)
        shifted = of_replicates - of_data + observed[name]
        simulated[name] = shifted if name == "sizes" else shifted.clip(min=0)
    return observed, simulated
