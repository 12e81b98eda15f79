"""Fitting a model to data that were simulated from its own fit, and so have a known truth.

A refit that starts at the truth, with the Hessian of the real data, needs a few evaluations. But it must end where a fit
from scratch would, or the replicates would scatter less than real estimates do. So it serves only where the data
leave little doubt about which maximum that is.
"""

from functools import cached_property

import torch
from torch import Tensor

from oscr_torch.inference.estimates.notes import Note, has_note
from oscr_torch.inference.fitting.data_sets import DataSets
from oscr_torch.inference.fitting.maximise import Optimum, maximise_alike, maximise_from_surrogate
from oscr_torch.inference.fitting.objective import Objective
from oscr_torch.inference.fitting.starts import clear_of_boundaries, reusable_estimates
from oscr_torch.inference.results.fit import Fit
from oscr_torch.likelihood.optimize.curvature import preconditioner
from oscr_torch.likelihood.optimize.lbfgs import Minimum
from oscr_torch.model.model import Model

_RECAPTURES_PER_COEFFICIENT = 10
"""With fewer, a likelihood may well have several maxima."""
_CHEAP_HESSIAN = 200
"""Up to this many coefficients, each replicate's own Hessian on the surrogate costs less than the steps that it saves."""


def _recaptures(fit: Fit) -> int:
    """Those that inform the model: within occasions if it is closed, and otherwise between them."""
    histories = fit.fitted_model.histories
    records = int(histories.seen.sum())
    if fit.fitted_model.model.form.closed:
        return int(histories.count.sum()) - records
    return records - int(histories.seen.any(-1).sum())


def starts_at_truth(fit: Fit) -> bool:
    """Whether refits from the truth would reach the same estimates as refits from scratch."""
    model = fit.fitted_model.model
    is_mixture = bool(model.inputs.groups.latent)
    is_sparse = _recaptures(fit) < _RECAPTURES_PER_COEFFICIENT * model.size
    has_ridge = has_note(fit.coefficients, Note.NOT_IDENTIFIABLE).any()  # along it, a refit would stay at the truth
    return bool(model.size) and not (is_mixture or is_sparse or has_ridge)


class TruthAsStart:
    """The model's estimates `x` for the real `data`, as a start for fits of simulated data."""

    def __init__(self, model: Model, x: Tensor, data: DataSets) -> None:
        self._model = model
        self._data = data
        self._start = model.solve(clear_of_boundaries(model, reusable_estimates(model, x)))
        on_boundary = [model.predictors[name].terms_on_boundary(x[:, place]) for name, place in model.places.items()]
        self._is_on_boundary = bool(torch.cat(on_boundary, 1).any())
        self.own_hessian_size = model.size if model.size <= _CHEAP_HESSIAN else max(_CHEAP_HESSIAN, model.size // 2)
        """For a replicate's memory. With many coordinates, few replicates come to need a Hessian of their own."""

    @cached_property
    def _inverse_hessian(self) -> Tensor:
        """It is taken at the start, and so clear of the boundaries, where the curvature is unlike that elsewhere."""
        return preconditioner(self._data.objective(self._model).curvature(self._start), floor=1.0)[0]

    def _search(self, objective: Objective, start: Tensor) -> Minimum:
        """Replicates differ in which rates are on the boundary, and need many steps to find out. A surrogate takes those."""
        model = self._model
        if not (self._is_on_boundary and objective.expandable and model.survey.cheap_misses):
            return maximise_alike(objective, start, self._inverse_hessian, surrogate=None)
        expansion = objective.expand(start)
        if model.size <= _CHEAP_HESSIAN:
            trusted = torch.ones_like(start[:, 0], dtype=torch.bool)
            return maximise_from_surrogate(objective, start, expansion, trusted)
        return maximise_alike(objective, start, self._inverse_hessian, objective.without_records(expansion))

    def fit(self, simulated: DataSets) -> Optimum:
        return simulated.fit_from(self._model, self._start, self._search)
