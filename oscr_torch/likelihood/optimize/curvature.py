"""Finding and using Hessians, which may be singular or indefinite. Coordinates are assumed to have scales near 1."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import pad

Matrices = Float[Tensor, "batch size size"]

DIFFERENCE_STEP = 1e-7
"""Forward differences of exact float64 gradients over this step are good to about 7 digits."""
_ROUNDING = 1e-15
"""The rounding error of a gradient, as a share of the largest term that cancels in it."""
_MOST_MATRICES = 4096
"""The most for one call of `eigh`. On CUDA its workspace grows with their number, and tens of thousands are refused."""


def _finite(hessian: Tensor) -> Tensor:
    """A matrix that is not finite counts as all zeros, so that it cannot fail the others in its batch."""
    return hessian.where(hessian.sum((1, 2), keepdim=True).isfinite(), 0.0)


def identity_like(like: Tensor) -> Tensor:
    """The identity matrix whose size is the length of the tensor's last axis."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def gradients_at(
    repeated: Callable[[int], Callable],
    point: Float[Tensor, "batch size"],
    shifts: Float[Tensor, "shift size"],
    capacity: int,
) -> Float[Tensor, "batch shift _size"]:
    """The gradient after each of `shifts`, from up to `capacity` points at once.

    `repeated(copies)` returns a function that gives the values and gradients at that many points of each problem.
    """
    repeated = lru_cache(1)(repeated)  # only the last call may have another number of points
    parts = []
    for some in shifts.split(max(1, capacity // len(point))):
        evaluate = repeated(len(some))
        _, gradient = evaluate((point[:, None] + some).flatten(0, 1))
        parts.append(gradient.unflatten(0, (len(point), -1)))
    return torch.cat(parts, 1) if len(parts) > 1 else parts[0]


def hessian_products(
    repeated: Callable[[int], Callable],
    point: Float[Tensor, "batch size"],
    directions: Float[Tensor, "direction size"],
    capacity: int,
    step: float = DIFFERENCE_STEP,
) -> Float[Tensor, "batch direction size"]:
    """The Hessian times each of `directions`, by forward differences of `gradients_at`."""
    shifts = pad(directions * step, (0, 0, 1, 0))  # the first shift is 0
    gradients = gradients_at(repeated, point, shifts, capacity)
    return (gradients[:, 1:] - gradients[:, :1]).div_(step)


def _inverse_root(hessian: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
    """Return R, where R R' is the inverse, and the rows of the batch with an eigenvalue below `least`.

    R comes from a Cholesky factorisation, and must not be used in those rows.
    """
    lower, failed = torch.linalg.cholesky_ex(hessian)
    root = torch.linalg.solve_triangular(lower.mT, identity_like(hessian), upper=True)
    _, too_flat = torch.linalg.cholesky_ex(hessian - least * identity_like(hessian))
    return root, (failed + too_flat).nonzero()[:, 0]


def eigen(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues, in rising order, and the eigenvectors of symmetric matrices."""
    # Before 2.12, PyTorch gives CUDA matrices over 32 x 32 one at a time, which is slower than the CPU.
    placed = matrices if torch.__version__ >= "2.12" else matrices.cpu()
    values, vectors = zip(*map(torch.linalg.eigh, placed.split(_MOST_MATRICES)), strict=True)
    return torch.cat(values).to(matrices.device), torch.cat(vectors).to(matrices.device)


def preconditioner(hessian: Matrices, floor: Tensor | float) -> Matrices:
    """A positive definite inverse. Downward curvature counts as upward, and none counts as less than `floor`."""
    floors = (hessian.new_zeros(len(hessian)) + floor)[:, None]
    hessian = _finite(hessian)
    root, rows = _inverse_root(hessian, floors[..., None])
    values, vectors = eigen(hessian[rows])
    root[rows] = vectors * values.abs().maximum(floors[rows]).rsqrt()[:, None]
    return root @ root.mT


def _noise(largest_curvature: Tensor, largest_term: Tensor) -> Tensor:
    """What the gradient left at convergence, differencing error and rounding can add to a curvature of 0."""
    return 1e-2 + 3 * DIFFERENCE_STEP * largest_curvature + _ROUNDING * largest_term / DIFFERENCE_STEP


@dataclass(frozen=True)
class Covariance:
    """The inverse of a Hessian, as `root @ root.T`, with the directions in which it is flat kept apart."""

    root: Matrices
    flat: Matrices
    """The flat directions as columns, each scaled by the least standard deviation that it could have."""

    @classmethod
    def of(cls, hessian: Matrices, largest_term: Tensor | float = 0.0) -> "Covariance":
        """`largest_term` is the largest of the terms that were added and subtracted to make the function."""
        hessian = _finite(hessian)
        largest_term = hessian.new_zeros(len(hessian)) + largest_term
        norm = torch.linalg.matrix_norm(hessian, keepdim=True)
        root, rows = _inverse_root(hessian, _noise(norm, largest_term[:, None, None]))

        values, vectors = eigen(hessian[rows])
        noise = _noise(values[:, -1:].abs(), largest_term[rows, None])
        is_curved = (values > noise)[:, None]
        scaled = vectors * torch.maximum(values, noise).rsqrt()[:, None]
        return cls(
            root=root.index_copy(0, rows, scaled * is_curved),
            flat=torch.zeros_like(root).index_copy_(0, rows, scaled * ~is_curved),
        )

    def variance(
        self,
        jacobian: Float[Tensor, "batch quantity size"],
    ) -> tuple[Float[Tensor, "batch quantity"], Bool[Tensor, "batch quantity"]]:
        """Delta-method variances, and whether each quantity is determined, rather than mostly along flat directions."""
        variance = (jacobian @ self.root).square().sum(-1)
        least_flat_variance = (jacobian @ self.flat).square().sum(-1)
        return variance, least_flat_variance <= variance
