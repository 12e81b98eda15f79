"""Profile-likelihood intervals in place of a fit's Wald ones, and the steps that a bootstrap shares with them."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from oscr_torch._support.errors import OscrError, require_choice
from oscr_torch._support.warnings import CodedWarning
from oscr_torch._support.words import counted
from oscr_torch.inference.estimates.notes import OTHER_INTERVALS, SEPARATOR, Note, has_note
from oscr_torch.inference.estimates.profile_limits import profile_limits
from oscr_torch.inference.estimates.profile_scales import LOWER, UPPER
from oscr_torch.inference.estimates.quantities import EXTRAS, label_rows, quantities
from oscr_torch.inference.estimates.uncertainty import WaldUncertainty
from oscr_torch.inference.results.fit import Fit

_REPLACEABLE = (Note.NONE, Note.BOUNDARY, Note.RANGE_NOT_MEASURED, Note.PROFILED_UPPER)
"""A row with any other note gets no interval by any method."""


def interval_rows(estimates: pd.DataFrame, parameters: Collection[str] | None, is_possible: pd.Series) -> np.ndarray:
    """The rows that are to get another kind of interval: those of `parameters`, or all that can."""
    possible_names = list(estimates["parameter"][is_possible].unique())
    for name in parameters or ():
        if name not in possible_names and (estimates["parameter"] == name).any():
            raise OscrError(f"interval_parameters: {name} has no profile likelihood. Use intervals=bootstrap for it.")
        require_choice("interval_parameters", name, possible_names)
    is_wanted = is_possible & has_note(estimates, *_REPLACEABLE)
    if parameters:
        is_wanted &= estimates["parameter"].isin(parameters)
    return np.flatnonzero(is_wanted)


def with_intervals(
    fit: Fit, rows: np.ndarray, limits: np.ndarray, method: str, warnings: Iterable[CodedWarning]
) -> Fit:
    """The fit with new limits, of shape (2, row), and with a note of their method after any earlier note."""
    found, missing = OTHER_INTERVALS[method]
    notes = np.where(np.isnan(limits).any(0), missing.text, found.text)
    earlier = fit.estimates["note"].mask(has_note(fit.estimates, Note.PROFILED_UPPER), "")[rows]
    table = fit.estimates.copy()
    table.loc[rows, ["lower", "upper"]] = limits.T
    table.loc[rows, "note"] = [SEPARATOR.join(filter(None, pair)) for pair in zip(earlier, notes, strict=True)]
    return replace(fit, estimates=table).with_warnings(*warnings)


def profiled_rows(fit: Fit, parameters: Collection[str] | None) -> np.ndarray:
    """Realised sizes have no profile, as they are not parameters. Nor has a 0 on a log scale, which cannot be moved."""
    table = fit.estimates
    link = label_rows(quantities(fit.fitted_model.model, fit.fitted_model.x))["link"].reindex(table.index)
    is_zero = (link == "log") & (table["estimate"] < 1e-5)
    is_zero |= (table["parameter"] == "heterogeneity") & has_note(table, Note.BOUNDARY)
    return interval_rows(table, parameters, link.notna() & ~is_zero)


def _both_limits(fit: Fit, rows: np.ndarray, with_area: bool) -> np.ndarray:
    """The limits of those rows of the estimates, of shape (2, row)."""
    if not len(rows):
        return np.empty((2, 0))
    optimum = fit.fitted_model.optimum
    parameters = fit.estimates["parameter"]
    needs_extras = parameters[rows].isin(EXTRAS).any()
    quantities_at = partial(quantities, optimum.model, brief=not needs_extras, with_area=with_area)
    is_listed = (parameters != "effective_area") | with_area
    places = is_listed.cumsum().to_numpy() - 1
    twice = np.tile(rows, 2)
    sides = np.repeat([LOWER, UPPER], len(rows))
    se = fit.estimates["se"].to_numpy()[twice]
    uncertainty = fit.fitted_model.uncertainty
    hessian = uncertainty.hessian if isinstance(uncertainty, WaldUncertainty) else None
    limits, _ = profile_limits(optimum, quantities_at, places[twice], sides, se, hessian, thoroughly=True)
    return limits.reshape(2, -1)


def profile_intervals(fit: Fit, rows: np.ndarray) -> Fit:
    # Effective areas are sought apart, so that the other searches need not compute them.
    is_area = (fit.estimates["parameter"][rows] == "effective_area").to_numpy()
    limits = np.empty((2, len(rows)))
    limits[:, ~is_area] = _both_limits(fit, rows[~is_area], with_area=False)
    limits[:, is_area] = _both_limits(fit, rows[is_area], with_area=True)
    warnings = []
    missing = int(np.isnan(limits).sum())
    if missing:
        subject = counted(missing, "profile limit was not found, and is", "profile limits were not found, and are")
        warnings.append(CodedWarning("profile_limit_missing", f"{subject} blank. Try intervals=bootstrap."))
    return with_intervals(fit, rows, limits, "profile", warnings)
