"""A skewed normal approximation to each posterior, along which the sampler's paths run, and how draws improve it.

Near a boundary, a score has a long tail on one side and a wall on the other. A `Bend` of each score takes that skew away,
and leaves *straightened* scores that are nearly normal. Those are then standardised, to give the sampler's *positions*.
The approximation changes only how fast the chains mix, and never what they sample.

Points have the shape (data set, point, score). Gradients are those of the negative log posterior.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from oscr_torch.inference.fitting.objective import with_gradient
from oscr_torch.likelihood.batches import take
from oscr_torch.likelihood.optimize.curvature import eigen, identity_like
from oscr_torch.likelihood.optimize.lbfgs import Stopping, minimise

_WIDTH = 1.25
"""A bend turns over about so many standard deviations on each side of its middle."""
_MOST_SKEW = 0.8
_SKEW_PENALTY = 5.0
"""The weight, in draws, that holds a skew toward 0."""
_ROUGHLY = Stopping(decrease=1e-3, gradient=torch.inf, evaluations=12, longest_step=0.5)


@dataclass(frozen=True)
class Bend:
    """Each score is a hyperbola in its straightened score. Each tensor has the shape (data set, 1, score)."""

    middle: Tensor
    """Here the two are equal, and the slope is 1."""
    width: Tensor
    skew: Tensor
    """The slope tends to 1 - skew far below the middle, and to 1 + skew far above it."""

    def scores(self, straightened: Tensor) -> Tensor:
        return straightened + self.skew * ((straightened - self.middle).hypot(self.width) - self.width)

    def straightened(self, scores: Tensor) -> Tensor:
        offset = scores - self.middle + self.skew * self.width
        share = 1 - self.skew.square()
        return self.middle + (offset - self.skew * offset.hypot(self.width * share.sqrt())) / share

    def change_of_variable(self, straightened: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The log of the Jacobian; and the gradient in the straightened scores, given that in the scores."""
        offset = straightened - self.middle
        radius = offset.hypot(self.width)
        slope = 1 + self.skew * offset / radius
        curvature = self.skew * self.width.square() / radius**3
        return slope.log().sum(-1), gradient * slope - curvature / slope


@dataclass(frozen=True)
class Approximation:
    bend: Bend
    mean: Tensor
    """Of the straightened scores, as (data set, 1, score)."""
    root: Tensor
    """It is lower triangular, and `root @ root.T` is near the covariance of the straightened scores."""

    @classmethod
    def normal(cls, mode: Tensor, root: Tensor) -> "Approximation":
        """With no skew."""
        mean = mode[:, None]
        return cls(Bend(mean, torch.ones_like(mean), torch.zeros_like(mean)), mean, root)

    def straightened(self, position: Tensor) -> Tensor:
        return self.mean.baddbmm(position, self.root.mT)

    def position(self, straightened: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root.mT, straightened - self.mean, upper=True, left=False)

    def improved(self, scores: Tensor, gradients: Tensor) -> "Approximation":
        """A better approximation, from draws and their gradients."""
        middle = scores.quantile(0.5, dim=1, keepdim=True)
        # The floor matters only where the chains have not moved.
        spread = scores.std(1, keepdim=True).maximum(self.root.norm(dim=2)[:, None] / 10)
        centred = replace(self, bend=Bend(middle, _WIDTH * spread, self.bend.skew))
        bend = _best_bend(centred, scores, gradients)
        straightened = bend.straightened(scores)
        _, gradients = bend.change_of_variable(straightened, gradients)
        root = _better_root(self.root, self.position(straightened), gradients @ self.root)
        return Approximation(bend, straightened.mean(1, keepdim=True), root)


def _with_skews(bend: Bend, unknowns: Tensor) -> tuple[Bend, Tensor]:
    """The bend and the stretch of each score. `unknowns` has the skews and then the stretches, each free of limits."""
    free_skew, log_stretch = unknowns[:, None].chunk(2, dim=2)
    return replace(bend, skew=_MOST_SKEW * free_skew.tanh()), log_stretch.exp()


def _misfit(approximation: Approximation, scores: Tensor, gradients: Tensor, unknowns: Tensor) -> Tensor:
    """Half the mean square of the difference between position and gradient, which are equal in a standard normal."""
    bend, stretch = _with_skews(approximation.bend, unknowns)
    straightened = bend.straightened(scores)
    _, gradients = bend.change_of_variable(straightened, gradients)
    difference = (gradients / stretch) @ approximation.root - approximation.position(straightened * stretch)
    penalty = _SKEW_PENALTY / scores.shape[1] * unknowns.square().sum(1)
    return (difference.var(1).sum(1) + penalty) / 2


def _best_bend(approximation: Approximation, scores: Tensor, gradients: Tensor) -> Bend:
    """The skews that make the posterior most nearly normal.

    They are not fitted to each score alone, as an error in one would then curve its ridge with any correlated score.
    """

    def misfit_of(rows: Tensor | slice) -> Callable:
        return partial(with_gradient, partial(_misfit, *take((approximation, scores, gradients), rows)))

    free_skew = (approximation.bend.skew[:, 0] / _MOST_SKEW).clamp(-0.99, 0.99).atanh()
    start = torch.cat([free_skew, torch.zeros_like(free_skew)], 1)
    # The misfit is the more sensitive to a score, the more its variance is inflated by its correlations.
    inflation = (approximation.root.square().sum(2) * gradients.var(1)).clamp(min=1)
    preconditioner = torch.diag_embed(torch.cat([1 / inflation, 1 / (4 * inflation)], 1))
    bend, _ = _with_skews(approximation.bend, minimise(misfit_of, start, preconditioner, _ROUGHLY).x)
    return bend


def _matrix_power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = eigen(matrix)
    return (vectors * values.clamp(min=1e-12)[:, None] ** exponent) @ vectors.mT


def _shrunk_covariance(draws: Tensor) -> Tensor:
    """The covariance of (data set, draw, score), shrunk toward the identity where the draws are few."""
    _, count, size = draws.shape
    centred = draws - draws.mean(1, keepdim=True)
    weight = 0.3 * size + 3
    return (centred.mT @ centred + weight * identity_like(draws)) / (count + weight)


def _better_root(root: Tensor, positions: Tensor, gradients: Tensor) -> Tensor:
    """The root of the geometric mean of the draws' covariance and the inverse of their gradients'.

    The idea is that of Seyboldt et al., in nutpie. In a normal posterior the noise in the two cancels, so that a few
    draws are enough. Both are given as the old root standardises them.
    """
    of_positions = _shrunk_covariance(positions)
    of_gradients = _shrunk_covariance(gradients)
    half = _matrix_power(of_gradients, 0.5)
    inverse_half = _matrix_power(of_gradients, -0.5)
    mean = inverse_half @ _matrix_power(half @ of_positions @ half, 0.5) @ inverse_half
    return root @ torch.linalg.cholesky((mean + mean.mT) / 2)
