"""Simulating from a fit and refitting: bootstrap intervals, and the null distributions of goodness-of-fit statistics."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from oscr_torch import progress
from oscr_torch.errors import OscrError
from oscr_torch.inference.estimates import Uncertainty, least_sizes
from oscr_torch.inference.fitting import Fit, Fitter
from oscr_torch.inference.maximise import DataSets
from oscr_torch.inference.model import Model
from oscr_torch.inference.profile import chosen_rows, with_intervals
from oscr_torch.inference.quantities import realised_rows, stack_values
from oscr_torch.inference.settings import Settings
from oscr_torch.likelihood.data import UNKNOWN, Histories
from oscr_torch.simulation.discrepancies import discrepancies
from oscr_torch.simulation.job import study_digest
from oscr_torch.simulation.shards import Arrays, Resources, fingerprint, run_job
from oscr_torch.simulation.simulator import Process, replicate_bytes, simulate_batch
from oscr_torch.study.study import Study


def fitted_process(model: Model, x: torch.Tensor, histories: Histories) -> Process:
    """The fitted population, tagged, tracked and labelled at the rates seen in the data."""
    dynamics, seen, tagged = model.population(x), histories.seen()[0], histories.tagged[0, :, None]
    time = torch.arange(seen.shape[1], device=seen.device)
    tag_probability = (seen & (tagged == time)).sum(0) / (seen & (tagged >= time)).sum(0).clamp(min=1).double()
    if not model.form.imperfect:
        heard = ((histories.known[0] != UNKNOWN) & (tagged < time)).sum() / (tagged < time).sum().clamp(min=1).double()
        dynamics = replace(dynamics, delta_present=heard.view(1, 1), delta_away=heard.view(1, 1))
    group_known = float((histories.groups.sum(-1) == 1).double().mean())
    return Process(
        model.survey, model.detection(x), dynamics, model.settings.centres, False, tag_probability, group_known
    )


@dataclass(frozen=True)
class BootstrapJob:
    study: Study
    settings: Settings
    link_values: dict[str, list]
    seed: int

    @classmethod
    def of(cls, fit: Fit, seed: int) -> "BootstrapJob":
        if not fit.converged:
            raise OscrError("The fit did not converge, so there is nothing to simulate from. Try simpler formulas.")
        model = fit._optimum.model
        return cls(
            fit.study,
            model.settings,
            {name: table.tolist() for name, table in model.linear(fit._optimum.x).items()},
            seed,
        )

    def identity(self) -> dict[str, Any]:
        rounded = {name: (np.round(table, 3) + 0.0).clip(-10, 10).tolist() for name, table in self.link_values.items()}
        fit = {"study": study_digest(self.study), "model": self.settings.describe(), "estimates": fingerprint(rounded)}
        return {"kind": "bootstrap", "seed": self.seed} | fit

    def on(self, device: torch.device) -> "BootstrapWorker":
        return BootstrapWorker(self, device)


class BootstrapWorker:
    steps = 1

    def __init__(self, job: BootstrapJob, device: torch.device) -> None:
        fitter = Fitter(job.study, [job.settings], device)
        self._seed, self._model = job.seed, fitter.model(job.settings)
        tables = {
            name: torch.tensor(table, dtype=torch.float64, device=device) for name, table in job.link_values.items()
        }
        self._process = fitted_process(self._model, self._model.solve(tables), fitter.data.histories)
        self.replicate_bytes = replicate_bytes(self._process, self._model.size)

    def __call__(self, replicates: range, advance: progress.Advance) -> Arrays:
        model, simulated = self._model, simulate_batch(self._process, self._seed, replicates)
        data = DataSets(simulated.histories, model.survey)
        optimum = data.fit(model)
        realised = realised_rows(model, torch.cat([simulated.present, simulated.n_super[..., None]], -1))
        tensors = discrepancies(optimum, data.histories) | {
            "converged": optimum.converged,
            "realised": stack_values(realised),
        }
        advance(len(replicates))
        return {name: values.cpu().numpy() for name, values in tensors.items()} | {
            "estimate": Uncertainty(optimum, standard_errors=False).estimates(data.histories).estimate,
            "seen": least_sizes(model, data.histories),
        }


def refit(
    fit: Fit, replicates: int, seed: int, folder: Path, resources: Resources, names: Collection[str]
) -> tuple[Arrays, list[str]]:
    """The named results of the bootstrap replicates that converged, and a warning about any that did not."""
    store = run_job(BootstrapJob.of(fit, seed), replicates, folder, resources, "Bootstrap")
    parts = [
        {name: arrays[name][arrays["converged"]] for name in names if name in arrays}
        for _, arrays in store.read(replicates)
    ]
    results = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    failed = replicates - len(next(iter(results.values())))
    if failed == replicates:
        raise OscrError(
            "No bootstrap replicate converged: the data are too sparse for this model. Try simpler formulas."
        )
    return results, [f"{failed} of {replicates} bootstrap fits failed, and are left out."] * bool(failed)


def bootstrap_intervals(
    fit: Fit, parameters: Collection[str] | None, replicates: int, seed: int, folder: Path, resources: Resources
) -> Fit:
    """Percentile intervals. For realised sizes, percentiles of true over estimated unseen animals scale the estimate."""
    if fit._optimum.model.form.composite:
        raise OscrError(
            "The composite likelihood is biased under its own model, and a bootstrap would count that bias twice. "
            "Use likelihood=full, or intervals=wald."
        )
    rows = chosen_rows(fit.estimates, parameters, fit.estimates["parameter"].notna())
    results, warnings = refit(fit, replicates, seed, folder, resources, ("estimate", "realised", "seen"))
    draws, realised = results["estimate"], slice(-results["realised"].shape[1], None)
    seen = least_sizes(fit._optimum.model, fit._data.histories)
    ratio = (results["realised"] - results["seen"]) / np.maximum(draws[:, realised] - results["seen"], 1e-9)
    draws[:, realised] = seen + (fit.estimates["estimate"].to_numpy()[realised] - seen) * ratio
    return with_intervals(fit, rows, np.quantile(draws[:, rows], [0.025, 0.975], axis=0), "bootstrap", warnings)
