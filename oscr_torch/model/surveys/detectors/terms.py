"""From encounters to the terms of their records. `likelihood` says what each term is for, and gives its value.

A term is a row of the table of factors, with the power to which a record raises it.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from oscr_torch.likelihood.batches import slots
from oscr_torch.likelihood.plain.data import Histories
from oscr_torch.likelihood.plain.record_packing import RecordTerms
from oscr_torch.model.surveys.detectors.options import DetectorOptions
from oscr_torch.model.surveys.detectors.visits import Visits, sum_after


@dataclass(frozen=True)
class FactorRows:
    """How the rows of the table of factors are numbered: block after block, and within each along its axes."""

    visits: Visits
    options: DetectorOptions
    losses: bool

    @cached_property
    def for_curves(self) -> Visits:
        """The visits, with a kind for each curve that a detector can have in one occasion."""
        if not self.options.on_odds:
            return self.visits
        kind = self.visits.kind
        levels = torch.arange(kind.shape[2], device=kind.device)
        return replace(self.visits, kinds=len(levels), kind=levels.expand_as(kind))

    @property
    def curve_kinds(self) -> int:
        return self.for_curves.kinds if self.options.curves_by_kind or self.options.on_odds else 1

    @property
    def blocks(self) -> dict[str, tuple[int, ...]]:
        """The shape of each block that the model has, but for `competing`, whose rows depend on the data."""
        options = self.options
        occasions, detectors, levels = self.visits.times.shape
        blocks: dict[str, tuple[int, ...]] = {"sighting": (occasions, detectors, levels, len(options.responses))}
        if options.bk:
            directions = 2 if self.losses else 1  # to make the swap, and to undo it
            curves = 2 if options.curves_by_bk else 1  # the one taken away, and the one added
            blocks["swap"] = (directions, occasions, detectors, self.visits.level.shape[2], self.curve_kinds, curves)
        if options.b:
            blocks["learnt"] = self.visits.remainders.chosen.shape
        if self.losses:
            blocks["lost"] = self.visits.remainders.chosen.shape
        return blocks

    @property
    def totals(self) -> int:
        """The number of `CompetingHazards.totals`: a naive animal's for each pattern of survey, then any learned by b."""
        if self.options.detector_type != "multi":
            return 0
        return (self.options.elsewhere + 1) * len(self.visits.patterns.chosen)

    @property
    def only_sightings(self) -> bool:
        return len(self.blocks) == 1 and not self.totals

    @property
    def starts(self) -> dict[str, int]:
        """The number of each block's first row."""
        sizes = map(math.prod, self.blocks.values())
        return dict(zip([*self.blocks, "competing"], accumulate(sizes, initial=0), strict=True))

    def number(self, block: str, first: Tensor, *others: Tensor | int) -> Tensor:
        """The rows with these indices along the block's axes."""
        row = first
        for size, index in zip(self.blocks[block][1:], others, strict=True):
            row = row * size + index
        return row + self.starts[block]

    def detector_of(self, row: Tensor) -> Tensor:
        """-1 for a row that is not a sighting."""
        shape = self.blocks["sighting"]
        _, detectors, levels, responses = shape
        return (row // (levels * responses) % detectors).masked_fill(row >= math.prod(shape), -1)

    def curve_kind_of_surveys(self) -> Tensor:
        """(occasion, detector, survey, curve kind): 1 for the kind of each visit that was made, and otherwise 0."""
        visits = self.for_curves
        kind = visits.on_surveys(visits.kind).clamp(max=self.curve_kinds - 1)  # one curve may serve all kinds
        return one_hot(kind, self.curve_kinds) * (visits.level >= 0)[..., None]


def pooled_terms(rows: FactorRows, histories: Histories) -> RecordTerms:
    """Only the number of sightings at a detector is known, so the constant counts the ways in which they could have come."""
    row = histories.occasion * rows.visits.times.shape[1] + histories.detector
    surveys = rows.visits.times.take(row)
    seen = histories.count.double()
    if rows.options.detector_type == "count":  # Poisson
        log_ordered_ways = torch.xlogy(seen, surveys)
    else:  # binomial
        log_ordered_ways = (surveys + 1).lgamma() - (surveys - seen + 1).lgamma()
    log_constant = (log_ordered_ways - (seen + 1).lgamma()).sum(1)
    return RecordTerms(histories.animal, histories.occasion, row, histories.count, log_constant)


class _CaptureList(NamedTuple):
    """The encounters of all data sets in one list, record by record."""

    record: Tensor
    data_set: Tensor
    animal: Tensor
    occasion: Tensor
    survey: Tensor
    detector: Tensor
    times: Tensor

    @classmethod
    def of(cls, histories: Histories) -> "_CaptureList":
        _, animals, occasions = histories.known.shape
        real = (histories.count > 0).nonzero(as_tuple=True)
        key, order = ((real[0] * animals + histories.animal[real]) * occasions + histories.occasion[real]).sort()
        _, record = key.unique_consecutive(return_inverse=True)
        data_set, place = (index[order] for index in real)
        columns = (histories.animal, histories.occasion, histories.details[0], histories.detector, histories.count)
        return cls(record, data_set, *(column[data_set, place] for column in columns))

    def where(self, chosen: Tensor) -> "_CaptureList":
        return _CaptureList(*(column[chosen] for column in self))

    def one_for_each_record(self) -> "_CaptureList":
        starts_record = self.record.diff(prepend=self.record.new_full((1,), -1)) > 0
        return self.where(starts_record)


class _TermList(NamedTuple):
    record: Tensor
    row: Tensor
    power: Tensor

    @classmethod
    def once(cls, captures: _CaptureList, row: Tensor) -> "_TermList":
        return cls(captures.record, row, torch.ones_like(row))


def _grouped(values: Tensor, key: Tensor, how: str) -> Tensor:
    """For each item, the least ("amin") or greatest ("amax") value among the items with its key."""
    _, number = key.unique(return_inverse=True)
    return torch.zeros_like(values).scatter_reduce_(0, number, values, how, include_self=False)[number]


def _count_to_highest(numbers: Tensor) -> int:
    """A length that holds all of these indices, and is at least 1."""
    return int(numbers.max()) + 1 if len(numbers) else 1


def _rest_of_occasion(rows: FactorRows, block: str, captures: _CaptureList) -> _TermList:
    """One term of `learnt` or `lost` for each record among these captures, for the surveys that follow its capture."""
    captures = captures.one_for_each_record()
    remainder = rows.visits.remainders.number[captures.occasion, captures.survey]
    return _TermList.once(captures, rows.number(block, remainder))


def _swaps(rows: FactorRows, captures: _CaptureList, after: Tensor, undo: bool) -> list[_TermList]:
    """After the survey `after`, each detector's hazard changes from that for `elsewhere` to that for `here`, or back."""
    visited_later = sum_after(rows.curve_kind_of_surveys(), 2)[captures.occasion, captures.detector, after] > 0
    which, kind = visited_later.nonzero(as_tuple=True)
    captures = captures.where(which)
    index = (torch.full_like(kind, undo), captures.occasion, captures.detector, after[which], kind)
    curves = rows.blocks["swap"][-1]
    return [_TermList.once(captures, rows.number("swap", *index, curve)) for curve in range(curves)]


def _known_visits(rows: FactorRows, captures: _CaptureList, firsts: _CaptureList) -> Tensor:
    """(capture, place): on its survey, the rows of naive visits to the detectors that had caught the animal before.

    The rest is -1. `firsts` has each record's first capture at each detector.
    """
    place, _ = slots(firsts.record, len(captures.record))
    never = rows.visits.level.shape[2]
    by_record = firsts.record.new_full((len(captures.record), int(place.max()) + 1, 2), never)
    by_record[firsts.record, place] = torch.stack([firsts.detector, firsts.survey], 1)
    detector, since = by_record[captures.record].unbind(-1)
    occasion = captures.occasion[:, None]
    survey = captures.survey[:, None]
    not_yet_known = since >= survey
    detector = detector.masked_fill(not_yet_known, 0)
    level = rows.visits.level[occasion, detector, survey]
    row = rows.number("sighting", occasion, detector, level, 0).masked_fill(not_yet_known | (level < 0), -1)
    most_known = int((row >= 0).sum(1).max())
    return row.sort(descending=True).values[:, :most_known]


def _competing_hazards(
    rows: FactorRows, captures: _CaptureList, experienced: Tensor, firsts: _CaptureList, batch: int
) -> tuple[_TermList, Tensor]:
    """The term of each capture in a trap, and `CompetingHazards.parts`."""
    options = rows.options
    patterns = rows.visits.patterns
    response = torch.where(experienced, options.elsewhere, 0)
    total = response * len(patterns.chosen) + patterns.number[captures.occasion, captures.survey]
    parts = total[:, None]
    if options.bk and len(parts):
        known = _known_visits(rows, captures, firsts)[..., None]
        swapped = torch.cat([known + options.elsewhere, known + options.here], -1).masked_fill(known < 0, -1)
        parts = torch.cat([parts, swapped.flatten(1)], 1)

    # Captures of one data set share a row if they have the same parts. The second of each pair follows from the first.
    number = captures.data_set
    base = _count_to_highest(parts) + 1
    for column in (total, *parts[:, 1::2].T):
        _, number = (number * base + column + 1).unique(return_inverse=True)
    number = number - _grouped(number, captures.data_set, "amin")  # each data set counts from 0

    parts_of_rows = parts.new_full((batch, _count_to_highest(number), parts.shape[1]), -1)
    parts_of_rows[captures.data_set, number] = parts
    return _TermList.once(captures, rows.starts["competing"] + number), parts_of_rows


def _padded_terms(terms: list[_TermList], captures: _CaptureList, batch: int) -> list[Tensor]:
    """animal, occasion, row and power, each as (batch, term). A record's repeats of a row become one term."""
    record, row, power = map(torch.cat, zip(*terms, strict=True))
    base = _count_to_highest(row)
    record_and_row, which = (record * base + row).unique(return_inverse=True)
    total_power = torch.zeros_like(record_and_row).index_add_(0, which, power)
    owner = captures.one_for_each_record().where(record_and_row // base)
    place, lengths = slots(owner.data_set, batch)
    shape = (batch, max(int(lengths.max()), 1))
    columns = (owner.animal, owner.occasion, record_and_row % base, total_power)
    return [column.new_zeros(shape).index_put_((owner.data_set, place), column) for column in columns]


def survey_terms(rows: FactorRows, histories: Histories) -> RecordTerms:
    """The terms of a study that keeps its surveys apart."""
    options = rows.options
    batch = len(histories.count)
    captures = _CaptureList.of(histories)
    record, data_set, animal, occasion, survey, detector, count = captures
    if options.detector_type != "count":  # simulated counts may be fitted as 0 or 1
        count = count.clamp(max=1)

    detectors = rows.visits.times.shape[1]
    experienced = survey > _grouped(survey, record, "amin")
    known_here = survey > _grouped(survey, record * detectors + detector, "amin")
    last_survey = _grouped(survey, record, "amax")
    is_lost = histories.lost[data_set, animal] == occasion
    firsts = captures.where(~known_here)

    response = torch.where(known_here, options.here, torch.where(experienced, options.elsewhere, 0))
    level = rows.visits.level[occasion, detector, survey]
    terms = [_TermList(record, rows.number("sighting", occasion, detector, level, response), count)]
    if options.b:
        terms.append(_rest_of_occasion(rows, "learnt", captures.where(~experienced)))
    if rows.losses:
        terms.append(_rest_of_occasion(rows, "lost", captures.where(is_lost & (survey == last_survey))))
    if options.bk:
        terms += _swaps(rows, firsts, firsts.survey, undo=False)
        undone = ~known_here & is_lost  # so that "lost" can take away the hazards for `elsewhere`
        terms += _swaps(rows, captures.where(undone), last_survey[undone], undo=True)
    details: tuple[Tensor, ...] = ()
    if options.detector_type == "multi":
        competing, parts = _competing_hazards(rows, captures, experienced, firsts, batch)
        terms.append(competing)
        details = (parts,)

    log_constant = rows.visits.times.new_zeros(batch).index_add_(0, data_set, -(count.double() + 1).lgamma())
    animal, occasion, row, power = _padded_terms(terms, captures, batch)
    return RecordTerms(animal, occasion, row, power, log_constant, details)
