"""The forward-backward kernel, as a differentiable function of tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from oscr_torch.kernels import history_loops as loops
from oscr_torch.kernels.compiling import array
from oscr_torch.likelihood.chain import Chain
from oscr_torch.likelihood.engine import Unseen
from oscr_torch.likelihood.forward import Tracks
from oscr_torch.likelihood.pieces import by_data_set

_SKIPPED_IF_UNWANTED = ("density", "emission")


def _work_space(groups: int, occasions: int, states: int, cells: int) -> tuple[loops.Trail, loops.Scratch]:
    shape = (groups, occasions, states, cells)
    trail = loops.Trail(*(np.empty(shape[:axes]) for axes in (4, 4, 3, 3, 2)))
    sizes = ((groups,), (cells,), (cells,), (states, cells), (states, cells), (states,))
    scratch = loops.Scratch(*map(np.ones, sizes))
    return trail, scratch


class _Follow(torch.autograd.Function):
    """Takes the fields of `loops.Tables`. It finds the gradient while each animal's trail is still in cache."""

    @staticmethod
    def forward(ctx: Any, animals: loops.Animals, *tables: Tensor) -> Tensor:
        batch, groups, occasions, _, states, cells = tables[0].shape
        needed = ctx.needs_input_grad[1:]
        gradients = [
            table.new_zeros(batch * (wanted or (any(needed) and name not in _SKIPPED_IF_UNWANTED)), *table.shape[1:])
            for name, table, wanted in zip(loops.Tables._fields, tables, needed, strict=True)
        ]
        values, by = (loops.Tables(*map(array, own)) for own in (tables, gradients))
        total = tables[0].new_zeros(batch)
        loops.follow(values, animals, *_work_space(groups, occasions, states, cells), total.numpy(), by)
        ctx.save_for_backward(
            *(gradient if wanted else None for gradient, wanted in zip(gradients, needed, strict=True))
        )
        return total

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return None, *(None if own is None else by_data_set(upstream, own) for own in ctx.saved_tensors)


def sum_log_histories(chain: Chain, unseen: Unseen, emission: Tensor, log_weight: Tensor, tracks: Tracks) -> Tensor:
    by_animal = (tracks.seen, tracks.report, tracks.status, tracks.first, tracks.start, tracks.stop)
    animals = loops.Animals(
        chain.visible.numpy(), array(tracks.member), array(tracks.record), *(array(own, 1) for own in by_animal)
    )
    steps = emission.new_zeros(*chain.kappa.shape, 0, 0) if chain.steps is None else chain.steps
    tables = (chain.moves, chain.reports, chain.missed, chain.density, chain.kappa, steps, emission, log_weight)
    return _Follow.apply(animals, unseen.before, unseen.after, *tables)
