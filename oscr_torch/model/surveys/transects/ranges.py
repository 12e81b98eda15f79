"""Sums over cells, weighted by the kernel of movement about each centre, which is exp(-precision * distance^2)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from oscr_torch.likelihood.plain.data import Cells, squared_distances
from oscr_torch.likelihood.plain.engine import Engine

NEGLIGIBLE = -200.0
"""Logs are raised to this before exp, as products of smaller numbers would be slow denormals."""
_CACHED_NUMBERS = 2**18


class _Spread(torch.autograd.Function):
    """values @ exp(-precision * distance2), with one kernel in memory at a time and none kept for the gradient."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, precision: Tensor, distance2: Tensor, room: int) -> Tensor:
        ctx.save_for_backward(values, precision, distance2)
        ctx.room = room
        result = torch.empty_like(values)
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
            torch.matmul(upstream[rows], kernel, out=by_values[rows])
            by_precision[rows] = -(upstream[rows] @ kernel.mul_(distance2)).mul_(values[rows]).sum((1, 2))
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
    def of(cls, xy: Tensor) -> "SeparableKernel | None":
        """None where it would save little."""
        x, column = xy[:, 0].unique(return_inverse=True)
        y, row = xy[:, 1].unique(return_inverse=True)
        products = len(x) * len(y) * (len(x) + len(y))
        return cls(x, y, column, row) if 2 * products < len(xy) ** 2 else None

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


@dataclass(frozen=True)
class Ranges:
    """The distances between cells, over which animals range about their centres.

    The squared distance from a cell is a sum of parts, one for each of its *stripes*. In a lattice those are its column and
    its row, which many cells share. Otherwise a cell is its own and only stripe.
    """

    distance2: Float[Tensor, "cell cell"]
    stripe_distance2: Float[Tensor, "stripe cell"]
    stripes_of_cell: Int[Tensor, "cell part"]
    lattice: SeparableKernel | None
    engine: Engine

    @classmethod
    def of(cls, cells: Cells, engine: Engine) -> "Ranges":
        distance2 = squared_distances(cells.xy, cells.xy)
        lattice = SeparableKernel.of(cells.xy)
        if lattice is None:
            own_stripe = torch.arange(len(cells), device=cells.xy.device)[:, None]
            return cls(distance2, distance2, own_stripe, lattice, engine)
        from_stripes = torch.cat([lattice.x[:, None] - cells.xy[:, 0], lattice.y[:, None] - cells.xy[:, 1]])
        stripes_of_cell = torch.stack([lattice.column, len(lattice.x) + lattice.row], 1)
        return cls(distance2, from_stripes.square(), stripes_of_cell, lattice, engine)

    def spread(self, values: Float[Tensor, "batch group row cell"], precision: Tensor) -> Tensor:
        """For each centre, the sum over cells of kernel * values. `precision` is (batch, group or 1)."""
        rows = values.reshape(precision.numel(), -1, values.shape[-1]).contiguous()
        if self.lattice is not None:
            return self.lattice.spread(rows, precision.flatten()).view_as(values)
        room = _CACHED_NUMBERS if self.engine.fused and not self.engine.on_gpu else self.engine.room // 2
        return _Spread.apply(rows, precision.flatten(), self.distance2, room).view_as(values)
