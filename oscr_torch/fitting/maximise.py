"""Finding the maximum-likelihood estimates of a batch of data sets."""

from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

from oscr_torch.fitting.expansion import Expansion
from oscr_torch.fitting.objective import Objective
from oscr_torch.likelihood.batches import take
from oscr_torch.model.model import Model
from oscr_torch.optimize.curvature import preconditioner
from oscr_torch.optimize.lbfgs import Result, Status, Stopping, minimise

_ROUNDS = 10
_RELEASES = 3
_ROUGHLY = Stopping(decrease=1e-2, gradient=1.0, evaluations=25)


class Outcome(IntEnum):
    """The optimiser's `Status`, and the reasons for not trying."""

    ITERATION_LIMIT = Status.RUNNING
    CONVERGED = Status.CONVERGED
    STALLED = Status.STALLED
    IMPOSSIBLE_START = Status.BAD_START
    NO_SIGHTINGS = 4
    NO_RECAPTURES = 5
    NOT_ESTIMABLE = 6

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


@dataclass(frozen=True)
class Optimum:
    objective: Objective
    x: Tensor
    nll: Tensor
    outcome: Tensor
    evaluations: Tensor
    """Of the exact likelihood, by the optimiser."""
    expansion: Expansion | None = None

    @property
    def model(self) -> Model:
        return self.objective.model

    @property
    def converged(self) -> Tensor:
        return self.outcome == Outcome.CONVERGED


def _descend(objective: Objective, start: Tensor, hessian: Tensor | None = None) -> Result:
    """Rounds of L-BFGS, each preconditioned by the problem's own Hessian at the start of the round."""
    hessian = objective.curvature(start) if hessian is None else hessian
    result = minimise(objective.select, start, preconditioner(hessian, 1.0), Stopping())
    for _ in range(_ROUNDS - 1):
        (rows,) = ((result.status == Status.RUNNING) | (result.status == Status.STALLED)).nonzero(as_tuple=True)
        if not len(rows):
            break
        rest, x = objective.select(rows), result.x[rows]
        result = result.update(rows, minimise(rest.select, x, preconditioner(rest.curvature(x), 1e-3), Stopping()))
    return result


def maximise(objective: Objective, start: Tensor, hessian: Tensor | None = None, speculate: bool = True) -> Result:
    """Descend, then give estimates that are stuck near 0 or 1 another chance from inside."""
    result = _descend(objective, start, hessian)
    improving = result.status != Status.BAD_START
    for _ in range(_RELEASES):
        released = objective.model.release(result.x, result.gradient, speculate)
        (rows,) = (improving & (released != result.x).any(1)).nonzero(as_tuple=True)
        if not len(rows):
            break
        again = _descend(objective.select(rows), released[rows])
        (better,) = (again.value < result.value[rows] - 1e-6).nonzero(as_tuple=True)
        result = result.update(rows[better], take(again, better))
        improving = torch.zeros_like(improving).index_fill_(0, rows[better], True)
    return result


def approach(objective: Objective, x: Tensor, borrowed: Expansion | None) -> tuple[Tensor, Tensor, Expansion]:
    """Get close to the optimum with a stand-in for the records. Returns the point, its Hessian and the stand-in."""
    rough = objective.without_records(borrowed or objective.expand(x))
    x = minimise(rough.select, x, preconditioner(rough.curvature(x), 1.0), _ROUGHLY).x
    expansion = objective.expand(x, like=borrowed)
    close = objective.without_records(expansion)
    x = maximise(close, x).x
    return x, close.curvature(x), expansion
