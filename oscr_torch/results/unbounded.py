"""Sizes that the data bound only from below. A Wald interval would give them an upper limit all the same."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from torch import Tensor

from oscr_torch import progress
from oscr_torch.likelihood.data import Histories
from oscr_torch.model.model import Model
from oscr_torch.results.estimates import NOTES, Note, Uncertainty, least_sizes
from oscr_torch.results.profile_limits import LOWER, UPPER, profile_limits
from oscr_torch.results.quantities import SIZES, Quantity, quantities

_FLAT = NOTES[Note.NOT_IDENTIFIABLE]
_VAGUE = 0.25
"""A size with a smaller CV is not examined. The upper limit is typically lost at a CV of 0.5."""
_RUNAWAY = 1000
"""In multiples of the animals seen. A size that is flat this far out is only where the optimiser stopped."""
_PROFILED = ("N", "N_super", "N_alive", "M")
_FOLLOWS = {"density": "N", "N_realised": "N", "N_super_realised": "N_super"}
_LABELS = ["parameter", "occasion", "group"]


def total_size(model: Model, x: Tensor) -> list[Quantity]:
    """N_super; or in a closed model, the sum of N over the surveyed occasions. It bounds every other size."""
    if model.form.closed:
        surveyed = model.survey.surveys.any(1)
        total = (model.sizes(x) * surveyed).sum((1, 2))
    else:
        total = model.population(x).n_super.sum(1)
    return [Quantity("total", "log", total[:, None, None])]


def _is_vague(table: pd.DataFrame) -> pd.Series:
    """A row with any other note already says that its limits cannot be had, or trusted."""
    is_wide = (table["note"] == "") & (table["se"] > _VAGUE * table["estimate"])
    return (table["note"] == _FLAT) | is_wide


def _has_run_away(total: pd.DataFrame, seen: int) -> bool:
    return bool(total["note"].iloc[0] == _FLAT and total["estimate"].iloc[0] > _RUNAWAY * seen)


def _lower_limits(uncertainty: Uncertainty, vague: pd.DataFrame, total: pd.DataFrame, seen: int) -> pd.Series:
    """Of those `vague` rows of expected sizes that have no upper limit. Each search starts where that of the total ended."""
    of_total = partial(total_size, uncertainty.model)
    of_rows = partial(quantities, uncertainty.model, brief=True)

    def search(function: Callable, rows: pd.DataFrame, side: float, start: Tensor | None = None) -> tuple:
        sides = np.full(len(rows), side)
        return profile_limits(uncertainty.optimum, function, rows.index.to_numpy(), sides, rows["se"].to_numpy(), start)

    if _has_run_away(total, seen):
        unbounded = vague[vague["note"] == _FLAT]
    elif _is_vague(total).any():
        with progress.showing(None):
            upper, far = search(of_total, total, UPPER)
        unbounded = vague[search(of_rows, vague, UPPER, far)[0] == np.inf] if upper == np.inf else vague[:0]
    else:
        unbounded = vague[:0]
    if unbounded.empty:
        return pd.Series(dtype=float)
    with progress.showing(None):
        _, near = search(of_total, total, LOWER)
    lower, _ = search(of_rows, unbounded, LOWER, near)
    return pd.Series(lower, unbounded.index)


def _sources(estimates: pd.DataFrame) -> pd.Series:
    """For each row, the row of the expected size that it follows, or else itself."""
    labels = pd.MultiIndex.from_frame(estimates[_LABELS])
    followed = pd.MultiIndex.from_frame(estimates[_LABELS].replace({"parameter": _FOLLOWS}))
    return pd.Series(labels.get_indexer(followed), estimates.index)


def mark_unbounded(uncertainty: Uncertainty, histories: Histories, estimates: pd.DataFrame) -> pd.DataFrame:
    """Such sizes get the lower limit of their profile likelihood, and infinity for the upper one."""
    model = uncertainty.model
    if model.form.cjs or model.form.composite or uncertainty.covariance is None:
        return estimates
    if not uncertainty.optimum.converged.all():
        return estimates
    vague = estimates[estimates["parameter"].isin(_PROFILED) & _is_vague(estimates)]
    if vague.empty:
        return estimates
    seen = int(histories.groups.any(-1).sum())
    total = uncertainty.summarise(partial(total_size, model)).table()
    lower_limits = _lower_limits(uncertainty, vague, total, seen)
    if lower_limits.empty:
        return estimates

    source = _sources(estimates)
    rows = source.isin(lower_limits.index)
    lower = source.map(lower_limits)
    lower[estimates["parameter"] == "density"] /= float(model.survey.cells.area.sum())
    is_realised = estimates["parameter"].str.endswith("realised")
    lower[is_realised] = np.fmax(lower[is_realised], least_sizes(model, histories)[0].cpu().numpy())
    is_flat = source.map(estimates["note"] == _FLAT).eq(True)

    marked = estimates.copy()
    marked.loc[rows, "lower"] = lower
    marked.loc[rows, "upper"] = np.inf
    marked.loc[rows, "se"] = np.nan
    marked.loc[rows, "note"] = is_flat.map({True: _FLAT, False: NOTES[Note.UNBOUNDED]})
    if _has_run_away(total, seen):
        marked.loc[marked["parameter"].isin(SIZES) & (marked["note"] == _FLAT), "estimate"] = np.nan
    return marked
