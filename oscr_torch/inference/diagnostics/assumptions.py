"""Tests of whether animals are alike, stay, and do not learn. Each adds one parameter to a fit, without fitting again.

Two gradients show how the log-likelihood rises with that parameter, and how the others would follow it. At most five more
evaluations climb that ridge. The statistic is twice the gain, so it is never above the likelihood ratio, and falls well short
of it only where both are large.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from oscr_torch.inference.estimates.uncertainty import WaldUncertainty
from oscr_torch.inference.fitting.data_sets import DataSets
from oscr_torch.inference.fitting.objective import Objective
from oscr_torch.likelihood.optimize.curvature import Covariance
from oscr_torch.likelihood.optimize.lbfgs import Stopping, minimise
from oscr_torch.model.covariates import ParameterAxes
from oscr_torch.model.model import Model
from oscr_torch.model.parameters import PARAMETERS

_NEAR_ZERO = 1e-6
_DIFFERENCE_STEP = 1e-3
_BRIEFLY = Stopping(decrease=0.03, gradient=torch.inf, evaluations=5)


@dataclass(frozen=True)
class _Extension:
    """A model with one more parameter, which has no effect at 0."""

    larger: Model
    name: str
    """The predictor that holds the new parameter."""
    coordinates: Callable[[Tensor, Tensor], Tensor]
    """Gives that predictor's coordinates, from the smaller model's and the (batch, 1) values of the new parameter."""
    limits: tuple[float, float]
    """The least and the greatest first step in the new parameter."""


def _learned_response(model: Model, term: str) -> _Extension:
    name = model.survey.rate_name
    larger = model.variant(formula={**model.settings.formula, name: f"({model.settings.formula_for(name)})+{term}"})
    axes = ParameterAxes.of(PARAMETERS[name], model.inputs.study, model.inputs.groups, larger.survey.further_axes())
    was_caught = torch.tensor(axes.find(term).values, device=model.inputs.device)

    def coordinates(x: Tensor, effect: Tensor) -> Tensor:
        shift = effect.view(-1, *[1] * was_caught.ndim) * was_caught
        return larger.predictors[name].solve(model.values(name, x) + shift)

    return _Extension(larger, name, coordinates, (-1, 1))


def _extensions(model: Model) -> dict[str, _Extension]:
    """The tests that apply to the model, by name."""
    settings = model.settings
    if settings.composite or model.survey.rate_name in settings.fixed:
        return {}
    tests = {}
    if not (settings.heterogeneity or model.inputs.groups.latent):
        larger = Model(model.recorded_inputs, replace(settings, heterogeneity=True), rough=True)
        tests["heterogeneity"] = _Extension(larger, "heterogeneity", lambda _, var: var.sqrt(), (_NEAR_ZERO, 0.5))
    if not (settings.closed or settings.transients or model.inputs.groups.latent):
        larger = model.variant(transients=True)
        tests["transients"] = _Extension(larger, "transients", lambda _, share: share.sqrt().asin(), (_NEAR_ZERO, 0.4))
    terms = model.survey.learned_terms(model.inputs.study)
    if settings.columns_in(*settings.formula).isdisjoint(terms):
        tests |= {term: _learned_response(model, term) for term in terms}
    return {name: extension for name, extension in tests.items() if extension.larger.size == model.size + 1}


@dataclass(frozen=True)
class _ExtendedObjective:
    """The larger model's objective, as a function of the smaller model's coordinates and then the new parameter."""

    smaller: Model
    extension: _Extension
    objective: Objective

    def _larger_coordinates(self, point: Tensor) -> Tensor:
        parts = []
        for name in self.extension.larger.predictors:
            if name == self.extension.name:
                parts.append(self.extension.coordinates(point, point[:, -1:]))
            else:
                parts.append(point[:, self.smaller.places[name]])
        return torch.cat(parts, 1)

    def select(self, rows: Tensor | slice) -> "_ExtendedObjective":
        return replace(self, objective=self.objective.select(rows))

    @torch.enable_grad()
    def __call__(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The nll and its gradient."""
        point = point.detach().requires_grad_()
        x = self._larger_coordinates(point)
        nll, gradient = self.objective(x)
        # Passing `gradient` to autograd as an argument would import SymPy, which takes a quarter of a second.
        return nll, torch.autograd.grad((x * gradient).sum(), point)[0]


def _gain(extended: _ExtendedObjective, x: Tensor, nll: Tensor, covariance: Covariance) -> Tensor:
    """For each data set, how far the log-likelihood rises when the new parameter is freed."""
    start = pad(x, (0, 1), value=_NEAR_ZERO)
    stepped = pad(x, (0, 1), value=_NEAR_ZERO + _DIFFERENCE_STEP)
    _, gradient = extended(start)
    _, stepped_gradient = extended(stepped)
    hessian_row = (stepped_gradient - gradient) / _DIFFERENCE_STEP

    # The ridge is a unit step in the new parameter, with the changes in the others that keep them at their best.
    inverse_hessian = pad(covariance.root @ covariance.root.mT, (0, 1, 0, 1))
    ridge = (stepped - start) / _DIFFERENCE_STEP - (inverse_hessian @ hessian_row[..., None])[..., 0]
    slope = (gradient * ridge).sum(1)
    curvature = (hessian_row * ridge).sum(1)
    length = (-slope / curvature.clamp(min=1e-9)).clamp(*extended.extension.limits)
    (rows,) = (length.abs() > _NEAR_ZERO).nonzero(as_tuple=True)
    if not len(rows):
        return torch.zeros_like(nll)

    # Add the curvature along the ridge that would give a Newton step of that length.
    inverse_hessian = inverse_hessian + ridge[:, :, None] * ridge[:, None] * (length / slope).abs()[:, None, None]
    first_step = start + length[:, None] * ridge
    reached = minimise(extended.select(rows).select, first_step[rows], inverse_hessian[rows], _BRIEFLY)
    gain = torch.zeros_like(nll).index_copy(0, rows, nll[rows] - reached.value)
    return gain.nan_to_num(0.0).clamp(min=0)


def assumption_tests(uncertainty: WaldUncertainty, data: DataSets) -> dict[str, Tensor]:
    """The p-value of each test that applies, for each data set: of heterogeneity, transients, b and bk."""
    if uncertainty.covariance is None:
        return {}
    optimum = uncertainty.optimum
    p_values = {}
    for name, extension in _extensions(optimum.model).items():
        extended = _ExtendedObjective(optimum.model, extension, data.objective(extension.larger))
        statistic = 2 * _gain(extended, optimum.x, optimum.nll, uncertainty.covariance)
        sides = 2 if extension.limits[0] < 0 else 1
        p_value = sides * torch.special.ndtr(-statistic.sqrt())
        p_values[name] = p_value.where(optimum.converged, torch.nan)
    return p_values
