"""The parametric bootstrap: simulating from a fit, and refitting.

It gives intervals, and the null distributions of the goodness-of-fit statistics.
"""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch

from oscr_torch._support import progress
from oscr_torch._support.errors import OscrError
from oscr_torch._support.warnings import CodedWarning
from oscr_torch.inference.diagnostics.note_warnings import suggest_simpler_model
from oscr_torch.inference.estimates.quantities import realised_rows, stack_values
from oscr_torch.inference.estimates.uncertainty import WaldUncertainty, minimum_sizes
from oscr_torch.inference.fitting.data_sets import DataSets
from oscr_torch.inference.fitting.maximise import Optimum
from oscr_torch.inference.results.clear_maximum import has_clear_maximum
from oscr_torch.inference.results.fit import Fit
from oscr_torch.inference.results.profile_intervals import interval_rows, with_intervals
from oscr_torch.likelihood.plain.data import Histories
from oscr_torch.likelihood.plain.engine import Engine
from oscr_torch.simulation.checking.discrepancies import discrepancies
from oscr_torch.simulation.checking.refitting import TruthAsStart
from oscr_torch.simulation.checking.resuming import resumable_job
from oscr_torch.simulation.from_fit import PortableFit, fitted_process
from oscr_torch.simulation.jobs import as_arrays, as_observed, least_batch, replicate_bytes, replicate_seconds
from oscr_torch.simulation.runs.batching import Resources, join_arrays
from oscr_torch.simulation.runs.shards import Arrays
from oscr_torch.simulation.simulator import Simulated, simulate_batch

Aim = Literal["intervals", "tests"]
"""What the refits are for. The results that either needs can cost more than the refits, so a job has only its own."""


@dataclass(frozen=True)
class BootstrapJob:
    fitted: PortableFit
    seed: int
    aim: Aim
    from_truth: bool
    """Whether the refits start at the truth, which changes only how long they take."""

    def identity(self) -> dict[str, Any]:
        return {"kind": "bootstrap", "aim": self.aim, "seed": self.seed} | self.fitted.identity()

    def on(self, engine: Engine) -> "BootstrapWorker":
        return BootstrapWorker(self, engine)


def _for_intervals(optimum: Optimum, simulated: Simulated, histories: Histories) -> Arrays:
    """Each refit's rows of estimates, and for its realised sizes the true numbers and those seen."""
    true_sizes = torch.cat([simulated.present, simulated.n_super[..., None]], -1)
    sizes = {
        "realised": stack_values(realised_rows(optimum.model, true_sizes)),
        "seen": minimum_sizes(optimum.model, histories),
    }
    estimates = WaldUncertainty(optimum, standard_errors=False).estimates(histories)
    return as_arrays(sizes) | {"estimate": estimates.estimate}


class BootstrapWorker:
    steps = 1

    def __init__(self, job: BootstrapJob, engine: Engine) -> None:
        self._seed = job.seed
        self._aim = job.aim
        self._model, x, data = job.fitted.rebuild(engine)
        self._process = fitted_process(self._model, x, data.histories)
        self._truth = TruthAsStart(self._model, x, data) if job.from_truth else None
        coordinates = self._model.size if self._truth is None else self._truth.own_hessian_size
        self.replicate_bytes = replicate_bytes(self._process, coordinates, like=data.histories)
        self.replicate_seconds = replicate_seconds(self._process, [self._model])
        self.least_batch = least_batch([self._model])

    def __call__(self, replicates: range, advance: progress.Advance) -> Arrays:
        model = self._model
        simulated = simulate_batch(self._process, self._seed, replicates)
        data = DataSets(as_observed(simulated.histories, model.recorded_inputs))
        optimum = data.fit(model) if self._truth is None else self._truth.fit(data)
        if self._aim == "intervals":
            results = _for_intervals(optimum, simulated, data.histories)
        else:
            results = as_arrays(discrepancies(model, optimum.x, data.histories))
        advance(len(replicates))
        return results | as_arrays({"converged": optimum.converged})


def refit(
    fit: Fit, replicates: int, seed: int, folder: Path, resources: Resources, aim: Aim
) -> tuple[Arrays, list[CodedWarning]]:
    """The results of the replicates that converged, and a warning about any that did not."""
    job = BootstrapJob(PortableFit.of(fit), seed, aim, has_clear_maximum(fit))
    parts = []
    failed = 0
    with resumable_job(job, replicates, folder, resources, "Bootstrap") as store:
        for _, arrays in store.read(replicates):
            converged = arrays.pop("converged")
            parts.append({name: values[converged] for name, values in arrays.items()})
            failed += int((~converged).sum())
    if failed == replicates:
        raise OscrError(
            f"No bootstrap replicate converged: the data are too sparse for this model. "
            f"{suggest_simpler_model(fit.fitted_model.model)}"
        )
    warnings = []
    if failed:
        text = f"{failed} of {replicates} bootstrap fits failed, and are left out."
        warnings.append(CodedWarning("bootstrap_fits_failed", text))
    return join_arrays(parts), warnings


def bootstrapped_rows(fit: Fit, parameters: Collection[str] | None) -> np.ndarray:
    """The rows of the fit's estimates that are to get bootstrap intervals."""
    if fit.fitted_model.model.form.composite:
        raise OscrError(
            "The composite likelihood is biased under its own model, and a bootstrap would count "
            "that bias twice. Use likelihood=full, or intervals=wald."
        )
    return interval_rows(fit.estimates, parameters, fit.estimates["parameter"].notna())


def bootstrap_intervals(
    fit: Fit, rows: np.ndarray, replicates: int, seed: int, folder: Path, resources: Resources
) -> Fit:
    """The fit with percentile intervals.

    A realised size differs between replicates. So each gives the ratio of the true to the
    estimated number of unseen animals, and that ratio scales the fit's number unseen.
    """
    results, warnings = refit(fit, replicates, seed, folder, resources, "intervals")
    draws = results["estimate"]
    realised = slice(len(fit.estimates) - results["realised"].shape[1], None)  # the last rows
    truly_unseen = results["realised"] - results["seen"]
    estimated_unseen = np.maximum(draws[:, realised] - results["seen"], 1e-9)
    seen = minimum_sizes(fit.fitted_model.model, fit.fitted_model.histories).cpu().numpy()
    unseen = fit.estimates["estimate"].to_numpy()[realised] - seen
    draws[:, realised] = seen + unseen * (truly_unseen / estimated_unseen)
    limits = np.quantile(draws[:, rows], [0.025, 0.975], axis=0)
    return with_intervals(fit, rows, limits, "bootstrap", warnings)
