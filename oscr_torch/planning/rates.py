"""The rates by which a design is judged: as a fit estimates them, and as they truly are in its model's terms."""

from dataclasses import replace

import torch
from torch import Tensor

from oscr_torch.likelihood.data import NEVER_TAGGED
from oscr_torch.likelihood.population import Population
from oscr_torch.model.model import Model
from oscr_torch.planning.grouping import averaged, in_parts, summed
from oscr_torch.planning.repeating import within_study
from oscr_torch.results.quantities import Quantity, parameter_rows
from oscr_torch.simulation.simulator import Process
from oscr_torch.surveys.kinds import PARAMETERS


def fitted_rates(model: Model, x: Tensor) -> dict[str, Tensor]:
    """Those that the model has, for its unit of time."""
    names: list[str] = [name for name in ("phi", "eta", "survival") if name in model.predictors]
    found = {name: model.values(name, x) for name in names}
    if model.settings.eta_is_gamma and (eta := model.returning(x)) is not None and eta.numel():
        found["eta"] = eta
    if model.settings.turnover:
        phi, recruitment = model.turnover(x)
        growth = model.values("growth", x).maximum(phi) if "growth" in model.predictors else phi + recruitment
        steps = len(model.step_lengths)
        found |= {"growth": growth.expand(-1, -1, steps), "recruitment": recruitment.expand(-1, -1, steps)}
    return found


def rate_rows(model: Model, rates: dict[str, Tensor], sizes: Tensor) -> list[Quantity]:
    """A fit cannot say which latent class is which, so each stands for the mean of its recorded group's classes."""
    recorded = len(model.recorded.groups)
    return [
        parameter_rows(model, PARAMETERS[name], in_parts(averaged(table, recorded, sizes), table.shape[1]))
        if table.shape[1] > recorded
        else parameter_rows(model, PARAMETERS[name], table)
        for name, table in rates.items()
    ]


def unrecorded_transients(model: Model, dynamics: Population) -> Tensor:
    """(batch, group): those that are there for one occasion only, as a scenario's transients are, unknown to the model."""
    is_transient = ((dynamics.phi == 0) & (dynamics.eta == 0)).flatten(2).all(2)
    has_residents = (dynamics.n_super * ~is_transient).sum() > 0
    return is_transient & has_residents & (len(model.recorded.groups) == 1)


def _with_share_of_transients(dynamics: Population, is_transient: Tensor) -> Population:
    """From a group of transients to a share of every group. The rates are then those of residents."""

    def of_residents(rate: Tensor) -> Tensor:
        return torch.where(is_transient[..., None, None], averaged(rate, 1, dynamics.n_super * ~is_transient), rate)

    return replace(
        dynamics,
        phi=of_residents(dynamics.phi),
        eta=of_residents(dynamics.eta),
        survival=None if dynamics.survival is None else of_residents(dynamics.survival),
        transients=(dynamics.n_super * is_transient).sum(1, keepdim=True) / dynamics.n_super.sum(),
    )


def as_modelled(model: Model, process: Process) -> Population:
    """The truth, with deaths and transients as the model has them. To one that lacks them, they are departures."""
    dynamics = within_study(process.population)
    is_transient = unrecorded_transients(model, dynamics)
    if model.settings.transients and is_transient.any():
        dynamics = _with_share_of_transients(dynamics, is_transient)
    if dynamics.transients is not None and not model.settings.transients:
        resident = 1 - dynamics.transients[..., None, None]
        dynamics = replace(dynamics, phi=dynamics.phi * resident, eta=dynamics.eta * resident, transients=None)
    if dynamics.survival is not None and not model.form.deaths:
        survival = dynamics.survival
        dynamics = replace(dynamics, phi=dynamics.phi * survival, eta=dynamics.eta * survival, survival=None)
    return dynamics


def _true_growth(model: Model, process: Process, groups: int) -> Tensor:
    """For a unit of time. In a model with transients, it is that of residents."""
    dynamics = within_study(process.population)
    if model.settings.transients:
        residents = dynamics.n_super * ~unrecorded_transients(model, dynamics)
        dynamics = replace(dynamics, n_super=residents, transients=None)
    sizes = summed(dynamics.sizes(), groups).clamp(min=1e-100)
    return (sizes[..., 1:] / sizes[..., :-1]) ** (1 / model.step_lengths)


def true_rates(model: Model, process: Process) -> dict[str, Tensor]:
    """In each step, and for the groups and tags that `fitted_rates` tells apart."""
    dynamics, fitted = as_modelled(model, process), fitted_rates(model, model.step_lengths.new_zeros(1, model.size))
    survival = torch.ones_like(dynamics.phi) if dynamics.survival is None else dynamics.survival
    in_steps = {"phi": dynamics.phi, "eta": dynamics.eta[..., 1:], "survival": survival}
    compounded = "survival" if model.form.deaths else "phi"

    def per_unit(name: str, groups: int) -> Tensor:
        rate = averaged(in_steps[name], groups, dynamics.n_super)
        return rate ** (1 / model.step_lengths) if name == compounded else rate

    found = {}
    for name, like in fitted.items():
        groups = like.shape[1]
        if name == "growth":
            found[name] = _true_growth(model, process, groups)
        elif name == "recruitment":
            gain = _true_growth(model, process, groups) - per_unit("phi", groups)[:, :, NEVER_TAGGED]
            found[name] = gain.clamp(min=0)
        else:
            found[name] = per_unit(name, groups)[:, :, : like.shape[2]]
    return found
