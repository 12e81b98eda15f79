"""Fitting models to a batch of data sets. Each model starts from the fits of simpler ones."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import torch
from torch import Tensor

from oscr_torch.inference.fitting.expansion import Expansion
from oscr_torch.inference.fitting.maximise import (
    Optimum,
    Outcome,
    maximise,
    maximise_alike,
    maximise_from_afar,
    maximise_from_surrogate,
)
from oscr_torch.inference.fitting.mixtures import best_of, class_starts, with_classes_in_order, without_latent
from oscr_torch.inference.fitting.neighbours import Neighbour, borrowed_hessian, can_borrow, has_same_detection
from oscr_torch.inference.fitting.objective import Objective
from oscr_torch.inference.fitting.packing import Packer
from oscr_torch.inference.fitting.preconditioners import first_inverse
from oscr_torch.inference.fitting.starts import (
    ENOUGH_REPEATS,
    Tables,
    clear_of_boundaries,
    detection_start,
    reusable_estimates,
    start_tables,
    warm_start,
)
from oscr_torch.likelihood.optimize.lbfgs import Minimum
from oscr_torch.likelihood.plain.data import Histories
from oscr_torch.model.model import Model

_CURVATURE_PER_RECAPTURE = 0.2
"""About how much a recapture tells of how centres move, as curvature in that parameter's coordinate."""


@dataclass(frozen=True)
class _DetectionStart:
    tables: Tables
    trusted: Tensor
    """Marks the data sets in which the tables are close to the optimum."""
    expansion: Expansion | None = None
    """A surrogate for detection around them."""


def _rank(result: Minimum) -> Tensor:
    """Lower is better. Of two results with the same value, the one that converged wins."""
    value = result.value.nan_to_num(torch.inf)
    return value.where(result.status == Outcome.CONVERGED, value + 1e-3)


def _set_aside(x: Tensor, refused: Tensor) -> Tensor:
    """The optimiser drops a start of NaN at once."""
    return x.masked_fill(refused[:, None], torch.nan)


def _optimum(objective: Objective, result: Minimum, refusals: Tensor) -> Optimum:
    outcome = torch.where(refusals > 0, refusals, result.status)
    return Optimum(objective, result.x, result.value, outcome, result.evaluations, result.gradient)


class DataSets:
    """A batch of data sets from one design. Models fitted to it share its records, and start from each other."""

    def __init__(self, histories: Histories) -> None:
        self.histories = histories
        self._packers: dict[Hashable, Packer] = {}
        self._optima: dict[str, Optimum] = {}
        self._starts: dict[str, _DetectionStart] = {}
        sightings = histories.count.sum(1)
        self._repeats = sightings - histories.seen_by_group.sum((1, 2)).round()  # within occasions
        self._recaptures = sightings - histories.groups.any(-1).sum(1)
        self._empty = sightings == 0

    def objective(self, model: Model, by_animal: bool = False) -> Objective:
        """`by_animal` asks for the general layout, even where counts would do."""
        key = (model.survey.terms_key, len(model.inputs.groups))
        if key not in self._packers:
            self._packers[key] = Packer(model.in_groups(self.histories), model.survey)
        packer = self._packers[key]
        layout = packer.by_animal(model) if by_animal else packer.cheapest(model)
        return Objective(model, layout, packer.footprint(model, layout))

    def _start_from_closed(self, closed: Optimum) -> _DetectionStart:
        model = closed.model
        trusted = closed.converged & (self._repeats >= ENOUGH_REPEATS)
        x = closed.x
        all_trusted = bool(trusted.all())
        if not all_trusted:
            by_moments = start_tables(model, self.histories, detection_start(model, self.histories))
            x = x.where(trusted[:, None], model.solve(by_moments))
        tables = {name: table for name, table in model.linear(x).items() if name in model.detection_names}
        if not closed.objective.expandable:
            return _DetectionStart(tables, trusted)
        return _DetectionStart(tables, trusted, closed.expansion if all_trusted else closed.objective.expand(x))

    def _detection_start(self, model: Model) -> _DetectionStart:
        """Where space is costly, open models start from the closed fit, and share a surrogate that is made there."""
        if model.form.closed or not model.survey.cheap_misses:
            return _DetectionStart(detection_start(model, self.histories), trusted=torch.zeros_like(self._empty))
        closed = self.fit(model.variant(model="closed"))
        key = closed.model.settings.describe()
        if key not in self._starts:
            self._starts[key] = self._start_from_closed(closed)
        return self._starts[key]

    def _from_independent_centres(self, model: Model, start: Tables) -> tuple[Tensor, Tensor]:
        """Linked centres are costly, so they take a starting point and a Hessian from the fit of independent ones."""
        simpler = self.fit(model.variant(centres="independent"))
        tables = simpler.model.linear(simpler.x)
        x = model.solve(start | clear_of_boundaries(model, tables))
        coordinates = torch.arange(model.size, device=x.device)
        shared = torch.cat([coordinates[model.places[name]] for name in tables])
        guess = _CURVATURE_PER_RECAPTURE * self._recaptures.to(x.dtype)
        hessian = torch.diag_embed(guess[:, None].expand_as(x))
        hessian[:, shared[:, None], shared] = simpler.objective.curvature(x[:, shared])
        # What the simpler model hardly determines, this one may. Trusting its flat directions doubles the evaluations.
        ridge = 0.7 * hessian.diagonal(dim1=1, dim2=2).abs() + 5
        ridge[:, : model.detection_size + len(model.inputs.groups)] = 0
        return x, hessian + torch.diag_embed(ridge)

    def _refusals(self, model: Model) -> Tensor:
        """The `Outcome` of each data set that is not worth trying, and 0 for the rest."""
        if model.form.cjs:
            recaptures = (self.histories.last_seen > self.histories.first_seen).sum(1)
        elif model.form.closed:
            recaptures = self._repeats
        else:
            recaptures = self._recaptures
        rate_is_free = model.survey.rate_name not in model.settings.fixed
        refusals = torch.where((recaptures == 0) & rate_is_free, Outcome.NO_RECAPTURES, 0)
        return refusals.masked_fill(self._empty, Outcome.NO_SIGHTINGS)

    def _from_scratch(self, objective: Objective, refused: Tensor) -> Minimum:
        model = objective.model
        start = self._detection_start(model)
        tables = start_tables(model, self.histories, start.tables)
        hessian = None
        if model.form.linked_centres:
            x, hessian = self._from_independent_centres(model, tables)
        else:
            x = model.solve(tables)
        x = _set_aside(x, refused)
        if hessian is None and model.settings.spatial and not model.survey.cheap_misses:  # no closed fit gave the start
            return maximise_from_afar(objective, x)
        if start.expansion is None or not objective.expandable:
            return maximise(objective, x, hessian)
        return maximise_from_surrogate(objective, x, start.expansion, start.trusted)

    def _series_near(self, objective: Objective, x: Tensor, neighbour: Neighbour) -> Expansion | None:
        """A surrogate for detection, if it saves passes. It is the neighbour's own, if that has the same detection."""
        model = objective.model
        if not (objective.expandable and model.survey.cheap_misses):
            return None
        fitted = self._optima.get(neighbour.model.settings.describe())
        if fitted is not None and fitted.objective.expandable and has_same_detection(model, neighbour.model):
            return fitted.expansion
        if neighbour.hessian is not None and can_borrow(model, neighbour.model):
            return None
        return objective.expand(x)

    def _from_near(self, objective: Objective, x: Tensor, neighbour: Neighbour) -> Minimum:
        expansion = self._series_near(objective, x, neighbour)
        if expansion is None:
            return maximise(objective, x, borrowed_hessian(objective, x, neighbour))
        surrogate = objective.without_records(expansion)
        return maximise_alike(objective, x, first_inverse(surrogate, x), surrogate)

    def _from_neighbour(self, objective: Objective, refused: Tensor, neighbour: Neighbour) -> Minimum:
        model = objective.model
        estimates = reusable_estimates(neighbour.model, neighbour.x)
        results = []
        for start in class_starts(model, warm_start(model, self.histories, estimates)):
            x = _set_aside(model.solve(start), refused)
            results.append(self._from_near(objective, x, neighbour))
        return with_classes_in_order(objective, best_of(results, _rank))

    def fit(self, model: Model, neighbour: Neighbour | None = None) -> Optimum:
        """Maximise the model's likelihood, starting from the `neighbour` if there is one."""
        model.require_ordinary()
        key = model.settings.describe()
        if key in self._optima:
            return self._optima[key]
        objective = self.objective(model)
        refusals = self._refusals(model)
        refused = refusals > 0
        if neighbour is None and model.form.latent:
            simpler = self.fit(without_latent(model))
            hessian = simpler.objective.curvature(simpler.x) if can_borrow(model, simpler.model) else None
            neighbour = Neighbour(simpler.model, simpler.x, hessian)
        if neighbour is None:
            result = self._from_scratch(objective, refused)
        else:
            result = self._from_neighbour(objective, refused, neighbour)
        self._optima[key] = _optimum(objective, result, refusals)
        return self._optima[key]

    def fit_from(self, model: Model, start: Tensor, search: Callable[[Objective, Tensor], Minimum]) -> Optimum:
        """The fit by the caller's own `search`, from one `start` that all the data sets share."""
        objective = self.objective(model)
        refusals = self._refusals(model)
        starts = _set_aside(start.expand(len(refusals), -1), refusals > 0)
        return _optimum(objective, search(objective, starts), refusals)
