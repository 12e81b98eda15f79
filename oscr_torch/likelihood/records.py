"""Finding the distinct records, so that each is integrated over space only once.

A record is one animal's counts at all detectors in one occasion.
"""

from dataclasses import dataclass

from jaxtyping import Float, Int
from torch import Tensor

from oscr_torch.likelihood.batches import slots
from oscr_torch.likelihood.data import Histories, Survey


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
