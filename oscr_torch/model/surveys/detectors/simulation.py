"""Simulating one occasion of visits to detectors. Each count is the inverse of its distribution at one uniform number."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from oscr_torch.model.surveys.detectors.curves import chance_of_any
from oscr_torch.model.surveys.detectors.likelihood import Hazards
from oscr_torch.model.surveys.detectors.neighbours import Block
from oscr_torch.model.surveys.detectors.tensors import DetectorTensors
from oscr_torch.model.surveys.protocol import Encounters, PresentAnimals

_NUMBERS_AT_ONCE = 20_000_000
_NUMBERS_FOR_PAIR = 8
"""About how many numbers are held at once for each pair of an animal and a detector."""


def _highest_count(mean: Tensor) -> Tensor:
    """A Poisson or binomial count with this mean is as good as never higher."""
    return mean + 10 * mean.sqrt() + 30


def _binomial_quantiles(surveys: Tensor, detector: Tensor, hazard: Tensor, uniform: Tensor) -> Tensor:
    """The same as `_binomial_counts`, by summing each draw's distribution."""
    trials = surveys[detector]
    chance = chance_of_any(hazard)
    most = int(trials.minimum(_highest_count(trials * chance)).max())
    count = torch.arange(most + 1, dtype=hazard.dtype, device=hazard.device)
    log_choose = (surveys[:, None] + 1).lgamma() - (count + 1).lgamma()
    log_choose = log_choose - (surveys[:, None] - count + 1).clamp(min=1).lgamma()
    log_odds = chance.log() + hazard
    counts = []
    rows_at_once = max(1, _NUMBERS_AT_ONCE // len(count))
    for rows in torch.arange(len(trials), device=trials.device).split(rows_at_once):
        log_mass = log_choose[detector[rows]].addcmul_(count, log_odds[rows, None])
        log_mass.sub_((trials[rows] * hazard[rows])[:, None])
        counts.append((log_mass.exp_().cumsum_(1) < uniform[rows, None]).sum(1))
    return torch.cat(counts).minimum(trials.long()).clamp(min=1)


def _binomial_counts(surveys: Tensor, detector: Tensor, hazard: Tensor, uniform: Tensor) -> Tensor:
    """The number of surveys with a sighting, for draws already known to exceed P(none). Most are 1.

    `surveys` is by detector, and the other arguments have an entry for each draw.
    """
    trials = surveys.take(detector)
    odds = hazard.expm1()
    at_most_once = (-trials * hazard).exp() * (1 + trials * odds)
    (several,) = (~(uniform <= at_most_once)).nonzero(as_tuple=True)  # a NaN, from overflow, is among them
    counts = torch.ones_like(detector)
    if len(several):
        counts[several] = _binomial_quantiles(surveys, detector[several], hazard[several], uniform[several])
    return counts


def poisson_counts(mean: Tensor, uniform: Tensor) -> Tensor:
    """For draws already known to exceed P(0), by bisection of the distribution function."""
    low = torch.ones_like(mean)
    high = _highest_count(mean).ceil()
    while (low < high).any():
        middle = ((low + high) / 2).floor()
        is_enough = torch.special.gammaincc(middle + 1, mean) >= uniform
        low = torch.where(is_enough, low, (middle + 1).minimum(high))
        high = torch.where(is_enough, middle, high)
    return low.long()


def _with_individual_effect(hazard: Tensor, multiplier: Tensor, on_odds: bool) -> Tensor:
    """Each animal's `multiplier` acts on the odds of a sighting, or else on the hazard, which is (animal, detector)."""
    if on_odds:
        return (hazard.expm1() * multiplier[:, None]).log1p()
    return hazard * multiplier[:, None]


def pooled(hazards: Hazards, occasion: int, present: PresentAnimals, block: Block | None) -> Encounters:
    """The total of each animal's sightings at each detector. With a `block`, centres count through its cells."""
    options = hazards.rows.options
    ((on, by_cell),) = hazards.of_surveys(occasion, [0], block)
    surveys = hazards.rows.visits.times[occasion, on, 0]
    uniform = present.draw(on).T

    # `hazard` has a row for each group and cell, and a column for each detector that was on. `row` is each animal's.
    hazard = by_cell[0, :, :, 0].mT.flatten(0, 1).contiguous()
    row = present.group * by_cell.shape[-1] + present.centre
    if present.individual_multiplier is not None:  # each animal then needs a row to itself
        hazard = _with_individual_effect(hazard[row], present.individual_multiplier, options.would_be_on_odds)
        row = torch.arange(len(row), device=row.device)

    never_seen = (-surveys * hazard).exp().index_select(0, row)
    who, column = (uniform >= never_seen).nonzero(as_tuple=True)
    hazard = hazard[row[who], column]
    uniform = uniform[who, column]
    if not len(who):
        times = who
    elif options.detector_type == "count":
        times = poisson_counts(hazard * surveys[column], uniform)
    else:
        times = _binomial_counts(surveys, column, hazard, uniform)
    return Encounters(who, on[column], times)


def _one_survey(hazard: Tensor, uniform: Tensor, detector_type: str) -> tuple[Tensor, Tensor, Tensor]:
    """The animals seen, the columns of their detectors, and how often.

    `hazard` is (animal, detector). So is `uniform`, but for traps, which need one number for each animal.
    """
    if detector_type == "multi":  # an animal is caught if an exponential wait is shorter than its total hazard
        wait = -(-uniform).log1p()
        cumulative = hazard.cumsum(1)
        (who,) = (wait[:, 0] < cumulative[:, -1]).nonzero(as_tuple=True)
        # Given a capture, the distribution function of its time is a new uniform number, which picks the trap.
        total = cumulative[who, -1:]
        share = (-wait[who]).expm1() / (-total).expm1()
        return who, (cumulative[who, :-1] <= share * total).sum(1), torch.ones_like(who)
    who, column = (uniform >= (-hazard).exp()).nonzero(as_tuple=True)
    if detector_type == "count":
        return who, column, poisson_counts(hazard[who, column], uniform[who, column])
    return who, column, torch.ones_like(who)


def survey_by_survey(
    hazards: Hazards, occasion: int, present: PresentAnimals, block: Block | None, loss: float
) -> Encounters:
    """Each survey in turn. The details of an encounter are its survey, and whether the animal was lost then."""
    options = hazards.rows.options
    _, detectors, surveys = hazards.rows.visits.level.shape
    caught = torch.zeros_like(present.group, dtype=torch.bool)
    is_lost = torch.zeros_like(caught)
    within_reach = torch.arange(detectors, device=caught.device) if block is None else block.detectors
    caught_at = caught.new_zeros(len(caught), len(within_reach) if options.bk else 0)
    # A survey's hazards have a row for each group, cell and response.
    cells = len(hazards.array.cells if block is None else block.cells)
    naive_row = (present.group * cells + present.centre) * len(options.responses)
    nobody = present.group[:0]
    encounters = [(nobody,) * 5]
    for survey, (on, by_cell) in enumerate(hazards.of_surveys(occasion, list(range(surveys)), block)):
        if not len(on):
            continue
        table = by_cell[0].permute(0, 3, 2, 1).flatten(0, 2)
        hazard = table.index_select(0, naive_row + torch.where(caught, options.elsewhere, 0))
        if options.bk:
            place = torch.searchsorted(within_reach, on)
            hazard = torch.where(caught_at[:, place], table.index_select(0, naive_row + options.here), hazard)
        if present.individual_multiplier is not None:
            hazard = _with_individual_effect(hazard, present.individual_multiplier, options.would_be_on_odds)
        if loss:
            hazard = hazard.masked_fill(is_lost[:, None], 0)

        # A survey has a column of random numbers for a loss, then one for traps, and then one for each detector.
        loss_column = on.new_full((1,), survey * (2 + detectors))
        columns = loss_column + 1 if options.detector_type == "multi" else loss_column + 2 + on
        who, column, times = _one_survey(hazard, present.draw(columns).T, options.detector_type)
        caught[who] = True
        if options.bk:
            caught_at[who, place[column]] = True
        if loss:
            is_lost[who] = present.draw(loss_column)[0, who] < loss
        encounters.append((who, on[column], times, torch.full_like(who, survey), is_lost[who].long()))
    who, detector, times, *details = map(torch.cat, zip(*encounters, strict=True))
    return Encounters(who, detector, times, tuple(details), is_lost.nonzero()[:, 0] if loss else None)


def _pieces(
    present: PresentAnimals, blocks: Sequence[Block | None], survey: DetectorTensors
) -> Iterator[tuple[Tensor, PresentAnimals, Block | None]]:
    """Animals of one block, few enough to fit in memory: their indices, themselves, and the block."""
    for block in blocks:
        detectors = len(survey.array.xy)
        centre = present.centre
        if block is not None:
            detectors = max(1, len(block.detectors))
            place = centre.new_full((len(survey.cells),), -1)
            place[block.cells] = torch.arange(len(block.cells), device=centre.device)
            centre = place[centre]
        (in_block,) = (centre >= 0).nonzero(as_tuple=True)
        for rows in in_block.split(survey.engine.capacity(_NUMBERS_FOR_PAIR * detectors)):
            yield rows, present.some(rows)._replace(centre=centre[rows]), block


def in_pieces(
    simulate: Callable[[PresentAnimals, Block | None], Encounters],
    present: PresentAnimals,
    blocks: Sequence[Block | None],
    survey: DetectorTensors,
) -> Encounters:
    """Simulate some of the animals at a time. The encounters, and their order, are those of simulating all at once."""
    animals = len(present.centre)
    if blocks[0] is None and animals <= survey.engine.capacity(_NUMBERS_FOR_PAIR * len(survey.array.xy)):
        return simulate(present, None)
    parts = []
    lost = []
    for rows, some, block in _pieces(present, blocks, survey):
        found = simulate(some, block)
        parts.append((rows[found.who], found.detector, found.times, *found.details))
        if found.lost is not None:
            lost.append(rows[found.lost])
    who, detector, times, *details = map(torch.cat, zip(*parts, strict=True))
    survey_and_animal = details[0] * animals + who if survey.by_survey else who
    order = survey_and_animal.argsort(stable=True)  # an animal's detectors are in order already
    in_order = tuple(column[order] for column in details)
    return Encounters(who[order], detector[order], times[order], in_order, torch.cat(lost) if lost else None)
