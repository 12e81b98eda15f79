"""Refitting a prepared study over wider buffers and finer cells, to see where the estimates settle."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from oscr_torch._support import progress
from oscr_torch._support.errors import OscrError
from oscr_torch._support.warnings import CodedWarning
from oscr_torch.inference.diagnostics.refusals import require_attempt
from oscr_torch.inference.estimates.notes import Note, has_note
from oscr_torch.inference.estimates.uncertainty import WaldUncertainty
from oscr_torch.inference.fitting.maximise import Optimum
from oscr_torch.inference.fitting.neighbours import Neighbour
from oscr_torch.inference.fitting.starts import SIZES, start_near
from oscr_torch.inference.results.clear_maximum import has_clear_maximum, is_well_informed
from oscr_torch.inference.results.fit import Fit
from oscr_torch.inference.results.fitter import Fitter, fit_like
from oscr_torch.inference.results.grids import (
    SETTLED_CHANGE,
    GridSize,
    regridded,
    two_digits,
    uses_cell_covariates,
    widest_buffer,
)
from oscr_torch.likelihood.hardware.memory import within_memory
from oscr_torch.study.study import Study

JUDGED_PARAMETERS = ("density", "sigma")


class _Refitter:
    """Fits a fit's model in other cells, and the closed model too, whose density the buffer affects only through detection.

    Where the fit has a clear maximum, both models start from their estimates and Hessians in the study's own cells.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        fitted = fit.fitted_model
        self._closed = fitted.optimum
        if not fitted.model.form.closed:
            self._closed = fitted.data.fit(fitted.model.variant(model="closed"))
        self._has_clear_maximum = has_clear_maximum(fit)
        self._closed_start = self._start(self._closed)
        self._open_start = None
        if not (fitted.model.form.closed or fitted.optimum.objective.expandable):  # which starts from the closed fit
            self._open_start = self._start(fitted.optimum)

    def _start(self, optimum: Optimum) -> Neighbour | None:
        model = optimum.model
        is_informed = is_well_informed(model, self._fit.fitted_model.histories)
        if not (self._has_clear_maximum and is_informed and optimum.converged.all()):
            return None
        x = start_near(model, optimum.x)
        return Neighbour(model, x, optimum.objective.curvature(x))

    def _at_same_density(self, start: Neighbour | None, study: Study) -> Neighbour | None:
        """The start, with its sizes in proportion to this study's area."""
        if start is None or start.model.form.cjs:
            return start
        log_ratio = np.log(study.cells["area"].sum() / self._fit.study.cells["area"].sum())
        tables = start.model.linear(start.x)
        sizes = {name: table + log_ratio for name, table in tables.items() if name in (*SIZES, "M")}
        return replace(start, x=start.model.solve(tables | sizes))

    def as_fitted(self) -> dict[str, Any]:
        return _summary(self._fit.study, self._fit.fitted_model.optimum, self._fit.estimates, self._closed)

    def in_cells_of(self, study: Study) -> dict[str, Any]:
        """The row of a refit. It makes none of the tests and warnings of a whole fit, which the row does not show."""
        fitted = self._fit.fitted_model
        fitter = Fitter(study, [fitted.model.settings], fitted.engine)
        model = fitter.model(fitted.model.settings)
        closed = fitter.data.fit(model.variant(model="closed"), self._at_same_density(self._closed_start, study))
        optimum = fitter.data.fit(model, self._at_same_density(self._open_start, study))
        require_attempt(optimum)
        best = fitter.refined(WaldUncertainty(optimum, standard_errors=False), unchecked=[])
        return _summary(study, best.optimum, best.estimates(fitter.data.histories).table(), closed)


def _closed_density(study: Study, closed: Optimum) -> float:
    """The mean density over the surveyed occasions."""
    if not closed.converged:
        return np.nan
    sizes = closed.model.values("N", closed.x).sum(1)[0, closed.model.is_surveyed]
    return float(sizes.mean()) / study.cells["area"].sum()


def _summary(study: Study, optimum: Optimum, estimates: pd.DataFrame, closed: Optimum) -> dict[str, Any]:
    """A fit's row of sensitivity.csv. An estimate with several rows is given as their mean."""
    estimates = estimates.replace({"parameter": {optimum.model.survey.range_name: "sigma"}})
    means = estimates.query("group == '' or parameter == 'sigma'").groupby("parameter")["estimate"].mean()
    return {
        **asdict(GridSize.of(study)),
        "cells": len(study.cells),
        "area": study.cells["area"].sum(),
        **{name: float(means.get(name, np.nan)) for name in ("N_super", "N", *JUDGED_PARAMETERS)},
        "closed_density": _closed_density(study, closed),
        "nll": float(optimum.nll),
        "converged": bool(optimum.converged),
    }


def _values_to_try(fit: Fit, sigma: float) -> list[tuple[str, float]]:
    """Each is a key of the grid, and another value for it."""
    study = fit.study
    grid = GridSize.of(study)
    values = []
    step = min(sigma, (widest_buffer(study) - grid.buffer_km) / 3)
    if fit.fitted_model.model.survey.has_buffer and study.info.get("habitat_ends") is not True and step > 0:
        values += [("buffer_km", grid.buffer_km + two_digits(step) * steps) for steps in (1, 2, 3)]
    return values + [("cell_km2", grid.cell_km2 / parts) for parts in (2, 4)]


def _later_changes(rows: pd.DataFrame, columns: Sequence[str]) -> list[float]:
    """For each row, the largest relative change from it to any later one."""
    values = rows[list(columns)].to_numpy()
    return [np.abs(values[row:] / values[row] - 1).max() for row in range(len(rows))]


def _about_settling(rows: pd.DataFrame, key: str, has_moving_centres: bool) -> Iterator[CodedWarning]:
    """`rows` are the fits that vary this key, and start with the study as it is."""
    changes = _later_changes(rows, JUDGED_PARAMETERS)
    if len(rows) < 2 or changes[0] <= SETTLED_CHANGE:
        return
    cause = "a wider buffer" if key == "buffer_km" else "finer cells"
    start = f"Density or sigma moves by {changes[0]:.0%} with {cause}"
    if key == "buffer_km" and has_moving_centres and _later_changes(rows, ["closed_density"])[0] <= SETTLED_CHANGE:
        yield CodedWarning(
            "extent_is_part_of_model",
            f"{start}, though closed_density has settled, so the buffer is wide enough for detection. Centres that are redrawn "
            "roam the whole state space, which makes its extent part of the model. Choose it from what is known of the "
            "animals' range, and report it with the estimates.",
        )
        return
    settled = next(row for row, change in enumerate(changes) if change <= SETTLED_CHANGE)
    value = f"{key}={rows[key].iloc[settled]:g}"
    if settled == len(rows) - 1:
        text = f"{start}, and has not settled by {value}. Prepare the study with that, and check again."
        yield CodedWarning("grid_not_settled", text)
    else:
        yield CodedWarning("grid_matters", f"{start}, and settles at {value}. Prepare the study again with that.")


def _findings(fit: Fit, table: pd.DataFrame) -> Iterator[CodedWarning]:
    model = fit.fitted_model.model
    for _, row in table[~table["converged"]].iterrows():
        yield CodedWarning("not_converged", f"The fit with {row['varied']}={row[row['varied']]:g} did not converge.")
    if has_note(fit.estimates, Note.RANGE_NOT_MEASURED).any():
        text = f"{model.survey.range_name} is not measured, and other cells cannot mend that: see the fit's warnings."
        yield CodedWarning("range_not_measured", text)
    else:
        has_moving_centres = not model.form.closed and model.settings.centres != "static"
        for key, rows in table[table["converged"]].groupby("varied"):
            yield from _about_settling(rows, key, has_moving_centres)
    if uses_cell_covariates(fit):
        text = "New cells take the covariates of the nearest old cell. For real ones, prepare the study again."
        yield CodedWarning("covariates_copied", text)


def other_grids(fit: Fit) -> tuple[pd.DataFrame, list[CodedWarning]]:
    """A row for each buffer and cell size tried, and what they show."""
    engine = fit.fitted_model.engine
    refitter = within_memory(engine, partial(_Refitter, fit))
    as_fitted = refitter.as_fitted()
    values = _values_to_try(fit, as_fitted["sigma"])
    rows = [{"varied": key} | as_fitted for key in dict(values)]
    warnings = []
    with progress.task("Other buffers and cells", len(values)) as advance:
        for key, value in values:
            try:
                study = regridded(fit.study, replace(GridSize.of(fit.study), **{key: value}))
                rows.append({"varied": key} | within_memory(engine, partial(refitter.in_cells_of, study)))
            except OscrError as error:
                warnings.append(CodedWarning("grid_not_tried", f"{key}={value:g} was not tried: {error}"))
            advance(1)
    table = pd.DataFrame(rows).sort_values("varied", kind="stable", ignore_index=True)
    return table, [*warnings, *_findings(fit, table)]


def grids_beside_posterior(fit: Fit) -> tuple[pd.DataFrame, list[CodedWarning]]:
    """`other_grids` by maximum likelihood. Sampling on every grid would be slow, and its noise would hide small changes."""
    method = "Other buffers and cells are tried by maximum likelihood, without priors or pooling."
    try:
        best = fit_like(fit, fit.study, fit.fitted_model.model.without_pooling().settings)
    except OscrError as error:
        text = f"{method} These data give no such fit, so none was tried. {error}"
        return pd.DataFrame(), [CodedWarning("grid_not_tried", text)]
    table, warnings = other_grids(best)
    without_priors = CodedWarning("grids_without_priors", f"{method} Compare their rows with each other only.")
    return table, [without_priors, *warnings]
