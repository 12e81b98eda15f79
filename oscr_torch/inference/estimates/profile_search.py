"""The search for a batch of profile limits on one likelihood, with all its second attempts."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from oscr_torch._support import progress
from oscr_torch.inference.estimates.intervals import Z
from oscr_torch.inference.estimates.profile_scales import Scales
from oscr_torch.inference.fitting.objective import Objective, joined, with_gradient
from oscr_torch.likelihood.batches import repeat, replace_rows, take
from oscr_torch.likelihood.optimize.curvature import hessian_products, identity_like, preconditioner
from oscr_torch.likelihood.optimize.extremes import MOST_EVALUATIONS, Extreme, Point, find_extremes

_RETRIES = 8
"""How often a search that has not ended may go on from a Hessian of its own."""
_NEW_STARTS = 3
"""How often a limit may be sought again from a start that promises a wider one."""
_LEAST_GAIN = 1e-4
"""A limit is wider than another if the difference is worth this much log-likelihood."""
_NUMBERS_PER_ROW = 32
"""About how many numbers a point and its gradient hold in memory for each row of estimates."""


def _joined(parts: list[Extreme]) -> Extreme:
    return Extreme(*map(torch.cat, zip(*(vars(part).values() for part in parts), strict=True)))


def _is_wider(quantity: Tensor, found: Extreme) -> Tensor:
    """Any value is wider than a limit that was not found."""
    gain = (quantity - found.quantity) * found.multiplier.abs()
    return (gain > _LEAST_GAIN) | (found.quantity.isnan() & ~quantity.isnan())


class LimitSearch:
    """`rows`, in its methods, numbers some of the limits."""

    def __init__(
        self,
        objective: Objective,
        estimates: Tensor,
        values_at: Callable[[Tensor], Tensor],
        index: Tensor,
        scales: Scales,
    ) -> None:
        """`estimates` are the coordinates of one data set's maximum.

        `values_at` gives a (point, quantity) table, and `index` says which of its columns each limit is of.
        """
        self._objective = objective
        self._estimates = estimates
        self._values_at = values_at
        self._index = index
        self._scales = scales
        self._range = scales.range()
        self._ceiling = objective.value(estimates) + Z**2 / 2
        self._copies = repeat(objective, min(len(index), objective.capacity()))
        self._engine = objective.data.engine
        self._points_at_once = self._engine.capacity(_NUMBERS_PER_ROW * values_at(estimates).shape[1])

    def _quantity(self, rows: Tensor, x: Tensor) -> Tensor:
        values = self._values_at(x).gather(1, self._index[rows, None])[:, 0]
        return take(self._scales, rows).searched(values)

    def _quantity_and_gradient(self, rows: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        pieces = zip(rows.split(self._points_at_once), x.split(self._points_at_once), strict=True)
        return joined([with_gradient(partial(self._quantity, some), points) for some, points in pieces])

    def _point(self, rows: Tensor, x: Tensor) -> Point:
        nll, gradient = joined([self._copies.select(slice(len(some)))(some) for some in x.split(len(self._copies))])
        return Point(x, nll - self._ceiling, gradient, *self._quantity_and_gradient(rows, x))

    def _from_shared_hessian(self, rows: Tensor, x: Tensor, inverse: Tensor, advance: progress.Advance) -> Extreme:
        at_once = max(1, self._engine.room // (6 * MOST_EVALUATIONS * x.shape[1]))
        pieces = zip(rows.split(at_once), x.split(at_once), strict=True)
        return _joined([find_extremes(self._point, *piece, inverse, self._range, advance) for piece in pieces])

    def _lagrangian_hessians(self, rows: Tensor, x: Tensor, multiplier: Tensor) -> Tensor:
        def repeated(copies: int) -> Callable:
            return partial(self._quantity_and_gradient, repeat(rows, copies))

        of_quantity = hessian_products(repeated, x, identity_like(x), self._points_at_once)
        of_nll = repeat(self._objective, len(rows)).curvature(x)
        return of_nll - multiplier[:, None, None] * (of_quantity + of_quantity.mT) / 2

    def _from_own_hessians(self, rows: Tensor, x: Tensor, multiplier: Tensor) -> Extreme:
        at_once = self._engine.capacity(x.shape[1] ** 2 + self._objective.footprint.dynamics)
        parts = []
        for first in range(0, len(rows), at_once):
            some, start, pull = take((rows, x, multiplier), slice(first, first + at_once))
            inverses = preconditioner(self._lagrangian_hessians(some, start, pull), floor=1e-2)
            parts.append(find_extremes(self._point, some, start, inverses, self._range))
        return _joined(parts)

    def _released(self, found: Extreme, speculate: bool) -> Tensor:
        """As in `maximise`, the points with any coordinates that may be stuck near 0 or 1 moved inward."""
        speculates = torch.full_like(found.quantity, speculate, dtype=torch.bool)
        return self._objective.model.release(found.x, found.gradient, speculates)

    def _search(self, rows: Tensor, x: Tensor, inverse: Tensor, advance: progress.Advance = lambda _: None) -> Extreme:
        """Nearly all searches end on the Hessian that they share. The others go on from Hessians of their own."""
        found = self._from_shared_hessian(rows, x, inverse, advance)
        for _ in range(_RETRIES):
            (unfinished,) = torch.where(found.quantity.isnan())
            if not len(unfinished):
                break
            last = take(found, unfinished)
            # A quantity on a boundary may have no slope to leave it by.
            has_slope = last.multiplier.isfinite()
            start = last.x.where(has_slope[:, None], self._released(last, speculate=True))
            # A search may be caught in a hollow, or on a plateau, outside the interval.
            is_caught = ~(last.excess < 0) & ~(last.multiplier.abs() > 1e-6)
            start = ((start + self._estimates) / 2).where(is_caught[:, None], start)
            again = self._from_own_hessians(rows[unfinished], start, last.multiplier.where(has_slope, 0))
            found = replace_rows(found, unfinished, again)
        return found

    def _farthest_of_all(self, found: Extreme) -> tuple[Tensor, Tensor]:
        """For each limit, the most extreme value that its quantity has where any search ended, and that point.

        All those points are within the cutoff. So one that passes a limit shows that it is only a local extreme.
        """
        farthest = torch.full_like(found.quantity, -torch.inf)
        points = found.x
        for some in found.x[~found.quantity.isnan()].split(self._points_at_once):
            if len(some):
                values, which = self._scales.searched(self._values_at(some)[:, self._index]).max(0)
                points = some[which].where((values > farthest)[:, None], points)
                farthest = values.fmax(farthest)
        return farthest.masked_fill(farthest == -torch.inf, torch.nan), points

    def widened(self, found: Extreme, start: Tensor, inverse: Tensor) -> Extreme:
        """Seek each finite limit again from one more `start`, and keep the wider of the two."""
        (rows,) = torch.where(found.quantity.isfinite())
        if not len(rows):
            return found
        again = self._from_shared_hessian(rows, start.repeat(len(rows), 1), inverse, lambda _: None)
        (wider,) = torch.where(_is_wider(again.quantity, take(found, rows)))
        return replace_rows(found, rows[wider], take(again, wider))

    def run(self, start: Tensor, inverse: Tensor, speculate: bool, advance: progress.Advance) -> Extreme:
        """Search from a `start` for each limit, with one guess at the `inverse` Hessian. Then try any better starts."""
        all_rows = torch.arange(len(start), device=start.device)
        found = self._search(all_rows, start, inverse, advance)
        is_new = torch.ones_like(all_rows, dtype=torch.bool)
        for _ in range(_NEW_STARTS):
            farthest, farthest_points = self._farthest_of_all(found)
            is_passed = _is_wider(farthest, found)
            released = self._released(found, speculate)
            is_released = is_new & (released != found.x).any(1)
            (rows,) = torch.where((is_passed | is_released) & (found.quantity != torch.inf))
            if not len(rows):
                break
            again = self._search(rows, farthest_points.where(is_passed[:, None], released)[rows], inverse)
            (wider,) = torch.where(_is_wider(again.quantity, take(found, rows)))
            if not len(wider):
                break
            found = replace_rows(found, rows[wider], take(again, wider))
            is_new = torch.zeros_like(is_new).index_fill_(0, rows[wider], True)
        return found
