"""Sums over cells, weighted by the kernel of movement about each centre, which is exp(-precision * distance^2)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from oscr_torch.likelihood.plain.data import Cells, squared_distances
from oscr_torch.likelihood.plain.engine import Engine
from oscr_torch.study.limits import require_at_most

NEGLIGIBLE = -200.0
"""Logs are raised to this before exp, as products of smaller numbers would be slow denormals."""
MOST_DISTANCES = 36_000_000
"""Of those that are kept, which are between a stray and any cell."""
_CACHED_NUMBERS = 2**18
_REORDERING = 100
"""Setting the strays apart takes about as long as this many multiplications for each cell."""
_FEWEST_IN_LINE = (1, 2, 3, 4)
"""The choices of how many cells must share an x, or a y, for that to be a line of the lattice."""


class _Spread(torch.autograd.Function):
    """values @ exp(-precision * distance2), with one kernel in memory at a time and none kept for the gradient."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, precision: Tensor, distance2: Tensor, room: int) -> Tensor:
        ctx.save_for_backward(values, precision, distance2)
        ctx.room = room
        result = values.new_empty(*values.shape[:2], distance2.shape[1])
        for rows, kernel in _kernels(precision, distance2, room):
            torch.matmul(values[rows], kernel, out=result[rows])
        return result

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, None, None]:
        values, precision, distance2 = ctx.saved_tensors
        by_values = torch.empty_like(values)
        by_precision = torch.empty_like(precision)
        for rows, kernel in _kernels(precision, distance2, ctx.room):
            torch.matmul(upstream[rows], kernel.mT, out=by_values[rows])
            by_precision[rows] = -(upstream[rows] @ kernel.mul_(distance2).mT).mul_(values[rows]).sum((1, 2))
        return by_values, by_precision, None, None


def _kernels(precision: Tensor, distance2: Tensor, room: int) -> Iterator[tuple[slice, Tensor]]:
    """The kernels of as many precisions at a time as fit in `room` numbers. Each lot overwrites the one before."""
    size = max(1, room // distance2.numel())
    space = distance2.new_empty(min(size, len(precision)), *distance2.shape)
    for start in range(0, len(precision), size):
        rows = slice(start, start + size)
        slopes = -precision[rows, None, None]
        log_kernel = torch.mul(slopes, distance2, out=space[: len(slopes)])
        yield rows, log_kernel.clamp_(min=NEGLIGIBLE).exp_()


@dataclass(frozen=True)
class SeparableKernel:
    """Where the cells lie in rows and columns, the kernel is one across times one down, and both are small."""

    x: Float[Tensor, " x"]
    y: Float[Tensor, " y"]
    column: Int[Tensor, " cell"]
    row: Int[Tensor, " cell"]
    """Each cell's indices in `x` and in `y`."""

    @classmethod
    def of(cls, xy: Tensor) -> "SeparableKernel":
        x, column = xy[:, 0].unique(return_inverse=True)
        y, row = xy[:, 1].unique(return_inverse=True)
        return cls(x, y, column, row)

    @property
    def products(self) -> int:
        """The number of multiplications in spreading one table."""
        return len(self.x) * len(self.y) * (len(self.x) + len(self.y))

    def spread(self, values: Float[Tensor, "kernel table cell"], precision: Float[Tensor, " kernel"]) -> Tensor:
        def kernel_along(axis: Tensor) -> Tensor:
            return (-precision[:, None, None] * (axis[:, None] - axis).square()).clamp(min=NEGLIGIBLE).exp()

        # The grid's axes are (kernel, x, table, y), so that the sum along either of x and y is one matrix product.
        kernels, tables, _ = values.shape
        table = torch.arange(tables, device=values.device)[:, None]
        place = (table * len(self.y) + (self.column * tables * len(self.y) + self.row)).flatten().expand(kernels, -1)
        grid = values.new_zeros(kernels, len(self.x) * tables * len(self.y)).scatter_add_(1, place, values.flatten(1))
        grid = kernel_along(self.x) @ grid.view(kernels, len(self.x), -1)
        grid = grid.view(kernels, -1, len(self.y)) @ kernel_along(self.y)
        return grid.flatten(1).gather(1, place).view_as(values)


def _on_lattice(xy: Tensor) -> Bool[Tensor, " cell"]:
    """The cells that are best taken as a lattice. There are none where that would save nothing."""
    every_cell = SeparableKernel.of(xy)
    in_column = every_cell.column.bincount()[every_cell.column]
    in_row = every_cell.row.bincount()[every_cell.row]

    def work(is_chosen: Tensor) -> int:
        chosen = xy[is_chosen]
        with_strays = len(xy) ** 2 - len(chosen) ** 2
        reordering = _REORDERING * len(xy) if 0 < len(chosen) < len(xy) else 0
        return SeparableKernel.of(chosen).products + with_strays + reordering

    choices = [in_column.minimum(in_row) >= fewest for fewest in _FEWEST_IN_LINE]
    return min([torch.zeros_like(choices[0]), *choices], key=work)


@dataclass(frozen=True)
class Ranges:
    """The distances between cells, over which animals range about their centres.

    Square or hexagonal cells lie on a lattice, but for some *strays*, whose centres moved when an edge cut them.

    The squared distance from a cell is a sum of parts, one for each of its *stripes*. Where there is a lattice, those are
    the cell's x and its y, which many cells share. Otherwise a cell is its own and only stripe.
    """

    stripe_distance2: Float[Tensor, "stripe cell"]
    stripes_of_cell: Int[Tensor, "cell part"]
    lattice: SeparableKernel | None
    order: Int[Tensor, " cell"]
    """The cells of the lattice, and then the strays."""
    stray_distance2: Float[Tensor, "cell stray"]
    """From the cells in that order."""
    engine: Engine

    @classmethod
    def of(cls, cells: Cells, engine: Engine) -> "Ranges":
        xy = cells.xy
        on_lattice = _on_lattice(xy)
        distances = len(xy) * int((~on_lattice).sum())
        what = "with transects, cells times those that are off a regular grid"
        require_at_most(what, distances, MOST_DISTANCES, "Use larger cells.")
        order = (~on_lattice).long().argsort(stable=True)
        stray_distance2 = squared_distances(xy[order], xy[~on_lattice])
        if not on_lattice.any():
            return cls(stray_distance2, order[:, None], None, order, stray_distance2, engine)
        stripes = SeparableKernel.of(xy)
        from_stripes = torch.cat([stripes.x[:, None] - xy[:, 0], stripes.y[:, None] - xy[:, 1]])
        stripes_of_cell = torch.stack([stripes.column, len(stripes.x) + stripes.row], 1)
        lattice = SeparableKernel.of(xy[on_lattice])
        return cls(from_stripes.square(), stripes_of_cell, lattice, order, stray_distance2, engine)

    def _spread(self, values: Float[Tensor, "kernel table cell"], precision: Float[Tensor, " kernel"]) -> Tensor:
        room = _CACHED_NUMBERS if self.engine.fused and not self.engine.on_gpu else self.engine.room // 2
        if self.lattice is None:
            return _Spread.apply(values, precision, self.stray_distance2, room)
        cells, strays = self.stray_distance2.shape
        if not strays:
            return self.lattice.spread(values, precision)
        order = self.order.expand_as(values)
        in_order = values.gather(2, order)
        of_lattice, of_strays = in_order.split([cells - strays, strays], 2)
        from_strays = _Spread.apply(of_strays.contiguous(), precision, self.stray_distance2[:-strays].T, room)
        at_lattice = self.lattice.spread(of_lattice.contiguous(), precision) + from_strays
        at_strays = _Spread.apply(in_order, precision, self.stray_distance2, room)
        return torch.zeros_like(values).scatter_add_(2, order, torch.cat([at_lattice, at_strays], 2))

    def spread(self, values: Float[Tensor, "batch group table cell"], precision: Tensor) -> Tensor:
        """For each centre, the sum over cells of kernel * values. `precision` is (batch, group or 1)."""
        by_kernel = values.reshape(precision.numel(), -1, values.shape[-1]).contiguous()
        return self._spread(by_kernel, precision.flatten()).view_as(values)
