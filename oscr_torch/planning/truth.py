"""The truth of a planned survey, in the terms of the model that would be fitted to it."""

from dataclasses import fields
from typing import cast

import torch
from torch import Tensor

from oscr_torch.likelihood.population import Population, Tags
from oscr_torch.model.model import Model
from oscr_torch.planning.population import at_detectors, within_study
from oscr_torch.simulation.simulator import Process
from oscr_torch.simulation.truth import pooled
from oscr_torch.surveys.detectors.detection import AtDetectors
from oscr_torch.surveys.detectors.survey import Detectors
from oscr_torch.surveys.detectors.terms import Rows
from oscr_torch.surveys.detectors.visits import Visits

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


def _mean_over_visits(table: Tensor, visits: Visits, shape: tuple[int, ...]) -> Tensor:
    """From `_by_survey` to a predictor's `shape`. Its entries without a visit have no say in a fit."""
    kind, made = visits.on_surveys(visits.kind), (visits.level >= 0).to(table.dtype)

    def summed(values: Tensor) -> Tensor:
        by_kind = values.new_zeros(*values.shape[:-1], visits.kinds).scatter_add(-1, kind.expand_as(values), values)
        return by_kind.sum_to_size(*values.shape[:-3], *(*shape, 1)[1:4])

    means = (summed(table * made) / summed(made).clamp(min=1)).movedim(2, -1)
    return means if len(shape) > 3 else means[..., 0, 0]


def _by_survey(table: Tensor, rows: Rows, responses: list[int]) -> Tensor:
    """From a table by level to (batch, group, response, occasion, detector, survey)."""
    chosen = table.expand(-1, -1, *rows.blocks["sighting"])[..., responses]
    return rows.visits.on_surveys(chosen.movedim(-1, 2))


def _detection_tables(model: Model, detection: AtDetectors) -> dict[str, Tensor]:
    true, fitted = detection.survey.rows, cast(Detectors, model.survey).rows
    responses = true.options.matching(fitted.options)
    shape = torch.full_like(detection.sigma, 3) if detection.shape is None else detection.shape
    by_level = {
        "beta0": detection.hazards.log_rate + true.visits.at_levels(detection.beta0) * true.options.probability_scale,
        "sigma": true.visits.at_levels(detection.sigma.log()),
        "shape": true.visits.at_levels(shape.log()),
    }
    on_surveys = {name: _by_survey(table, true, responses) for name, table in by_level.items()}

    # The model centres log effort on its own design, so beta0 is whatever that leaves of the true rate.
    slope = detection.beta0.new_tensor(fitted.options.proportional or "beta1" in model.predictors)
    if "beta1" in model.predictors and not true.options.proportional:
        slope = 0 * slope if detection.beta1 is None else detection.beta1.mean()
    on_surveys["beta0"] = on_surveys["beta0"] - slope * fitted.visits.on_surveys(fitted.visits.log_effort)
    return {
        name: _mean_over_visits(table, fitted.visits, model.predictors[name].shape)
        for name, table in on_surveys.items()
        if name in model.predictors
    } | {"beta1": slope.view(1, 1)}


def true_coordinates(model: Model, process: Process) -> Tensor:
    """The model's nearest point to the truth."""
    detection, dynamics = at_detectors(process.detection), within_study(process.population)
    survey = detection.survey

    def logit(probability: Tensor | None) -> Tensor:
        return survey.cells.area.new_full((1, 1), 10.0) if probability is None else probability.logit().clamp(-10, 10)

    habitat, alpha = detection.log_density - survey.cells.area.log(), dynamics.entry.clamp(min=1e-9)
    sizes = dynamics.n_super if len(model.design.groups) > 1 else dynamics.n_super.sum(1, keepdim=True)
    tables = _detection_tables(model, detection) | {
        "density": habitat - habitat[..., :1],
        "N_super": sizes.log(),
        "gamma": logit(alpha / alpha.flip(-1).cumsum(-1).flip(-1))[..., :-1],
        "entry": (alpha[..., 1:] / alpha[..., :1]).log(),
        "kappa": logit(dynamics.kappa if dynamics.tau is None else 0 * dynamics.kappa),
        "tau": (detection.sigma.flatten(2).mean(2) if dynamics.tau is None else dynamics.tau).log(),
    }
    for name, rate in true_rates(model, process).items():
        tables[name] = logit(rate.mean(-1, keepdim=True) if model.predictors[name].shape[-1] == 1 else rate)
    return model.solve(tables | {own.name: logit(getattr(dynamics.tags, own.name, None)) for own in fields(Tags)})


def _rates(population: Population) -> dict[str, Tensor]:
    tables = vars(population) | (vars(population.tags) if population.tags else {})
    return {name: table for name, table in tables.items() if isinstance(table, Tensor) and name != "n_super"}


def _on_each_visit(detection: AtDetectors) -> dict[str, Tensor]:
    """The log hazard at the centre, and log sigma, by occasion, detector and survey, for each of the three responses."""
    hazards = detection.hazards
    visits, options = hazards.rows.visits, hazards.rows.options
    peak = hazards.log_rate + visits.at_levels(hazards.curve.logs(detection.sigma.new_zeros(1))[..., 0])
    tables = {"sighting rates": peak, "sigma": visits.at_levels(detection.sigma.log()).expand_as(peak)}
    return {name: _by_survey(own, hazards.rows, [0, options.elsewhere, options.here]) for name, own in tables.items()}


def not_held(model: Model, process: Process) -> list[str]:
    """The parts of the truth that no values of the model's parameters reproduce."""
    x, dynamics = true_coordinates(model, process), within_study(process.population)
    detection, nearest = at_detectors(process.detection), at_detectors(model.detection(x))
    exists, on_visits = dynamics.n_super[0] > 0, _on_each_visit(detection)
    gaps = {name: own - on_visits[name] for name, own in _on_each_visit(nearest).items()} | {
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
    assumed, real = nearest.survey.rows.options, detection.survey.rows.options
    for key in ("detector_type", "curve", "probability_scale"):
        wrong[key.replace("_", " ")] = getattr(assumed, key) != getattr(real, key)
    wrong["heterogeneity"] = process.heterogeneity is not None
    return [name for name in wrong if wrong[name]]
