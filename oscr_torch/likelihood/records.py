"""Finding the distinct records, so that each is integrated over space only once.

A record is one animal's counts in one occasion: at all detectors, or on all of its line-transect surveys.
"""

from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from oscr_torch.likelihood.batches import slots
from oscr_torch.likelihood.data import Histories, LineHistories, Survey, Transects


@dataclass(frozen=True)
class Records:
    """Each occasion's distinct records, padded. Record 0 is the empty one."""

    counts: Float[Tensor, "batch group occasion record detector"]
    copies: Float[Tensor, "batch group occasion record"]
    """How many animals have the record; 0 for the empty one."""
    totals: Float[Tensor, "batch group occasion detector"]
    """The counts of all animals together."""
    widths: tuple[int, ...]
    """The longest list in each occasion. Work on the padding beyond it is skipped."""
    log_constant: Float[Tensor, " batch"]
    """The sum of the log binomial coefficients."""


@dataclass(frozen=True)
class LineRecords(Records):
    """Positions make every record distinct."""

    moments: Float[Tensor, "batch group occasion record 3"]
    """The sums of x, y and x^2 + y^2 over the cells of a record's sightings, measured from the mean of all cells."""
    slot: Int[Tensor, "batch group sighting"]
    """Each sighting's record, counted through all occasions."""
    counted: Bool[Tensor, "batch group sighting"]
    occasion: Int[Tensor, "batch sighting"]
    platform: Int[Tensor, "batch sighting"]
    cell: Int[Tensor, "batch sighting"]
    distance: Float[Tensor, "batch sighting"]


def _pack_sightings(histories: LineHistories, survey: Transects) -> tuple[Records, Tensor]:
    batch, _, groups = histories.groups.shape
    occasions, columns = len(survey.per_occasion), max(survey.per_occasion)
    has_record = histories.groups.mT[..., None] & histories.seen()[:, None]
    index = has_record.cumsum(2) * has_record
    widths = tuple((index.amax((0, 1, 2)) + 1).tolist())
    shape, first = (batch, groups, occasions, max(widths)), torch.arange(occasions, device=index.device) * max(widths)

    def scattered(place: Tensor, values: Tensor, size: int = 1) -> Tensor:
        empty = survey.area.new_zeros(batch, groups, occasions * max(widths) * size)
        return empty.scatter_add_(2, place.flatten(2), values.double().flatten(2)).view(*shape, size)

    copies = scattered(index + first, histories.membership().mT[..., None] * has_record)[..., 0]
    own = index.flatten(2).gather(
        2, (histories.animal * occasions + histories.occasion)[:, None].expand(-1, groups, -1)
    )
    counted, slot = (own > 0) & (histories.count > 0)[:, None], own + first[histories.occasion][:, None]
    column = slots(survey.occasion, occasions)[0][histories.survey]
    counts = scattered(slot * columns + column[:, None], counted, columns)
    xy = (survey.cell_xy - survey.cell_xy.mean(0))[histories.cell][:, None]
    moments = torch.cat([scattered(slot, part * counted) for part in (*xy.unbind(-1), xy.square().sum(-1))], -1)
    common = (counts, copies, (copies[..., None, :] @ counts)[..., 0, :], widths, copies.new_zeros(batch))
    sightings = (histories.occasion, histories.detector, histories.cell, histories.distance)
    return LineRecords(*common, moments, slot, counted, *sightings), index


def _pattern_numbers(record: Tensor, value: Tensor, records: int) -> Tensor:
    """Number records so that two get the same number exactly when their lists of values are equal."""
    place, _ = slots(record, records)
    pattern = record.new_zeros(records)
    base, used = int(value.max()) + 1, 0
    for step in range(int(place.max()) + 1):
        (at,) = (place == step).nonzero(as_tuple=True)
        distinct, number = (pattern[record[at]] * base + value[at]).unique(return_inverse=True)
        pattern[record[at]] = number + used + 1
        used += len(distinct)
    return pattern


def pack_records(histories: Histories, survey: Survey) -> tuple[Records, Int[Tensor, "batch group animal occasion"]]:
    """The distinct records of each data set, group and occasion, and which of them each animal has."""
    if isinstance(histories, LineHistories) and isinstance(survey, Transects):
        return _pack_sightings(histories, survey)
    batch, animals, groups = histories.groups.shape
    occasions, detectors = survey.surveys.shape
    strata = batch * groups
    surveys, count = survey.surveys[histories.occasion, histories.detector], histories.count.double()
    log_constant = ((surveys + 1).lgamma() - (count + 1).lgamma() - (surveys - count + 1).lgamma()).sum(1)

    # One entry for each encounter and each group that its animal may be in, sorted by record and detector.
    may_be = histories.groups.gather(1, histories.animal[..., None].expand(-1, -1, groups))
    row, encounter, group = (may_be & (histories.count > 0)[..., None]).nonzero(as_tuple=True)
    animal, occasion, detector, count = (
        column[row, encounter] for column in (histories.animal, histories.occasion, histories.detector, histories.count)
    )
    key, order = (((occasion * strata + row * groups + group) * animals + animal) * detectors + detector).sort()
    detector, count = detector[order], count[order]
    owner, record = (key // detectors).unique_consecutive(return_inverse=True)
    listing, animal = owner // animals, owner % animals

    pattern = _pattern_numbers(record, count * detectors + detector, len(owner)) if len(owner) else owner
    distinct, which = (listing * (len(record) + 1) + pattern).unique(return_inverse=True)
    place, lengths = slots(distinct // (len(record) + 1), occasions * strata)
    slot, stratum, occasion = place[which] + 1, listing % strata, listing // strata
    index = slot.new_zeros(strata, animals, occasions).index_put_((stratum, animal, occasion), slot)

    widths = tuple((lengths.view(occasions, strata).amax(1) + 1).tolist())
    shape = (batch, groups, occasions, max(widths))
    position = (stratum * occasions + occasion) * max(widths) + slot
    share = histories.membership()[stratum // groups, animal, stratum % groups]
    copies, counts = share.new_zeros(shape), share.new_zeros(*shape, detectors)
    copies.view(-1).index_add_(0, position, share)
    counts.view(-1, detectors).index_put_((position[record], detector), count.double())
    totals = (copies[..., None, :] @ counts)[..., 0, :]
    return Records(counts, copies, totals, widths, log_constant), index.view(batch, groups, animals, occasions)
