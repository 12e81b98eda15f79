"""Fitting models to a batch of data sets, each from the simpler ones."""

import torch
from torch import Tensor

from oscr_torch.fitting.expansion import Expansion
from oscr_torch.fitting.maximise import Optimum, Outcome, approach, maximise
from oscr_torch.fitting.objective import Objective
from oscr_torch.fitting.packing import Packer
from oscr_torch.fitting.starts import detection_start, dynamics_start
from oscr_torch.likelihood.data import Histories
from oscr_torch.likelihood.layouts import Animals
from oscr_torch.model.model import Model
from oscr_torch.surveys.protocol import Survey

_RATES = ("gamma", "phi", "eta")


class DataSets:
    """A batch of data sets from one design. Models fitted to it share its records, and start from each other."""

    def __init__(self, histories: Histories, survey: Survey) -> None:
        self.histories = histories
        self._packer = Packer(histories, survey)
        self._optima: dict[str, Optimum] = {}
        sightings = histories.sightings
        self._repeats = (sightings - 1).clamp(min=0).sum((1, 2))
        self._recaptures = (sightings.sum(2) - 1).clamp(min=0).sum(1)
        self._empty = sightings.sum((1, 2)) == 0

    def objective(self, model: Model, by_animal: bool = False) -> Objective:
        """`by_animal` asks for the general layout, even where counts would do."""
        layout = self.by_animal(model) if by_animal else self._packer.cheapest(model)
        return Objective(model, layout, self._packer.footprint(model, layout))

    def by_animal(self, model: Model) -> Animals:
        return self._packer.by_animal(model)

    def _start(self, model: Model) -> tuple[dict[str, Tensor], Expansion | None]:
        """Starting tables, and the closed fit's stand-in for the records where that is at the same place."""
        detection, expansion = detection_start(model, self.histories), None
        if model.survey.cheap_misses and not model.form.closed:
            closed = self.fit(model.variant(model="closed"))
            # With few repeats within occasions, the closed estimates can be far worse than the moments.
            trusted = closed.converged & (self._repeats >= 10)
            expansion = closed.expansion if trusted.all() else None
            for name, table in closed.model.linear(closed.x).items():
                if name in model.detection_names:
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
        start, expansion = self._start(model)
        x, hessian = self._from_independent(model, start) if model.form.linked_centres else (model.solve(start), None)
        x = x.masked_fill(refused[:, None] > 0, torch.nan)  # the optimiser sets these aside at once
        approached = objective.separable and model.survey.cheap_misses and model.detection_size > 0
        if approached:
            x, hessian, expansion = approach(objective, x, expansion)
        result = maximise(objective, x, hessian, speculate=not approached)
        outcome = torch.where(refused > 0, refused, result.status)
        self._optima[key] = Optimum(objective, result.x, result.value, outcome, result.evaluations, expansion)
        return self._optima[key]
