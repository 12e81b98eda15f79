"""A model: the map from the optimiser's coordinates to the likelihood's parameters."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from oscr_torch.likelihood.observation import observation
from oscr_torch.likelihood.parameters import Detection, Dynamics, LineDetection
from oscr_torch.likelihood.states import entry_from_hazards
from oscr_torch.likelihood.total import Form
from oscr_torch.model.covariates import TAG_TERMS
from oscr_torch.model.formulas import parse
from oscr_torch.model.settings import TAG_PARAMETERS, Settings
from oscr_torch.model.specification import DETECTION, Design, Specification


def tag_terms(settings: Settings) -> set[str]:
    """Which of `tagged` and `ever_tagged` the formulas use."""
    named = {column.casefold() for name in ("phi", "eta") for column in parse(name, settings.formula_for(name))[1]}
    return named & set(TAG_TERMS)


class Model:
    """`x`, everywhere, is a (batch, size) tensor of coordinates, with those of detection first."""

    def __init__(self, design: Design, settings: Settings) -> None:
        self.design = design
        settings, foreign = settings.on_platforms(design.platforms)
        self.settings, unused = settings.applicable()
        specification = Specification(design, self.settings)
        self.predictors, self.formulas = specification.predictors, specification.formulas
        self.notes = foreign + unused + specification.notes
        self.survey = design.survey if self.settings.spatial else design.survey.without_space()
        self.form = Form(
            closed=self.settings.closed,
            composite=self.settings.composite,
            linked_centres=self.settings.centres != "independent",
            walk=self.settings.centres == "walk",
            telemetry=self.settings.model == "telemetry",
            imperfect=self.settings.telemetry == "imperfect",
            tag_effects=bool(tag_terms(self.settings)),
        )
        ends = list(accumulate(predictor.size for predictor in self.predictors.values()))
        self.places = dict(zip(self.predictors, map(slice, [0, *ends], ends), strict=False))
        self.size = ends[-1]
        functions = self.settings.detection.values() if isinstance(self.settings.detection, Mapping) else ()
        self.hazard_rate = torch.tensor(
            [own == "hazard_rate" for own in functions], dtype=torch.bool, device=design.device
        )
        self._variants: dict[str, Model] = {}
        self.detection_size = sum(self.predictors[name].size for name in DETECTION if name in self.predictors)

    def variant(self, **changes: Any) -> "Model":
        """A model of the same design with some settings changed."""
        key = repr(changes)
        if key not in self._variants:
            self._variants[key] = Model(self.design, replace(self.settings, **changes))
        return self._variants[key]

    def values(self, name: str, x: Tensor) -> Tensor:
        return self.predictors[name].values(x[:, self.places[name]])

    def _optional(self, name: str, x: Tensor) -> Tensor | None:
        return self.values(name, x) if name in self.predictors else None

    def linear(self, x: Tensor) -> dict[str, Tensor]:
        """Every table on its link scale: the form in which estimates are saved, and passed between models."""
        return {name: predictor.linear(x[:, self.places[name]]) for name, predictor in self.predictors.items()}

    def solve(self, linear: dict[str, Tensor]) -> Tensor:
        return torch.cat([predictor.solve(linear[name]) for name, predictor in self.predictors.items()], 1)

    def release(self, x: Tensor, gradient: Tensor, speculate: bool) -> Tensor:
        parts = [
            self.predictors[name].release(x[:, at], gradient[:, at], speculate) for name, at in self.places.items()
        ]
        return torch.cat(parts, 1)

    def _over_cells(self, name: str, x: Tensor) -> Tensor:
        log_share = (self.survey.area / self.survey.area.sum()).log().expand(len(x), 1, 1, -1)
        return (log_share + self.values(name, x)).log_softmax(-1) if name in self.predictors else log_share

    def detection(self, x: Tensor) -> Detection | LineDetection:
        shape, log_density = (
            (len(x), len(self.design.groups), *self.survey.surveys.shape),
            self._over_cells("density", x),
        )
        if "p0" in self.predictors:
            p0, scale = (self.values(name, x).expand(shape) for name in ("p0", "scale"))
            power = self.values("shape", x).expand(shape) if "shape" in self.predictors else torch.ones_like(scale)
            log_use = self._over_cells("use", x) if "use" in self.predictors else log_density
            sigma_move = self.values("sigma_move", x)[..., None]
            return LineDetection(p0, scale, power, self.hazard_rate, sigma_move, log_density, log_use)
        log_rate = self.values("beta0", x)
        if (beta1 := self._optional("beta1", x)) is not None:
            log_rate = log_rate + beta1[..., None, None] * self.survey.log_effort
        sigma = self.values("sigma", x) if self.settings.spatial else x.new_ones(len(x), 1, 1, 1)
        return Detection(log_rate.expand(shape), sigma, log_density)

    def caught(self, x: Tensor) -> Tensor:
        """(batch, group, occasion): the chance that a present animal is seen. `x` needs only detection's coordinates."""
        each = len(self.design.groups) * len(self.survey.area) * (sum(self.survey.surveys.shape) + self.survey.passes)
        detections = map(self.detection, x.split(max(1, 2**22 // each)))
        parts = [(own.log_density + observation(own, self.survey).log_missed).logsumexp(-1) for own in detections]
        return -torch.cat(parts).expm1()

    def hazards(self, x: Tensor) -> Tensor:
        """(batch, group or 1, occasion): gamma, in a model with a pool."""
        return self.values("gamma", x).expand(-1, -1, len(self.survey.surveys))

    def returning(self, x: Tensor) -> Tensor | None:
        """eta, from the second occasion to the last but one."""
        return self.hazards(x)[:, :, None, 2:] if self.settings.eta_is_gamma else self._optional("eta", x)

    def _entry(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """alpha and N_super."""
        n_super = self._optional("N_super", x)
        if self.settings.pooled:
            entry = entry_from_hazards(self.hazards(x))
            ever = entry.sum(-1)
            return entry / ever[..., None], self.values("M", x) * ever if n_super is None else n_super
        if (hazards := self._optional("gamma", x)) is not None:
            return entry_from_hazards(hazards if self.form.composite else pad(hazards, (0, 1), value=1.0)), n_super
        weights = pad(self.values("entry", x).expand(-1, -1, len(self.survey.surveys) - 1), (1, 0), value=1.0)
        return weights / weights.sum(-1, keepdim=True), n_super

    def dynamics(self, x: Tensor) -> Dynamics:
        if self.form.closed:
            return Dynamics(n_present=self.values("N", x))
        shape, steps = (len(x), len(self.design.groups), self.form.statuses), len(self.survey.surveys) - 1
        (entry, n_super), eta = self._entry(x), self.returning(x)
        return Dynamics(
            n_super=n_super,
            n_present=self._optional("N", x),
            entry=entry.expand(*shape[:2], -1),
            phi=self.values("phi", x).expand(*shape, steps),
            eta=x.new_zeros(*shape, steps) if eta is None else pad(eta.expand(*shape, steps - 1), (1, 0)),
            **{name: self._optional(name, x) for name in ("kappa", "tau", *TAG_PARAMETERS)},
        )

    def population(self, x: Tensor) -> Dynamics:
        """The dynamics as a population that could be simulated: with an N_super, and entry that sums to 1."""
        dynamics = self.dynamics(x)
        if (sizes := dynamics.n_present) is None:
            return dynamics
        if dynamics.entry is None:  # closed: new animals in each occasion
            total, nobody = sizes.sum(-1), torch.zeros_like(sizes[:, :, None, 1:])
            return replace(dynamics, n_super=total, entry=sizes / total[..., None], phi=nobody, eta=nobody)
        alpha = dynamics.entry / dynamics.entry.sum(-1, keepdim=True)
        return replace(dynamics, n_super=sizes[..., 0] / alpha[..., 0], entry=alpha)
