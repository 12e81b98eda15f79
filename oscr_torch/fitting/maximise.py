"""Finding the maximum-likelihood estimates of a batch of data sets."""

from dataclasses import dataclass, replace
from enum import IntEnum

import torch
from torch import Tensor

from oscr_torch.errors import OscrError
from oscr_torch.fitting.expansion import Expansion
from oscr_torch.fitting.objective import Objective
from oscr_torch.fitting.starts import detection_start, dynamics_start
from oscr_torch.likelihood.batches import take
from oscr_torch.likelihood.data import Histories, Survey
from oscr_torch.likelihood.records import pack_records
from oscr_torch.likelihood.segments import tagged_at_anchors
from oscr_torch.likelihood.total import footprints, pack, usable_states
from oscr_torch.model.limits import require_memory
from oscr_torch.model.model import Model
from oscr_torch.model.specification import DETECTION
from oscr_torch.optimize.curvature import preconditioner
from oscr_torch.optimize.lbfgs import Result, Status, Stopping, minimise

_ROUNDS = 10
_RELEASES = 3
_RATES = ("gamma", "phi", "eta")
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


def _approach(objective: Objective, x: Tensor, borrowed: Expansion | None) -> tuple[Tensor, Tensor, Expansion]:
    """Get close to the optimum with a stand-in for the records. Returns the point, its Hessian and the stand-in."""
    rough = objective.without_records(borrowed or objective.expand(x))
    x = minimise(rough.select, x, preconditioner(rough.curvature(x), 1.0), _ROUGHLY).x
    expansion = objective.expand(x, like=borrowed)
    close = objective.without_records(expansion)
    x = maximise(close, x).x
    return x, close.curvature(x), expansion


def _has_costly_records(model: Model) -> bool:
    """Whether the sum over records is most of the work. With transects the chance of a miss is, and that has no stand-in."""
    return len(model.survey.area) > 1 and not model.survey.passes


class DataSets:
    """A batch of data sets from one design. Models fitted to it share its records, and start from each other."""

    def __init__(self, histories: Histories, survey: Survey) -> None:
        self.histories = histories
        self._records = pack_records(histories, survey)
        self._optima: dict[str, Optimum] = {}
        sightings = histories.sightings()
        self._repeats = (sightings - 1).clamp(min=0).sum((1, 2))
        self._recaptures = (sightings.sum(2) - 1).clamp(min=0).sum(1)
        self._empty = sightings.sum((1, 2)) == 0

    def objective(self, model: Model, whole: bool = False) -> Objective:
        form = replace(model.form, composite=False) if whole else model.form
        if form.composite and (self.histories.groups.sum(-1) > 1).any():
            raise OscrError("likelihood=composite needs every animal's group. Fill them in, or use likelihood=full.")
        if form.composite and form.tag_effects and not tagged_at_anchors(usable_states(self.histories, form)):
            raise OscrError(
                "likelihood=composite needs each animal to be seen in its tagging occasion. Correct the tagged column of "
                "individuals.csv, or use likelihood=full."
            )
        return Objective(model, pack(self.histories, *self._records, form, whole))

    def _start(self, model: Model) -> tuple[dict[str, Tensor], Expansion | None]:
        """Starting tables, and the closed fit's stand-in for the records where that is at the same place."""
        detection, expansion = detection_start(model, self.histories), None
        if _has_costly_records(model) and not model.form.closed:
            closed = self.fit(model.variant(model="closed"))
            # With few repeats within occasions, the closed estimates can be far worse than the moments.
            trusted = closed.converged & (self._repeats >= 10)
            expansion = closed.expansion if trusted.all() else None
            for name, table in closed.model.linear(closed.x).items():
                if name in DETECTION:
                    detection[name] = torch.where(trusted.view(-1, *[1] * (table.ndim - 1)), table, detection[name])
        return detection | dynamics_start(model, self.histories, detection), expansion

    def _from_independent(self, model: Model, start: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Linked centres are costly, so borrow the estimates and the curvature of independent ones."""
        simpler = self.fit(model.variant(centres="independent"))
        tables = simpler.model.linear(simpler.x)
        # Stay clear of the boundary, where the simpler model's estimates need not belong.
        x = model.solve(
            start | {name: table.clamp(-4, 4) if name in _RATES else table for name, table in tables.items()}
        )
        shared = torch.cat([torch.arange(model.size, device=x.device)[model.places[name]] for name in tables])
        hessian = torch.diag_embed(self._recaptures[:, None].clamp(min=1).to(x.dtype).expand_as(x))
        hessian[:, shared[:, None], shared] = simpler.objective.curvature(x[:, shared])
        # What the simpler model hardly determines, this one may: trusting its flat directions doubles the evaluations.
        ridge = 0.7 * hessian.diagonal(dim1=1, dim2=2).abs() + 5
        ridge[:, : model.detection_size + len(model.design.groups)] = 0
        return x, hessian + torch.diag_embed(ridge)

    def fit(self, model: Model) -> Optimum:
        key = model.settings.describe()
        if key in self._optima:
            return self._optima[key]
        no_recaptures = (self._repeats if model.form.closed else self._recaptures) == 0
        refused = torch.where(
            no_recaptures & model.settings.fixed.keys().isdisjoint({"beta0", "p0"}), Outcome.NO_RECAPTURES, 0
        )
        refused = refused.masked_fill(self._empty, Outcome.NO_SIGHTINGS)

        objective = self.objective(model)
        require_memory(
            8 * sum(footprints(objective.data, model.survey, model.form)),
            "This model",
            "Use larger cells. Or use centres=independent, with every animal's group known, which works in chunks.",
        )
        start, expansion = self._start(model)
        x, hessian = self._from_independent(model, start) if model.form.linked_centres else (model.solve(start), None)
        x = x.masked_fill(refused[:, None] > 0, torch.nan)  # the optimiser sets these aside at once
        approached = objective.data.separable and _has_costly_records(model) and model.detection_size > 0
        if approached:
            x, hessian, expansion = _approach(objective, x, expansion)
        result = maximise(objective, x, hessian, speculate=not approached)
        outcome = torch.where(refused > 0, refused, result.status)
        self._optima[key] = Optimum(objective, result.x, result.value, outcome, result.evaluations, expansion)
        return self._optima[key]
