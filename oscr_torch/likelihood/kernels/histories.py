"""The forward-backward kernel, as a differentiable function of tensors."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from oscr_torch.likelihood.kernels import history_loops as loops
from oscr_torch.likelihood.kernels.launching import Launcher
from oscr_torch.likelihood.plain.chain import Chain
from oscr_torch.likelihood.plain.engine import Unseen
from oscr_torch.likelihood.plain.forward import PaddedHistories
from oscr_torch.likelihood.plain.pieces import chain_rule

_OPTIONAL_GRADIENTS = ("reports", "missed", "density", "emission")
"""The kernel can skip these. It finds all the others, if it finds any."""
_ANIMALS_PER_TEAM = 2


def _work_space(launch: Launcher, before: Tensor, animals: int) -> tuple[loops.Forward, loops.Scratch]:
    batch, groups, occasions, _, states, cells = before.shape
    numbers_per_team = (groups * occasions + 3) * states * (cells + 3)
    teams = launch.teams(loops.forward_backward, batch * animals / _ANIMALS_PER_TEAM, numbers_per_team)
    empty = before.new_empty
    forward = loops.Forward(
        predicted=empty(teams * groups, occasions, states, cells),
        total=empty(teams * groups, occasions, states),
        factor=empty(teams * groups, occasions, states),
        scale=empty(teams * groups, occasions),
        log_joint=empty(teams * groups),
    )
    scratch = loops.Scratch(
        walked=empty(teams, states, cells),
        grad_predicted=empty(teams, 2, states, cells),
        grad_redrawn=empty(teams, 2, states),
    )
    return forward, scratch


def _zero_gradients(tables: loops.Tables, needed: tuple[bool, ...]) -> loops.Tables:
    """Those that the kernel is to skip have no data sets."""
    gradients = []
    for name, table, is_needed in zip(tables._fields, tables, needed, strict=True):
        is_found = is_needed if name in _OPTIONAL_GRADIENTS else any(needed)
        gradients.append(table.new_zeros(len(table) if is_found else 0, *table.shape[1:]))
    return loops.Tables(*gradients)


class _SumLogHistories(torch.autograd.Function):
    """Takes the fields of `loops.Tables`. It finds the gradient at once, while each forward pass is still in cache."""

    @staticmethod
    def forward(ctx: Any, launch: Launcher, animals: loops.Animals, *fields: Tensor) -> Tensor:
        tables = loops.Tables(*fields)
        needed = ctx.needs_input_grad[2:]
        grads = _zero_gradients(tables, needed)
        total = tables.before.new_zeros(len(tables.before))
        forward, scratch = _work_space(launch, tables.before, animals.first.shape[1])
        launch(loops.forward_backward, len(scratch.walked), tables, animals, forward, scratch, total, grads)
        ctx.save_for_backward(*(grad if is_needed else None for grad, is_needed in zip(grads, needed, strict=True)))
        return total

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *chain_rule(upstream, ctx.saved_tensors)


def _with_another_state(tables: loops.Tables) -> loops.Tables:
    """Add a state that no animal is ever in."""
    return tables._replace(
        before=pad(tables.before, (0, 0, 0, 1)),
        after=pad(tables.after, (0, 0, 0, 1)),
        transitions=pad(tables.transitions, (0, 1, 0, 1)),
        reports=pad(tables.reports, (0, 1)),
    )


def sum_log_histories(
    launch: Launcher,
    chain: Chain,
    unseen: Unseen,
    emission: Tensor,
    log_weight: Tensor,
    padded: PaddedHistories,
) -> Tensor:
    """See `Engine.sum_log_histories`."""
    animals = loops.Animals(chain.visible, **vars(padded))
    walk = emission.new_zeros(*chain.kappa.shape, 0, 0) if chain.walk is None else chain.walk
    is_constant = chain.density.stride(2) == 0  # over the occasions, as it has only been expanded along them
    tables = loops.Tables(
        unseen.before,
        unseen.after,
        chain.transitions,
        chain.reports,
        chain.missed,
        chain.density[:, :, :1] if is_constant else chain.density,
        chain.kappa,
        walk,
        emission,
        log_weight,
    )
    if len(chain.visible) % 2:  # the kernel takes states in pairs
        tables = _with_another_state(tables)
        animals = animals._replace(visible=pad(chain.visible, (0, 1)))
    return _SumLogHistories.apply(launch, animals, *tables)
