"""Finding the distinct records, so that each is integrated over space only once.

A *stratum* is one group of one data set. Strata are numbered data_set * groups + group.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from oscr_torch.likelihood.batches import slots
from oscr_torch.likelihood.plain.data import Histories
from oscr_torch.likelihood.plain.records import Records


@dataclass(frozen=True)
class RecordTerms:
    """The terms of all records (see `records`), in any order, as a survey makes them from its encounters."""

    animal: Int[Tensor, "batch term"]
    occasion: Int[Tensor, "batch term"]
    row: Int[Tensor, "batch term"]
    power: Int[Tensor, "batch term"]
    """0 for padding."""
    log_constant: Float[Tensor, " batch"]
    """What the records add to the log-likelihood whatever the parameters, such as binomial coefficients."""
    details: tuple[Tensor, ...] = ()
    """Whatever else the survey needs to make its factors."""

    def where(self, kept: Bool[Tensor, "batch term"]) -> "RecordTerms":
        """Turn all the other terms into padding."""
        return replace(self, power=self.power.where(kept, 0))


class _AllRecords(NamedTuple):
    """Every record of a batch, repeats included, in order of stratum, occasion and animal.

    An animal of unknown group has each of its records once in every group that it may be in.
    """

    # For each record:
    stratum: Tensor
    occasion: Tensor
    animal: Tensor
    # For each term, in order of record and then of row:
    record: Tensor
    row: Tensor
    power: Tensor


def _all_records(terms: RecordTerms, membership: Tensor, occasions: int, rows: int) -> _AllRecords:
    batch, animals, groups = membership.shape
    may_be_in = (membership > 0).gather(1, terms.animal[..., None].expand(-1, -1, groups))
    (kept,) = (may_be_in & (terms.power > 0)[..., None]).flatten().nonzero(as_tuple=True)

    # One integer holds the stratum, occasion, animal and row as its digits, so that one sort orders them all.
    stratum = torch.arange(batch * groups, device=kept.device).view(batch, 1, groups)
    within_stratum = (terms.occasion * animals + terms.animal) * rows + terms.row
    key = stratum * (occasions * animals * rows) + within_stratum[..., None]
    key, order = key.take(kept).sort()
    term = kept.take(order) // groups
    record_key, record = (key // rows).unique_consecutive(return_inverse=True)
    stratum_and_occasion = record_key // animals
    return _AllRecords(
        stratum=stratum_and_occasion // occasions,
        occasion=stratum_and_occasion % occasions,
        animal=record_key % animals,
        record=record,
        row=terms.row.take(term),
        power=terms.power.take(term),
    )


def _refine_labels(label: Tensor, record: Tensor, value: Tensor) -> Tensor:
    """Relabel records in place, so that two keep the same label exactly when their lists of values are equal too.

    `record` and `value` have an entry for each term. Round k gives new labels to the records that have a k-th term, one
    for each distinct pair of an old label and that term's value.
    """
    if not len(record):
        return label
    place_in_record, _ = slots(record, len(label))
    values = int(value.max()) + 1
    labels_used = int(label.max()) + 1
    by_place = place_in_record.argsort(stable=True).split(place_in_record.bincount().tolist())
    for terms in by_place:
        records = record.take(terms)
        pairs = label.take(records) * values + value.take(terms)
        distinct, number = pairs.unique(return_inverse=True)
        label.index_copy_(0, records, number + labels_used)
        labels_used += len(distinct)
    return label


def _distinct(listed: _AllRecords, strata: int, occasions: int, rows: int) -> tuple[Tensor, Tensor]:
    """The stratum of each distinct record, in order of stratum and occasion, and which of them each listed record is."""
    stratum_and_occasion = listed.stratum * occasions + listed.occasion
    label = _refine_labels(stratum_and_occasion.clone(), listed.record, listed.power * rows + listed.row)
    labels = strata * occasions + len(listed.record) + 1  # more than can have been used
    keys, which = (stratum_and_occasion * labels + label).unique(return_inverse=True)
    return keys // labels // occasions, which


def _terms_of_one_copy(record: Tensor, which: Tensor, distinct_count: int) -> Tensor:
    """The places of the terms of the last copy of each distinct record, in order of distinct record."""
    copy = torch.arange(len(which), device=which.device)
    last_copy = which.new_zeros(distinct_count).scatter_reduce_(0, which, copy, "amax")
    (kept,) = (last_copy[which] == copy)[record].nonzero(as_tuple=True)
    return kept[which[record[kept]].argsort(stable=True)]


def _padded(values: Tensor, stratum: Tensor, place: Tensor, shape: tuple[int, int, int]) -> Tensor:
    """Put the values into a table of zeros, whose `shape` is (batch, group, place)."""
    batch, groups, places = shape
    return values.new_zeros(batch * groups, places).index_put_((stratum, place), values).view(shape)


def pack_records(
    terms: RecordTerms,
    membership: Float[Tensor, "batch animal group"],
    occasions: int,
) -> tuple[Records, Int[Tensor, "batch group animal _occasion"]]:
    """The distinct records of each data set and group, in order of time, and the number of each animal's record."""
    batch, animals, groups = membership.shape
    strata = batch * groups
    rows = int(terms.row.max()) + 1
    listed = _all_records(terms, membership, occasions, rows)

    distinct_strata, which = _distinct(listed, strata, occasions, rows)
    place, record_counts = slots(distinct_strata, strata)
    number = place[which] + 1  # within its stratum, where 0 stands for no record
    width = int(record_counts.max()) + 1
    index = number.new_zeros(strata, animals, occasions)
    index.index_put_((listed.stratum, listed.animal, listed.occasion), number)
    share = membership.mT.flatten(0, 1)[listed.stratum, listed.animal]
    copies = share.new_zeros(strata, width).index_put_((listed.stratum, number), share, accumulate=True)

    kept = _terms_of_one_copy(listed.record, which, len(distinct_strata))
    term_stratum = listed.stratum[listed.record[kept]]
    term_record = number[listed.record[kept]]
    term_place, term_counts = slots(term_stratum, strata)
    lengths = torch.bincount(term_stratum * width + term_record, minlength=strata * width)

    by_record = (batch, groups, width)
    by_term = (batch, groups, max(int(term_counts.max()), 1))
    occasion = _padded(listed.occasion, listed.stratum, number, by_record)
    records = Records(
        copies=copies.view(by_record),
        occasion=occasion,
        start=occasion,
        covers=None,
        ends=lengths.view(by_record).cumsum(2),
        record=_padded(term_record, term_stratum, term_place, by_term),
        row=_padded(listed.row[kept], term_stratum, term_place, by_term),
        power=_padded(listed.power[kept], term_stratum, term_place, by_term),
        details=terms.details,
        most_terms=int(lengths.max()),
    )
    return records, index.view(batch, groups, animals, occasions)


def pack_lifetimes(
    terms: RecordTerms,
    histories: Histories,
) -> tuple[Records, Int[Tensor, "batch group animal occasion"]]:
    """`pack_records` for static centres: an animal has one record, at its first sighting, with all that was seen of it.

    Its sightings are then multiplied in log space, so that it keeps its exact probability however far apart they are.
    """
    at_first = replace(terms, occasion=histories.first_seen.gather(1, terms.animal))
    records, index = pack_records(at_first, histories.membership, histories.occasions)
    batch, groups, width = records.copies.shape
    data_set, group, animal, first = index.nonzero(as_tuple=True)
    stratum = data_set * groups + group

    # Animals that were seen in the same occasions share a row of `covers`.
    owner, occasion = histories.seen[data_set, animal].nonzero(as_tuple=True)
    label = _refine_labels(stratum.clone(), owner, occasion)
    labels = batch * groups + len(owner) + 1  # more than can have been used
    keys, which = (stratum * labels + label).unique(return_inverse=True)
    place, counts = slots(keys // labels, batch * groups)
    row = place[which]
    covers = records.copies.new_zeros(batch, groups, max(int(counts.max()), 1), histories.occasions)
    covers[data_set[owner], group[owner], row[owner], occasion] = 1
    start = _padded(row, stratum, index[data_set, group, animal, first], (batch, groups, width))
    return replace(records, start=start, covers=covers), index


def merge_records(records: Records, occasions: int) -> Records:
    """Multiply all of each group's records into one, which has a term for every row.

    This is exact where there is a single cell, and so nothing to integrate over. Every animal's group must be known.
    """
    copies = records.copies
    batch, groups, _ = copies.shape
    rows = int(records.row.max()) + 1
    covers = copies.new_zeros(batch, groups, occasions).scatter_add_(2, records.occasion, copies)
    power_of_copies = records.power * copies.gather(2, records.record).round().long()
    power = power_of_copies.new_zeros(batch, groups, rows).scatter_add_(2, records.row, power_of_copies)
    # Record 0 is empty, as always. Record 1 is the merged one, with one copy.
    number = torch.arange(2, device=power.device).expand(batch, groups, 2)
    return Records(
        copies=number.double(),
        occasion=torch.zeros_like(number),
        start=number,
        covers=number[..., None] * covers[:, :, None],
        ends=number * rows,
        record=torch.ones_like(power),
        row=torch.arange(rows, device=power.device).expand_as(power),
        power=power,
        details=records.details,
        most_terms=rows,
    )
