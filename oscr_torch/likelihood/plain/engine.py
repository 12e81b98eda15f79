"""The engine, which does the likelihood's costly sums, and knows on what device and in how much memory.

`Engine` does them in plain PyTorch. `kernels.engine.FusedEngine` overrides its methods, and must give the same answers.
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
from jaxtyping import Float, Int
from torch import Tensor

from oscr_torch.likelihood.batches import repeat
from oscr_torch.likelihood.philox import STEP, philox
from oscr_torch.likelihood.plain import forward, segments
from oscr_torch.likelihood.plain.chain import Chain
from oscr_torch.likelihood.plain.records import NEGLIGIBLE, FactorTable, Records, log_by_cell, log_over_cells

BYTES_PER_NUMBER = 8
DEFAULT_ROOM = 2**27
"""A gigabyte of numbers, for an engine that no `memory_gb` applies to."""


@dataclass(frozen=True)
class Unseen:
    """The tables of `Chain.unseen_before` and `Chain.unseen_after`, which all animals share."""

    before: Tensor
    after: Tensor


@dataclass(eq=False)
class Engine:
    """In the methods for records, `base` is the (batch, group, occasion, cell) table of `records.log_by_cell`."""

    device: torch.device
    room: int
    """The memory budget: how many numbers one evaluation may hold at once. It is halved if memory runs out."""
    on_gpu: bool = False
    """Whether to work as suits a GPU: in large batches, and seldom waiting for an answer. Benchmarks set it on a CPU
    too, to count the operations that this takes."""
    fused: ClassVar[bool] = False
    """Whether the sums are done by the compiled kernels."""

    @property
    def most_useful(self) -> int:
        """Evaluating more data sets at once than fill this many numbers gains nothing."""
        return 2**62

    @property
    def steps_per_wait(self) -> int:
        """How many steps the optimiser takes before it looks at which data sets have converged.

        A GPU stands idle each time that the host waits for it, but a later look wastes evaluations.
        """
        return 3 if self.on_gpu else 1

    def capacity(self, numbers: int) -> int:
        """How many data sets to evaluate at once, if each takes this many numbers."""
        return max(1, min(self.room, self.most_useful) // numbers)

    def spare_cells(self, cells: int) -> int:
        """How many empty cells it pays to add to so many, in the tables of a chain."""
        return 0

    def uniform(
        self,
        key: Int[Tensor, " 2"],
        uses: Int[Tensor, " use"],
        animals: Int[Tensor, " animal"],
    ) -> Float[Tensor, "use animal"]:
        """The uniform random number that each pair of a use and an animal has under this key."""
        return (philox(key[0], key[1], animals, uses[:, None]).double() + 0.5) * STEP

    def log_records(self, base: Tensor, table: FactorTable, records: Records) -> Float[Tensor, "batch group record"]:
        """log m(y_r) = log sum_g Pr(centre g) Pr(record r | centre g), and 0 for padding.

        `base` must be log Pr(centre g, and nothing seen).
        """
        log_joint = log_by_cell(base, table, records)
        return table.multiplied(log_over_cells(log_joint).masked_fill(records.copies == 0, 0))

    def sum_log_records(self, base: Tensor, table: FactorTable, records: Records) -> Float[Tensor, " batch"]:
        """The sum of `log_records` over all animals and occasions."""
        return (records.copies * Engine.log_records(self, base, table, records)).sum((1, 2))

    def records_by_cell(self, base: Tensor, table: FactorTable, records: Records) -> tuple[Tensor, Tensor]:
        """Return `shares` and `log_scale`, where shares[r, g] * exp(log_scale[r]) = Pr(record r | centre g).

        `base` is log Pr(nothing seen | centre g). The shares sum to 1 over cells. They carry the whole gradient, but
        for that of the table's `log_multiplier`. Both are 0 for padding.
        """
        log_probability = log_by_cell(base, table, records)
        padding = records.copies == 0
        log_scale = log_over_cells(log_probability.detach())
        log_shares = log_probability - log_scale[..., None]
        is_zero = (log_shares < NEGLIGIBLE) | padding[..., None]
        return log_shares.masked_fill(is_zero, -torch.inf).exp(), table.multiplied(log_scale.masked_fill(padding, 0))

    def unseen(self, chain: Chain) -> Unseen:
        return Unseen(chain.unseen_before(), chain.unseen_after())

    def follows_one_by_one(self, walk_cells: int) -> bool:
        """Whether `sum_log_histories` needs memory for only one animal at a time. `walk_cells` is 0 unless centres walk."""
        return False

    def sum_log_histories(
        self,
        chain: Chain,
        unseen: Unseen,
        emission: Tensor,
        log_weight: Tensor,
        padded: forward.PaddedHistories,
    ) -> Float[Tensor, " batch"]:
        """sum_i log sum_c exp(log_weight[c, i]) Pr(history_i | group c), over the groups that animal i may be in.

        `emission` is as in `forward.log_histories`. Only the kernel uses `unseen`, to skip both ends of each history.
        The chain may have several points in succession for each data set of `emission` and `padded`.
        """
        emission, padded = repeat((emission, padded), len(log_weight) // len(emission))
        log_joint = forward.log_histories(chain, emission, padded) + log_weight
        return forward.sum_over_groups(log_joint, padded.member)

    def log_segments(
        self, entry: Tensor, transitions: Tensor, unseen: Tensor, counts: Tensor, slopes_only: bool = False
    ) -> tuple[Tensor, Tensor]:
        """See `segments.log_segments`. Each data set of `counts` may serve several successive sets of rates.

        With `slopes_only`, the sum of logs need be right only in its gradient.
        """
        return segments.log_segments(entry, transitions, unseen, repeat(counts, len(entry) // len(counts)))
