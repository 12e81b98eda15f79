"""L-BFGS for a batch of independent problems.

Each problem has its own history, line search, stopping rule and status. An iteration evaluates one trial point for
every unfinished problem, whether that problem is starting a line search or in the middle of one, so none waits for
another. A problem that has finished stands still, until the host next looks and drops it from the batch. So how often the host
looks changes only the time taken.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from oscr_torch.likelihood.batches import replace_rows

Evaluate = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Takes points, as (batch, size), and returns their values and gradients."""
_HISTORY = 20
"""How many earlier steps shape the next."""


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
    longest_step: float = 1.0
    """The limit in any one coordinate. It keeps a bad curvature estimate from leaping onto a plateau."""


@dataclass
class Minimum:
    """The best point of each problem so far."""

    x: Float[Tensor, "batch size"]
    value: Float[Tensor, " batch"]
    gradient: Float[Tensor, "batch size"]
    status: Int[Tensor, " batch"]
    evaluations: Int[Tensor, " batch"]

    def update(self, rows: Tensor, other: "Minimum") -> "Minimum":
        """A copy in which the problems at `rows` have carried on to `other`, so that their evaluations add up."""
        return replace_rows(self, rows, replace(other, evaluations=other.evaluations + self.evaluations[rows]))


@dataclass
class SearchState(Minimum):
    """The problems that are still in the batch. Every tensor starts with their axis, but for a shared preconditioner."""

    preconditioner: Tensor
    steps: Tensor
    """Earlier steps, as (batch, history, size), newest first. One that found no curvature is all zeros, and has no effect."""
    changes: Tensor
    """The change in the gradient over each of those steps."""
    length: Tensor
    """How much of the quasi-Newton step to try next."""

    def keep(self, rows: Tensor) -> "SearchState":
        tensors = vars(self).copy()
        shared = {"preconditioner": tensors.pop("preconditioner")} if self.preconditioner.ndim == 2 else {}
        return SearchState(**shared, **{name: tensor.index_select(0, rows) for name, tensor in tensors.items()})


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1)


def _direction(search: SearchState) -> Float[Tensor, "batch size"]:
    """The two-loop recursion. Each loop is a triangular system, and solving it as one avoids a Python loop."""
    steps = search.steps
    changes = search.changes
    downhill = -search.gradient[..., None]
    products = steps @ changes.mT  # each solve reads only one triangle
    curvature = products.diagonal(dim1=1, dim2=2)
    curvature.masked_fill_(curvature == 0, 1)  # in `products` too, so that empty steps leave it solvable
    first = torch.linalg.solve_triangular(products, steps @ downhill, upper=False)
    # The preconditioner is symmetric. On the right, one that is shared makes a single product for the whole batch.
    middle = (downhill.baddbmm(changes.mT, first, alpha=-1).mT @ search.preconditioner).mT
    corrections = (curvature[..., None] * first).baddbmm_(changes, middle, alpha=-1)
    second = torch.linalg.solve_triangular(products.mT, corrections, upper=True)
    return middle.baddbmm_(steps.mT, second)[..., 0]


def _remember(history: Tensor, newest: Tensor, is_useful: Bool[Tensor, " batch"]) -> Tensor:
    newest = newest.where(is_useful[:, None], 0.0)
    return torch.cat([newest[:, None], history[:, : _HISTORY - 1]], 1)


def largest_entry(vector: Tensor) -> Tensor:
    return vector.abs().amax(-1)


def _is_finite(value: Tensor, gradient: Tensor) -> Bool[Tensor, " batch"]:
    return value.abs() + largest_entry(gradient) < torch.inf


def _try_step(search: SearchState, direction: Tensor, evaluate: Evaluate, stopping: Stopping) -> None:
    """Move where the value falls enough (Armijo's rule); elsewhere shorten the step for the next iteration."""
    length = torch.minimum(search.length, stopping.longest_step / largest_entry(direction))
    step = length[:, None] * direction
    x = search.x + step
    value, gradient = evaluate(x)
    slope = dot(search.gradient, step)
    rise = value - search.value
    enough = (1e-4 * slope).add_(search.value.abs(), alpha=1e-14)  # allowing for rounding
    accepted = _is_finite(value, gradient) & (rise <= enough) & (search.status == Status.RUNNING)

    change = gradient - search.gradient
    curves_up = accepted & (dot(step, change) > -1e-8 * slope)
    search.steps = _remember(search.steps, step, curves_up)
    search.changes = _remember(search.changes, change, curves_up)
    search.x = x.where(accepted[:, None], search.x)
    search.gradient = gradient.where(accepted[:, None], search.gradient)
    search.value = value.where(accepted, search.value)

    # After a refused step, try the minimum of a parabola. After one that found no upward curve, reach further.
    factor = (slope / (2 * (slope - rise))).nan_to_num(0.1).clamp(0.1, 0.5)
    factor.masked_fill_(accepted, 3.0)
    search.length = (length * factor).masked_fill_(curves_up, 1.0)


def _status(search: SearchState, direction: Tensor, stopping: Stopping) -> Int[Tensor, " batch"]:
    flat = largest_entry(search.gradient) < stopping.gradient
    converged = flat & (dot(search.gradient, direction) > -2 * stopping.decrease)
    stalled = ~(search.length * largest_entry(direction) > 1e-13)
    return (stalled * Status.STALLED).masked_fill_(converged, Status.CONVERGED)  # and otherwise 0, which is RUNNING


def minimise(
    select: Callable[[Tensor | slice], Evaluate],
    start: Float[Tensor, "batch size"],
    preconditioner: Float[Tensor, "*batch size size"],
    stopping: Stopping,
    steps_per_wait: int = 1,
) -> Minimum:
    """Minimise every problem. `select(rows)` gives the function that evaluates those problems.

    `preconditioner` is a positive definite guess at each inverse Hessian, or one guess for them all. A problem that runs out
    of evaluations is returned as RUNNING, at its best point.
    The host waits to see which have finished after every `steps_per_wait` steps.
    """
    rows = torch.arange(len(start), device=start.device)
    evaluate = select(slice(None))  # which copies nothing
    value, gradient = evaluate(start)
    status = torch.where(_is_finite(value, gradient), Status.RUNNING, Status.BAD_START)
    result = Minimum(start, value, gradient, status, evaluations=torch.ones_like(rows))
    no_history = start.new_zeros(len(start), 0, start.shape[1])
    search = SearchState(
        **vars(result),
        preconditioner=preconditioner,
        steps=no_history,
        changes=no_history,
        length=torch.ones_like(value),
    )
    for step in range(stopping.evaluations):
        direction = _direction(search)
        search.status = _status(search, direction, stopping).where(search.status == Status.RUNNING, search.status)
        is_last = step == stopping.evaluations - 1
        if is_last or step % steps_per_wait == 0:
            (running,) = (search.status == Status.RUNNING).nonzero(as_tuple=True)  # the one synchronisation
            if is_last or len(running) < len(rows):
                result = replace_rows(result, rows, search)
            if is_last or not len(running):
                break
            if len(running) < len(rows):
                rows = rows[running]
                search = search.keep(running)
                direction = direction[running]
                evaluate = select(rows)
        _try_step(search, direction, evaluate, stopping)
        search.evaluations = search.evaluations + (search.status == Status.RUNNING)
    return result
