"""Fitting a model to data that were simulated from its own fit, and so have a known truth.

A refit that starts at the truth, with the Hessian of the real data, needs a few evaluations. But it must end where a fit
from scratch would, or the replicates would scatter less than real estimates do. So it serves only where the data
leave little doubt about which maximum that is.
"""

from functools import cached_property

from torch import Tensor

from oscr_torch.inference.estimates.notes import Note, has_note
from oscr_torch.inference.fitting.data_sets import DataSets
from oscr_torch.inference.fitting.maximise import Optimum
from oscr_torch.inference.fitting.neighbours import Neighbour
from oscr_torch.inference.fitting.starts import clear_of_boundaries, reusable_estimates
from oscr_torch.inference.results.fit import Fit
from oscr_torch.model.model import Model

_RECAPTURES_PER_COEFFICIENT = 10
"""With fewer, a likelihood may well have several maxima."""
_CHEAP_HESSIAN = 200
"""Up to this many coefficients, a Hessian from counts of segments costs less than the steps that it saves."""


def _recaptures(fit: Fit) -> int:
    """Those that inform the model: within occasions if it is closed, and otherwise between them."""
    histories = fit.fitted_model.histories
    records = int(histories.seen.sum())
    if fit.fitted_model.model.form.closed:
        return int(histories.count.sum()) - records
    return records - int(histories.seen.any(-1).sum())


def starts_at_truth(fit: Fit) -> bool:
    """Whether refits from the truth would reach the same estimates as refits from scratch, and sooner."""
    model = fit.fitted_model.model
    is_mixture = bool(model.inputs.groups.latent)
    is_sparse = _recaptures(fit) < _RECAPTURES_PER_COEFFICIENT * model.size
    has_ridge = has_note(fit.coefficients, Note.NOT_IDENTIFIABLE).any()  # along it, a refit would stay at the truth
    if is_mixture or is_sparse or has_ridge:
        return False
    # Replicates differ in which of their rates are on the boundary, so each gains from a Hessian of its own.
    has_cheap_hessian = fit.fitted_model.optimum.objective.separable and model.size <= _CHEAP_HESSIAN
    return not (has_cheap_hessian and has_note(fit.coefficients, Note.BOUNDARY).any())


class TruthAsStart:
    """The model's estimates `x` for the real `data`, as a start for fits of simulated data."""

    def __init__(self, model: Model, x: Tensor, data: DataSets) -> None:
        self._model = model
        self._start = model.solve(clear_of_boundaries(model, reusable_estimates(model, x)))
        self._data = data

    @cached_property
    def _hessian(self) -> Tensor:
        """It is taken at the start, which is clear of the boundaries, where the curvature is unlike that elsewhere."""
        return self._data.objective(self._model).curvature(self._start)

    def fit(self, simulated: DataSets) -> Optimum:
        batch = len(simulated.histories.count)
        truth = Neighbour(self._model, self._start.expand(batch, -1), self._hessian.expand(batch, -1, -1))
        return simulated.fit(self._model, truth)
