"""For a batch of problems, the greatest value that a *quantity* can take while a *cost* stays under a ceiling.

At that point the cost is at its ceiling, and its gradient is a multiple of the quantity's. Each step solves both
conditions on a quadratic model, as in Venzon and Moolgavkar (1988). The model's curvature is that of the *Lagrangian*,
which is the cost less the multiplier times the quantity. It starts from a guess, and BFGS updates correct it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from oscr_torch.likelihood.batches import choose, replace_rows, take
from oscr_torch.likelihood.optimize.lbfgs import dot, largest_entry

MOST_EVALUATIONS = 40
_DECREASE = 1e-6
"""A search has converged when the next step is predicted to lower the Lagrangian by less than this..."""
_NEAR_CEILING = 1e-3
"""...and the cost is this near to its ceiling."""
_FAR_OVER = 6.0
"""No step may climb so far over the ceiling, as a search may not find its way back from there."""
_LONGEST_STEP = 1.0
"""The limit in any one coordinate."""
_LEAST_CURVATURE = 0.2
"""An update keeps at least this share of the curvature along its step, so that the model stays convex."""


@dataclass(frozen=True)
class Point:
    """A point of each problem, with its two functions there."""

    x: Float[Tensor, "batch size"]
    excess: Float[Tensor, " batch"]
    """The cost, less its ceiling."""
    cost_gradient: Float[Tensor, "batch size"]
    quantity: Float[Tensor, " batch"]
    quantity_gradient: Float[Tensor, "batch size"]

    def lagrangian(self, multiplier: Tensor) -> Tensor:
        return self.excess - multiplier * self.quantity

    def lagrangian_gradient(self, multiplier: Tensor) -> Tensor:
        return self.cost_gradient - multiplier[:, None] * self.quantity_gradient


Evaluate = Callable[[Tensor, Tensor], Point]
"""Takes the numbers of some problems, and the coordinates of each."""


@dataclass(frozen=True)
class Range:
    """How far to follow each quantity."""

    enough: Float[Tensor, " batch"]
    """A quantity that passes this value under the ceiling counts as unbounded."""
    most: Float[Tensor, " batch"]
    """No step aims beyond this value, which is a little greater."""


@dataclass(frozen=True)
class Extreme:
    """Where each problem's search ended."""

    x: Float[Tensor, "batch size"]
    quantity: Float[Tensor, " batch"]
    """The greatest value. It is infinite if it is unbounded, and NaN unless the search converged."""
    excess: Float[Tensor, " batch"]
    multiplier: Float[Tensor, " batch"]
    gradient: Float[Tensor, "batch size"]
    """That of the Lagrangian."""


@dataclass(frozen=True)
class _Inverse:
    """The inverse of each Lagrangian's Hessian, as a first guess plus the symmetric part of each update."""

    guess: Tensor
    """One matrix for all problems, or one for each."""
    steps: Float[Tensor, "batch update size"]
    partners: Float[Tensor, "batch update size"]
    """Each update adds the outer product of its step and its partner, and the transpose of that."""

    def times(self, vectors: Float[Tensor, "batch vector size"]) -> Float[Tensor, "batch vector size"]:
        product = (vectors @ self.guess).baddbmm(vectors @ self.steps.mT, self.partners)
        return product.baddbmm(vectors @ self.partners.mT, self.steps)

    def keep(self, rows: Tensor) -> "_Inverse":
        guess = self.guess if self.guess.ndim == 2 else self.guess[rows]
        return _Inverse(guess, self.steps[rows], self.partners[rows])

    def updated(self, step: Tensor, change: Tensor, expected_change: Tensor, is_useful: Tensor) -> "_Inverse":
        """The BFGS update for the change in the gradient over a step, with Powell's damping toward the one expected."""
        expected_curvature = dot(step, expected_change)
        shortfall = 1 - dot(step, change) / expected_curvature
        trust = (1 - _LEAST_CURVATURE) / shortfall.clamp(min=1 - _LEAST_CURVATURE)
        change = expected_change.lerp(change, trust[:, None])
        curvature = dot(step, change)[:, None]
        expected_step = self.times(change[:, None])[:, 0]
        weight = (1 + dot(change, expected_step)[:, None] / curvature) / 2
        partner = (weight * step - expected_step) / curvature
        is_used = (is_useful & (expected_curvature > 0))[:, None]
        steps = torch.cat([self.steps, step.where(is_used, 0.0)[:, None]], 1)
        partners = torch.cat([self.partners, partner.where(is_used, 0.0)[:, None]], 1)
        return replace(self, steps=steps, partners=partners)


@dataclass(frozen=True)
class _Plan:
    """The step to the solution on the quadratic model, and the multiplier there."""

    step: Float[Tensor, "batch size"]
    multiplier: Float[Tensor, " batch"]


def _plan(point: Point, inverse: _Inverse, most: Tensor, radius: Tensor) -> _Plan:
    """The step has two parts. One lowers the cost while it holds the quantity, and the other follows the ridge."""
    gradients = torch.stack([point.cost_gradient, point.quantity_gradient], 1)
    uphill, along_ridge = inverse.times(gradients).unbind(1)
    variance = dot(point.quantity_gradient, along_ridge)
    slope = dot(point.cost_gradient, along_ridge) / variance  # of the cost along the ridge, in the quantity
    to_ridge = slope[:, None] * along_ridge - uphill
    excess_on_ridge = point.excess + dot(point.cost_gradient, to_ridge) / 2

    # Where the model never comes under the ceiling, the plan is to go to its lowest point.
    slope_at_ceiling = (slope.square() - 2 * excess_on_ridge / variance).clamp(min=0).sqrt()
    rise = ((slope_at_ceiling - slope) * variance).minimum(most - point.quantity)
    longest_rise = radius * variance / largest_entry(along_ridge)
    added_slope = rise.clamp(-longest_rise, longest_rise) / variance
    return _Plan(to_ridge + added_slope[:, None] * along_ridge, slope + added_slope)


def _outcome(point: Point, plan: _Plan, enough: Tensor, radius: Tensor) -> tuple[Extreme, Bool[Tensor, " batch"]]:
    """The result if each search ended here, and which of them should."""
    gradient = point.lagrangian_gradient(plan.multiplier)
    decrease = -dot(gradient, plan.step) / 2
    is_found = (decrease.abs() < _DECREASE) & (point.excess.abs() < _NEAR_CEILING) & (plan.multiplier > 0)
    is_unbounded = (point.excess < 0) & (point.quantity > enough)
    is_stalled = ~(largest_entry(plan.step).minimum(radius) > 1e-10)
    quantity = (point.quantity + dot(point.quantity_gradient, plan.step)).where(is_found, torch.nan)
    extreme = Extreme(point.x, quantity.masked_fill(is_unbounded, torch.inf), point.excess, plan.multiplier, gradient)
    return extreme, is_found | is_unbounded | is_stalled


def _try_step(
    point: Point, plan: _Plan, inverse: _Inverse, radius: Tensor, evaluate: Callable[[Tensor], Point]
) -> tuple[Point, _Inverse, Tensor]:
    """Move where the Lagrangian falls enough. Elsewhere, shorten the `radius`, which limits the step in each coordinate."""
    length = (radius / largest_entry(plan.step)).clamp(max=1)
    step = length[:, None] * plan.step
    trial = evaluate(point.x + step)
    gradient = point.lagrangian_gradient(plan.multiplier)
    change = trial.lagrangian_gradient(plan.multiplier) - gradient
    slope = dot(gradient, step)
    rise = trial.lagrangian(plan.multiplier) - point.lagrangian(plan.multiplier)
    is_near = trial.excess < point.excess.clamp(min=_FAR_OVER)
    accepted = is_near & (rise <= 1e-4 * slope + 1e-9) & largest_entry(change).isfinite()

    inverse = inverse.updated(step, change, -length[:, None] * gradient, accepted)
    # After a refused step, try the minimum of a parabola.
    factor = (slope / (2 * (slope - rise))).nan_to_num(0.1).clamp(0.1, 0.5)
    radius = torch.where(accepted, (3 * radius).clamp(max=_LONGEST_STEP), factor * largest_entry(step))
    return choose(accepted, trial, point), inverse, radius


def find_extremes(
    evaluate: Evaluate,
    rows: Int[Tensor, " batch"],
    start: Float[Tensor, "batch size"],
    guess: Tensor,
    reach: Range,
    advance: Callable[[int], object] = lambda _: None,
) -> Extreme:
    """Search the problems that `rows` numbers, for `evaluate` and in `reach`. Each leaves the batch when it ends.

    `guess` is a positive definite guess at the inverse Hessian: one matrix for all problems, or one for each.
    `advance` is told how many more have ended.
    """
    point = evaluate(rows, start)
    no_updates = start.new_zeros(len(start), 0, start.shape[1])
    inverse = _Inverse(guess, no_updates, no_updates)
    radius = torch.full_like(point.excess, _LONGEST_STEP)
    result = Extreme(start, radius, radius, radius, start)  # each of whose entries is replaced
    places = torch.arange(len(rows), device=rows.device)
    for evaluations in range(1, MOST_EVALUATIONS + 1):
        plan = _plan(point, inverse, reach.most[rows], radius)
        latest, has_ended = _outcome(point, plan, reach.enough[rows], radius)
        result = replace_rows(result, places, latest)
        (running,) = torch.where(~has_ended)  # the one synchronisation
        advance(len(rows) - len(running))
        if not len(running) or evaluations == MOST_EVALUATIONS:
            advance(len(running))
            break
        if len(running) < len(rows):
            rows, places, point, plan, radius = take((rows, places, point, plan, radius), running)
            inverse = inverse.keep(running)
        point, inverse, radius = _try_step(point, plan, inverse, radius, partial(evaluate, rows))
    return result
