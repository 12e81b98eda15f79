"""The engine whose sums are the fused kernels."""

from torch import Tensor

from oscr_torch.kernels import histories
from oscr_torch.kernels.records import EachRecord, SumLogRecords, integrand
from oscr_torch.kernels.segments import LogSegments
from oscr_torch.kernels.unseen import unseen_tables
from oscr_torch.likelihood.chain import Chain
from oscr_torch.likelihood.engine import Engine, Unseen
from oscr_torch.likelihood.forward import Tracks
from oscr_torch.likelihood.records import Records, Table

_MOST_WALK_CELLS = 300
"""Beyond this, moving all animals' centres in one matrix product beats moving them one by one."""


class FusedEngine(Engine):
    fused = True
    most_useful = 2**25

    def log_records(self, base: Tensor, table: Table, records: Records) -> Tensor:
        return EachRecord.apply(*integrand(base, table, records), False)[0]

    def sum_log_records(self, base: Tensor, table: Table, records: Records) -> Tensor:
        if base.shape[-1] == 1:
            return super().sum_log_records(base, table, records)
        return SumLogRecords.apply(*integrand(base, table, records))

    def records_by_cell(self, base: Tensor, table: Table, records: Records) -> tuple[Tensor, Tensor]:
        log_scale, shares = EachRecord.apply(*integrand(base, table, records), True)
        return shares, log_scale

    def unseen(self, chain: Chain) -> Unseen:
        return unseen_tables(chain) if chain.steps is None else super().unseen(chain)

    def follows_one_by_one(self, walk_cells: int) -> bool:
        return walk_cells <= _MOST_WALK_CELLS

    def sum_log_histories(
        self, chain: Chain, unseen: Unseen, emission: Tensor, log_weight: Tensor, tracks: Tracks
    ) -> Tensor:
        if not self.follows_one_by_one(0 if chain.steps is None else chain.steps.shape[-1]):
            return super().sum_log_histories(chain, unseen, emission, log_weight, tracks)
        return histories.sum_log_histories(chain, unseen, emission, log_weight, tracks)

    def log_segments(self, entry: Tensor, moves: Tensor, unseen: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
        total, never_seen = LogSegments.apply(entry, moves, unseen, counts)
        return total.sum((1, 2)), never_seen
