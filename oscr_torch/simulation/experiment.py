"""Running a simulation experiment into a folder, and reading that folder back."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from oscr_torch.files import atomic_folder, atomic_text, csv_text, read_results, write_csv
from oscr_torch.fitting.maximise import Outcome
from oscr_torch.records import records
from oscr_torch.results.estimates import NOTES
from oscr_torch.simulation.batching import Arrays, Resources
from oscr_torch.simulation.job import ExperimentJob, ExperimentWorker
from oscr_torch.simulation.manifest import read_manifest
from oscr_torch.simulation.posteriors import DIAGNOSTICS
from oscr_torch.simulation.runner import running
from oscr_torch.simulation.summary import ModelSummary

_TEXT = {"model", "parameter", "occasion", "group", "note", "status", "against", "chosen"}
_DATA_COLUMNS = ("seen", "recaptured", "tagged", "centre_p_value", "closure_p_value")
_MADE_LATER = ("errors.png", "ratios.png")
_NUMBERS = ("truth", "estimate", "se", "lower", "upper")
_STATUS = np.array([outcome.label for outcome in sorted(Outcome)], dtype=object)


@dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """The results of `simulate`. Tables are read from `folder` when first asked for."""

    folder: Path
    _errors: dict[str, dict[tuple[str, str], np.ndarray]] = field(default_factory=dict)

    def _read(self, name: str) -> pd.DataFrame:
        return read_results(self.folder / name, text=_TEXT)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The scenario, models and seed."""
        return read_manifest(self.folder)["identity"]

    @cached_property
    def summary(self) -> pd.DataFrame:
        """Bias, RMSE and coverage for each model and parameter."""
        return self._read("summary.csv")

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """Every estimate of every replicate, beside its true value."""
        return self._read("estimates.csv")

    @cached_property
    def fits(self) -> pd.DataFrame:
        """For each replicate and model: how the fit ended, and how much data it had."""
        return self._read("fits.csv")

    @cached_property
    def ratios(self) -> pd.DataFrame:
        """For each model and occasion, the mean of its estimate of size over the truth."""
        return self._read("ratios.csv")

    def __repr__(self) -> str:
        shown = ["transients", "model", "parameter", "group", "truth", "bias", "rmse", "coverage", "converged"]
        return self.summary.filter(shown).to_string()


def _row_labels(model: str, labels: pd.DataFrame) -> list[str]:
    """The model, parameter, occasion and group of each row, as CSV."""
    table = labels.drop(columns="link").assign(model=model)[["model", "parameter", "occasion", "group"]]
    text = csv_text(table, header=False)
    # A label may hold a line break of its own, inside quotes.
    return re.findall(r'((?:"[^"]*"|[^"\n])*)\n', text)


def _estimate_lines(model: str, labels: list[str], shard: range, arrays: Arrays) -> str:
    """Formatting millions of numbers one by one would take longer than fitting them, so all go in one operation."""
    values = np.stack([arrays[f"{model}.{name}"] for name in _NUMBERS], -1).ravel()
    texts = ("%.7g,%.7g,%.7g,%.7g,%.7g\n" * (len(values) // 5) % tuple(values.tolist())).replace("nan", "")
    status = arrays[f"{model}.outcome"][:, None]
    notes = np.where(status == Outcome.CONVERGED, NOTES[arrays[f"{model}.note"]], _STATUS[status])
    rows = zip(product(shard, labels), texts.splitlines(), notes.ravel().tolist(), strict=True)
    return "".join([f"{replicate + 1},{label},{text},{note}\n" for (replicate, label), text, note in rows])


def _fit_rows(worker: ExperimentWorker, shard: range, arrays: Arrays) -> Iterator[pd.DataFrame]:
    for name in worker.labels:
        k = worker.models[name].size if name in worker.models else arrays.get(f"{name}.k", np.nan)
        fits: dict[str, Any] = {"status": _STATUS[arrays[f"{name}.outcome"]], "nll": arrays[f"{name}.nll"], "k": k}
        fits |= {key: arrays[key] for key in _DATA_COLUMNS}
        fits |= {} if worker.auto is None else {"chosen": arrays.get(f"{name}.chosen", "")}
        fits |= {key: arrays.get(f"{name}.{key}", np.nan) for key in DIAGNOSTICS if worker.sampled}
        yield pd.DataFrame({"replicate": np.add(shard, 1), "model": name} | fits)


def _write_tables(
    worker: ExperimentWorker, shards: Iterable[tuple[range, Arrays]], realised: bool, folder: Path
) -> list[ModelSummary]:
    summaries = [ModelSummary(name, own, realised) for name, own in worker.labels.items()]
    labels = {model: _row_labels(model, own) for model, own in worker.labels.items()}
    with atomic_text(folder / "estimates.csv") as estimates, atomic_text(folder / "fits.csv") as fits:
        estimates.write(f"replicate,model,parameter,occasion,group,{','.join(_NUMBERS)},note\n")
        for shard, arrays in shards:
            for summary in summaries:
                own = {key.removeprefix(f"{summary.model}."): values for key, values in arrays.items()}
                summary.add(own, own["outcome"] == Outcome.CONVERGED)
                estimates.write(_estimate_lines(summary.model, labels[summary.model], shard, arrays))
            fits.write(csv_text(pd.concat(_fit_rows(worker, shard, arrays)), header=shard.start == 0, digits=12))
    write_csv(pd.concat([summary.ratios() for summary in summaries]), folder / "ratios.csv", digits=7)
    write_csv(pd.concat([summary.table() for summary in summaries]), folder / "summary.csv", digits=7)
    return summaries


def run_experiment(job: ExperimentJob, replicates: int, folder: Path, resources: Resources) -> Experiment:
    with (
        running(job, replicates, folder, resources, "Fitting") as (worker, shards),
        atomic_folder(folder, stale=[*_MADE_LATER, *records(folder, "simulate")]) as scratch,
    ):
        summaries = _write_tables(worker, shards, job.scenario.population == "fixed", scratch)
    return Experiment(folder, {summary.model: summary.errors() for summary in summaries})


def _join_table(name: str, parts: dict[float, Experiment], folder: Path) -> None:
    with atomic_text(folder / name) as joined:
        for place, (share, part) in enumerate(parts.items()):
            with (part.folder / name).open(encoding="utf-8-sig", newline="") as file:
                rows, writer = csv.reader(file), csv.writer(joined, lineterminator="\n")
                writer.writerows([["transients", *next(rows)]][: place == 0])
                writer.writerows([share, *row] for row in rows)


def join_experiments(parts: dict[float, Experiment], folder: Path) -> Experiment:
    """One experiment from those at each share of transients."""
    with atomic_folder(folder, stale=[*_MADE_LATER, *records(folder, "simulate")]) as scratch:
        for name in ("estimates.csv", "fits.csv", "ratios.csv", "summary.csv"):
            _join_table(name, parts, scratch)
    return Experiment(folder)
