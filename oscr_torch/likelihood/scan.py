"""A two-state linear recursion, with its adjoint written out: a few operations a step, where autograd needs twenty.

The batch axis comes last here. With the two states last, no operation would be vectorised.
"""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor


def _run(moves: Tensor, values: Tensor, backwards: bool) -> Tensor:
    """In place: add to each step's values those of the step before it (or after it), moved."""
    rows, firsts, seconds = values.unbind(0), values[:, 0].unbind(0), values[:, 1].unbind(0)
    from_first, from_second = moves[:, 0, :, None].unbind(0), moves[:, 1, :, None].unbind(0)
    for step in reversed(range(len(moves))) if backwards else range(len(moves)):
        source, target = (step + 1, step) if backwards else (step, step + 1)
        rows[target].addcmul_(from_first[step], firsts[source]).addcmul_(from_second[step], seconds[source])
    return values


class _Scan(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, moves: Tensor, sources: Tensor) -> Tensor:
        values = _run(moves, sources.clone(memory_format=torch.contiguous_format), backwards=False)
        ctx.save_for_backward(moves, values)
        return values

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor]:
        moves, values = ctx.saved_tensors
        adjoint = _run(moves.transpose(1, 2), upstream.clone(memory_format=torch.contiguous_format), backwards=True)
        return (values[:-1, :, None] * adjoint[1:, None]).sum(3), adjoint


def scan(
    moves: Float[Tensor, "step 2 2 batch"], sources: Float[Tensor, "occasion 2 origin batch"]
) -> Float[Tensor, "occasion 2 origin batch"]:
    """y[t + 1, j] = sum over i of y[t, i] * moves[t, i, j], plus sources[t + 1, j]; y[0] = sources[0]."""
    return _Scan.apply(moves, sources)
