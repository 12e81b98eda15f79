"""The latent groups h2 and h3. Their likelihood has several maxima, and a saddle where the classes are alike."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from oscr_torch.inference.fitting.objective import Objective
from oscr_torch.inference.fitting.starts import SIZES, Tables
from oscr_torch.likelihood.batches import replace_rows, take
from oscr_torch.likelihood.optimize.lbfgs import Minimum
from oscr_torch.model.groups import LATENT
from oscr_torch.model.model import Model

_APART = {"identity": 0.8, "logit": 0.8, "log": 0.4, "abs": 0.2}
"""How far the outer classes start from the middle, on each link scale."""


def _uses(model: Model, formula: str, terms: tuple[str, ...]) -> bool:
    return any(column.casefold() in terms for column in model.settings.columns_in(formula))


def _differing(model: Model, terms: tuple[str, ...]) -> list[str]:
    """The parameters, other than sizes, whose formulas use any of these terms."""
    names = []
    for name in model.predictors:
        is_free_entry = name == "gamma" and not model.settings.pooled  # which is fitted as gamma
        if name not in SIZES and _uses(model, "entry" if is_free_entry else name, terms):
            names.append(name)
    return names


def without_latent(model: Model) -> Model:
    """The same model for animals that differ only in what was recorded."""
    formulas = {
        name: "1" if _uses(model, name, model.inputs.groups.latent) else formula
        for name, formula in model.settings.formula.items()
        if name != "N"
    }
    return model.variant(heterogeneity=False, transients=False, formula=formulas)


def _shifted(table: Tensor, by_group: Tensor) -> Tensor:
    return table + by_group.view(-1, *[1] * (table.ndim - 2))


def class_starts(model: Model, tables: Tables) -> Iterator[Tables]:
    """Several starts with the latent classes pulled apart, or just `tables` if there are none.

    Later parameters rise with the first over the classes, or fall. The classes' sizes are even, rise or fall.
    """
    groups = model.inputs.groups
    if not groups.latent:
        yield tables
        return
    names = _differing(model, groups.latent)
    position = torch.linspace(-1, 1, groups.latent_count, dtype=torch.float64, device=model.inputs.device)
    position = position.repeat(len(groups) // groups.latent_count)
    later_signs = (1, -1) if len(names) > 1 else (1,)
    for later_sign, size_slope in product(later_signs, (0, 1, -1)):
        slopes = {name: _APART[model.predictors[name].link] for name in names}
        for name in names[1:]:
            slopes[name] *= later_sign
        slopes |= {name: size_slope for name in SIZES if name in model.predictors}
        yield tables | {name: _shifted(tables[name], slope * position) for name, slope in slopes.items()}


def best_of(results: Iterable[Minimum], rank: Callable[[Minimum], Tensor]) -> Minimum:
    """For each data set, keep the result of the start whose `rank` is lowest."""
    best, *others = results
    for other in others:
        (better,) = torch.where(rank(other) < rank(best))
        best = best.update(better, take(other, better))
    return best


def _sorted_by(term: str, model: Model, tables: Tables) -> Tables:
    """Put the classes of one latent term in rising order of the first parameter that uses it."""
    groups = model.inputs.groups
    names = _differing(model, (term,))
    if not names or tables[names[0]].shape[1] == 1:
        return tables
    last_term = groups.latent[-1]
    later_classes = 1 if term == last_term else LATENT[last_term]

    def by_class(table: Tensor) -> Tensor:
        """As (batch, earlier groups, this term's class, everything else)."""
        return table.reshape(len(table), -1, LATENT[term], later_classes * table[0, 0].numel())

    def reordered(table: Tensor) -> Tensor:
        return by_class(table).take_along_dim(order[:, None, :, None], 2).view_as(table)

    order = by_class(tables[names[0]]).mean((1, 3)).argsort(1)
    return {name: reordered(table) if table.shape[1] == len(groups) else table for name, table in tables.items()}


def with_sorted_classes(model: Model, x: Tensor) -> Tensor:
    """Relabel the classes, so that class 1 is lowest in the first parameter that differs.

    If a formula treats the classes unequally the result is a different fit, so callers compare the likelihoods.
    """
    tables = unsorted = model.linear(x)
    for term in model.inputs.groups.latent:
        tables = _sorted_by(term, model, tables)
    if model.form.cjs:  # sizes are relative to the first class
        sizes = tables["N_super"].unflatten(1, (-1, model.inputs.groups.latent_count))
        tables["N_super"] = (sizes - sizes[..., :1]).flatten(1)
    moved = model.solve(tables)
    # A table does not tell random effects from its other terms, so solve for the change alone.
    for name, _ in model.random_terms:
        predictor = model.predictors[name]
        place = model.places[name]
        moved[:, place] = x[:, place] + predictor.solve(tables[name]) - predictor.solve(unsorted[name])
    return moved


def with_classes_in_order(objective: Objective, result: Minimum) -> Minimum:
    """Sort the latent classes, in the data sets where that leaves the likelihood as it was."""
    if not objective.model.inputs.groups.latent:
        return result
    x = with_sorted_classes(objective.model, result.x)
    value, gradient = objective(x)
    (same,) = torch.where((value - result.value).abs() < 1e-6)
    moved = replace(result, x=x, value=value, gradient=gradient)
    return replace_rows(result, same, take(moved, same))
