"""The curves of detectors over cells: all of them at once, or in a large study only those that matter.

`AllPairs` and `NearPairs` have the same two methods. `sums` adds up hazards over the detectors, and `table` makes the
table of factors.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat
from typing import NamedTuple, cast

import torch
from jaxtyping import Float
from torch import Tensor

from oscr_torch.likelihood.batches import Shared, pick
from oscr_torch.likelihood.plain.pieces import each_of, sum_of_tables
from oscr_torch.likelihood.plain.records import CompetingHazards, Factor, Factors, FactorTable, Records
from oscr_torch.model.surveys.detectors.curves import Curve, DetectorArray

NUMBERS_PER_HEIGHT = 8
"""About how many numbers a gradient holds in memory for each height of a curve."""
_PARTS_IN_ROOM = 8
"""Heights that do not fit in memory are made in parts far smaller than it, which then stay near the cache."""
Weights = Float[Tensor, "batch group occasion survey detector kind"]
"""The rate that multiplies each detector's curve of each kind."""
Sums = Float[Tensor, "batch group chosen cell"]
"""Weights times curves, summed over the detectors, for all or some chosen pairs of occasion and survey."""


class DetectorFactors(NamedTuple):
    """Rows of `Factors` whose curves are those of single detectors, and are not yet worked out."""

    kind: Factor
    log_rate: Float[Tensor, "batch group row"]
    curve: Tensor
    """The number of each row's curve, counting through (occasion, detector, kind, response)."""


def _for_response(table: Tensor, response: int) -> Tensor:
    if table.shape[5] == 1:
        return table.squeeze(5)  # unlike that of a selection, its gradient is not a copy
    return table.select(5, response)


def _first_of_each(classes: int, table: Tensor) -> Tensor:
    """So many groups in succession are the classes of one. They have the same records, and the same `Curve.logs`."""
    return table[:, ::classes]


def _shared_logs(curve: Curve, distance2: Tensor, classes: int) -> Tensor:
    return curve.map(partial(_first_of_each, classes)).logs(distance2)


def _takes_heights(kind: Factor, curve: Curve) -> bool:
    """Whether rows of this kind cannot take `Curve.logs`. An exposure is a hazard, even where those are odds."""
    return curve.on_odds and kind == Factor.EXPOSURE


def _weighted_sums(weights: Weights, curves: Tensor, chosen: Tensor | None) -> Sums:
    """`curves` is (batch, group, occasion or 1, detector, kind, cell). Groups in succession may share them."""

    def chosen_rows(table: Tensor) -> Tensor:
        rows = table.flatten(2, 3)
        return rows if chosen is None else rows.index_select(2, chosen)

    def by_sharing(table: Tensor) -> Tensor:
        return table.unflatten(1, (curves.shape[1], -1))

    weights = weights.flatten(4)
    curves = curves.flatten(3, 4)
    if curves.shape[2] == 1:  # all occasions have the same curves, so only the chosen rows are multiplied
        return torch.einsum("bgkrd,bgdc->bgkrc", by_sharing(chosen_rows(weights)), curves.squeeze(2)).flatten(1, 2)
    return chosen_rows(torch.einsum("bgktsd,bgtdc->bgktsc", by_sharing(weights), curves).flatten(1, 2))


@dataclass(frozen=True)
class AllPairs:
    curve: Curve
    log_curves: Float[Tensor, "batch _group #occasion detector #kind #response cell"]
    curves: Tensor | None
    """The heights. With effects on the odds each class has its own, and they are None if all would not fit in memory."""
    parts: Shared[int]
    """They are then made for a few detectors at a time, in so many parts."""

    @classmethod
    def of(cls, curve: Curve, array: DetectorArray, classes: int, room: int) -> "AllPairs":
        log_curves = _shared_logs(curve, array.distance2[:, None, None], classes)
        numbers = NUMBERS_PER_HEIGHT * curve.size[1] * log_curves[:, 0].numel()
        if curve.on_odds and numbers > room:
            return cls(curve, log_curves, None, parts=math.ceil(_PARTS_IN_ROOM * numbers / room))
        return cls(curve, log_curves, curve.heights(log_curves), parts=1)

    def _log_heights(self) -> Tensor:
        heights = self.curve.heights(self.log_curves) if self.curves is None else self.curves
        return heights.log()

    def sums(self, weights: Weights, response: int, chosen: Tensor | None = None) -> Sums:
        if self.curves is not None:
            return _weighted_sums(weights, _for_response(self.curves, response), chosen)
        effect = _for_response(cast(Tensor, self.curve.individual_effect), response)
        logs = _for_response(self.log_curves, response)

        def of_detectors(their_weights: Tensor, their_logs: Tensor, effect: Tensor) -> Tensor:
            heights = replace(self.curve, individual_effect=effect).heights(their_logs)
            return _weighted_sums(their_weights, heights, chosen)

        parts = zip(weights.chunk(self.parts, 4), logs.chunk(self.parts, 3), repeat(effect))
        return sum_of_tables(of_detectors, list(parts))

    def table(
        self,
        blocks: Sequence[DetectorFactors],
        others: Sequence[Factors],
        row: Tensor,
        competing: CompetingHazards | None,
    ) -> FactorTable:
        """`row` is each term's, as (batch, group, term), counting through `blocks`, `others` and `competing`."""

        def in_one_list(curves: Tensor) -> Tensor:
            return curves.expand(len(row), *curves.shape[1:]).flatten(2, 5)

        log_curves = in_one_list(self.log_curves)
        factors = []
        for block in blocks:
            its_curves = in_one_list(self._log_heights()) if _takes_heights(block.kind, self.curve) else log_curves
            factors.append(Factors(block.kind, block.log_rate, its_curves, block.curve))
        return FactorTable((*factors, *others), row, competing=competing)


@dataclass(frozen=True)
class NearPairs:
    """Leaves out the pairs of detector and cell that `neighbours` shows to be negligible, and makes curves as needed."""

    curve: Curve
    array: Shared[DetectorArray]
    classes: Shared[int]

    def sums(self, weights: Weights, response: int, chosen: Tensor | None = None) -> Sums:
        curve = self.curve.map(lambda table: _for_response(table, response))
        neighbours = self.array.neighbours

        def of_block(block: tuple[Tensor, Tensor]) -> Tensor:
            cells, near = block
            near_curve = curve.map(lambda table: table if table.shape[3] == 1 else table.index_select(3, near))
            logs = _shared_logs(near_curve, self.array.between(near, cells)[:, None], self.classes)
            return _weighted_sums(weights.index_select(4, near), near_curve.heights(logs), chosen)

        # A path within the habitat is never shorter than the straight line, so the cutoff holds for it too.
        blocks = neighbours.blocks(curve.squared_cutoff(weights.abs().sum((4, 5))))
        return torch.cat(each_of(blocks, of_block), -1).index_select(-1, neighbours.place)

    def _numbered_curves(self, numbers: Tensor) -> tuple[Curve, Tensor]:
        """The curves with these numbers, (batch, group, curve), and their detectors."""
        _, _, occasions, _, kinds, responses = self.curve.size
        detectors = len(self.array.xy)
        shape = (*numbers.shape[:2], occasions, detectors, kinds, responses)
        curve = self.curve.map(lambda table: table.expand(shape).flatten(2).gather(2, numbers))
        return curve, numbers // (kinds * responses) % detectors

    def row_for_each_term(
        self, sightings: DetectorFactors, records: Records, least_weight: Tensor | None
    ) -> FactorTable:
        """The table for records that are only sightings. With `least_weight`, it covers only `Neighbours.windows`."""
        array = self.array
        curve, detector = self._numbered_curves(sightings.curve[records.row])
        window = None
        if least_weight is not None and curve.form == "half_normal" and array.paths is None:
            window = array.neighbours.windows(records, detector, self.curve.sigma.detach(), least_weight.detach())
        once = partial(_first_of_each, self.classes)
        at = once(detector)
        if window is None:
            distance2 = array.between(at.flatten()).unflatten(0, at.shape)
        else:
            x, y = (pick(axis[once(window)], once(records.record)) for axis in array.cells.xy.T.contiguous())
            distance2 = (x - array.xy[at, :1]).square() + (y - array.xy[at, 1:]).square()
        terms = torch.arange(detector.shape[2], device=detector.device)
        logs = _shared_logs(curve, distance2, self.classes)
        factors = Factors(sightings.kind, sightings.log_rate.gather(2, records.row), logs, terms)
        return FactorTable((factors,), terms.expand_as(detector), window)

    def _some_rows(self, block: DetectorFactors | Factors, rows: Tensor, batch_and_groups: torch.Size) -> Factors:
        """These rows of a block, with only the curves that they need."""
        numbers, curve_of_row = block.curve[rows].unique(return_inverse=True)
        if isinstance(block, Factors):
            log_curves = block.log_curve[:, :, numbers]
        else:
            curve, detector = self._numbered_curves(numbers.expand(*batch_and_groups, -1))
            log_curves = _shared_logs(curve, self.array.between(detector[0, 0]), self.classes)
            if _takes_heights(block.kind, curve):
                log_curves = curve.heights(log_curves).log()
        return Factors(block.kind, block.log_rate[:, :, rows], log_curves, curve_of_row)

    def table(
        self,
        blocks: Sequence[DetectorFactors],
        others: Sequence[Factors],
        row: Tensor,
        competing: CompetingHazards | None,
    ) -> FactorTable:
        """As `AllPairs.table`, but it keeps only the rows that these terms use, and numbers them anew."""
        all_blocks: list[DetectorFactors | Factors] = [*blocks, *others]
        first_competing = sum(len(block.curve) for block in all_blocks)
        is_in_blocks = row < first_competing
        mentioned = row.flatten()
        if competing is not None:  # each term gets a competing row to itself, which may mention rows of sightings
            parts = pick(competing.parts, (row - first_competing).clamp(min=0))
            parts = parts.masked_fill(is_in_blocks[..., None], -1)
            mentioned = torch.cat([mentioned, parts[..., 1:].flatten()])
        used = mentioned[(mentioned >= 0) & (mentioned < first_competing)].unique()

        factors = []
        start = 0
        for block in all_blocks:
            stop = start + len(block.curve)
            factors.append(self._some_rows(block, used[(used >= start) & (used < stop)] - start, row.shape[:2]))
            start = stop

        competing_row = len(used) + torch.arange(row.shape[2], device=row.device)
        renumbered = torch.where(is_in_blocks, torch.searchsorted(used, row), competing_row)
        if competing is not None:
            swaps = torch.searchsorted(used, parts).masked_fill(parts < 0, -1)[..., 1:]
            competing = CompetingHazards(competing.totals, torch.cat([parts[..., :1], swaps], -1))
        return FactorTable(tuple(factors), renumbered, competing=competing)
