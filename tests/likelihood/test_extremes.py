"""The search for the extremes of a quantity under a ceiling, against closed forms."""

import torch
from pytest import approx

from oscr_torch.inference.fitting.objective import with_gradient
from oscr_torch.likelihood.optimize.extremes import Point, Range, find_extremes


def extremes(cost, directions, enough=50.0):
    """The greatest x @ direction with a cost under 0, from the origin, and with no knowledge of the curvature."""

    def evaluate(rows, x):
        return Point(x, *with_gradient(cost, x), (x * directions[rows]).sum(1), directions[rows])

    count, size = directions.shape
    far = torch.full((count,), enough, dtype=torch.float64)
    start = torch.zeros_like(directions)
    return find_extremes(evaluate, torch.arange(count), start, torch.eye(size).double(), Range(far, far + 1))


def test_the_extremes_of_an_ellipsoid_are_those_of_its_covariance():
    generator = torch.Generator().manual_seed(0)
    root = torch.randn(8, 6, generator=generator, dtype=torch.float64)
    directions = torch.randn(20, 6, generator=generator, dtype=torch.float64)
    found = extremes(lambda x: (x @ root.T).square().sum(1) / 2 - 2, directions)
    variances = (directions @ (root.T @ root).inverse() * directions).sum(1)
    assert found.quantity.numpy() == approx(2 * variances.sqrt().numpy(), rel=1e-5)


def test_a_curved_ridge_that_levels_off_has_an_extreme_only_under_a_low_ceiling():
    def height(x):
        return 1 - (-x[:, 0].square() / 4).exp() + 10 * (x[:, 1] - x[:, 0].tanh()).square()

    directions = torch.tensor([[1.0, 0.0], [-1.0, 0.0]], dtype=torch.float64)
    low = extremes(lambda x: height(x) - 0.9, directions, enough=7.0)
    assert low.quantity.numpy() == approx(2 * torch.tensor(10.0).log().sqrt().item(), rel=1e-4)
    high = extremes(lambda x: height(x) - 1.1, directions, enough=7.0)
    assert (high.quantity == torch.inf).all()
