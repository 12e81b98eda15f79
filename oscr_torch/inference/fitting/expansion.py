"""A Taylor series for all that depends on detection, as a cheap surrogate for it.

Integrating over space is nearly all the cost of the likelihood, yet depends only on the few parameters of detection. With
a series in its place, the many parameters of the dynamics can settle at little cost. Every fit still ends, and is
judged converged, on the exact likelihood. At its centre the surrogate has the same first and second derivatives as that
likelihood, so a series around the estimates also gives their standard errors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from oscr_torch.likelihood.batches import repeat
from oscr_torch.likelihood.optimize.curvature import DIFFERENCE_STEP, gradients_at, identity_like
from oscr_torch.likelihood.plain.observed import Observed

Observe = Callable[[Tensor], Observed]


@dataclass(frozen=True)
class Expansion:
    """The sum over records of log m_t(y), to second order, and log(-log m_t(0)), to first order.

    The latter is nearly linear, and keeps m_t(0) a probability. What curvature it has is in `hessian`, weighted by the
    slope of the log-likelihood in it.
    """

    centre: Tensor
    """The coordinates of detection around which the series is made, as (batch, coordinate)."""
    log_missed: Tensor
    """log m_t(0) at the centre, as (batch, group, occasion)."""
    gradient: Tensor
    """The gradient of the sum over records."""
    hessian: Tensor
    miss_slopes: Tensor
    """The slopes of log(-log m_t(0)), as (batch, coordinate, group, occasion)."""
    stiffness: Tensor
    """The weight of a quartic term, which keeps the optimiser where the series can be trusted."""

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """log m_t(0), and the sum over records less its value at the centre."""
        step = (x[:, : self.centre.shape[1]] - self.centre)[:, None]
        mean_slope = self.gradient[:, None].baddbmm(step, self.hessian, alpha=0.5)
        log_records = (mean_slope * step).sum((1, 2)) - self.stiffness * step.square().sum((1, 2)).square()
        change = (step @ self.miss_slopes.flatten(2)).view_as(self.log_missed)
        return self.log_missed * change.exp(), log_records


@dataclass(frozen=True)
class Centre:
    """The point around which a series is made, and what is known of the log-likelihood there."""

    coordinates: Tensor
    """Those of detection."""
    gradient: Tensor
    """In those coordinates."""
    log_missed: Tensor
    missed_gradient: Tensor
    """In `log_missed`, with all else held."""
    seen: Tensor
    """The number of animals, as (batch, group, occasion)."""


def _log_hazard(log_missed: Tensor) -> Tensor:
    return (-log_missed).clamp(min=1e-12).log()


def _gradient_and_hazards(observe: Observe, weight: Tensor, point: Tensor) -> tuple[None, Tensor]:
    """The gradient of the sum over records plus the weighted log hazards, followed by those log hazards."""
    with torch.enable_grad():
        point = point.detach().requires_grad_()
        observed = observe(point)
        log_hazard = _log_hazard(observed.log_missed)
        (gradient,) = torch.autograd.grad(observed.log_summed.sum() + (weight * log_hazard).sum(), point)
    return None, torch.cat([gradient, log_hazard.detach().flatten(1)], 1)


def expand(observer: Callable[[int], Observe], centre: Centre, capacity: int) -> Expansion:
    """Make the series by differences. `observer(copies)` observes that many points of each data set at once."""
    weight = centre.missed_gradient * centre.log_missed  # the slope of the log-likelihood in the log hazard
    log_hazard = _log_hazard(centre.log_missed)

    def repeated(copies: int) -> Callable:
        return partial(_gradient_and_hazards, observer(copies), repeat(weight, copies))

    size = centre.coordinates.shape[1]
    shifts = identity_like(centre.coordinates) * DIFFERENCE_STEP
    shifted = gradients_at(repeated, centre.coordinates, shifts, capacity)
    hessian = (shifted[..., :size] - centre.gradient[:, None]) / DIFFERENCE_STEP
    miss_slopes = (shifted[..., size:].unflatten(2, weight.shape[1:]) - log_hazard[:, None]) / DIFFERENCE_STEP
    return Expansion(
        centre=centre.coordinates,
        log_missed=-log_hazard.exp(),
        gradient=centre.gradient - (weight[:, None] * miss_slopes).sum((2, 3)),
        hessian=(hessian + hessian.mT) / 2,
        miss_slopes=miss_slopes,
        stiffness=centre.seen.sum((1, 2)) / size**2,
    )
