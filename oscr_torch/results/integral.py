"""The integral over heterogeneity, made finer wherever its error would move the answer."""

from torch import Tensor

from oscr_torch.fitting.data_sets import DataSets
from oscr_torch.fitting.maximise import Optimum, maximise
from oscr_torch.model.model import Model
from oscr_torch.model.settings import MOST_HETEROGENEITY_POINTS
from oscr_torch.results.estimates import Inference, jacobian
from oscr_torch.results.unbounded import RUNAWAY

_NEGLIGIBLE = 0.01
"""A change in nll and its slopes that is not worth a refit."""
_GAIN = 0.02
"""In nll. A refit that gains less has moved no estimate by more than a fifth of its standard error."""
_SIZE_CHANGE = 0.02
"""In the log of the total size, which may move far along a ridge for little gain."""
_NLL_CHANGE = 0.5
"""One unit of AIC."""


def _finer(model: Model) -> Model | None:
    points = model.settings.heterogeneity_points
    if not model.settings.heterogeneity or points == MOST_HETEROGENEITY_POINTS:
        return None
    return model.variant(heterogeneity_points=min(3 * points, MOST_HETEROGENEITY_POINTS))


def _log_size(model: Model, x: Tensor) -> Tensor:
    return model.population(x).n_super.sum(1, keepdim=True).log()


def _refit_if_it_matters(optimum: Optimum, finer: Model, data: DataSets) -> Optimum | None:
    objective = data.objective(finer)
    nll, gradient = objective(optimum.x)
    if (nll - optimum.nll).abs() < _NEGLIGIBLE and gradient.abs().max() < _NEGLIGIBLE:
        return None
    result = maximise(objective, optimum.x)
    size_change = (_log_size(finer, result.x) - _log_size(optimum.model, optimum.x)).abs()
    if nll - result.value < _GAIN and size_change < _SIZE_CHANGE and (nll - optimum.nll).abs() < _NLL_CHANGE:
        return None
    return Optimum(objective, result.x, result.value, result.status, optimum.evaluations + result.evaluations)


def with_settled_integral(optimum: Optimum, data: DataSets) -> Optimum:
    """One fit, with its points tripled until that no longer matters, or they reach their limit, or the size runs away."""
    seen = int(data.histories.groups.any(-1).sum())
    while optimum.converged.all() and _log_size(optimum.model, optimum.x).exp() < RUNAWAY * seen:
        finer = _finer(optimum.model)
        refit = None if finer is None else _refit_if_it_matters(optimum, finer, data)
        if refit is None:
            break
        optimum = refit
    return optimum


def finer_for_posterior(sampled: Inference, data: DataSets) -> Model | None:
    """The model with more points, if one Newton step says that they move the total by half a standard deviation."""
    model, x = sampled.model, sampled.optimum.x
    finer = _finer(model)
    if finer is None or model.form.cjs or sampled.covariance is None:
        return None
    root = sampled.covariance.root
    gradient = data.objective(finer)(x)[1] - data.objective(model)(x)[1]
    slope = jacobian(lambda at: _log_size(model, at), x) @ root
    shift = (slope @ root.mT @ gradient[..., None]).abs() / slope.norm().clamp(min=1e-9)
    return finer if shift > 0.5 else None
