"""What a fit reports, as functions of the model's coordinates `x`, which have the shape (batch, coordinate)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import pandas as pd
import torch
from torch import Tensor

from oscr_torch.likelihood.plain.population import Population, entry_from_hazards
from oscr_torch.model.model import Model
from oscr_torch.model.parameters import PARAMETERS, RATES, Parameter
from oscr_torch.model.surveys.protocol import with_axes

MOST_REPORTED_GROUPS = 12
"""With more groups than this, as from a measurement such as length, sizes are given for all animals together."""
ALL = ("",)
"""The label of a row that is for all groups, or for all occasions."""
EXTRAS = ("density", "effective_area", "residence", "arrivals", "returns", "share")
"""The rows that a brief table leaves out, as an experiment does not summarise them."""
REALISED = ("N_realised", "N_super_realised")
"""The numbers of animals really there, as against those expected."""
SIZES = ("N", "N_super", *REALISED, "N_alive", "M", "density", "effective_area", "arrivals", "returns")
"""The rows that depend on the area that was sampled."""
AVERAGED = ("N", "N_super", "density", *REALISED)
"""The rows that are averaged over models."""


@dataclass(frozen=True)
class Quantity:
    """One parameter's rows of estimates: a value for each of its groups and occasions."""

    parameter: str
    link: str
    values: Tensor
    """On the natural scale, of shape (batch, group, occasion)."""
    groups: tuple[str, ...] = ALL
    occasions: tuple[str, ...] = ALL


def label_rows(quantities: list[Quantity]) -> pd.DataFrame:
    """The label of each column of `stack_values`."""
    rows = []
    for quantity in quantities:
        for group in quantity.groups:
            rows += [(quantity.parameter, occasion, group, quantity.link) for occasion in quantity.occasions]
    return pd.DataFrame(rows, columns=["parameter", "occasion", "group", "link"])


def stack_values(quantities: list[Quantity]) -> Tensor:
    """All their values, of shape (batch, row)."""
    return torch.cat([quantity.values.flatten(1) for quantity in quantities], 1)


def with_total(by_group: Tensor) -> Tensor:
    """Replace axis 1 by the total over the groups, followed by each group if there are a few."""
    total = by_group.sum(1, keepdim=True)
    if 1 < by_group.shape[1] <= MOST_REPORTED_GROUPS:
        return torch.cat([total, by_group], 1)
    return total


def size_groups(model: Model) -> tuple[str, ...]:
    """The labels along axis 1 of `with_total`."""
    groups = model.inputs.groups
    if 1 < len(groups) <= MOST_REPORTED_GROUPS:
        return (*ALL, *groups.labels)
    return ALL


def _group_labels(model: Model, table: Tensor) -> tuple[str, ...]:
    return model.inputs.groups.labels if table.shape[1] > 1 else ALL


def _crossed_labels(groups: tuple[str, ...], parts: Iterable[str]) -> tuple[str, ...]:
    """Like "female, tagged"."""
    return tuple(", ".join(filter(None, (group, part))) for group in groups for part in parts)


def _split_by_tag(model: Model, table: Tensor) -> dict[str, Tensor]:
    """The parts of a (batch, group, tag status, occasion) table that the formulas tell apart, by their labels."""
    if table.shape[2] == 1:
        statuses = {"": 0}
    elif len(model.tag_terms) > 1:
        statuses = {"never tagged": 0, "before tagging": 1, "tagged": 2}
    elif "ever_tagged" in model.tag_terms:
        statuses = {"never tagged": 0, "ever tagged": 2}
    else:
        statuses = {"untagged": 0, "tagged": 2}
    return {label: table[:, :, status] for label, status in statuses.items()}


def parameter_rows(model: Model, parameter: Parameter, table: Tensor) -> Quantity:
    """Label a table that has the parameter's declared axes.

    The rates of staying and returning are listed for every step, even if they are constant.
    """
    occasions = model.inputs.occasions[parameter.span]
    if "status" in parameter.axes:
        parts = _split_by_tag(model, table.expand(-1, -1, -1, len(occasions)))
    else:
        table = with_axes(table)
        parts = {"": table.flatten(2)}
        if table.shape[3:].numel() > 1:  # it varies within an occasion
            parts = model.survey.reported(parameter.name, table)
        if table.shape[2] == 1:
            occasions = ALL
    values = torch.stack(list(parts.values()), 2).flatten(1, 2)
    link = "log" if parameter.link == "abs" else parameter.link
    groups = _crossed_labels(_group_labels(model, table), parts)
    return Quantity(parameter.name, link, values, groups, occasions)


def _parameters(model: Model, parameters: Iterable[Parameter], x: Tensor) -> Iterator[Quantity]:
    """Those of `parameters` that the model has, each followed by any that the survey derives from it, like g0."""
    for parameter in parameters:
        eta = model.returning(x) if parameter.name == "eta" else None
        if eta is not None:
            yield parameter_rows(model, parameter, eta)
        elif parameter.name in model.predictors and not parameter.is_habitat:
            rows = parameter_rows(model, parameter, model.values(parameter.name, x))
            yield rows
            for name, (link, values) in model.survey.derived(parameter.name, rows.values).items():
                yield replace(rows, parameter=name, link=link, values=values)


def growth_and_recruitment(model: Model, x: Tensor) -> tuple[Tensor, Tensor]:
    """(batch, group or 1, step or 1): both rates for a unit of time, whichever of them the model estimates."""
    phi, recruitment = model.turnover(x)
    if "growth" in model.predictors:
        return model.values("growth", x).maximum(phi), recruitment
    return phi + recruitment, recruitment


def _entry(model: Model, x: Tensor, entry: Tensor) -> Iterator[Quantity]:
    """alpha, the share of N_super that enters in each occasion, after any rates from which it follows."""
    if model.settings.turnover:
        growth, recruitment = growth_and_recruitment(model, x)
        yield parameter_rows(model, PARAMETERS["recruitment"], recruitment)
        yield parameter_rows(model, PARAMETERS["growth"], growth)
        group_count = growth.shape[1]
    else:
        predictor = model.predictors.get("gamma") or model.predictors["entry"]
        group_count = predictor.shape[0]
    alpha = entry[:, :group_count]
    yield Quantity("alpha", "logit", alpha, _group_labels(model, alpha), model.inputs.occasions)


def _pool(model: Model, x: Tensor, n_super: Tensor) -> Iterator[Quantity]:
    """gamma, the chance of entering from the pool, and M, the size of the pool."""
    gamma = model.entry_hazards(x)
    yield Quantity("gamma", "logit", gamma, _group_labels(model, gamma), model.inputs.occasions)
    if "M" in model.predictors:
        pool = model.values("M", x)[..., None]
    else:
        pool = n_super / entry_from_hazards(gamma).sum(-1, keepdim=True)
    yield Quantity("M", "log", with_total(pool), size_groups(model))


def _density_and_area(model: Model, x: Tensor, present: Tensor, with_area: bool) -> Iterator[Quantity]:
    groups = size_groups(model)
    occasions = model.inputs.occasions
    area = model.survey.cells.area.sum()
    total = with_total(present)
    yield Quantity("density", "log", total / area, groups, occasions)
    if with_area:
        share_seen = with_total(present * model.capture_probability(x)) / total
        yield Quantity("effective_area", "log", area * share_seen, groups, occasions)


def _residence_and_arrivals(model: Model, population: Population) -> Iterator[Quantity]:
    """The mean number of occasions that an animal is present, and the numbers that arrive and that return."""
    groups = size_groups(model)
    occasions = model.inputs.occasions
    n_super = population.n_super[..., None]
    occasions_present = population.presence().sum(-1, keepdim=True)
    yield Quantity("residence", "log", with_total(n_super * occasions_present) / with_total(n_super), groups)
    yield Quantity("arrivals", "log", with_total(n_super * population.entry), groups, occasions)
    if model.settings.model != "no_return":
        returns = n_super * population.returns()[..., 1:]
        yield Quantity("returns", "log", with_total(returns), groups, occasions[2:])


def _latent_shares(model: Model, x: Tensor, n_super: Tensor) -> Iterator[Quantity]:
    """The share of each latent class within its recorded group.

    Cormack-Jolly-Seber knows only the animals newly caught. So it gives their shares, averaged over all surveyed
    occasions but the last.
    """
    groups = model.inputs.groups
    if not groups.latent:
        return
    sizes = n_super
    weights = x.new_ones(1)
    if model.form.cjs:
        sizes = n_super * model.capture_probability(x).clamp(min=1e-100)
        surveyed = model.is_surveyed.to(x.dtype)
        weights = surveyed.where(surveyed.cumsum(0) < surveyed.sum(), 0)
    by_class = sizes.unflatten(1, (-1, groups.latent_count))
    shares = (by_class / by_class.sum(2, keepdim=True)).flatten(1, 2)
    yield Quantity("share", "logit", shares @ (weights / weights.sum())[:, None], groups.labels)


def quantities(model: Model, x: Tensor, brief: bool = False, with_area: bool = True) -> list[Quantity]:
    """The parameters and the expected sizes, in the order of estimates.csv. `brief` leaves out the `EXTRAS`.

    The effective area can be left out alone, as no other row needs an integral over space.
    """
    population = model.population(x)
    n_super = population.n_super[..., None]
    found = list(_parameters(model, model.survey.parameters, x))
    if model.form.cjs:
        found += _parameters(model, RATES, x)
        if not brief:
            found += _latent_shares(model, x, n_super)
        return found

    groups = size_groups(model)
    occasions = model.inputs.occasions
    is_open = not model.form.closed
    present = model.sizes(x, population)
    if is_open:
        found += _entry(model, x, population.entry)
        found += _parameters(model, RATES, x)
    found.append(Quantity("N", "log", with_total(present), groups, occasions))
    if is_open:
        found.append(Quantity("N_super", "log", with_total(n_super), groups))
    if model.form.deaths:
        found.append(Quantity("N_alive", "log", with_total(n_super * population.alive()), groups, occasions))
    if model.settings.pooled:
        found += _pool(model, x, n_super)
    if brief:
        return found

    if model.settings.spatial:
        found += _density_and_area(model, x, present, with_area)
    if is_open:
        found += _residence_and_arrivals(model, population)
    found += _latent_shares(model, x, n_super)
    return found


def coefficients(model: Model, x: Tensor) -> list[Quantity]:
    """Each predictor's coefficients, on its link scale. The names of their terms stand in place of occasions."""
    found = []
    for name, predictor in model.predictors.items():
        values = predictor.coefficients(x[:, model.places[name]])
        found.append(Quantity(name, "identity", values[:, None], ALL, tuple(predictor.terms)))
    return found


def sd_rows(model: Model, sds: Tensor) -> list[Quantity]:
    """The SDs of the random effects, of shape (batch, random term), labelled as `coefficients` are."""
    return [
        Quantity(name, "identity", sds[:, None, [index]], ALL, (f"sd({variable})",))
        for index, (name, variable) in enumerate(model.random_terms)
    ]


def realised_rows(model: Model, by_tilt: Tensor) -> list[Quantity]:
    """Label numbers of animals that are laid out as the likelihood's tilt is: (batch, group, occasion + 1).

    The last axis has the number present in each occasion, and then the number that ever entered.
    """
    values = with_total(by_tilt)
    groups = size_groups(model)
    if model.form.cjs:  # it has no sizes, and so no rows
        return [Quantity("N_realised", "unseen", values[..., :0], groups, ())]
    found = [Quantity("N_realised", "unseen", values[..., :-1], groups, model.inputs.occasions)]
    if not (model.form.closed or model.form.composite):
        found.append(Quantity("N_super_realised", "unseen", values[..., -1:], groups))
    return found


def tilt_shape(model: Model) -> tuple[int, int]:
    """The shape of one fit's realised sizes, as `realised_rows` takes them."""
    return len(model.inputs.groups), len(model.inputs.occasions) + 1


def estimate_labels(model: Model, brief: bool) -> pd.DataFrame:
    """The labels of the estimates that a fit of this model will have."""
    zeros = model.step_lengths.new_zeros
    expected = quantities(model, zeros(1, model.size), brief)
    return label_rows(expected + realised_rows(model, zeros(1, *tilt_shape(model))))


def coefficient_labels(model: Model) -> pd.DataFrame:
    """The `parameter` and `term` of each of its coefficients, and then of each SD of a random effect."""
    zeros = model.step_lengths.new_zeros
    rows = coefficients(model, zeros(1, model.size)) + sd_rows(model, zeros(1, len(model.random_terms)))
    return label_rows(rows).rename(columns={"occasion": "term"})[["parameter", "term"]]
