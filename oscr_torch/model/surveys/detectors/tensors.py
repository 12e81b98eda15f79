"""The tensors of a study of detectors, and how much memory its likelihood takes."""

from dataclasses import dataclass

from oscr_torch.model.surveys.detectors.curves import DetectorArray
from oscr_torch.model.surveys.detectors.pairs import NUMBERS_PER_HEIGHT
from oscr_torch.model.surveys.detectors.terms import FactorRows
from oscr_torch.model.surveys.protocol import Survey


@dataclass(frozen=True)
class DetectorTensors(Survey):
    """The part of `Detectors` that its `Detection` reads."""

    array: DetectorArray
    rows: FactorRows
    by_survey: bool
    """Whether the study keeps its surveys apart. Otherwise it is pooled, and has only each occasion's totals."""

    def _rows_over_cells(self, sigma_count: int) -> int:
        """How many rows are held at once, if all detectors' curves are."""
        options = self.rows.options
        occasions, detectors = self.surveys.shape
        copies = sigma_count
        if options.on_odds and not options.bk:  # the classes share all but the last step of each curve
            copies = occasions
        elif options.probability_scale or options.curve == "hazard_rate" or options.on_odds:
            copies = 2 * occasions
        curves = detectors * self.rows.curve_kinds * len(options.responses) * copies
        if self.engine.fused:  # the kernels make each row of factors only when they come to it
            return curves
        return max(curves, self.rows.starts["competing"])

    def shares_rows(self, groups: int, classes: int, sigma_count: int) -> bool:
        if len(self.cells) == 1:
            return True
        options = self.rows.options
        if self.engine.fused and not (options.on_odds and options.bk):  # a group's classes then share its curves
            groups //= classes
        return NUMBERS_PER_HEIGHT * groups * self._rows_over_cells(sigma_count) * len(self.cells) <= self.engine.room

    @property
    def likelihood_numbers(self) -> int:
        rows = self.rows
        all_pairs = self.shares_rows(1, 1, 1)
        if not all_pairs and not rows.only_sightings:
            return self.engine.room  # the rows in use are then listed for a whole batch, so it should be of one
        array_sums = rows.totals + sum(rows.blocks[name][0] for name in ("learnt", "lost") if name in rows.blocks)
        over_cells = len(self.surveys) + array_sums
        if all_pairs:
            over_cells += self._rows_over_cells(1)
        weights = rows.visits.level.numel() * rows.curve_kinds if array_sums else 0
        return 8 * (over_cells * len(self.cells) + rows.starts["competing"]) + 12 * weights

    @property
    def draws(self) -> int:
        detectors = len(self.array.xy)
        return 2 * detectors if self.by_survey else detectors

    def simulation_numbers(self, animals: float) -> float:
        """Beyond a part of the budget, the animals are simulated in pieces."""
        return min(super().simulation_numbers(animals), self.engine.capacity(2))
