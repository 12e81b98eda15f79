"""Fitting a model to data that were simulated from its own fit, and so have a known truth.

Each refit starts at that truth, and is preconditioned by the Hessian of the real data. This is only for a fit that
`has_clear_maximum`.
"""

from functools import cached_property, partial

import torch
from torch import Tensor

from oscr_torch.inference.fitting.data_sets import DataSets
from oscr_torch.inference.fitting.maximise import Optimum, maximise_alike, maximise_from_surrogate
from oscr_torch.inference.fitting.objective import Objective
from oscr_torch.inference.fitting.starts import start_near
from oscr_torch.likelihood.optimize.curvature import preconditioner
from oscr_torch.likelihood.optimize.lbfgs import Minimum
from oscr_torch.model.model import Model

_CHEAP_HESSIAN = 200
"""Up to this many coefficients, each replicate's own Hessian on the surrogate costs less than the steps that it saves."""
_MILD_HETEROGENEITY = 0.3
"""Up to this standard deviation, an integral over `_FEW_POINTS` has nearly the same maximum as a finer one."""
_FEW_POINTS = 3


class TruthAsStart:
    """The model's estimates `x` for the real `data`, as a start for fits of simulated data."""

    def __init__(self, model: Model, x: Tensor, data: DataSets) -> None:
        self._model = model
        self._data = data
        self._start = start_near(model, x)
        on_boundary = [model.predictors[name].terms_on_boundary(x[:, place]) for name, place in model.places.items()]
        self._is_on_boundary = bool(torch.cat(on_boundary, 1).any())
        self.own_hessian_size = model.size if model.size <= _CHEAP_HESSIAN else max(_CHEAP_HESSIAN, model.size // 2)
        """For a replicate's memory. With many coordinates, few replicates come to need a Hessian of their own."""

    @cached_property
    def _inverse_hessian(self) -> Tensor:
        """It is taken at the start, and so clear of the boundaries, where the curvature is unlike that elsewhere."""
        objective = self._data.objective(self._coarser_model() or self._model)
        return preconditioner(objective.curvature(self._start), floor=1.0)[0]

    def _coarser_model(self) -> Model | None:
        """The model with fewer points in its integral over heterogeneity, if that makes a close likeness."""
        model = self._model
        if not model.settings.heterogeneity or model.settings.heterogeneity_points <= 2 * _FEW_POINTS:
            return None
        if model.values("heterogeneity", self._start).max() > _MILD_HETEROGENEITY:
            return None
        return model.variant(heterogeneity_points=_FEW_POINTS)

    def _search(self, simulated: DataSets, objective: Objective, start: Tensor) -> Minimum:
        """Near a boundary, replicates need many steps to find whether they are on it. A surrogate takes those."""
        model = self._model
        surrogate = None
        coarser = self._coarser_model()
        if coarser is not None:
            surrogate = simulated.objective(coarser)
        elif self._is_on_boundary and objective.expandable and model.survey.cheap_misses:
            expansion = objective.expand(start)
            if model.size <= _CHEAP_HESSIAN:
                trusted = torch.ones_like(start[:, 0], dtype=torch.bool)
                return maximise_from_surrogate(objective, start, expansion, trusted)
            surrogate = objective.without_records(expansion)
        return maximise_alike(objective, start, self._inverse_hessian, surrogate)

    def fit(self, simulated: DataSets) -> Optimum:
        return simulated.fit_from(self._model, self._start, partial(self._search, simulated))
