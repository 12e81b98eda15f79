"""The probability of an animal's encounters within an occasion, at fixed detectors or searched cells.

Given the animal's centre, a visit to a detector has the hazard h = rate * curve(distance), and H is the sum of h over the
detectors of a survey. The *exposure* is the sum of H over the occasion's surveys. For any type of detector,

    P(not seen in the occasion | centre) = exp(-exposure)

The probability of a record is that times some factors. The rows of the table of factors come in these blocks:

    sighting    exp(h) - 1 for each at a proximity detector; h for each count, and for each capture in a trap
    swap        with bk: after the first capture at a detector, its later hazards are exchanged for the learned ones
    learnt      with b: after the first capture, so are those of all detectors
    lost        after a loss on capture, all later hazards are taken back
    competing   (exp(H) - 1) / H for each capture in a trap, since traps are competing hazards
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from oscr_torch.likelihood.batches import Shared
from oscr_torch.likelihood.plain.detection import DetectionLikelihood
from oscr_torch.likelihood.plain.records import CompetingHazards, Factor, Factors, FactorTable, Records
from oscr_torch.model.surveys.detectors.curves import Curve, DetectorArray, chance_of_any
from oscr_torch.model.surveys.detectors.neighbours import LOST_EXPOSURE, Block
from oscr_torch.model.surveys.detectors.pairs import AllPairs, DetectorFactors, NearPairs, Weights
from oscr_torch.model.surveys.detectors.terms import FactorRows
from oscr_torch.model.surveys.detectors.visits import sum_after


@dataclass(frozen=True)
class ArraySums:
    """Hazards summed over all the detectors of a survey, as (batch, group, row, cell)."""

    log_factors: tuple[Tensor, ...]
    """The logs of the blocks `learnt` and `lost`, where the model has them."""
    totals: Tensor | None
    """H, where traps compete."""


@dataclass(frozen=True)
class Hazards:
    """The hazard h of one visit, for each centre: exp(log_rate) * curve(distance)."""

    log_rate: Float[Tensor, "batch group occasion detector level response"]
    curve: Curve
    array: Shared[DetectorArray]
    rows: Shared[FactorRows]

    @property
    def _curves_differ_by_kind(self) -> bool:
        return self.curve.size[4] > 1

    def blocks(self, occasion: int, all_pairs: bool, multiplier: Tensor | None = None) -> Sequence[Block | None]:
        """The parts in which to go through an occasion's hazards. With room for `all_pairs` there is one, which is None.

        Otherwise distant pairs are left out, if they are negligible even to an animal with the greatest `multiplier`.
        """
        if all_pairs:
            return [None]
        highest_rate = self.log_rate[:, :, occasion].amax(-1).exp()
        total_rate = (highest_rate * self.rows.visits.times[occasion]).sum((2, 3))
        if multiplier is not None and len(multiplier):
            total_rate = total_rate * multiplier.max()
        return self.array.neighbours.blocks(self.curve.squared_cutoff(total_rate))

    def of_surveys(
        self, occasion: int, surveys: list[int], block: Block | None = None
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """For each survey, the detectors that were on, and their h as (batch, group, detector, response, cell).

        With a `block`, it has only those detectors and cells.
        """
        visits = self.rows.for_curves
        now = self.curve.map(lambda table: table.select(2, min(occasion, table.shape[2] - 1)))
        if block is None:
            detectors = torch.arange(len(self.array.xy), device=self.log_rate.device)
            distance2 = self.array.distance2
        else:
            detectors = block.detectors
            distance2 = self.array.between(detectors, block.cells)
            now = now.map(lambda table: table if table.shape[2] == 1 else table.index_select(2, detectors))
        curves = now.heights(now.logs(distance2[:, None, None]).clamp(min=-200))
        for survey in surveys:
            (place,) = (visits.level[occasion, detectors, survey] >= 0).nonzero(as_tuple=True)
            on = detectors[place]
            level = visits.level[occasion, on, survey]
            kind = visits.kind[occasion, on, level].clamp(max=curves.shape[3] - 1)  # one curve may serve all kinds
            yield on, self.log_rate[:, :, occasion, on, level, :, None].exp() * curves[:, :, place, kind]

    def of_patterns(self, occasion: int, block: Block | None = None) -> Iterator[tuple[int, Tensor, Tensor]]:
        """For each set of equal surveys: how many they are, the detectors that were on, and a naive animal's h there."""
        pattern = self.rows.visits.patterns.number[occasion].cpu()
        _, surveys, repeats = np.unique(pattern, return_index=True, return_counts=True)
        of_surveys = self.of_surveys(occasion, surveys.tolist(), block)
        for times, (on, hazard) in zip(repeats.tolist(), of_surveys, strict=True):
            yield times, on, hazard[:, :, :, 0]

    def exposure(self, pairs: AllPairs | NearPairs, times: Tensor) -> Float[Tensor, "batch group occasion cell"]:
        """-log P(a naive animal is not seen | centre), over so many visits at each level."""
        rate = self.log_rate[..., 0].exp() * times
        weights = self.rows.for_curves.by_kind(rate) if self._curves_differ_by_kind else rate.sum(-1, keepdim=True)
        return pairs.sums(weights[:, :, :, None], response=0)

    def _weights(self, response: int) -> Weights:
        """The rate of each visit, under its kind of curve."""
        rates = self.rows.visits.on_surveys(self.log_rate[..., response].exp()).mT[..., None]
        if self._curves_differ_by_kind:
            return rates * self.rows.curve_kind_of_surveys().transpose(1, 2)
        return rates

    def array_sums(self, pairs: AllPairs | NearPairs) -> ArraySums:
        rows = self.rows
        if not (rows.totals or rows.options.b or rows.losses):
            return ArraySums((), None)
        # The responses are those of a naive animal and, with b, of one that has been caught elsewhere.
        elsewhere = rows.options.elsewhere
        weights = [self._weights(response) for response in range(elsewhere + 1)]

        totals = None
        if rows.totals:
            chosen = rows.visits.patterns.chosen
            sums = [pairs.sums(rates, response, chosen) for response, rates in enumerate(weights)]
            totals = torch.cat(sums, 2) if len(sums) > 1 else sums[0]

        def later_exposure(rates: Weights, response: int) -> Tensor:
            return pairs.sums(sum_after(rates, 3), response, rows.visits.remainders.chosen)

        log_factors = []
        if rows.options.b and self.curve.size[5] == 1:  # both responses have the same curve
            log_factors.append(later_exposure(weights[0] - weights[1], 0))
        elif rows.options.b:
            log_factors.append(later_exposure(weights[0], 0) - later_exposure(weights[1], 1))
        if rows.losses:
            log_factors.append(later_exposure(weights[elsewhere], elsewhere))
        return ArraySums(tuple(log_factors), totals)

    def detector_factors(self) -> list[DetectorFactors]:
        """The blocks `sighting` and `swap`, in which each row has the curve of a single detector."""
        options = self.rows.options
        by_level = self.log_rate.shape[2:]
        _, _, occasions, _, kinds, responses = self.curve.size
        shape = torch.Size((occasions, by_level[1], kinds, responses))
        curve_numbers = torch.arange(shape.numel(), device=self.log_rate.device).view(shape)
        curve_of_row = self.rows.for_curves.at_levels(curve_numbers).expand(by_level).flatten()
        factor = Factor.ODDS if options.detector_type == "proximity" else Factor.HAZARD
        log_rate = self.log_rate
        if self.curve.individual_effect is not None:  # the curves are odds already, which the effect multiplies
            factor = Factor.HAZARD
            log_rate = log_rate + self.curve.individual_effect
        blocks = [DetectorFactors(factor, log_rate.flatten(2), curve_of_row)]
        if options.bk:
            blocks.append(self._swaps(curve_numbers))
        return blocks

    def _swaps(self, curve_numbers: Tensor) -> DetectorFactors:
        """After each survey, a detector's later rates for an animal that it has caught, less those for one that it has not."""
        rows = self.rows
        elsewhere, here = self.log_rate[..., -2:].exp().unbind(-1)  # with bk, those are the last two responses
        by_curve = [-elsewhere, here] if rows.options.curves_by_bk else [here - elsewhere]
        rate = torch.stack([rows.visits.on_surveys(table) for table in by_curve], -1)
        rate_by_kind = rate[..., None, :] * rows.curve_kind_of_surveys()[..., None]
        remaining = sum_after(rate_by_kind, 4).flatten(2)
        if rows.losses:  # a loss undoes the swap
            remaining = torch.cat([remaining, -remaining], 2)
        curve_of_row = curve_numbers[:, :, None, :, -len(by_curve) :].expand(rows.blocks["swap"])
        return DetectorFactors(Factor.EXPOSURE, remaining, curve_of_row.flatten())


@dataclass(frozen=True)
class DetectorLikelihood(DetectionLikelihood):
    """Its `log_missed`, which is log P(not seen in the occasion | present, centre), is minus the exposure."""

    hazards: Hazards
    pairs: AllPairs | NearPairs
    array_sums: ArraySums | None
    """`Hazards.array_sums`, where they are too costly to make again for each piece of a study."""

    @classmethod
    def of(
        cls, log_density: Tensor, hazards: Hazards, all_pairs: bool, classes: int, room: int
    ) -> "DetectorLikelihood":
        """`all_pairs` says whether there is room to hold the curves of all detectors over all cells."""
        curve = hazards.curve
        array = hazards.array
        pairs = AllPairs.of(curve, array, classes, room) if all_pairs else NearPairs(curve, array, classes)
        log_missed = -hazards.exposure(pairs, hazards.rows.visits.times)
        array_sums = None if all_pairs else hazards.array_sums(pairs)
        return cls(log_density, log_missed, hazards, pairs, array_sums)

    def table(self, records: Records, windows: bool) -> FactorTable:
        """The product of a record's factors is P(record | centre) / P(not seen | centre), but for a constant."""
        blocks = self.hazards.detector_factors()
        if isinstance(self.pairs, NearPairs) and self.hazards.rows.only_sightings:
            least_weight = self.log_density.amin(2) + self.log_missed.sum(2) if windows else None
            return self.pairs.row_for_each_term(blocks[0], records, least_weight)
        sums = self.array_sums
        if sums is None:
            sums = self.hazards.array_sums(self.pairs)
        competing = None
        if sums.totals is not None:
            parts = records.details[0][:, None].expand(*records.row.shape[:2], -1, -1)
            competing = CompetingHazards(sums.totals, parts)
        return self.pairs.table(blocks, [Factors.from_logs(logs) for logs in sums.log_factors], records.row, competing)

    def _sightings_by_cell(self, occasion: int, block: Block | None) -> Tensor:
        """E(sightings of a naive animal | present, centre), as (batch, group, detector, cell), within a block."""
        visits = self.hazards.rows.visits
        detector_type = self.hazards.rows.options.detector_type
        batch, groups, _, cells = self.log_missed.shape
        detectors = torch.arange(len(self.hazards.array.xy), device=self.log_missed.device)
        if block is not None:
            detectors = block.detectors
            cells = len(block.cells)
        expected = self.log_missed.new_zeros(batch, groups, len(detectors), cells)
        for times, on, hazard in self.hazards.of_patterns(occasion, block):
            if detector_type == "proximity":
                on_one_survey = chance_of_any(hazard)
            elif detector_type == "multi":
                total = hazard.sum(2, keepdim=True).clamp(min=1e-300)
                on_one_survey = hazard * chance_of_any(total) / total
            else:
                on_one_survey = hazard
            expected.index_add_(2, torch.searchsorted(detectors, on), on_one_survey, alpha=times)
        # In a pooled study, one survey stands for all of a detector's visits.
        surveys = (visits.level[occasion, detectors] >= 0).sum(1, keepdim=True).clamp(min=1)
        return expected.mul_(visits.times[occasion, detectors].sum(1, keepdim=True) / surveys)

    def expected_counts(self, occasion: int, centres: Tensor) -> Tensor:
        """E(sightings of a naive animal at each detector | present)"""
        expected = centres.new_zeros(*centres.shape[:3], len(self.hazards.array.xy))
        for block in self.hazards.blocks(occasion, isinstance(self.pairs, AllPairs)):
            if block is None:
                return centres @ self._sightings_by_cell(occasion, block).mT
            in_block = centres.index_select(3, block.cells)
            (near,) = (in_block.sum((0, 1, 3)) > LOST_EXPOSURE).nonzero(as_tuple=True)
            if len(near):  # most animals are far from most blocks
                by_cell = self._sightings_by_cell(occasion, block)
                expected[:, :, near[:, None], block.detectors] += in_block[:, :, near] @ by_cell.mT
        return expected

    def log_missed_as_published(self) -> Tensor:
        """log P(not seen on one pass over every detector, visited or not), times the occasion's greatest number of visits."""
        times = self.hazards.rows.visits.times
        one_pass = self.hazards.exposure(self.pairs, torch.ones_like(times))
        return (self.log_density - one_pass).logsumexp(-1) * times.amax((1, 2))
