"""What a fit reports, as functions of the model's coordinates."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from oscr_torch.likelihood.parameters import Dynamics
from oscr_torch.likelihood.states import entry_from_hazards, presence
from oscr_torch.model.model import Model, tag_terms
from oscr_torch.model.settings import BY_PLATFORM, TAG_PARAMETERS

MOST_REPORTED_GROUPS = 12
"""With more groups than this, as from a measurement such as length, sizes are given for all animals together."""
ALL = ("",)
EXTRAS = ("density", "effective_area", "residence", "arrivals", "returns")
"""What an experiment does not summarise."""


@dataclass(frozen=True)
class Quantity:
    parameter: str
    link: str
    values: Tensor
    """(batch, group, occasion)"""
    groups: tuple[str, ...] = ALL
    occasions: tuple[str, ...] = ALL


def label_rows(quantities: list[Quantity]) -> pd.DataFrame:
    rows = [
        (q.parameter, occasion, group, q.link) for q in quantities for group in q.groups for occasion in q.occasions
    ]
    return pd.DataFrame(rows, columns=["parameter", "occasion", "group", "link"])


def stack_values(quantities: list[Quantity]) -> Tensor:
    return torch.cat([quantity.values.flatten(1) for quantity in quantities], 1)


def size_groups(model: Model) -> tuple[str, ...]:
    """The labels of `with_total`'s rows."""
    groups = model.design.groups
    return (*ALL, *groups.labels) if 1 < len(groups) <= MOST_REPORTED_GROUPS else ALL


def with_total(by_group: Tensor) -> Tensor:
    """Axis 1 becomes the total over groups, then each group if there are a few."""
    total = by_group.sum(1, keepdim=True)
    return torch.cat([total, by_group], 1) if 1 < by_group.shape[1] <= MOST_REPORTED_GROUPS else total


def _group_labels(model: Model, table: Tensor) -> tuple[str, ...]:
    return model.design.groups.labels if table.shape[1] > 1 else ALL


def _detection(model: Model, x: Tensor) -> Iterator[Quantity]:
    visited = (model.survey.surveys > 0).to(x.dtype)
    for name in ("beta0", "beta1", "sigma"):
        if name not in model.predictors:
            continue
        table = model.values(name, x)
        if name == "beta1":
            yield Quantity(name, "identity", table[..., None])
            continue
        # Where detectors differ, report their mean over visits.
        weight = (visited + 1e-12).sum_to_size(table.shape[2:])
        mean = (table * weight).sum(-1) / weight.sum(-1)
        occasions = model.design.occasions if table.shape[2] > 1 else ALL
        yield Quantity(name, model.predictors[name].link, mean, _group_labels(model, table), occasions)


def _crossed(groups: tuple[str, ...], kinds: Iterable[str]) -> tuple[str, ...]:
    return tuple(", ".join(filter(None, (group, kind))) for group in groups for kind in kinds)


def _line_detection(model: Model, x: Tensor) -> Iterator[Quantity]:
    for name in (*BY_PLATFORM, "sigma_move"):
        if name not in model.predictors:
            continue
        table = model.values(name, x)
        table, shown = table.view(*table.shape[:3], -1), {"": 0}
        if table.shape[3] > 1:
            used = model.hazard_rate.tolist() if name == "shape" else [True] * table.shape[3]
            shown = {platform: place for place, platform in enumerate(model.design.platforms) if used[place]}
        values = torch.stack([table[..., place] for place in shown.values()], 2).flatten(1, 2)
        occasions = model.design.occasions if table.shape[2] > 1 else ALL
        yield Quantity(
            name, model.predictors[name].link, values, _crossed(_group_labels(model, table), shown), occasions
        )


def _pool(model: Model, x: Tensor, n_super: Tensor) -> Iterator[Quantity]:
    gamma = model.hazards(x)
    yield Quantity("gamma", "logit", gamma, _group_labels(model, gamma), model.design.occasions)
    ever = entry_from_hazards(gamma).sum(-1, keepdim=True)
    pool = model.values("M", x)[..., None] if "M" in model.predictors else n_super / ever
    yield Quantity("M", "log", with_total(pool), size_groups(model))


def _comings(model: Model, population: Dynamics) -> Iterator[Quantity]:
    assert population.n_super is not None
    assert population.entry is not None
    assert population.eta is not None
    n_super, groups, occasions = population.n_super[..., None], size_groups(model), model.design.occasions
    present = presence(population)
    yield Quantity(
        "residence", "log", with_total(n_super * present.sum(-1, keepdim=True)) / with_total(n_super), groups
    )
    yield Quantity("arrivals", "log", with_total(n_super * population.entry), groups, occasions)
    if model.settings.model != "no_return":
        away = (population.entry.cumsum(-1) - present).clamp(min=0)
        returns = n_super * away[..., 1:-1] * population.eta[:, :, 0, 1:]
        yield Quantity("returns", "log", with_total(returns), groups, occasions[2:])


def rate_rows(model: Model, name: str, table: Tensor) -> Quantity:
    """Label a (batch, group, tag status, step) table of phi or eta."""
    terms, steps = tag_terms(model.settings), model.design.occasions[name == "eta" : -1]
    tags: dict[str, Any] = {"never tagged": 0, "before tagging": 1, "tagged": 2}
    if len(terms) < 2:
        tags = {"never tagged": 0, "ever tagged": 2} if "ever_tagged" in terms else {"untagged": 0, "tagged": 2}
    statuses = tags if table.shape[2] > 1 else {"": 0}
    shown = torch.stack([table[:, :, status] for status in statuses.values()], 2).flatten(1, 2)
    groups = _crossed(_group_labels(model, table), statuses)
    return Quantity(name, "logit", shown.expand(-1, -1, len(steps)), groups, steps)


def _rates(model: Model, x: Tensor, entry: Tensor) -> Iterator[Quantity]:
    occasions = model.design.occasions
    timing = model.predictors.get("gamma") or model.predictors["entry"]
    alpha = entry[:, : timing.shape[0]]
    yield Quantity("alpha", "logit", alpha, _group_labels(model, alpha), occasions)
    for name, rate in (("phi", model.values("phi", x)), ("eta", model.returning(x))):
        if rate is not None:
            yield rate_rows(model, name, rate)
    for name in ("kappa", "tau", *TAG_PARAMETERS):
        if name in model.predictors:
            table = model.values(name, x)
            yield Quantity(name, model.predictors[name].link, table[..., None], _group_labels(model, table))


def quantities(model: Model, x: Tensor, brief: bool = False) -> list[Quantity]:
    """Parameters and expected sizes. `brief` leaves out the `EXTRAS`."""
    population, occasions, groups = model.population(x), model.design.occasions, size_groups(model)
    assert population.n_super is not None
    assert population.entry is not None
    found = [*_detection(model, x), *_line_detection(model, x)]
    n_super = population.n_super[..., None]
    present = n_super * presence(population) if population.n_present is None else population.n_present
    if not model.form.closed:
        found += _rates(model, x, population.entry)
    found.append(Quantity("N", "log", with_total(present), groups, occasions))
    if not model.form.closed:
        found.append(Quantity("N_super", "log", with_total(n_super), groups))
    if model.settings.pooled:
        found += _pool(model, x, n_super)
    if brief:
        return found

    if model.settings.spatial:
        area, sampled = model.survey.area.sum(), with_total(present * model.caught(x)) / with_total(present)
        found.append(Quantity("density", "log", with_total(present) / area, groups, occasions))
        found.append(Quantity("effective_area", "log", area * sampled, groups, occasions))
    if not model.form.closed:
        found += _comings(model, population)
    return found


def coefficients(model: Model, x: Tensor) -> list[Quantity]:
    """Each predictor's coefficients, with the names of their terms in place of occasions."""
    return [
        Quantity(
            name, "identity", predictor.coefficients(x[:, model.places[name]])[:, None], ALL, tuple(predictor.terms)
        )
        for name, predictor in model.predictors.items()
    ]


def realised_rows(model: Model, by_tilt: Tensor) -> list[Quantity]:
    """Label numbers of animals whose axes are those of the likelihood's tilt: (batch, group, occasion and entry)."""
    values, groups = with_total(by_tilt), size_groups(model)
    found = [Quantity("N_realised", "unseen", values[..., :-1], groups, model.design.occasions)]
    if not (model.form.closed or model.form.composite):
        found.append(Quantity("N_super_realised", "unseen", values[..., -1:], groups))
    return found


def estimate_labels(model: Model, brief: bool) -> pd.DataFrame:
    """The rows that a fit of this model will have."""
    zeros = model.survey.area.new_zeros
    by_tilt = zeros(1, len(model.design.groups), len(model.design.occasions) + 1)
    return label_rows(quantities(model, zeros(1, model.size), brief) + realised_rows(model, by_tilt))
