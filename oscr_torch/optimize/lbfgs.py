"""L-BFGS for a batch of independent problems.

Each problem has its own history, line search, stopping rule and status. An iteration evaluates one trial point for
every unfinished problem, whether that problem is starting a line search or in the middle of one, so none waits for
another. The host is consulted once an iteration, to drop finished problems from the batch.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from enum import IntEnum

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

Evaluate = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Points (batch, size) to their values and gradients."""


class Status(IntEnum):
    RUNNING = 0
    CONVERGED = 1
    STALLED = 2
    BAD_START = 3


@dataclass(frozen=True)
class Stopping:
    decrease: float = 1e-7
    """Stop when the next step is predicted to gain less than this..."""
    gradient: float = 5e-3
    """...and no slope is steeper than this."""
    evaluations: int = 50
    history: int = 20
    longest_step: float = 1.0
    """In any one coordinate. It keeps a bad curvature estimate from leaping onto a plateau."""


@dataclass(frozen=True)
class Result:
    x: Float[Tensor, "batch size"]
    value: Float[Tensor, " batch"]
    gradient: Float[Tensor, "batch size"]
    status: Int[Tensor, " batch"]
    evaluations: Int[Tensor, " batch"]

    def update(self, rows: Tensor, other: "Result") -> "Result":
        """A copy in which `rows` have carried on to `other`."""
        return Result(
            self.x.index_copy(0, rows, other.x),
            self.value.index_copy(0, rows, other.value),
            self.gradient.index_copy(0, rows, other.gradient),
            self.status.index_copy(0, rows, other.status),
            self.evaluations.index_add(0, rows, other.evaluations),
        )


@dataclass
class _Search:
    x: Tensor
    value: Tensor
    gradient: Tensor
    preconditioner: Tensor
    steps: Tensor
    """(batch, history, size), newest first. Unused places hold zeros, which have no effect."""
    changes: Tensor
    length: Tensor
    """How much of the quasi-Newton step to try next."""

    def keep(self, rows: Tensor) -> "_Search":
        return _Search(*(getattr(self, field.name).index_select(0, rows) for field in fields(self)))


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1)


def _direction(search: _Search) -> Float[Tensor, "batch size"]:
    """The two-loop recursion. Each loop is a triangular system, and solving it as one avoids a Python loop."""
    steps, changes, gradient = search.steps, search.changes, search.gradient[..., None]
    products = steps @ changes.mT
    curvature = products.diagonal(dim1=1, dim2=2)
    triangle = products.tril() + torch.diag_embed((curvature == 0).to(products.dtype))
    first = torch.linalg.solve_triangular(triangle, steps @ gradient, upper=False)
    middle = search.preconditioner @ (gradient - changes.mT @ first)
    second = torch.linalg.solve_triangular(triangle.mT, curvature[..., None] * first - changes @ middle, upper=True)
    return -(middle + steps.mT @ second)[..., 0]


def _remember(history: Tensor, newest: Tensor, where: Bool[Tensor, " batch"]) -> Tensor:
    return torch.where(where[:, None, None], torch.cat([newest[:, None], history[:, :-1]], 1), history)


def _try_step(search: _Search, direction: Tensor, evaluate: Evaluate, stopping: Stopping) -> None:
    """Move where the value falls enough (Armijo's rule); elsewhere shorten the step for the next iteration."""
    length = torch.minimum(search.length, stopping.longest_step / direction.abs().amax(-1))
    step = length[:, None] * direction
    value, gradient = evaluate(search.x + step)
    slope, rise = _dot(search.gradient, step), value - search.value
    finite = value.isfinite() & gradient.isfinite().all(-1)
    rounding = 1e-14 * search.value.abs()
    accepted = finite & (rise <= 1e-4 * slope + rounding)

    change = gradient - search.gradient
    curvature = _dot(step, change)
    learnt = accepted & (curvature > -1e-8 * slope)
    search.steps, search.changes = _remember(search.steps, step, learnt), _remember(search.changes, change, learnt)
    search.x = torch.where(accepted[:, None], search.x + step, search.x)
    search.gradient = torch.where(accepted[:, None], gradient, search.gradient)
    search.value = torch.where(accepted, value, search.value)
    parabola = (slope / (2 * (slope - rise))).nan_to_num(0.1).clamp(0.1, 0.5)
    # A step that finds no upward curve teaches nothing, so the next one reaches further.
    search.length = torch.where(learnt, 1.0, length * torch.where(accepted, 3.0, parabola))


def _status(search: _Search, direction: Tensor, stopping: Stopping) -> Int[Tensor, " batch"]:
    flat = search.gradient.abs().amax(-1) < stopping.gradient
    converged = flat & (-_dot(search.gradient, direction) / 2 < stopping.decrease)
    stalled = ~(search.length * direction.abs().amax(-1) > 1e-13)
    bad = ~(search.value.isfinite() & search.gradient.isfinite().all(-1))
    status = torch.where(converged, Status.CONVERGED, stalled * Status.STALLED)
    return status.masked_fill(bad, Status.BAD_START)


def minimise(
    select: Callable[[Tensor], Evaluate],
    start: Float[Tensor, "batch size"],
    preconditioner: Float[Tensor, "batch size size"],
    stopping: Stopping,
) -> Result:
    """Minimise every problem. `select(rows)` gives the function that evaluates those problems.

    `preconditioner` is a positive definite guess at each inverse Hessian. A problem that runs out of evaluations is
    returned as RUNNING, at its best point.
    """
    rows = torch.arange(len(start), device=start.device)
    evaluate = select(rows)
    value, gradient = evaluate(start)
    empty = start.new_zeros(len(start), stopping.history, start.shape[1])
    search = _Search(start, value, gradient, preconditioner, empty, empty, torch.ones_like(value))
    result = Result(start, value, gradient, torch.zeros_like(rows), torch.zeros_like(rows))
    for evaluations in range(1, stopping.evaluations + 1):
        direction = _direction(search)
        status = _status(search, direction, stopping)
        result = result.update(rows, Result(search.x, search.value, search.gradient, status, torch.ones_like(rows)))
        (running,) = (status == Status.RUNNING).nonzero(as_tuple=True)  # the one synchronisation
        if not len(running) or evaluations == stopping.evaluations:
            break
        if len(running) < len(rows):
            rows, search, direction = rows[running], search.keep(running), direction[running]
            evaluate = select(rows)
        _try_step(search, direction, evaluate, stopping)
    return result
