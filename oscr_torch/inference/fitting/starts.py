"""Starting values: by moments, from the data alone, or from the estimates of a similar model."""

import math

import torch
from torch import Tensor

from oscr_torch.likelihood.plain.data import Histories
from oscr_torch.model.model import Model
from oscr_torch.model.parameters import PARAMETERS
from oscr_torch.model.surveys.protocol import Survey

Tables = dict[str, Tensor]
SIZES = ("N_super", "N")
ENOUGH_REPEATS = 10
"""Fewer repeat sightings within occasions hardly measure detection, and a closed fit can be far worse than the moments."""

_FAINT = -7.0
"""A sighting rate, on its link scale, that is so low that the summed hazard is proportional to it."""


def _spread(histories: Histories, survey: Survey) -> Tensor:
    """The pooled standard deviation of an animal's positions within an occasion, shrunk toward a cell's width."""
    record = histories.animal * histories.occasions + histories.occasion
    count = histories.count.double()
    sightings_in_record = histories.sightings.flatten(1).gather(1, record).clamp(min=1)
    squares = torch.zeros_like(count[:, 0])
    for position in survey.positions(histories).unbind(-1):
        mean = histories.by_record(count * position).flatten(1).gather(1, record) / sightings_in_record
        squares += (count * (position - mean).square()).sum(1)
    repeats = count.sum(1) - histories.seen_by_group.sum((1, 2))
    width = survey.cells.width()
    variance = (squares + 2 * width**2) / (2 * repeats + 2)
    # Detectors cover only part of a range, so the spread of sightings falls short of sigma.
    return (1.2 * variance.sqrt()).maximum(width / 2)


def _detection_coordinates(model: Model, tables: Tables) -> Tensor:
    return torch.cat([model.predictors[name].solve(tables[name]) for name in model.detection_names], 1)


def _constant_tables(model: Model, values: dict[str, Tensor], like: Tensor) -> Tables:
    """Give each parameter one value in each data set: that in `values`, or else its declared start. `like` is (batch,)."""
    tables = {}
    for name in model.predictors.keys() & PARAMETERS.keys():
        value = values[name] if name in values else torch.full_like(like, PARAMETERS[name].start)
        tables[name] = value.view(-1, *[1] * len(model.predictors[name].shape))
    return tables


def _least_repeats(histories: Histories) -> Tensor:
    """The repeat sightings for each record that go with Manly and Parr's estimate of the chance of being seen.

    That is how often animals were seen between their first and last occasions. Absences can only make it too low.
    """
    spans = histories.last_seen - histories.first_seen
    occasions_between = (spans - 1).clamp(min=0).sum(1)
    first_and_last = histories.membership.sum((1, 2)) + (spans > 0).sum(1)
    seen_between = histories.seen_by_group.sum((1, 2)) - first_and_last
    p = (seen_between / (occasions_between + 2)).clamp(0.25, 0.9)
    hazard = -(-p).log1p()
    return hazard / p - 1


def _sighting_rate(model: Model, histories: Histories, faint_tables: Tables) -> Tensor:
    """The rate at which an animal that is seen in an occasion is seen as often as it is in the data."""
    survey = model.survey
    capacity = survey.engine.capacity(model.class_count * survey.likelihood_numbers)
    parts = _detection_coordinates(model, faint_tables).split(capacity)
    log_missed = torch.cat([model.detection(part).likelihood().log_missed[:, :1] for part in parts])
    hazard_at_unit_rate = -log_missed / math.exp(_FAINT)

    records = histories.seen_by_group.sum((1, 2))
    repeats = (histories.count.sum(1) - records) / records.clamp(min=1)
    # With one survey an occasion, a record says nothing about the rate. From a rate that is far too low, a fit can end
    # at a lower maximum, where animals that were away are taken to have been missed.
    repeats = repeats.maximum(_least_repeats(histories)).view(-1, 1, 1, 1)

    area_share = survey.cells.area / survey.cells.area.sum()
    rate = 1 / hazard_at_unit_rate.amax((2, 3), keepdim=True)
    for _ in range(5):
        hazard = rate * hazard_at_unit_rate
        expected_sightings = (hazard @ area_share).sum(-1)
        expected_records = (-(-hazard).expm1() @ area_share).sum(-1)
        expected_repeats = expected_sightings / expected_records - 1
        rate = rate * (repeats / expected_repeats.view_as(rate).clamp(min=1e-9)) ** 0.8
    return rate.flatten()


def detection_start(model: Model, histories: Histories) -> Tables:
    """The tables of detection. The range comes from the spread of sightings, and the rate from their number."""
    survey = model.survey
    log_range = torch.zeros_like(histories.seen_by_group[:, 0, 0])
    if survey.range_name in model.predictors:
        log_range = survey.range_from_spread(_spread(histories, survey)).log()
    values = {survey.range_name: log_range} | survey.starts(histories)
    values[survey.rate_name] = torch.full_like(log_range, _FAINT)
    rate = _sighting_rate(model, histories, _constant_tables(model, values, like=log_range))
    values[survey.rate_name] = survey.rate_on_link_scale(rate)
    tables = _constant_tables(model, values, like=log_range)
    return {name: tables[name] for name in model.detection_names}


def _stay_and_return(histories: Histories, p: Tensor, returns: bool) -> tuple[Tensor, Tensor]:
    """Constant phi and eta that match how often an animal is seen again one and two occasions later.

    `p` is the chance that a present animal is seen, as (batch, occasion).
    """

    def present_after(lag: int) -> Tensor:
        seen_again = histories.seen_together.diagonal(lag, 1, 2).sum(1)
        if_all_present = (histories.seen_by_group.sum(1)[:, :-lag] * p[:, lag:]).sum(1)
        return (seen_again + 1) / (if_all_present + 2)

    phi = present_after(1).clamp(0.1, 0.9)
    if returns:
        eta = (present_after(2) - phi**2) / (1 - phi)
        return phi, eta.clamp(0.05, 0.9)
    # Without return, an animal has stayed throughout the span of its sightings.
    animals = histories.membership.sum((1, 2))
    span = (histories.last_seen - histories.first_seen).sum(1) + animals
    phi_from_spans = (1 - animals / (span + 1) * 0.6).clamp(0.1, 0.9)
    return phi_from_spans.maximum(phi), torch.zeros_like(phi)


def _entrants(histories: Histories, p: Tensor, phi: Tensor, eta: Tensor) -> Tensor:
    """Each occasion's entrants. With the unseen animals left from earlier, they explain the numbers first seen then."""
    first_seen = torch.zeros_like(p).scatter_add_(1, histories.first_seen, histories.membership.sum(2))
    least = 0.1 * first_seen.sum(-1) / p.sum(-1) + 0.1
    needed = (first_seen + 0.02 * least[:, None]) / p.clamp(min=0.02)
    present = away = torch.zeros_like(phi)  # the animals that have entered, and have not yet been seen
    entrants = []
    for needed_now, missed in zip(needed.unbind(-1), (1 - p).unbind(-1), strict=True):
        entered = present + away
        present = (present * phi).addcmul_(away, eta)
        away = entered - present
        entrants.append((needed_now - present).maximum(least))
        present = (present + entrants[-1]) * missed
    return torch.stack(entrants, -1)


def _from_each_on(values: Tensor) -> Tensor:
    """The sum of each value and all later ones, along the last axis."""
    return values.flip(-1).cumsum(-1).flip(-1)


def _dynamics_start(model: Model, histories: Histories, p: Tensor) -> Tables:
    """The tables of an open model's entry, staying and returning. It may not have all of these."""
    phi, eta = _stay_and_return(histories, p, returns="eta" in model.predictors or model.settings.eta_is_gamma)
    entrants = _entrants(histories, p, phi, eta)[:, None]

    not_yet_entered = _from_each_on(entrants)
    if model.settings.pooled:  # some of the pool never enter
        not_yet_entered = not_yet_entered + entrants.sum(-1, keepdim=True) * 0.3
    logit_gamma = (entrants / not_yet_entered).clamp(1e-4, 0.98).logit()
    if not (model.form.composite or model.settings.pooled):  # the last is 1
        logit_gamma = logit_gamma[..., :-1]

    in_group = histories.membership.sum(1) + 0.1
    n_super = entrants.sum(-1) * (in_group / in_group.sum(1, keepdim=True))
    if model.form.cjs:  # it has only the relative sizes of latent classes
        n_super = torch.ones_like(n_super)

    steps_per_unit = 1 / model.step_lengths.mean()
    survival = torch.full_like(phi, 0.88) ** steps_per_unit
    if not model.form.deaths:
        phi = phi**steps_per_unit
    return {
        "survival": survival.logit().view(-1, 1, 1, 1),
        "recruitment": (1 - phi).log().view(-1, 1, 1),
        "N_super": n_super.log(),
        "gamma": logit_gamma,
        "entry": (entrants[..., 1:] / entrants[..., :1]).log(),
        "phi": phi.logit().view(-1, 1, 1, 1),
        "eta": eta.logit().view(-1, 1, 1, 1),
    }


def start_tables(model: Model, histories: Histories, detection: Tables) -> Tables:
    """All the model's tables, by moments, given those of detection."""
    histories = model.in_groups(histories)
    p = model.capture_probability(_detection_coordinates(model, detection))
    # An occasion with no sightings has its optimum at N = 0, and starts there, unless a formula ties it to the others.
    least = 0.5 if "N" in model.settings.formula else 1e-10
    sizes = histories.seen_by_group.clamp(min=least) / p.clamp(min=1e-9)
    tables = _constant_tables(model, {}, like=p[:, 0, 0]) | detection | {"N": sizes.log()}
    if model.form.closed:
        return tables
    if model.survey.range_name in detection:  # a centre's step starts as long as the range
        tables["tau"] = detection[model.survey.range_name].flatten(1).mean(1, keepdim=True)
    return tables | _dynamics_start(model, histories, p.mean(1))


def clear_of_boundaries(model: Model, tables: Tables) -> Tables:
    """Move another model's estimates away from the boundaries. They need not belong there, and a fit is slow to leave."""
    far = 4.0
    if model.settings.rates == "per_time":  # in a short unit of time, survival is close to 1 and recruitment to 0
        far += float(model.step_lengths.max().clamp(min=1).log())
    limits: dict[str, tuple[float, float]] = dict.fromkeys(("gamma", "eta", "kappa", "transients"), (-4, 4))
    limits |= {
        "phi": (-4, far),
        "survival": (-4, far),
        "recruitment": (1 - far, 4),
        "growth": (0, 4),
        "heterogeneity": (0.2, 3),
    }
    return {name: table.clamp(*limits[name]) if name in limits else table for name, table in tables.items()}


def reusable_estimates(model: Model, x: Tensor) -> Tables:
    """The model's tables, with entry in both of the forms that another model may want."""
    tables = model.linear(x)
    if model.form.closed or model.form.cjs or model.settings.pooled:
        return tables
    alpha = model.population(x).entry.clamp(min=1e-4)
    gamma = alpha / _from_each_on(alpha)
    return tables | {"entry": (alpha[..., 1:] / alpha[..., :1]).log(), "gamma": gamma[..., :-1].logit()}


def start_near(model: Model, x: Tensor) -> Tensor:
    """The estimates `x`, moved clear of the boundaries, as a start for the same model with other data or cells."""
    return model.solve(clear_of_boundaries(model, reusable_estimates(model, x)))


def _reshaped(table: Tensor, shape: tuple[int, ...], is_log_size: bool) -> Tensor:
    """Split recorded groups into their latent ones. Along any other axis that disagrees with `shape`, take the mean."""
    copies, remainder = divmod(shape[0], table.shape[1])
    if copies > 1 and remainder == 0:
        table = table.repeat_interleave(copies, 1)
        if is_log_size:
            table = table - math.log(copies)
    for axis, size in enumerate(shape, 1):
        if table.shape[axis] != size:
            table = table.mean(axis, keepdim=True)
    return table


def warm_start(model: Model, histories: Histories, estimates: Tables) -> Tables:
    """All the model's tables: from the `reusable_estimates` of a similar model where it has them, and else by moments."""
    tables = {
        name: _reshaped(estimates[name], predictor.shape, is_log_size=name in SIZES and not model.form.cjs)
        for name, predictor in model.predictors.items()
        if name in estimates
    }
    any_table = next(iter(tables.values()))
    declared = _constant_tables(model, {}, like=any_table.flatten(1)[:, 0])
    detection = {name: tables.get(name, declared[name]) for name in model.detection_names}
    return start_tables(model, histories, detection) | clear_of_boundaries(model, tables)
