"""Using Hessians that may be singular or indefinite. Coordinates are assumed to have scales near 1."""

from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float
from torch import Tensor

DIFFERENCE_STEP = 1e-7
"""Forward differences of exact float64 gradients over this step are good to about 7 digits."""


def _eigen(hessian: Tensor) -> tuple[Tensor, Tensor]:
    """A matrix that is not finite counts as all zeros, so that it cannot fail the others in its batch."""
    finite = hessian.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
    return torch.linalg.eigh(torch.where(finite, hessian, 0.0))


def preconditioner(hessian: Float[Tensor, "batch size size"], floor: float) -> Float[Tensor, "batch size size"]:
    """A positive definite inverse: downward curvature counts as upward, and none as less than `floor`."""
    values, vectors = _eigen(hessian)
    return (vectors / values.abs().clamp(min=floor)[:, None]) @ vectors.mT


@dataclass(frozen=True)
class Covariance:
    """The inverse of a Hessian, as `root @ root.T`, with the directions in which it is flat kept apart."""

    root: Float[Tensor, "batch size size"]
    flat: Float[Tensor, "batch size size"]
    """The flat directions, each scaled by the least standard deviation that it could have."""

    @classmethod
    def of(cls, hessian: Float[Tensor, "batch size size"]) -> "Covariance":
        values, vectors = _eigen(hessian)
        # What differencing error and the gradient left at convergence can add to a curvature of 0.
        noise = 1e-2 + 3 * DIFFERENCE_STEP * values[:, -1:].abs()
        curved = (values > noise)[:, None]
        scaled = vectors * torch.maximum(values, noise).rsqrt()[:, None]
        return cls(scaled * curved, scaled * ~curved)

    def variance(
        self, jacobian: Float[Tensor, "batch quantity size"]
    ) -> tuple[Float[Tensor, "batch quantity"], Bool[Tensor, "batch quantity"]]:
        """Delta-method variances, and whether each quantity is determined, not mostly along flat directions."""
        variance = (jacobian @ self.root).square().sum(-1)
        return variance, (jacobian @ self.flat).square().sum(-1) <= variance
