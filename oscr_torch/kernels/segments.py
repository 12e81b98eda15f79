"""The kernel for segments, as a differentiable function of tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from oscr_torch.kernels import segment_loops as loops
from oscr_torch.kernels.compiling import array


def _work_space(unseen: Tensor, counts: Tensor) -> np.ndarray:
    return np.empty((counts.shape[3], unseen.shape[3], counts.shape[5]))


class LogSegments(torch.autograd.Function):
    """Gives each stratum's log probability, and P(never seen)."""

    @staticmethod
    def forward(ctx: Any, entry: Tensor, moves: Tensor, unseen: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(entry, moves, unseen, counts)
        total, never_seen = entry.new_empty(counts.shape[:3]), entry.new_empty(counts.shape[:3])
        rates = loops.Rates(*map(array, (entry, moves, unseen)))
        loops.sum_logs(rates, array(counts), _work_space(unseen, counts), array(total), array(never_seen))
        return total, never_seen

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_total: Tensor, by_never_seen: Tensor) -> tuple[Tensor | None, ...]:
        *tables, counts = ctx.saved_tensors
        gradients = [table.new_zeros(table.shape) for table in tables]
        rates, by = (loops.Rates(*map(array, own)) for own in (tables, gradients))
        reached, slopes = (_work_space(tables[2], counts) for _ in range(2))
        loops.gradient(rates, array(counts), reached, slopes, array(by_total), array(by_never_seen), by)
        return *gradients, None
