"""The kernel for records, as differentiable functions of tensors."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from oscr_torch.likelihood.kernels import record_loops as loops
from oscr_torch.likelihood.kernels.launching import Launcher
from oscr_torch.likelihood.plain.pieces import chain_rule
from oscr_torch.likelihood.plain.records import (
    NEGLIGIBLE,
    CompetingHazards,
    Factors,
    FactorTable,
    Records,
    starting_rows,
)

_RECORDS_PER_TEAM = 16
"""With fewer, a team would spend most of its time in filling its cache of rows."""


class Structure(NamedTuple):
    """The inputs of the kernel that have no gradient. `kind`, `curve` and `parts` are as in `loops.Rows`."""

    launch: Launcher
    kind: Tensor
    curve: Tensor
    parts: Tensor
    terms: loops.Terms
    records: Records


def kernel_inputs(
    launch: Launcher,
    base: Tensor,
    table: FactorTable,
    records: Records,
) -> tuple[Structure, Tensor, Tensor, Tensor]:
    """Put all rows in one list: the table's factors, its competing hazards, and the rows that products start from.

    Returns the structure, and the `log_rate`, `log_curves` and `totals` of `loops.Rows`.
    """
    starts, start_of_record = starting_rows(base, records, table.window)
    batch, groups, start_count, _ = starts.shape
    competing = table.competing
    if competing is None:
        competing = CompetingHazards(starts[:, :, :0].detach(), records.row.new_zeros(batch, groups, 0, 0))
    competing_count = competing.parts.shape[2]

    # Blocks of factors may have the very same tensor of curves, which is then listed only once.
    blocks = [*table.factors, Factors.from_logs(starts)]
    log_curves: list[Tensor] = []
    first_curves: dict[int, Tensor] = {}
    curve_count = 0
    group = torch.arange(groups, device=base.device)[:, None]
    for factors in blocks:
        if id(factors.log_curve) not in first_curves:
            _, copies, each, _ = factors.log_curve.shape
            first_curves[id(factors.log_curve)] = curve_count + each * (group // (groups // copies))
            log_curves.append(factors.log_curve.flatten(1, 2))
            curve_count += copies * each

    listed = [(int(factors.kind), factors.curve + first_curves[id(factors.log_curve)]) for factors in blocks]
    listed.insert(-1, (loops.COMPETING, torch.arange(competing_count, device=base.device).expand(groups, -1)))
    kind = torch.cat([torch.full_like(curves[0], kind) for kind, curves in listed])
    curve = torch.cat([curves for _, curves in listed], 1)

    first_row = start_of_record + (len(kind) - start_count)
    terms = loops.Terms(first_row, records.ends, table.row, records.power)
    log_rates = [factors.log_rate for factors in table.factors]
    log_rates.append(starts.new_zeros(batch, groups, competing_count + start_count))
    structure = Structure(launch, kind, curve, competing.parts, terms, records)
    return structure, torch.cat(log_rates, 2), torch.cat(log_curves, 1), competing.totals


def _rows(structure: Structure, log_rate: Tensor, log_curves: Tensor, totals: Tensor) -> loops.Rows:
    """Add the curves that are scaled to a peak of 1, with their negligible tails set to 0."""
    log_peak = log_curves.amax(-1, keepdim=True)
    curves = (log_curves - log_peak).clamp_(min=NEGLIGIBLE - 1).exp_()
    torch.threshold_(curves, math.exp(NEGLIGIBLE), 0)
    return loops.Rows(
        kind=structure.kind,
        curve=structure.curve,
        parts=structure.parts,
        totals=totals,
        log_rate=log_rate,
        log_curves=log_curves,
        log_peak=log_peak[..., 0],
        curves=curves,
    )


def _row_caches(structure: Structure, cells: int) -> loops.RowCache:
    """An empty cache for each team, with room for all the rows of any one record."""
    rows = len(structure.kind)
    copies = structure.records.copies
    slots = max(structure.launch.cached_rows, 1 + structure.records.most_terms)
    teams = structure.launch.teams(loops.integrate, copies.numel() / _RECORDS_PER_TEAM, 3 * slots * cells + rows)
    value, slope, grad_log_factor = copies.new_empty(3, teams, slots, cells)
    return loops.RowCache(
        slot=structure.kind.new_full((teams, rows), -1),
        row=structure.kind.new_empty(teams, slots),
        log_scale=copies.new_empty(teams, slots),
        value=value,
        slope=slope,
        grad_log_factor=grad_log_factor,
        product=copies.new_empty(teams, cells),
    )


def _integrate(
    structure: Structure,
    rows: loops.Rows,
    upstream: Tensor | None = None,
    with_shares: bool = False,
) -> loops.Results:
    """Run the kernel. The gradients are empty unless there is an `upstream`."""
    batch, groups, records = structure.records.copies.shape
    cells = rows.curves.shape[2]
    zeros = structure.records.copies.new_zeros
    wanted = 0 if upstream is None else 1
    if upstream is None:
        upstream = zeros(batch, groups, 0, 0)
    results = loops.Results(
        log_total=zeros(batch, groups, records),
        shares=zeros(batch, groups, records if with_shares else 0, cells),
        grad_log_rate=zeros(batch, groups, wanted * rows.log_rate.shape[2]),
        grad_log_curves=zeros(batch, wanted * rows.curves.shape[1], cells),
        grad_totals=zeros(batch, groups, wanted * rows.totals.shape[2], cells),
    )
    caches = _row_caches(structure, cells)
    structure.launch(loops.integrate, len(caches.slot), rows, structure.terms, upstream, caches, results)
    return results


class SumLogRecords(torch.autograd.Function):
    """Takes `kernel_inputs`. The records' weights are known beforehand, so one pass gives the value and the gradient."""

    @staticmethod
    def forward(ctx: Any, structure: Structure, *tables: Tensor) -> Tensor:
        copies = structure.records.copies
        upstream = copies[..., None] if any(ctx.needs_input_grad) else None
        log_total, _, *gradients = _integrate(structure, _rows(structure, *tables), upstream)
        ctx.save_for_backward(*gradients)
        return (copies * log_total).sum((1, 2))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return None, *chain_rule(upstream, ctx.saved_tensors)


class EachRecord(torch.autograd.Function):
    """Takes `kernel_inputs`, and gives the `log_total` and `shares` of `loops.Results`.

    With `by_cell` the shares carry the gradient. Otherwise the total does, and the shares are empty.
    """

    @staticmethod
    def forward(ctx: Any, by_cell: bool, structure: Structure, *tables: Tensor) -> tuple[Tensor, Tensor]:
        rows = _rows(structure, *tables)
        results = _integrate(structure, rows, with_shares=by_cell)
        ctx.structure = structure
        ctx.by_cell = by_cell
        ctx.save_for_backward(*rows)
        ctx.mark_non_differentiable(results.log_total if by_cell else results.shares)
        return results.log_total, results.shares

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_total: Tensor, grad_shares: Tensor) -> tuple[Tensor | None, ...]:
        upstream = grad_shares if ctx.by_cell else grad_total[..., None]
        _, _, *gradients = _integrate(ctx.structure, loops.Rows(*ctx.saved_tensors), upstream)
        return None, None, *gradients
