"""Within an occasion: the probability of a record, given the animal's activity centre.

A record is what was seen of one animal in one occasion. However it was seen, its probability is that of seeing nothing,
times a few factors:

    Pr(record | centre g) = Pr(nothing seen | centre g) * product over its terms of factor[row, g] ^ power

A factor is a function of a hazard h = rate * curve(g), or of a sum of such hazards. A kind of survey says what the rows
are. At proximity detectors, for example, a row is a detector in an occasion, and its factor is the odds p / (1 - p) of
a sighting there. A record has a term for each detector that saw the animal, and the power is the number of sightings.
Binomial coefficients and the like are kept apart, in `RecordTerms.log_constant`.
"""

from dataclasses import dataclass, replace
from enum import IntEnum

import torch
from jaxtyping import Float, Int
from torch import Tensor

from oscr_torch.likelihood.batches import Shared, for_each_group, map_tensors, pick

NEGLIGIBLE = -345.0
"""log(1e-150). Terms this far below their sum do not change it in float64, and smaller ones make slow denormals."""


class Factor(IntEnum):
    """How a factor follows from its hazard h."""

    HAZARD = 0
    """h: a Poisson count, or any factor that a survey has worked out for itself."""
    ODDS = 1
    """exp(h) - 1: a sighting in place of a miss."""
    EXPOSURE = 2
    """exp(-h): a further hazard that this animal escaped, as after learning to like a detector. h may be negative."""


def _log_expm1_ratio(hazard: Tensor) -> Tensor:
    """log((exp(h) - 1) / h)"""
    return hazard + ((-hazard).expm1() / -hazard).log()


def log_expm1(log_hazard: Tensor) -> Tensor:
    """log(exp(h) - 1). It is exact both for a sighting very far from the cell, and where exp(h) would overflow."""
    return log_hazard + _log_expm1_ratio(log_hazard.clamp(min=NEGLIGIBLE).exp())


@dataclass(frozen=True)
class Factors:
    """Rows of one kind, with log h[row, g] = log_rate[row] + log_curve[curve[row], g].

    Many rows can have the same curve, as those of one detector do in different occasions.
    """

    kind: Factor
    log_rate: Float[Tensor, "batch group row"]
    """For EXPOSURE this is the rate itself, not logged, since it may be negative."""
    log_curve: Float[Tensor, "batch _group curve cell"]
    """Groups in succession may share their curves, as in `for_each_group`."""
    curve: Shared[Int[Tensor, " row"]]

    @classmethod
    def from_logs(cls, logs: Float[Tensor, "batch group row cell"]) -> "Factors":
        """Rows whose logs are already worked out."""
        rows = torch.arange(logs.shape[2], device=logs.device)
        return cls(Factor.HAZARD, logs.new_zeros(logs.shape[:3]), logs, rows)

    def at(self, rows: Int[Tensor, "batch group chosen"]) -> "Factors":
        """Keep only these rows, which may differ between data sets. Each gets a copy of its curve."""
        log_rate = self.log_rate.gather(2, rows)
        log_curve = pick(for_each_group(self.log_curve, rows.shape[1]), self.curve[rows])
        return Factors(self.kind, log_rate, log_curve, torch.arange(rows.shape[2], device=rows.device))

    def _by_row(self, curves: Tensor) -> Float[Tensor, "batch group row cell"]:
        return for_each_group(curves.index_select(2, self.curve), self.log_rate.shape[1])

    def log_hazards(self) -> Float[Tensor, "batch group row cell"]:
        return self.log_rate[..., None] + self._by_row(self.log_curve)

    def logs(self) -> Float[Tensor, "batch group row cell"]:
        """log factor[row, g]"""
        if self.kind == Factor.HAZARD:
            return self.log_hazards()
        if self.kind == Factor.ODDS:
            return log_expm1(self.log_hazards())
        curves = self.log_curve.clamp(min=NEGLIGIBLE).exp()
        return -self.log_rate[..., None] * self._by_row(curves)


@dataclass(frozen=True)
class Records:
    """The distinct records of each data set and group, and their terms, padded. Record 0 stands for no record."""

    copies: Float[Tensor, "batch group record"]
    """How many animals have the record. It is 0 for padding."""
    occasion: Int[Tensor, "batch group record"]
    start: Int[Tensor, "batch group record"]
    """The row of `covers` that says when the record was made or, if there is none, its occasion."""
    covers: Float[Tensor, "batch group _start _occasion"] | None
    """Where `record_packing` has multiplied several records into one, how many of them are from each occasion."""
    ends: Int[Tensor, "batch group record"]
    """The terms of record r are those from ends[r - 1] up to, but not including, ends[r]."""
    record: Int[Tensor, "batch group term"]
    row: Int[Tensor, "batch group term"]
    power: Int[Tensor, "batch group term"]
    """0 for padding."""
    details: tuple[Tensor, ...]
    """Whatever else the survey needs to make its factors."""
    most_terms: Shared[int]
    """The largest number of terms that any one record has."""

    def repeated(self, times: int) -> "Records":
        """Each group so many times in succession."""
        if times == 1:
            return self
        by_group = map_tensors(lambda table: table.repeat_interleave(times, 1), replace(self, details=()))
        return replace(by_group, details=self.details)


@dataclass(frozen=True)
class CompetingHazards:
    """Rows whose factor is (exp(H) - 1) / H, where H is the total hazard of traps that compete for an animal.

    A capture in trap j has probability (h_j / H) (1 - exp(-H)). That is the chance of a miss, exp(-H), times h_j, times
    this factor.
    """

    totals: Float[Tensor, "batch group total cell"]
    """Total hazards given the centre, not logged."""
    parts: Int[Tensor, "batch group row part"]
    """How each row's H is made. Part 0 is the one of `totals` that it starts from. Later parts are rows of the table's
    first `Factors`, whose hazards are in turn taken away and added, as an animal's learned hazards replace the usual
    ones. Unused parts are -1."""

    def logs(self, sightings: Factors) -> Float[Tensor, "batch group row cell"]:
        """log factor[row, g]"""
        total = pick(self.totals, self.parts[..., 0].clamp(min=0))
        for place, rows in enumerate(self.parts.unbind(3)[1:], 1):
            hazard = sightings.at(rows.clamp(min=0)).log_hazards().clamp(min=NEGLIGIBLE).exp()
            is_used = (rows >= 0)[..., None].to(total.dtype)
            total = total.addcmul(hazard, is_used, value=(-1) ** place)
        return _log_expm1_ratio(total.clamp(min=1e-100))


@dataclass(frozen=True)
class FactorTable:
    """A survey's factors for some records. Rows are numbered on through all of `factors`, then through `competing`."""

    factors: tuple[Factors, ...]
    row: Int[Tensor, "batch group term"]
    """The row of each of the records' terms."""
    window: Int[Tensor, "batch group record _cell"] | None = None
    """In a large study, the only cells that matter to each record. The factors' last axis then runs over those."""
    competing: CompetingHazards | None = None
    log_multiplier: Float[Tensor, "batch group record"] | None = None
    """The log of one more factor of each record, which is the same for every centre. It is 0 for padding."""

    def multiplied(self, logs: Float[Tensor, "batch group record"]) -> Tensor:
        """The records' logs, with `log_multiplier` added."""
        return logs if self.log_multiplier is None else logs + self.log_multiplier

    def in_all_cells(self, shares: Float[Tensor, "batch group record _cell"], cells: int) -> Tensor:
        """The records' shares over all cells, with 0 for those outside the `window`."""
        if self.window is None:
            return shares
        return shares.new_zeros(*shares.shape[:3], cells).scatter_(3, self.window, shares)

    def logs(self) -> Float[Tensor, "batch group term _cell"]:
        """log factor[row[term], g]. In a block with more rows than there are terms, only the terms' rows are computed."""
        terms = self.row.shape[2]
        blocks: list[Tensor] = []
        place = self.row  # of each term's factor among the computed rows
        first_row = 0
        for factors in self.factors:
            rows = len(factors.curve)
            if rows > terms:  # the block shrinks to one row for each term, and later blocks move up
                within = self.row - first_row
                computed = sum(block.shape[2] for block in blocks)
                if_inside = computed + torch.arange(terms, device=within.device)
                inside_or_later = torch.where(within < rows, if_inside, place - rows + terms)
                place = torch.where(within < 0, place, inside_or_later)
                factors = factors.at(within.clamp(0, rows - 1))
            blocks.append(factors.logs())
            first_row += rows
        if self.competing is not None:
            blocks.append(self.competing.logs(self.factors[0]))
        return pick(torch.cat(blocks, 2), place)


def starting_rows(base: Tensor, records: Records, window: Tensor | None) -> tuple[Tensor, Tensor]:
    """The logs from which the records' products start, as (batch, group, row, cell), and the row of each record.

    They are the rows of `base`, one for each occasion, or sums of those for records that cover several occasions. A
    record that has a window of cells needs a row of its own.
    """
    starts = base if records.covers is None else records.covers @ base
    if window is None:
        return starts, records.start
    one_each = torch.arange(records.copies.shape[2], device=base.device).expand_as(records.start)
    place = records.start[..., None] * starts.shape[3] + window
    return starts.flatten(2).gather(2, place.flatten(2)).view(window.shape), one_each


def log_by_cell(
    base: Float[Tensor, "batch group occasion cell"],
    table: FactorTable,
    records: Records,
) -> Float[Tensor, "batch group record _window"]:
    """log Pr(record r | centre g), if base[t, g] is log Pr(nothing seen at t | centre g).

    Add log Pr(centre g) to `base` to get the joint probability of the record and the centre.
    It leaves out the table's `log_multiplier`.
    """
    log_terms = table.logs() * records.power[..., None]
    start = pick(*starting_rows(base, records, table.window))
    return start.scatter_add(2, records.record[..., None].expand_as(log_terms), log_terms)


def log_over_cells(log_joint: Float[Tensor, "batch group record cell"]) -> Float[Tensor, "batch group record"]:
    """logsumexp over cells, computed without denormals."""
    peak = log_joint.detach().amax(-1)
    return (log_joint - peak[..., None]).clamp(min=NEGLIGIBLE).exp().sum(-1).log() + peak
