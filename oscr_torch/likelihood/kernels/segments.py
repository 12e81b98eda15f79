"""The kernel for segments, as a differentiable function of tensors."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from oscr_torch.likelihood.kernels import segment_loops as loops
from oscr_torch.likelihood.kernels.launching import Launcher, zeros_like_each


def _scratch(launch: Launcher, rates: loops.Rates, counts: Tensor) -> Tensor:
    """A table of `reached` for each team, as (team, occasion_and_end, state, origin)."""
    statuses, times, _, origins = counts.shape[2:]
    batch, groups, _, states = rates.unseen.shape
    teams = launch.teams(loops.gradient, batch * groups * statuses, (times + 2) * states * origins)
    return rates.unseen.new_empty(teams, times, states, origins)


class LogSegments(torch.autograd.Function):
    """Takes the fields of `loops.Rates`, and gives the two results of `loops.sum_logs`, as (batch, group, status).

    With `slopes_only`, the first result is 0, but it still has its gradient.
    """

    @staticmethod
    def forward(
        ctx: Any, launch: Launcher, slopes_only: bool, counts: Tensor, *tables: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.launch = launch
        ctx.save_for_backward(counts, *tables)
        rates = loops.Rates(*tables)
        total = rates.entry.new_empty(rates.transitions.shape[:3])
        never_seen = torch.empty_like(total)
        if slopes_only:  # without anchors, it follows only the animals that are never seen
            counts = counts[..., :0, :]
        scratch = _scratch(launch, rates, counts)
        launch(loops.sum_logs, len(scratch), rates, counts, scratch, total, never_seen)
        return total, never_seen

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *grad_results: Tensor) -> tuple[Tensor | None, ...]:
        counts, *tables = ctx.saved_tensors
        rates = loops.Rates(*tables)
        grads = zeros_like_each(rates)
        scratch = _scratch(ctx.launch, rates, counts)
        grad_scratch = scratch.new_empty(len(scratch), 2, *scratch.shape[2:])
        ctx.launch(loops.gradient, len(scratch), rates, counts, scratch, grad_scratch, *grad_results, grads)
        return None, None, None, *grads
