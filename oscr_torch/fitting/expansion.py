"""A cheap local stand-in for the sum over records.

That sum is nearly all the cost of the likelihood, yet depends only on the few parameters of detection. With a quadratic
in its place, the many parameters of the dynamics can settle at little cost. It only ever supplies starting values and a
preconditioner: every fit ends, and is judged converged, on the exact likelihood.
"""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Expansion:
    centre: Tensor
    gradient: Tensor
    hessian: Tensor
    stiffness: Tensor
    """The weight of a quartic term, which keeps the optimiser where the quadratic can be trusted."""

    def __call__(self, x: Tensor) -> Tensor:
        step = x[:, : self.centre.shape[1]] - self.centre
        slope = self.gradient + (self.hessian @ step[..., None])[..., 0] / 2
        return (slope * step).sum(1) - self.stiffness * step.square().mean(1).square()
