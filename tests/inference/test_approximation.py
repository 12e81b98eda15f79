"""The sampler's skewed normal approximation, against autograd and against posteriors whose form is known."""

import torch
from pytest import approx

from oscr_torch.inference.fitting.objective import with_gradient
from oscr_torch.inference.sampling.approximation import Approximation, Bend

ROOT = torch.tensor([[1.0, 0.0, 0.0], [0.99, 0.1, 0.0], [0.3, -0.2, 0.5]], dtype=torch.float64)


def bend_with(*skews):
    skew = torch.tensor([[skews]], dtype=torch.float64)
    return Bend(torch.zeros_like(skew), 1.25 * ROOT.norm(dim=1).view_as(skew), skew)


def draws_and_gradients(bend):
    """Exact draws of scores that this bend makes normal, and the gradients of their negative log density."""
    normal = torch.randn(1, 400, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def negative_log_density(scores):
        straightened = bend.straightened(scores)
        (slopes,) = torch.autograd.grad(straightened.sum(), scores, create_graph=True)
        return (straightened @ ROOT.inverse().T).square().sum(2) / 2 - slopes.log().sum(2)

    scores = bend.scores(normal @ ROOT.T)
    return scores, *with_gradient(negative_log_density, scores), normal


def test_a_bend_carries_the_density_and_its_gradient_over():
    bend = bend_with(0.5, -0.7, 0.0)
    scores, values, gradients, normal = draws_and_gradients(bend)
    straightened = bend.straightened(scores)
    log_jacobian, carried = bend.change_of_variable(straightened, gradients)
    assert straightened.numpy() == approx((normal @ ROOT.T).numpy())
    assert (values - log_jacobian).numpy() == approx(normal.square().sum(2).numpy() / 2)
    assert carried.numpy() == approx((normal @ ROOT.inverse()).numpy())


def test_draws_show_a_skew_and_leave_a_straight_ridge_alone():
    scores, _, gradients, _ = draws_and_gradients(bend_with(0.0, 0.0, -0.5))
    first = Approximation.normal(torch.zeros_like(ROOT[:1]), ROOT[None])
    skew = first.improved(scores, gradients).improved(scores, gradients).bend.skew.flatten().numpy()
    assert skew[:2] == approx(0, abs=0.03)
    assert skew[2] == approx(-0.5, abs=0.1)
