"""More starts for one sparse study. With free rates in each occasion, an absence can be explained in several ways."""

import numpy as np
import torch
from torch import Tensor

from oscr_torch.inference.fitting.maximise import Optimum, Outcome, maximise
from oscr_torch.inference.fitting.mixtures import with_classes_in_order
from oscr_torch.inference.fitting.starts import ENOUGH_REPEATS, clear_of_boundaries, warm_start
from oscr_torch.likelihood.batches import repeat, take
from oscr_torch.likelihood.optimize.lbfgs import Minimum
from oscr_torch.likelihood.plain.data import Histories

_RATES = ("phi", "eta", "survival")
_SPARSE = 6
"""With fewer animals seen than this for each coefficient, a fit may end at a local maximum."""
_AMPLE_RECAPTURES = 20
"""So many recaptures between occasions for each coefficient make up for that, as in a long study of few animals."""
_CHEAP_STARTS = 24
_COSTLY_STARTS = 8
# The standard deviations of two random shifts in a rate's logit: one for all its occasions, and one for each.
_COMMON_SD = 1.2
_SEPARATE_SD = 0.7
_SAME_MAXIMUM = 1e-5
"""Two fits whose log-likelihoods are closer than this have found the same maximum."""


def _may_be_local(optimum: Optimum, histories: Histories) -> bool:
    model = optimum.model
    free_rates = [model.predictors[name].size for name in _RATES if name in model.predictors]
    if not model.settings.returns or model.form.composite or max(free_rates, default=0) < 2:
        return False
    animals = int(histories.groups.any(-1).sum())
    records = int(histories.seen.sum())
    is_sparse = animals < _SPARSE * model.size and records - animals < _AMPLE_RECAPTURES * model.size
    # Without repeat sightings within occasions, even rich data hardly tell an animal that was missed from one away.
    lacks_repeats = int(histories.count.sum()) - records < ENOUGH_REPEATS
    return (is_sparse or lacks_repeats) and bool(optimum.nll.isfinite())


def _maximise_from(optimum: Optimum, starts: Tensor) -> Minimum:
    """The maxima that the starts lead to. Where there is a surrogate for detection, they first settle on that.

    Most then agree, and only one of each kind goes on to the exact likelihood.
    """
    objective = optimum.objective
    if not objective.expandable:
        return maximise(repeat(objective, len(starts)), starts)
    surrogate = objective.without_records(optimum.expansion)
    settled = maximise(repeat(surrogate, len(starts)), starts)
    values, order = settled.value.sort()
    is_repeat = values.diff(prepend=values.new_full((1,), -torch.inf)) < _SAME_MAXIMUM
    distinct = settled.x[order[~is_repeat]]
    hessian = repeat(surrogate, len(distinct)).curvature(distinct)
    return maximise(repeat(objective, len(distinct)), distinct, hessian)


def best_of_more_starts(optimum: Optimum, histories: Histories) -> Optimum:
    """Refit a batch of one from random rates, and keep the best fit. The starts are the same in every run."""
    if not _may_be_local(optimum, histories):
        return optimum
    model = optimum.model
    objective = optimum.objective
    count = _CHEAP_STARTS if objective.separable else _COSTLY_STARTS
    kept = {name: table for name, table in model.linear(optimum.x).items() if name not in (*_RATES, "gamma", "entry")}
    tables = clear_of_boundaries(model, warm_start(model, histories, kept))
    tables = {name: table.expand(count, *table.shape[1:]) for name, table in tables.items()}
    generator = np.random.default_rng(0)
    for name in _RATES:
        if name not in model.predictors:
            continue
        shape = model.predictors[name].shape
        common = generator.normal(0, _COMMON_SD, (count, *[1] * len(shape)))
        separate = generator.normal(0, _SEPARATE_SD, (count, *shape))
        tables[name] = tables[name] + optimum.x.new_tensor(common + separate)

    results = _maximise_from(optimum, model.solve(tables))
    nll = results.value.where(results.status == Outcome.CONVERGED, torch.inf)
    margin = -1e-4 if optimum.converged.all() else 1e-3  # at the same value, a fit that converged is the better
    if not nll.min() < optimum.nll + margin:
        return optimum
    best = with_classes_in_order(objective, take(results, nll.argmin()[None]))
    return Optimum(objective, best.x, best.value, best.status, optimum.evaluations + results.evaluations.sum())
