"""Goodness of fit, by parametric bootstrap or from a posterior's draws."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from torch import Tensor

from oscr_torch._support.warnings import CodedWarning
from oscr_torch.inference.results.fit import Fit
from oscr_torch.model.model import Model
from oscr_torch.simulation.checking.bootstrap import refit
from oscr_torch.simulation.checking.discrepancies import discrepancies, expected_histories, observed_histories
from oscr_torch.simulation.checking.predictive import predictive_statistics
from oscr_torch.simulation.jobs import as_arrays
from oscr_torch.simulation.runs.batching import Resources, join_arrays
from oscr_torch.simulation.runs.shards import Arrays

_FINDINGS = {
    "centres": "Activity centres are not spread as the model says.",
    "encounters": "The counts of animals do not follow the detection model.",
    "same_survey": "Animals are at several detectors on one survey too seldom, or too often.",
    "distances": "Distances from the lines do not follow the detection function.",
    "gaps": "The gaps between sightings do not fit.",
    "seen_once": "The number of animals seen only once does not fit, as when some are transients.",
}
"""What it means when each test rejects the model."""
_LEAST_REPLICATES = 19
"""With fewer, no p-value can be as small as 0.05."""


def _remedy(test: str, model: Model) -> str:
    """What to try when a test rejects. It offers only what this model can take and lacks."""
    settings = model.settings
    can_add = {
        "centres=fidelity": settings.spatial and settings.centres in ("independent", "static"),
        "heterogeneity=true": not (settings.heterogeneity or settings.composite),
        "transients=true": not (settings.transients or settings.composite),
        "deaths=true": settings.returns and not (settings.deaths or settings.composite),
    }

    def offer(*changes: str) -> str:
        possible = [change for change in changes if can_add.get(change, True)]
        return f"Try {', or '.join(possible)}."

    if test == "centres":
        article = "another" if "density" in settings.formula else "a"
        return offer(f"{article} habitat covariate in formula.density")
    if test == "encounters":
        formulas = f"formula.{model.survey.rate_name}"
        if settings.spatial:
            formulas += f" or formula.{model.survey.range_name}"
        return offer("heterogeneity=true", f"a covariate in {formulas}")
    if test == "distances":
        functions = settings.detection
        if isinstance(functions, Mapping) and "half_normal" in functions.values():
            return offer("detection=hazard_rate", "a truncation")
        return offer("a truncation")
    if test == "gaps":
        return offer("centres=fidelity", "deaths=true", "groups", "other formulas for the rates")
    if test == "seen_once":
        return offer("transients=true", "heterogeneity=true", "centres=fidelity", "groups")
    return "If never, use detector_type=multi."


@dataclass(frozen=True, eq=False)
class Check:
    """The results of `check`."""

    tests: pd.DataFrame = field(default_factory=pd.DataFrame)
    """A row for each `test` and `occasion`, where an empty occasion means the whole study.

    `statistic` measures how far the data lie from the fit. `median`, `lower` and `upper` give its
    middle and 95% range in simulated data. A small `p_value` is evidence against the model.
    """
    histories: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The `observed` and `expected` numbers of each gap between sightings of an animal.

    The last row counts the animals seen in one occasion only. A closed model has no rows.
    """
    sensitivity: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The sizes, mean density and sigma from refits with wider buffers and finer cells.

    It has rows only for a study that `prepare` made.
    """
    warnings: tuple[CodedWarning, ...] = ()
    """What the checks found, and what to try. Each is a string that also has a `code`."""

    def __repr__(self) -> str:
        lines = []
        if len(self.tests):
            overall = self.tests.query("occasion == ''").drop(columns="occasion")
            lines.append(overall.to_string(index=False))
        if len(self.sensitivity):
            lines.append(self.sensitivity.to_string(index=False))
        lines += [f"Warning: {warning}" for warning in self.warnings]
        return "\n".join(lines)


def _adjusted_to_first(values: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """Each value as it would have been with the first one's covariates, by linear regression."""
    design = np.column_stack([np.ones(len(values)), covariates - covariates[0]])
    to_coefficients = np.linalg.pinv(design)
    leverage = (design * to_coefficients.T).sum(1)
    residuals = (values - design @ (to_coefficients @ values)) / np.sqrt((1 - leverage).clip(min=1e-9))
    return values[0] + residuals - residuals[0]


def _with_total(by_occasion: np.ndarray) -> np.ndarray:
    return np.concatenate([by_occasion.sum(1, keepdims=True), by_occasion], 1)


def _test_rows(name: str, occasions: tuple[str, ...], results: Arrays) -> pd.DataFrame:
    """One test: its sum over occasions, and then each occasion if there are several.

    The first row of each of the `results` is the data's, and the rest are the replicates'.
    """
    values = results[name]
    sizes = results["sizes"]
    labels = [""]
    if values.shape[1] > 1:
        values = _with_total(values)
        sizes = _with_total(sizes)
        labels += occasions
    if name == "encounters" and len(values) > _LEAST_REPLICATES:
        # This sum mostly counts sightings. The fit matches those of the data, and the replicates
        # scatter about them. Left in, that scatter would keep the test from ever rejecting.
        values = np.column_stack([_adjusted_to_first(values[:, i], sizes[:, i]) for i in range(len(labels))])
    table = pd.DataFrame({"test": name, "occasion": labels, "statistic": values[0]})
    table[["median", "lower", "upper"]] = np.quantile(values[1:], [0.5, 0.025, 0.975], axis=0).T
    table["p_value"] = (values >= values[0] - 1e-9).mean(0)  # counting the data keeps it above 0
    return table


def table_of_tests(occasions: tuple[str, ...], observed: Arrays, simulated: Arrays) -> pd.DataFrame:
    results = join_arrays([observed, simulated])
    tests = [_test_rows(name, occasions, results) for name in _FINDINGS if name in results]
    return pd.concat(tests, ignore_index=True)


def _history_table(fit: Fit) -> pd.DataFrame:
    model = fit.fitted_model.model
    histories = fit.fitted_model.histories
    if model.form.closed:
        return pd.DataFrame(columns=["what", "observed", "expected"])

    def as_column(gaps: Tensor, seen_once: Tensor) -> np.ndarray:
        return np.hstack([gaps[0].cpu(), seen_once.cpu()])

    # A posterior gives several points to average over, and any other fit gives one.
    points = fit.fitted_model.points(50)
    expected = [as_column(*expected_histories(model, x[None], histories)) for x in points]
    gaps = [f"gap of {gap}" for gap in range(1, len(model.inputs.occasions))]
    return pd.DataFrame(
        {
            "what": [*gaps, "seen once"],
            "observed": as_column(*observed_histories(histories)),
            "expected": np.mean(expected, 0),
        }
    )


def goodness_of_fit(fit: Fit, replicates: int, seed: int, folder: Path, resources: Resources) -> Check:
    model = fit.fitted_model.model
    warnings: list[CodedWarning] = []
    if fit.sampling:
        observed, simulated = predictive_statistics(fit, replicates, seed, folder, resources)
    else:
        observed = as_arrays(discrepancies(model, fit.fitted_model.x, fit.fitted_model.histories))
        simulated, warnings = refit(fit, replicates, seed, folder, resources, "tests")
    tests = table_of_tests(model.inputs.occasions, observed, simulated)
    for row in tests.query("occasion == '' and p_value <= 0.05").itertuples():
        text = (
            f"The {row.test} test rejects the model (p = {row.p_value:.3f}). "
            f"{_FINDINGS[row.test]} {_remedy(row.test, model)}"
        )
        warnings.append(CodedWarning(f"{row.test}_test_rejects", text))
    usable = len(simulated["sizes"])
    if usable < _LEAST_REPLICATES:
        text = f"With {usable} replicates no p-value can reach 0.05. Use 99 or more."
        warnings.append(CodedWarning("too_few_replicates", text))
    return Check(tests, _history_table(fit), warnings=tuple(warnings))
