"""What the simulated fits of one plan show, each figure with its Monte Carlo error."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from oscr_torch.fitting.maximise import Outcome
from oscr_torch.planning.trial import JUDGED
from oscr_torch.results.estimates import Z
from oscr_torch.simulation.shards import ShardFolder
from oscr_torch.simulation.summary import ModelSummary, Moments, row_means

SCORES = ("cv", "bias", "rmse", "coverage")
LEAST_CONVERGED = 0.95
"""The share of a design's fits that must converge for its CV to count."""


def screened_power(trend: float, se: float) -> float:
    """Of a two-sided 5% test of the slope of log N."""
    distance = abs(np.log1p(trend)) / se
    return float(ndtr(distance - Z) + ndtr(-distance - Z))


def simulated_scores(
    store: ShardFolder, replicates: int, parameters: np.ndarray, trend: float | None
) -> dict[str, float]:
    summary = ModelSummary("", pd.DataFrame({"parameter": parameters, "occasion": "", "group": ""}), realised=False)
    power = Moments()
    total, count = np.zeros((2, len(parameters)))
    for _, arrays in store.read(replicates):
        converged, error = arrays["outcome"] == Outcome.CONVERGED, arrays["estimate"] - arrays["truth"]
        summary.add(arrays, converged)
        total, count = total + np.nansum(error[converged], 0), count + np.isfinite(error[converged]).sum(0)
        if trend is not None:  # a fit that fails detects nothing
            power.add((converged & (np.abs(error[:, -1] + np.log1p(trend)) > Z * arrays["se"][:, -1])) * 1.0)
    # The CV is the spread about each occasion's own mean error, which takes a second pass.
    spreads = {name: Moments() for name in JUDGED}
    for _, arrays in store.read(replicates):
        error = (arrays["estimate"] - arrays["truth"])[arrays["outcome"] == Outcome.CONVERGED]
        squares = (error - total / count.clip(min=1)) ** 2 * count / (count - 1).clip(min=1)
        for name, spread in spreads.items():
            spread.add(row_means(squares[:, parameters == name]))
    scores = {"replicates": replicates, "converged": summary.converged / replicates}
    scores |= {"power": power.mean, "power_se": power.error}
    for row in summary.table().query("parameter != 'trend'").itertuples():
        spread, name = spreads[row.parameter], row.parameter
        cv = np.sqrt(spread.mean) / row.truth if row.truth and spread.count > 1 and spread.mean else np.nan
        scores |= {f"cv_{name}": cv, f"cv_{name}_se": cv * spread.error / (2 * spread.mean or np.nan)}
        scores |= {f"truth_{name}": row.truth, f"with_interval_{name}": row.with_interval}
        for score in SCORES[1:]:
            scores |= {f"{score}_{name}": getattr(row, score), f"{score}_{name}_se": getattr(row, f"{score}_se")}
    return scores


def deciding_cv(table: pd.DataFrame, parameter: str) -> pd.Series:
    """By design: the simulated CVs if there are any, and otherwise the screened."""
    column = f"cv_{parameter}" if table["replicates"].any() else f"screened_cv_{parameter}"
    return table.reindex(columns=[column])[column]


def often_fails(table: pd.DataFrame) -> pd.Series:
    """By design. A CV among the fits that happened to converge flatters these."""
    return table.reindex(columns=["converged"])["converged"] < LEAST_CONVERGED
