"""Sightings within an occasion, from line transects.

On each survey an animal with centre g is in cell u with probability kernel(g, u) use(u) / reach(g), and anywhere within it.
A row of the table of factors is one sighting: its density, over the chance of a miss on that survey.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from oscr_torch.likelihood.batches import Shared, pick
from oscr_torch.likelihood.records import Factor, Factors, Records, Table
from oscr_torch.likelihood.watch import Watch
from oscr_torch.surveys.transects.tensors import Lines

NEGLIGIBLE = -200.0


def log_detection(distance: Tensor, scale: Tensor, shape: Tensor, hazard_rate: Tensor) -> Tensor:
    """log f(distance), exact however small. The arguments broadcast."""
    ratio = distance / scale
    log_hazard = -shape * ratio.clamp(min=1e-100).log()
    tail = (-(-log_hazard.clamp(-30, 5).exp()).expm1()).log() + (log_hazard + 30).clamp(max=0)
    return torch.where(hazard_rate, tail, -ratio.square() / 2)


class _Spread(torch.autograd.Function):
    """values @ exp(-precision * distance2), with one kernel in memory at a time and none kept for the gradient."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, precision: Tensor, distance2: Tensor, room: int) -> Tensor:
        ctx.save_for_backward(values, precision, distance2)
        ctx.room, result = room, torch.empty_like(values)
        for rows, kernel in _kernels(precision, distance2, room):
            torch.matmul(values[rows], kernel, out=result[rows])
        return result

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, None, None]:
        values, precision, distance2 = ctx.saved_tensors
        by_values, by_precision = torch.empty_like(values), torch.empty_like(precision)
        for rows, kernel in _kernels(precision, distance2, ctx.room):
            torch.matmul(upstream[rows], kernel, out=by_values[rows])
            by_precision[rows] = -(upstream[rows] @ kernel.mul_(distance2)).mul_(values[rows]).sum((1, 2))
        return by_values, by_precision, None, None


def _kernels(precision: Tensor, distance2: Tensor, room: int) -> Iterator[tuple[slice, Tensor]]:
    size = max(1, room // distance2.numel())
    space = distance2.new_empty(min(size, len(precision)), *distance2.shape)
    for start in range(0, len(precision), size):
        own = -precision[start : start + size, None, None]
        yield slice(start, start + size), torch.mul(own, distance2, out=space[: len(own)]).clamp_(min=NEGLIGIBLE).exp_()


def spread(values: Tensor, precision: Tensor, distance2: Tensor, room: int) -> Tensor:
    """Sum (batch, group, row, cell) over cells, by the kernel about each centre. `precision` is by group, or one for all."""
    rows = values.reshape(precision.numel(), -1, values.shape[-1]).contiguous()
    return _Spread.apply(rows, precision.flatten(), distance2, room).view_as(values)


@dataclass(frozen=True)
class OnLines(Watch):
    chance: Float[Tensor, "batch group survey cell"]
    """Of being seen on the survey, given the centre."""
    log_reach_and_miss: Float[Tensor, "batch group survey cell"]
    log_use: Float[Tensor, "batch group occasion cell"]
    """For a unit of area."""
    precision: Float[Tensor, "batch group occasion"]
    functions: tuple[Tensor, Tensor, Tensor]
    """p0, scale and shape, each (batch, group, occasion, platform)."""
    hazard_rate: Shared[Bool[Tensor, " platform"]]
    distance2: Shared[Float[Tensor, "cell cell"]]
    lines: Shared[Lines]

    def table(self, records: Records, windows: bool) -> Table:
        platform, survey, cell, distance = (
            pick(column[:, None].expand(-1, records.row.shape[1], -1), records.row) for column in records.details
        )
        occasion = self.lines.occasion[survey]
        p0, scale, shape = (
            table.flatten(2).gather(2, occasion * len(self.hazard_rate) + platform) for table in self.functions
        )
        log_seen = p0.masked_fill(records.power == 0, 1).log() + log_detection(
            distance, scale, shape, self.hazard_rate[platform]
        )
        log_rate = log_seen + self.log_use.flatten(2).gather(2, occasion * len(self.distance2) + cell)
        log_curve = -pick(self.log_reach_and_miss, survey).addcmul(
            self.precision.gather(2, occasion)[..., None], self.distance2[cell]
        )
        own = torch.arange(cell.shape[2], device=cell.device)
        return Table((Factors(Factor.HAZARD, log_rate, log_curve, own),), own.expand_as(cell))

    def expected_counts(self, occasion: int) -> Tensor:
        return self.chance.split(self.lines.per_occasion, 2)[occasion]
