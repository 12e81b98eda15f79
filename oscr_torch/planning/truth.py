"""The truth of a planned survey, in the terms of the model that would be fitted to it."""

from dataclasses import fields

from torch import Tensor

from oscr_torch.likelihood.population import Population, Tags
from oscr_torch.model.model import Model
from oscr_torch.planning.population import at_detectors, within_study
from oscr_torch.simulation.simulator import Process
from oscr_torch.simulation.truth import pooled

_TOLERANCE = 0.01  # on a probability, or on a logarithm


def true_rates(model: Model, process: Process) -> dict[str, Tensor]:
    """phi and eta in each step."""
    dynamics = within_study(process.population)
    sizes, found = dynamics.n_super[0].cpu().numpy(), {}
    for name, rate in (("phi", dynamics.phi), ("eta", dynamics.eta[..., 1:])):
        if name in model.predictors:
            groups, statuses, _ = model.predictors[name].shape
            own = rate.new_tensor(pooled(rate[0].cpu().numpy(), sizes))[None, None] if groups == 1 else rate
            found[name] = own[:, :, :statuses].expand(-1, groups, statuses, -1)
    return found


def true_coordinates(model: Model, process: Process, beta1: Tensor | None) -> Tensor:
    """The model's nearest point to the truth."""
    detection, dynamics = at_detectors(process.detection), within_study(process.population)
    survey = detection.survey

    def logit(probability: Tensor | None) -> Tensor:
        return survey.cells.area.new_full((1, 1), 10.0) if probability is None else probability.logit().clamp(-10, 10)

    slope = (
        beta1.mean().view(1, 1)
        if beta1 is not None and "beta1" in model.predictors
        else survey.cells.area.new_zeros(1, 1)
    )
    habitat, alpha = detection.log_density - survey.cells.area.log(), dynamics.entry.clamp(min=1e-9)
    sizes = dynamics.n_super if len(model.design.groups) > 1 else dynamics.n_super.sum(1, keepdim=True)
    tables = {
        "beta0": detection.log_rate - slope * survey.log_effort,
        "beta1": slope,
        "sigma": detection.sigma.log(),
        "density": habitat - habitat[..., :1],
        "N_super": sizes.log(),
        "gamma": logit(alpha / alpha.flip(-1).cumsum(-1).flip(-1))[..., :-1],
        "entry": (alpha[..., 1:] / alpha[..., :1]).log(),
        "kappa": logit(dynamics.kappa if dynamics.tau is None else 0 * dynamics.kappa),
        "tau": (detection.sigma.mean((2, 3)) if dynamics.tau is None else dynamics.tau).log(),
    }
    for name, rate in true_rates(model, process).items():
        tables[name] = logit(rate.mean(-1, keepdim=True) if model.predictors[name].shape[-1] == 1 else rate)
    return model.solve(tables | {own.name: logit(getattr(dynamics.tags, own.name, None)) for own in fields(Tags)})


def _rates(population: Population) -> dict[str, Tensor]:
    tables = vars(population) | (vars(population.tags) if population.tags else {})
    return {name: table for name, table in tables.items() if isinstance(table, Tensor) and name != "n_super"}


def not_held(model: Model, process: Process, beta1: Tensor | None) -> list[str]:
    """The parts of the truth that no values of the model's parameters reproduce."""
    x, dynamics = true_coordinates(model, process, beta1), within_study(process.population)
    detection, nearest = at_detectors(process.detection), at_detectors(model.detection(x))
    visited, exists = model.survey.surveys > 0, dynamics.n_super[0] > 0
    gaps = {
        "sighting rates": (nearest.log_rate - detection.log_rate) * visited,
        "sigma": (nearest.sigma / detection.sigma).log() * visited,
        "density": nearest.log_density - detection.log_density,
    }
    fitted, true = _rates(model.population(x)), _rates(dynamics)
    gaps |= {name: fitted[name] - true[name] for name in fitted if name in true}
    wrong = {
        name: bool(((gap[0].abs() > _TOLERANCE).reshape(gap.shape[1], -1).any(1) & exists).any())
        for name, gap in gaps.items()
    }
    wrong["centres"] = (dynamics.tau is None) == (model.settings.centres == "walk")
    if model.settings.centres != "fidelity":
        wrong["centres"] |= wrong.pop("kappa")
    wrong["heterogeneity"] = process.heterogeneity is not None
    return [name for name in wrong if wrong[name]]
