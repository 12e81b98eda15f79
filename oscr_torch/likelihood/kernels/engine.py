"""The engine that does its sums with the compiled kernels. `plain.engine` says what each method returns."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from oscr_torch.likelihood.kernels import histories, uniform_loops
from oscr_torch.likelihood.kernels.launching import Launcher
from oscr_torch.likelihood.kernels.records import EachRecord, SumLogRecords, kernel_inputs
from oscr_torch.likelihood.kernels.segments import LogSegments
from oscr_torch.likelihood.kernels.unseen import unseen_tables
from oscr_torch.likelihood.plain.chain import Chain
from oscr_torch.likelihood.plain.engine import Engine, Unseen
from oscr_torch.likelihood.plain.forward import PaddedHistories
from oscr_torch.likelihood.plain.records import FactorTable, Records

_MOST_WALK_CELLS = 300
"""Beyond this, moving all animals' centres in one matrix product beats moving them one by one."""
_ANIMALS_PER_TEAM = 32
_VECTOR = 8
"""A CPU works on up to so many cells at once, and is quicker if a row holds a whole number of such vectors."""
_LONG_ROW = 256
"""From this many cells, that gains less than it costs to copy the rows."""


@dataclass(eq=False)
class FusedEngine(Engine):
    launch: Launcher = field(kw_only=True)
    fused = True

    @property
    def most_useful(self) -> int:
        """A CPU is fastest when the work stays near its cache. A GPU's kernels index each array in 32 bits."""
        return 2**32 if self.on_gpu else 2**25

    def spare_cells(self, cells: int) -> int:
        return -cells % _VECTOR if _VECTOR < cells < _LONG_ROW and not self.on_gpu else 0

    def uniform(self, key: Tensor, uses: Tensor, animals: Tensor) -> Tensor:
        uniform = key.new_empty(len(uses), len(animals), dtype=torch.float64)
        teams = self.launch.teams(uniform_loops.fill_uniform, len(animals) / _ANIMALS_PER_TEAM)
        self.launch(uniform_loops.fill_uniform, teams, key, uses, animals, uniform)
        return uniform

    def log_records(self, base: Tensor, table: FactorTable, records: Records) -> Tensor:
        log_total, _ = EachRecord.apply(False, *kernel_inputs(self.launch, base, table, records))
        return table.multiplied(log_total)

    def sum_log_records(self, base: Tensor, table: FactorTable, records: Records) -> Tensor:
        if base.shape[-1] == 1:  # with one cell there is nothing to integrate
            return super().sum_log_records(base, table, records)
        total = SumLogRecords.apply(*kernel_inputs(self.launch, base, table, records))
        if table.log_multiplier is None:
            return total
        return total + (records.copies * table.log_multiplier).sum((1, 2))

    def records_by_cell(self, base: Tensor, table: FactorTable, records: Records) -> tuple[Tensor, Tensor]:
        log_scale, shares = EachRecord.apply(True, *kernel_inputs(self.launch, base, table, records))
        return shares, table.multiplied(log_scale)

    def unseen(self, chain: Chain) -> Unseen:
        if chain.walk is not None:
            return super().unseen(chain)
        return unseen_tables(self.launch, chain)

    def follows_one_by_one(self, walk_cells: int) -> bool:
        return walk_cells <= _MOST_WALK_CELLS

    def sum_log_histories(
        self,
        chain: Chain,
        unseen: Unseen,
        emission: Tensor,
        log_weight: Tensor,
        padded: PaddedHistories,
    ) -> Tensor:
        if chain.walk is not None and not self.follows_one_by_one(chain.walk.shape[-1]):
            return super().sum_log_histories(chain, unseen, emission, log_weight, padded)
        return histories.sum_log_histories(self.launch, chain, unseen, emission, log_weight, padded)

    def log_segments(
        self, entry: Tensor, transitions: Tensor, unseen: Tensor, counts: Tensor, slopes_only: bool = False
    ) -> tuple[Tensor, Tensor]:
        total, never_seen = LogSegments.apply(self.launch, slopes_only, counts, entry, transitions, unseen)
        return total.sum((1, 2)), never_seen
