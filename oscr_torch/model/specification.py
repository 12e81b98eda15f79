"""From settings and a study's covariates to the predictors of a model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from oscr_torch.errors import OscrError, require_choice, require_number
from oscr_torch.likelihood.data import Survey
from oscr_torch.model.covariates import HABITAT, Grid
from oscr_torch.model.formulas import Terms, parse
from oscr_torch.model.groups import Groups
from oscr_torch.model.predictors import Predictor, make_predictor
from oscr_torch.model.settings import TAG_PARAMETERS, Settings
from oscr_torch.study.study import Study

LINKS = dict.fromkeys(("beta0", *HABITAT), "identity") | dict.fromkeys(
    ("sigma", "scale", "shape", "sigma_move", "entry", "tau"), "log"
)
DETECTION = ("beta0", "beta1", "sigma", "p0", "scale", "shape", "sigma_move", *HABITAT)
_RANGES = {"identity": (-np.inf, np.inf), "log": (1e-300, np.inf), "logit": (0, 1)}


@dataclass(frozen=True, eq=False)
class Design:
    """Everything about a study that a model needs, apart from who was seen."""

    study: Study
    groups: Groups
    survey: Survey
    first_tagged: int = 0
    """No animal carries a tag before this occasion."""

    @cached_property
    def occasions(self) -> tuple[str, ...]:
        return tuple(self.study.occasions["occasion"])

    @property
    def platforms(self) -> list[str]:
        """Empty unless the study has transects."""
        return list(self.study.detectors["detector"]) if len(self.study.transects) else []

    @property
    def device(self) -> torch.device:
        return self.survey.area.device


@dataclass(frozen=True, eq=False)
class FormulaData:
    """What is needed to evaluate a fitted formula on new covariates."""

    terms: Terms
    frame: pd.DataFrame


def _fixed_values(name: str, value: Any, link: str, labels: list[str] | None) -> np.ndarray:
    """A number, or a list with one entry for each of `labels`. NaN stands for a free value."""
    key = f"fixed.{name}"
    if not isinstance(value, list | tuple):
        value = [value]
    elif labels is None or len(value) != len(labels):
        expected = f", or a list of {len(labels)} (occasions {labels[0]} to {labels[-1]})" if labels else ""
        raise OscrError(f"{key} has {len(value)} values. Give one number{expected}.")
    return np.array([np.nan if item is None else require_number(key, item, *_RANGES[link]) for item in value])


@dataclass
class Specification:
    design: Design
    settings: Settings
    predictors: dict[str, Predictor] = field(default_factory=dict)
    formulas: dict[str, FormulaData] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._visited: Any = self.design.survey.surveys.cpu().numpy() > 0
        surveyed: Any = self._visited.any(1)
        if isinstance(self.settings.detection, Mapping):
            self._add_line_detection(self.settings.detection)
        else:
            self._add_detection()
        for name in HABITAT:
            if name in self.settings.formula:
                self._add(self._from_formula(name, surveyed[:, None]))
        self._add_sizes()
        if not self.settings.closed:
            self._add_dynamics()
        for predictor in self.predictors.values():
            if predictor.dropped and predictor.name in self.settings.formula:
                self.notes.append(
                    f"formula.{predictor.name}: the data cannot identify {', '.join(predictor.dropped)}. "
                    "Dropped, and not counted in k."
                )

    def _add(self, predictor: Predictor) -> None:
        self.predictors[predictor.name] = predictor

    def _free_table(self, name: str, link: str, fixed: np.ndarray, terms: list[str]) -> Predictor:
        return make_predictor(
            name, link, np.eye(fixed.size), terms, fixed, np.ones(fixed.shape, bool), self.design.device
        )

    def _from_formula(self, name: str, informed: Any = True, occasions: slice = slice(None)) -> Predictor:
        grid, link = Grid.of(name, self.design.study, self.design.groups, occasions), LINKS.get(name, "logit")
        text = self.settings.formula_for(name)
        columns = parse(name, text)[1]
        given, along = self.settings.fixed.get(name), "occasion"
        if isinstance(given, Mapping) and "detector" in grid.labels:
            for key in given:
                require_choice(f"fixed.{name}: key", str(key), grid.labels["detector"])
            by_label = {str(key): value for key, value in given.items()}
            given, along = [by_label.get(label) for label in grid.labels["detector"]], "detector"
        fixed = _fixed_values(name, given, link, grid.labels.get(along))
        fixed = fixed.reshape([-1 if axis == along else 1 for axis in grid.labels])
        shape = np.broadcast_shapes(fixed.shape, *(grid.find(column).values.shape for column in columns))
        if name in HABITAT:
            shape = (*shape[:2], grid.shape[2])
        constant = tuple(axis for axis, size in enumerate(shape) if size == 1)
        informed = np.broadcast_to(informed, grid.shape).any(constant, keepdims=True)

        frame = grid.frame(columns, shape, informed.ravel())
        complete = frame.notna().all(axis=1).to_numpy()
        terms = Terms.learn(name, text, frame[complete])
        self.formulas[name] = FormulaData(terms, frame[informed.ravel() | ~informed.any()])
        matrix = np.zeros((len(frame), len(terms.names)))
        matrix[complete] = terms.matrix(frame[complete])
        matrix[~complete] = matrix[complete].mean(0)  # unvisited detectors, which only the composite likelihood reads
        if name in HABITAT:
            # Only differences between the cells of one occasion matter.
            by_cell = matrix.reshape(-1, shape[2], matrix.shape[1])
            matrix = (by_cell - by_cell[:, :1]).reshape(matrix.shape)
        predictor = make_predictor(
            name, link, matrix, terms.names, np.broadcast_to(fixed, shape), informed, self.design.device
        )
        return replace(predictor, dropped=[term for term in predictor.dropped if term != "Intercept"])

    def _add_detection(self) -> None:
        self._add(self._from_formula("beta0", self._visited))
        if not self.settings.spatial:
            return
        fixed = _fixed_values("beta1", self.settings.fixed.get("beta1"), "identity", None)
        if self.design.survey.log_effort.any():
            if np.isnan(fixed[0]) and self._beta0_absorbs_effort():
                self.notes.append("formula.beta0 already spans the effect of effort, so beta1 is dropped.")
            else:
                self._add(self._free_table("beta1", "identity", fixed, ["log effort"]))
        elif "beta1" in self.settings.fixed:
            self.notes.append("fixed.beta1 was ignored: effort does not vary, so there is no beta1.")
        self._add(self._from_formula("sigma", self._visited))

    def _add_line_detection(self, functions: Mapping[str, str]) -> None:
        self._add(self._from_formula("p0", self._visited))
        self._add(self._from_formula("scale", self._visited))
        if (hazard_rate := np.array([function == "hazard_rate" for function in functions.values()])).any():
            self._add(self._from_formula("shape", self._visited & hazard_rate))
        self._add(self._from_formula("sigma_move", self._visited.any(1)))

    def _beta0_absorbs_effort(self) -> bool:
        beta0, effort = self.predictors["beta0"], self.design.survey.log_effort.cpu().numpy()[self._visited]
        basis = beta0.basis.cpu().numpy().reshape(beta0.size, *beta0.shape)[:, 0]
        basis = np.broadcast_to(basis, (beta0.size, *self._visited.shape))[:, self._visited].T
        return bool(np.allclose(basis @ np.linalg.lstsq(basis, effort)[0], effort, atol=1e-8))

    def _add_sizes(self) -> None:
        groups = self.design.groups.labels
        if "M" in self.settings.fixed:
            fixed = _fixed_values("M", self.settings.fixed["M"], "log", None)
            self._add(self._free_table("M", "log", fixed.repeat(len(groups)), list(groups)))
            return
        if not (self.settings.closed or self.settings.composite):
            if "N_super" in self.settings.fixed and len(groups) > 1:
                raise OscrError("fixed.N_super needs a model without groups. Remove one or the other.")
            fixed = _fixed_values("N_super", self.settings.fixed.get("N_super"), "log", None)
            self._add(
                self._free_table(
                    "N_super", "log", fixed.repeat(len(groups)), [group or "Intercept" for group in groups]
                )
            )
            return
        surveyed = self._visited.any(1)
        if self.settings.composite and not surveyed[0]:
            raise OscrError(
                "likelihood=composite needs surveys in the first occasion. Remove it, or use likelihood=full."
            )
        # N in an occasion without surveys has no part in the likelihood: any placeholder will do.
        fixed = np.tile(np.where(surveyed, np.nan, 1.0), (len(groups), 1))
        terms = [f"{group} {occasion}".strip() for group in groups for occasion in self.design.occasions]
        self._add(self._free_table("N", "log", fixed, terms))

    def _add_dynamics(self) -> None:
        occasions = len(self.design.occasions)
        if occasions < 2:
            raise OscrError(
                f"model={self.settings.model} needs two or more occasions, and this study has one. Use model=closed."
            )
        self._add(self._from_formula("gamma") if self.settings.pooled else self._entry())
        time = np.arange(occasions)
        tagged = self.design.first_tagged
        possible = np.stack([time >= 0, np.full(occasions, tagged < occasions), time >= tagged])
        self._add(self._from_formula("phi", possible[:, :-1], slice(None, -1)))
        if self.settings.model != "no_return" and occasions > 2 and not self.settings.eta_is_gamma:
            # An animal is present when it is tagged, so it cannot return with a tag until a step later.
            possible[2] = time > tagged
            self._add(self._from_formula("eta", possible[:, 1:-1], slice(1, -1)))
        for name in ("kappa", "tau", *TAG_PARAMETERS):
            if name in self.settings.parameters():
                self._add(self._from_formula(name))

    def _entry(self) -> Predictor:
        """`gamma`, the entry hazards, where they are all free or all fixed; else `entry`, which is alpha_t / alpha_1."""
        labels = list(self.design.occasions)
        steps = len(labels) - (not self.settings.composite)
        if "alpha" in self.settings.fixed:
            alpha = _fixed_values("alpha", self.settings.fixed["alpha"], "logit", labels)
            if len(alpha) != len(labels) or not abs(alpha.sum() - 1) < 1e-6:
                raise OscrError(f"fixed.alpha must list {len(labels)} shares, one an occasion, that sum to 1.")
            left = alpha[::-1].cumsum()[::-1]
            hazards = np.divide(alpha, left, out=np.ones_like(alpha), where=left > 0)
            return self._free_table("gamma", "logit", hazards[None, :steps], labels[:steps])
        if self.settings.composite and "entry" not in self.settings.formula:
            return self._free_table("gamma", "logit", np.full((1, steps), np.nan), labels)
        if self.settings.composite:
            raise OscrError("likelihood=composite has a free entry hazard in each occasion. Remove formula.entry.")
        weights = self._from_formula("entry", occasions=slice(1, None))
        groups, columns = weights.shape
        if not (weights.saturated and columns == steps and weights.size == groups * steps):
            return weights
        del self.formulas["entry"]
        names = self.design.groups.labels if groups > 1 else [""]
        terms = [f"{group} {occasion}".strip() for group in names for occasion in labels[:steps]]
        return self._free_table("gamma", "logit", np.full(weights.shape, np.nan), terms)
