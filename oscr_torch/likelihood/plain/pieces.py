"""Working through a large study piece by piece, so that autograd holds only one piece's intermediate values."""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from itertools import starmap
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from oscr_torch.likelihood.batches import Batched, map_tensors

Piece = TypeVar("Piece")


def chain_rule(upstream: Tensor, gradients: Iterable[Tensor | None]) -> list[Tensor | None]:
    """The backward pass of a function that gives one number for each data set, and whose gradients are known already.

    Each data set's gradients are multiplied by its entry of `upstream`. None stays None.
    """
    return [
        None if gradient is None else upstream.view(-1, *[1] * (gradient.ndim - 1)) * gradient for gradient in gradients
    ]


class _SumOverPieces(torch.autograd.Function):
    """Differentiates each piece as soon as it is computed, and keeps only the running sums of the gradients."""

    @staticmethod
    def forward(ctx: Any, function: Callable, pieces: Sequence, inputs: Any, *tensors: Tensor) -> Tensor:
        leaves = {id(tensor): tensor.detach().requires_grad_() for tensor in tensors}

        def as_leaf(tensor: Tensor) -> Tensor:
            return leaves.get(id(tensor), tensor)

        detached = map_tensors(as_leaf, inputs)
        values = []
        for piece in pieces:
            with torch.enable_grad():
                values.append(function(detached, piece))
                values[-1].sum().backward()
        ctx.gradients = [leaf.grad for leaf in leaves.values()]
        return torch.stack(values).sum(0)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, *chain_rule(upstream, ctx.gradients)


def sum_over(pieces: Sequence[Piece], function: Callable[[Batched, Piece], Tensor], inputs: Batched) -> Tensor:
    """The sum over pieces of `function(inputs, piece)`, which gives one number for each data set.

    Every tensor that needs a gradient must reach `function` through `inputs`.
    """
    if len(pieces) == 1:
        return function(inputs, pieces[0])
    distinct: dict[int, Tensor] = {}
    map_tensors(lambda tensor: distinct.setdefault(id(tensor), tensor), inputs)
    differentiable = [tensor for tensor in distinct.values() if tensor.requires_grad]
    if differentiable and torch.is_grad_enabled():
        return _SumOverPieces.apply(function, pieces, inputs, *differentiable)
    return torch.stack([function(inputs, piece) for piece in pieces]).sum(0)


class _SumOfTables(torch.autograd.Function):
    """It keeps nothing from one part to the next, so each can use the very memory that the one before it freed."""

    @staticmethod
    def forward(ctx: Any, function: Callable[..., Tensor], arguments: int, *tensors: Tensor) -> Tensor:
        ctx.function = function
        ctx.parts = [tensors[start : start + arguments] for start in range(0, len(tensors), arguments)]
        return reduce(torch.add, starmap(function, ctx.parts))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        parts = [[tensor.detach().requires_grad_(tensor.requires_grad) for tensor in part] for part in ctx.parts]
        leaves = [leaf for part in parts for leaf in part]
        for leaf in leaves:
            leaf.grad = torch.zeros_like(leaf) if leaf.requires_grad else None
        for part in parts:
            with torch.enable_grad():
                (ctx.function(*part) * upstream).sum().backward()
        return None, None, *(leaf.grad for leaf in leaves)


def sum_of_tables(function: Callable[..., Tensor], parts: Sequence[tuple[Tensor, ...]]) -> Tensor:
    """The sum of `function(*part)`, which is a table of any shape. The backward pass computes each part again."""
    return _SumOfTables.apply(function, len(parts[0]), *(tensor for part in parts for tensor in part))


def each_of(pieces: Sequence[Piece], function: Callable[[Piece], Tensor]) -> tuple[Tensor, ...]:
    """`function(piece)` for each piece. With several pieces, the backward pass computes each of them again."""
    if len(pieces) == 1:
        return (function(pieces[0]),)
    return tuple(checkpoint(function, piece, use_reentrant=False, preserve_rng_state=False) for piece in pieces)
