"""A model: the map from the optimiser's coordinates to the likelihood's parameters."""

from dataclasses import fields, replace
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from oscr_torch.likelihood.layouts import Form
from oscr_torch.likelihood.population import Population, Tags, entry_from_hazards
from oscr_torch.model.covariates import TAG_TERMS
from oscr_torch.model.design import Design
from oscr_torch.model.settings import Settings
from oscr_torch.model.specification import Specification
from oscr_torch.surveys.kinds import PARAMETERS
from oscr_torch.surveys.protocol import Detection


def _tag_terms(settings: Settings) -> set[str]:
    """Which of `tagged` and `ever_tagged` the formulas use."""
    named = settings.columns_in(*(name for name, own in PARAMETERS.items() if "status" in own.axes))
    return {column.casefold() for column in named} & set(TAG_TERMS)


def _centres(settings: Settings) -> str:
    """Fidelity that is fixed at 1 is static centres, and is computed as they are."""
    return "static" if settings.fixed.get("kappa") == 1 else settings.centres


class Model:
    """`x`, everywhere, is a (batch, size) tensor of coordinates, with those of detection first."""

    def __init__(self, design: Design, settings: Settings) -> None:
        self.design = design
        settings, foreign = design.survey.settle(design.study, settings)
        self.settings, unused = settings.applicable(design.survey.parameters)
        self.survey = design.survey.for_model(design.study, self.settings)
        specification = Specification(design, self.settings, self.survey)
        self.predictors, self.formulas = specification.predictors, specification.formulas
        self.notes = foreign + unused + specification.notes
        self.tag_terms = _tag_terms(self.settings)
        self.form = Form(
            closed=self.settings.closed,
            composite=self.settings.composite,
            centres=_centres(self.settings),
            telemetry=self.settings.model == "telemetry",
            imperfect=self.settings.telemetry == "imperfect",
            tag_effects=bool(self.tag_terms),
            losses=self.survey.loss > 0,
        )
        ends = list(accumulate(predictor.size for predictor in self.predictors.values()))
        self.places = dict(zip(self.predictors, map(slice, [0, *ends], ends), strict=False))
        self.size = ends[-1]
        self.detection_names = [own.name for own in self.survey.parameters if own.name in self.predictors]
        self.detection_size = self.places[self.detection_names[-1]].stop
        self._log_area_share = (self.survey.cells.area / self.survey.cells.area.sum()).log()
        self._variants: dict[str, Model] = {}

    def variant(self, **changes: Any) -> "Model":
        """A model of the same design with some settings changed."""
        key = repr(changes)
        if key not in self._variants:
            self._variants[key] = Model(self.design, replace(self.settings, **changes))
        return self._variants[key]

    @property
    def has_free_sizes(self) -> bool:
        """Whether each occasion has its own N, so that nothing is known of one without surveys."""
        return "N" in self.predictors and "N" not in self.settings.formula

    def values(self, name: str, x: Tensor) -> Tensor:
        return self.predictors[name].values(x[:, self.places[name]])

    def _optional(self, name: str, x: Tensor) -> Tensor | None:
        return self.values(name, x) if name in self.predictors else None

    def linear(self, x: Tensor) -> dict[str, Tensor]:
        """Every table on its link scale: the form in which estimates are saved, and passed between models."""
        return {name: predictor.linear(x[:, self.places[name]]) for name, predictor in self.predictors.items()}

    def solve(self, linear: dict[str, Tensor]) -> Tensor:
        return torch.cat([predictor.solve(linear[name]) for name, predictor in self.predictors.items()], 1)

    def release(self, x: Tensor, gradient: Tensor, speculate: Tensor) -> Tensor:
        parts = [
            self.predictors[name].release(x[:, at], gradient[:, at], speculate) for name, at in self.places.items()
        ]
        return torch.cat(parts, 1)

    def detection(self, x: Tensor) -> Detection:
        """`x` needs only detection's coordinates."""
        tables = {name: self.values(name, x) for name in self.detection_names}
        by_area = self._log_area_share.expand(len(x), 1, 1, -1)
        for parameter in self.survey.parameters:
            if parameter.is_habitat and parameter.name in tables:
                tables[parameter.name] = (by_area + tables[parameter.name]).log_softmax(-1)
            elif parameter.is_habitat:
                tables[parameter.name] = tables[parameter.borrows] if parameter.borrows else by_area
        return self.survey.detection(tables, len(self.design.groups))

    def caught(self, x: Tensor) -> Tensor:
        """(batch, group, occasion): the chance that a present animal is seen. `x` needs only detection's coordinates."""
        x, which = x[:, : self.detection_size], slice(None)
        if self.detection_size and not x.requires_grad:  # most steps of a Jacobian leave detection alone
            x, which = x.unique_consecutive(return_inverse=True, dim=0)
        size = self.survey.engine.capacity(len(self.design.groups) * self.survey.watch_numbers)
        return -torch.cat([self.detection(part).watch().log_missed_anywhere() for part in x.split(size)])[which].expm1()

    def hazards(self, x: Tensor) -> Tensor:
        """(batch, group or 1, occasion): gamma, in a model with a pool."""
        return self.values("gamma", x).expand(-1, -1, len(self.survey.surveys))

    def returning(self, x: Tensor) -> Tensor | None:
        """eta, from the second occasion to the last but one."""
        return self.hazards(x)[:, :, None, 2:] if self.settings.eta_is_gamma else self._optional("eta", x)

    def _entrants(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """N_super and alpha. The composite likelihood follows one animal, who may never enter."""
        if self.form.composite:
            return x.new_ones(len(x), len(self.design.groups)), entry_from_hazards(self.values("gamma", x))
        if self.settings.pooled:
            entry = entry_from_hazards(self.hazards(x))
            ever = entry.sum(-1)
            return self.values("M", x) * ever if "M" in self.predictors else self.values("N_super", x), entry / ever[
                ..., None
            ]
        if "gamma" in self.predictors:
            return self.values("N_super", x), entry_from_hazards(pad(self.values("gamma", x), (0, 1), value=1.0))
        weights = pad(self.values("entry", x).expand(-1, -1, len(self.survey.surveys) - 1), (1, 0), value=1.0)
        return self.values("N_super", x), weights / weights.sum(-1, keepdim=True)

    def dynamics(self, x: Tensor) -> Population:
        """An open model's population, as its likelihood takes it."""
        shape, steps = (len(x), len(self.design.groups), self.form.statuses), len(self.survey.surveys) - 1
        (n_super, entry), eta = self._entrants(x), self.returning(x)
        return Population(
            n_super,
            entry.expand(*shape[:2], -1),
            self.values("phi", x).expand(*shape, steps),
            x.new_zeros(*shape, steps) if eta is None else pad(eta.expand(*shape, steps - 1), (1, 0)),
            self.values("kappa", x)
            if "kappa" in self.predictors
            else x.new_full((len(x), 1), self.form.linked_centres),
            self._optional("tau", x),
            Tags(*(self.values(own.name, x) for own in fields(Tags))) if self.form.imperfect else None,
        )

    def population(self, x: Tensor) -> Population:
        """Any model's population, as one that could be simulated: with an N_super, and entry that sums to 1."""
        if "N" not in self.predictors:
            return self.dynamics(x)
        sizes = self.values("N", x)
        if self.form.closed:  # new animals in each occasion
            total, nobody = sizes.sum(-1), torch.zeros_like(sizes[:, :, None, 1:])
            return Population(total, sizes / total[..., None], nobody, nobody, torch.zeros_like(total))
        chain = self.dynamics(x)
        alpha = chain.entry / chain.entry.sum(-1, keepdim=True)
        return replace(chain, n_super=sizes[..., 0] / alpha[..., 0], entry=alpha)

    def sizes(self, x: Tensor, population: Population | None = None) -> Tensor:
        """(batch, group, occasion): N_t. Give `population` if it is at hand."""
        return self.values("N", x) if "N" in self.predictors else (population or self.population(x)).sizes()

    def centres(self, x: Tensor) -> Tensor:
        """(batch, group, occasion, cell): the present animals centred in each cell."""
        return self.sizes(x)[..., None] * self.detection(x).log_density.exp()
