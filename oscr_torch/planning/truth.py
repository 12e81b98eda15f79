"""The truth of a planned survey, in the terms of the model that would be fitted to it."""

import torch
from torch import Tensor

from oscr_torch.likelihood.parameters import Detection
from oscr_torch.model.model import Model
from oscr_torch.model.settings import TAG_PARAMETERS
from oscr_torch.planning.population import within_study
from oscr_torch.simulation.simulator import Process

_TOLERANCE = 0.01  # on a probability, or on a logarithm


def true_rates(model: Model, process: Process) -> dict[str, Tensor]:
    """phi and eta in each step. As in `simulate`, groups that the model pools count by their sizes."""
    dynamics = within_study(process.dynamics)
    assert dynamics.n_super is not None
    assert dynamics.phi is not None
    assert dynamics.eta is not None
    weights, found = (dynamics.n_super / dynamics.n_super.sum().clamp(min=1e-300))[..., None, None], {}
    for name, rate in (("phi", dynamics.phi), ("eta", dynamics.eta[..., 1:])):
        if name in model.predictors:
            groups, statuses, _ = model.predictors[name].shape
            pooled = (rate * weights).sum(1, keepdim=True) if groups == 1 else rate
            found[name] = pooled[:, :, :statuses].expand(-1, groups, statuses, -1)
    return found


def true_coordinates(model: Model, process: Process, beta1: Tensor | None) -> Tensor:
    """The model's nearest point to the truth."""
    detection, dynamics, survey = process.detection, within_study(process.dynamics), model.survey
    assert isinstance(detection, Detection)
    assert dynamics.n_super is not None
    assert dynamics.entry is not None

    def logit(probability: Tensor | None) -> Tensor:
        return survey.area.new_full((1, 1), 10.0) if probability is None else probability.logit().clamp(-10, 10)

    slope = (
        beta1.mean().view(1, 1) if beta1 is not None and "beta1" in model.predictors else survey.area.new_zeros(1, 1)
    )
    habitat, alpha = detection.log_density - survey.area.log(), dynamics.entry.clamp(min=1e-9)
    sizes = dynamics.n_super if len(model.design.groups) > 1 else dynamics.n_super.sum(1, keepdim=True)
    kept = {"static": 1.0, "fidelity": None}.get(process.centres, 0.0)
    tables = {
        "beta0": detection.log_rate - slope * survey.log_effort,
        "beta1": slope,
        "sigma": detection.sigma.log(),
        "density": habitat - habitat[..., :1],
        "N_super": sizes.log(),
        "gamma": logit(alpha / alpha.flip(-1).cumsum(-1).flip(-1))[..., :-1],
        "entry": (alpha[..., 1:] / alpha[..., :1]).log(),
        "kappa": logit(dynamics.kappa if kept is None else torch.full_like(slope, kept)),
        "tau": (detection.sigma.mean((2, 3)) if dynamics.tau is None else dynamics.tau).log(),
    }
    for name, rate in true_rates(model, process).items():
        tables[name] = logit(rate.mean(-1, keepdim=True) if model.predictors[name].shape[-1] == 1 else rate)
    return model.solve(tables | {name: logit(getattr(dynamics, name)) for name in TAG_PARAMETERS})


def not_held(model: Model, process: Process, beta1: Tensor | None) -> list[str]:
    """The parts of the truth that no values of the model's parameters reproduce."""
    x, dynamics = true_coordinates(model, process, beta1), within_study(process.dynamics)
    detection, nearest, population = process.detection, model.detection(x), model.population(x)
    assert isinstance(detection, Detection)
    assert isinstance(nearest, Detection)
    assert dynamics.n_super is not None
    visited, exists = model.survey.surveys > 0, dynamics.n_super[0] > 0
    gaps = {
        "sighting rates": (nearest.log_rate - detection.log_rate) * visited,
        "sigma": (nearest.sigma / detection.sigma).log() * visited,
        "density": nearest.log_density - detection.log_density,
    }
    for name in ("entry", "phi", "eta", "kappa", "tau", *TAG_PARAMETERS):
        if (own := getattr(population, name)) is not None and (true := getattr(dynamics, name)) is not None:
            gaps[name] = own - true
    wrong = {
        name: bool(((gap[0].abs() > _TOLERANCE).reshape(gap.shape[1], -1).any(1) & exists).any())
        for name, gap in gaps.items()
    }
    wrong["centres"] = process.centres != model.settings.centres and (
        model.settings.centres != "fidelity" or process.centres == "walk"
    )
    wrong["heterogeneity"] = process.heterogeneity is not None
    return [name for name in wrong if wrong[name]]
