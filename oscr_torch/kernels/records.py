"""The kernel for records, as differentiable functions of tensors."""

from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from oscr_torch.kernels import record_loops as loops
from oscr_torch.kernels.compiling import array
from oscr_torch.likelihood.pieces import by_data_set
from oscr_torch.likelihood.records import NEGLIGIBLE, Contests, Records, Table, starting_rows

_SHELF_ROWS = 128


class Listing(NamedTuple):
    """All about an integrand that does not depend on the parameters."""

    kind: np.ndarray
    curve: np.ndarray
    contests: np.ndarray
    terms: loops.Terms
    copies: Tensor


def integrand(base: Tensor, table: Table, records: Records) -> tuple[Listing, Tensor, Tensor, Tensor]:
    """All rows in one list, ending with those that products start from; their log rates and curves; and any totals."""
    base, first_row = starting_rows(base, records, table.window)
    found = table.contests or Contests(base[:, :, :0].detach(), records.row.new_zeros(*base.shape[:2], 0, 0))
    contests = found.parts
    log_curves = {id(block.log_curve): block.log_curve for block in table.factors} | {
        0: base
    }  # blocks may share theirs
    starts = dict(zip(log_curves, accumulate((own.shape[2] for own in log_curves.values()), initial=0), strict=False))
    blocks = [(int(block.kind), block.curve.numpy() + starts[id(block.log_curve)]) for block in table.factors]
    blocks += [(loops.CONTEST, np.arange(contests.shape[2])), (loops.HAZARD, starts[0] + np.arange(base.shape[2]))]
    kind = np.concatenate([np.full(len(curve), kind) for kind, curve in blocks])
    curve = np.concatenate([curve for _, curve in blocks])
    first_row = first_row + (len(curve) - base.shape[2])
    terms = loops.Terms(*map(array, (first_row, records.ends, table.row, records.power)))
    no_rates = base.new_zeros(*base.shape[:2], contests.shape[2] + base.shape[2])
    return (
        Listing(kind, curve, array(contests), terms, records.copies),
        torch.cat([*(block.log_rate for block in table.factors), no_rates], 2),
        torch.cat(list(log_curves.values()), 2),
        found.totals,
    )


def _rows(listing: Listing, log_rate: Tensor, log_curve: Tensor, totals: Tensor) -> loops.Rows:
    peak = log_curve.amax(-1, keepdim=True)
    curves = torch.threshold_((log_curve - peak).clamp_(min=NEGLIGIBLE - 1).exp_(), np.exp(NEGLIGIBLE), 0)
    return loops.Rows(*listing[:3], *map(array, (totals, log_rate, log_curve, peak[..., 0], curves)))


def _shelf(listing: Listing, cells: int) -> loops.Shelf:
    slots = max(_SHELF_ROWS, 1 + np.diff(listing.terms.ends).max(initial=0))
    value, slope, weight = np.empty((3, slots, cells))
    empty = np.full(len(listing.kind), -1, np.int64)
    return loops.Shelf(empty, np.empty(slots, np.int64), np.empty(slots), value, slope, weight, np.empty(cells))


def _run(
    listing: Listing, rows: loops.Rows, upstream: Tensor | None = None, shares: bool = False
) -> tuple[Tensor, ...]:
    """The fields of `loops.Results`. The gradients are empty unless there is an `upstream`."""
    (batch, groups, records), cells = listing.copies.shape, rows.curves.shape[2]
    zeros, wanted = listing.copies.new_zeros, upstream is not None
    results = (
        zeros(batch, groups, records),
        zeros(batch, groups, records * shares, cells),
        zeros(batch * wanted, groups, *rows.log_rate.shape[1:]),
        zeros(batch * wanted, groups, *rows.curves.shape[1:]),
        zeros(batch * wanted, groups, *rows.totals.shape[1:]),
    )
    weights = array(zeros(0, 0, 0, 0) if upstream is None else upstream)
    loops.integrate(rows, listing.terms, weights, _shelf(listing, cells), loops.Results(*map(array, results)))
    return results


class SumLogRecords(torch.autograd.Function):
    """The records' weights are known beforehand, so one pass gives the value and the gradient."""

    @staticmethod
    def forward(ctx: Any, listing: Listing, *tables: Tensor) -> Tensor:
        upstream = listing.copies[..., None] if any(ctx.needs_input_grad) else None
        log_total, _, *gradients = _run(listing, _rows(listing, *tables), upstream)
        ctx.save_for_backward(*gradients)
        return (listing.copies * log_total).sum((1, 2))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return None, *(by_data_set(upstream, gradient) for gradient in ctx.saved_tensors)


class EachRecord(torch.autograd.Function):
    """Each record's log total and its shares. With `by_cell` the shares carry the gradient; otherwise the total does."""

    @staticmethod
    def forward(
        ctx: Any, listing: Listing, log_rate: Tensor, log_curve: Tensor, totals: Tensor, by_cell: bool
    ) -> tuple[Tensor, Tensor]:
        rows = _rows(listing, log_rate, log_curve, totals)
        log_total, shares, *_ = _run(listing, rows, shares=by_cell)
        ctx.listing, ctx.by_cell = listing, by_cell
        # As tensors, so that autograd frees them, and a checkpoint leaves them out.
        ctx.save_for_backward(*map(torch.from_numpy, rows))
        ctx.mark_non_differentiable(log_total if by_cell else shares)
        return log_total, shares

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_total: Tensor, by_shares: Tensor) -> tuple[Tensor | None, ...]:
        rows = loops.Rows(*(saved.numpy() for saved in ctx.saved_tensors))
        upstream = by_shares if ctx.by_cell else by_total[..., None]
        return None, *_run(ctx.listing, rows, upstream)[2:], None
