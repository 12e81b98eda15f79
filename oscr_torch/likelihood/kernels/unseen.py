"""The kernel for an unseen animal, as a differentiable function of tensors."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from oscr_torch.likelihood.kernels import unseen_loops as loops
from oscr_torch.likelihood.kernels.launching import Launcher, zeros_like_each
from oscr_torch.likelihood.plain.chain import Chain
from oscr_torch.likelihood.plain.engine import Unseen


def _sweep(ctx: Any, steps: loops.Steps, grads: loops.Steps, **initial: Tensor) -> loops.Sweeps:
    """Run the kernel. The tables named in `initial` start as copies of those values, and the others as zeros."""
    like = next(iter(initial.values()))
    tables = {name: table.clone(memory_format=torch.contiguous_format) for name, table in initial.items()}
    for name in loops.Sweeps._fields:
        if name not in tables:
            tables[name] = like.new_zeros(like.shape)
    sweeps = loops.Sweeps(**tables)
    teams = ctx.launch.teams(loops.sweep, steps.kappa.numel())
    ctx.launch(loops.sweep, teams, steps, ctx.visible, sweeps, grads)
    return sweeps


def _one_at_the_end(like: Tensor) -> Tensor:
    """1 in the last occasion, after which nothing can be seen, and 0 in the others."""
    by_occasion = like.new_zeros(like.shape[2], 1, 1, 1)
    by_occasion[-1].fill_(1)
    return by_occasion.expand_as(like)


class _BeforeAndAfter(torch.autograd.Function):
    """Takes the entrants and the fields of `loops.Steps`, and gives `before` and `after` of `loops.Sweeps`."""

    @staticmethod
    def forward(
        ctx: Any,
        launch: Launcher,
        visible: Tensor,
        entrants: Tensor,
        *tables: Tensor,
    ) -> tuple[Tensor, Tensor]:
        ctx.launch = launch
        ctx.visible = visible
        ctx.save_for_backward(entrants, *tables)
        steps = loops.Steps(*tables)
        unused_grads = zeros_like_each(steps)
        sweeps = _sweep(ctx, steps, unused_grads, before=entrants, after=_one_at_the_end(entrants))
        return sweeps.before, sweeps.after

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_before: Tensor, grad_after: Tensor) -> tuple[Tensor | None, ...]:
        entrants, *tables = ctx.saved_tensors
        steps = loops.Steps(*tables)
        grads = zeros_like_each(steps)
        # The gradient of each result is carried by the sweep that runs the other way.
        grad_entrants = _sweep(ctx, steps, grads, before=entrants, onward=grad_before).onward
        _sweep(ctx, steps, grads, up_to=grad_after, after=_one_at_the_end(entrants))
        return None, None, grad_entrants, *grads


def unseen_tables(launch: Launcher, chain: Chain) -> Unseen:
    """`Engine.unseen`, for centres that do not walk."""
    steps = loops.Steps(chain.transitions, chain.missed, chain.density, chain.kappa)
    before, after = _BeforeAndAfter.apply(launch, chain.visible, chain.entrants_by_status(), *steps)
    if chain.from_first_sighting:
        before = chain.unseen_before()
    return Unseen(before, after)
