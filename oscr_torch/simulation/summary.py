"""Bias, RMSE and coverage, accumulated shard by shard so that memory does not grow with the replicates."""

import numpy as np
import pandas as pd

from oscr_torch.simulation.batching import Arrays

PLOTTED_REPLICATES = 1000
"""Box plots and histograms show the errors of this many replicates at most."""


def _judged_rows(labels: pd.DataFrame, realised: bool) -> dict[tuple[str, str], np.ndarray]:
    """The rows of estimates behind each (parameter, group) of the summary."""
    name = labels["parameter"].copy()
    if realised:
        name = name.mask(name.isin(name.str.removesuffix("_realised")[name.str.endswith("_realised")]))
        name = name.str.removesuffix("_realised")
    else:
        name = name.mask(name.str.endswith("_realised"))
    if (alpha := name == "alpha").any():
        first = labels["occasion"][alpha].iloc[0]
        name[alpha] = np.where(labels["occasion"][alpha] == first, "alpha_first", "alpha_later")
    groups = labels.assign(name=name).dropna(subset="name").groupby(["name", "group"], sort=False).indices
    kept = np.flatnonzero(name.notna())
    return {key: kept[rows] for key, rows in sorted(groups.items(), key=lambda item: item[1][0])}


def row_means(values: np.ndarray) -> np.ndarray:
    known = ~np.isnan(values)
    return np.divide(
        np.where(known, values, 0).sum(1), known.sum(1), out=np.full(len(values), np.nan), where=known.any(1)
    )


class Moments:
    """The mean of a score over replicates, and its Monte Carlo error."""

    def __init__(self) -> None:
        self.count, self._sum, self._squares = 0, 0.0, 0.0

    def add(self, scores: np.ndarray) -> None:
        scores = scores[~np.isnan(scores)]
        self.count, self._sum, self._squares = (
            self.count + len(scores),
            self._sum + scores.sum(),
            self._squares + scores @ scores,
        )

    @property
    def mean(self) -> float:
        return self._sum / self.count if self.count else np.nan

    @property
    def error(self) -> float:
        if self.count < 2:
            return np.nan
        return float(np.sqrt(max(self._squares / self.count - self.mean**2, 0) / (self.count - 1)))


class ModelSummary:
    """One model's rows. A parameter's occasions are averaged within a replicate first, as they are not independent."""

    _SCORES = ("truth", "estimate", "error", "square", "covered", "se", "has_interval")

    def __init__(self, model: str, labels: pd.DataFrame, realised: bool) -> None:
        self.model, self._rows = model, _judged_rows(labels, realised)
        self._scores = {key: {name: Moments() for name in self._SCORES} for key in self._rows}
        self._errors: dict[tuple[str, str], list[np.ndarray]] = {key: [] for key in self._rows}
        self.replicates = self.converged = 0
        present = "N_realised" if (labels["parameter"] == "N_realised").any() else "N"
        against = labels["parameter"].map({present: "present", "N_ever": "ever present"})
        self._sizes = labels.assign(against=against, row=range(len(labels)))[against.notna() & (labels["group"] == "")]
        self._ratios = {row: Moments() for row in self._sizes["row"]}

    def add(self, arrays: Arrays, converged: np.ndarray) -> None:
        for key, rows in self._rows.items():
            truth, estimate, se, lower, upper = (
                arrays[name][converged][:, rows] for name in ("truth", "estimate", "se", "lower", "upper")
            )
            error, has_interval = estimate - truth, ~np.isnan(lower)
            covered = np.where(
                has_interval & ~np.isnan(truth), (lower <= truth + 1e-9) & (truth - 1e-9 <= upper), np.nan
            )
            truth = np.where(np.isnan(estimate), np.nan, truth)
            scores = (truth, estimate, error, error**2, covered, se, has_interval.astype(float))
            for name, values in zip(self._SCORES, scores, strict=True):
                self._scores[key][name].add(row_means(values))
            if self.replicates < PLOTTED_REPLICATES:
                self._errors[key].append(error[np.isfinite(error)])
        for row, ratio in self._ratios.items():
            kept = converged & (arrays["truth"][:, row] > 0)
            ratio.add(arrays["estimate"][kept, row] / arrays["truth"][kept, row])
        self.replicates, self.converged = self.replicates + len(converged), self.converged + int(converged.sum())

    def errors(self) -> dict[tuple[str, str], np.ndarray]:
        return {key: np.concatenate(parts) for key, parts in self._errors.items()}

    def ratios(self) -> pd.DataFrame:
        """Estimates of size over the animals really there."""
        scores = [(self.model, ratio.mean, ratio.error, ratio.count) for ratio in self._ratios.values()]
        table = pd.DataFrame(scores, columns=["model", "ratio", "ratio_se", "replicates"])
        for name in ("against", "occasion"):
            table.insert(1, name, self._sizes[name].to_numpy())
        return table

    def table(self) -> pd.DataFrame:
        rows = []
        for (parameter, group), score in self._scores.items():
            truth, rmse = score["truth"].mean, np.sqrt(score["square"].mean)
            rows.append(
                {
                    "model": self.model,
                    "parameter": parameter,
                    "group": group,
                    "truth": truth,
                    "mean": score["estimate"].mean,
                    "bias": score["error"].mean,
                    "bias_se": score["error"].error,
                    "relative_bias": score["error"].mean / abs(truth) if truth else np.nan,
                    "rmse": rmse,
                    "rmse_se": score["square"].error / (2 * rmse) if rmse else 0.0,
                    "mean_se": score["se"].mean,
                    "coverage": score["covered"].mean,
                    "coverage_se": score["covered"].error,
                    "with_interval": score["has_interval"].mean,
                    "converged": self.converged / self.replicates,
                    "replicates": self.replicates,
                    "failed": self.replicates - self.converged,
                }
            )
        return pd.DataFrame(rows)
