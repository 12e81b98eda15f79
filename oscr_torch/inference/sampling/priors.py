"""A model's joint prior: which prior each value has, and the map from scores to the model's coordinates."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from oscr_torch._support.errors import OscrError
from oscr_torch.inference.sampling.blocks import (
    JoinedBlocks,
    LinearBlock,
    PriorBlock,
    RelativeSizeBlock,
    SizeBlock,
    linear_block,
)
from oscr_torch.inference.sampling.distributions import LEAST_CHANCE, Distribution, ScoreMap, read_distribution
from oscr_torch.inference.sampling.options import EFFECTS, LINKS, RANDOM
from oscr_torch.model.covariates import GROUP_TERM
from oscr_torch.model.model import Model
from oscr_torch.model.parameters import PARAMETERS, DesignScales

AVERAGE = "average"
_STANDARD = "normal(0,1)"


@dataclass(frozen=True)
class Statement:
    """The prior of one value of a `PriorBlock`."""

    parameter: str
    about: str
    """Which of the parameter's values it is."""
    distribution: Distribution
    key: str | None = None
    """The NAME of the prior.NAME that sets it, if any does."""
    is_random_effect: bool = False


def design_scales(model: Model) -> DesignScales:
    cells = model.inputs.survey.cells
    share = cells.area / cells.area.sum()
    centred = cells.xy - share @ cells.xy
    radius = float((share @ centred.square().sum(1)).sqrt())
    if radius == 0:  # there is a single cell
        radius = 1.0
    step = float(model.step_lengths.mean()) if len(model.step_lengths) else 1.0
    return DesignScales(radius, step, len(model.inputs.occasions), float(model.survey.usual_effort))


def _even_share(parameter: str, about: str, others: int) -> Statement:
    """The prior of a share of what is left, if all ways to divide that between it and `others` more are equally likely."""
    return Statement(parameter, about, read_distribution("", f"beta(1,{others})", "logit"))


class _Statements:
    """Makes the statements of a model, from the priors that the user gave and the defaults."""

    def __init__(self, model: Model, given: Mapping[str, str]) -> None:
        self._model = model
        self._given = given
        self._scales = design_scales(model)
        self._declared = PARAMETERS | {parameter.name: parameter for parameter in model.survey.parameters}

    def _default(self, parameter: str, key: str) -> str:
        step = self._scales.step
        if key in (EFFECTS, RANDOM):  # log growth is proportional to the unit of time
            return f"normal(0,{0.5 / step:.6g})" if parameter == "growth" else _STANDARD
        if not self._model.is_compounded(key):
            return self._declared[key].prior(self._scales)
        if LEAST_CHANCE**step > 0.1:
            raise OscrError(
                f"occasions.csv: a step is only {step:.3g} of a unit of time, so the default prior would rule out a low {key}. "
                f"Give time in a smaller unit, or give prior.{key}."
            )
        return f"beta({step:.6g},1)"  # uniform over the average step

    def keyed(self, parameter: str, about: str, key: str) -> Statement:
        """A statement that prior.`key` can set."""
        text = self._given[key] if key in self._given else self._default(parameter, key)
        return Statement(parameter, about, read_distribution(f"prior.{key}", text, LINKS[key]), key)

    def _of_relative_sizes(self) -> Iterator[Statement]:
        groups = self._model.inputs.groups
        for place, label in enumerate(groups.labels):
            later_classes = groups.latent_count - 1 - place % groups.latent_count
            if later_classes:
                yield _even_share("share", label, later_classes)

    def _of_sizes(self, name: str) -> Iterator[Statement]:
        occasions = [""]
        if name == "N":
            is_surveyed = self._model.survey.surveys.any(1).tolist()
            occasions = list(compress(self._model.inputs.occasions, is_surveyed))
        for occasion in occasions:
            yield self.keyed(name, occasion, name)
        labels = self._model.inputs.groups.labels
        for place, label in enumerate(labels[:-1], 1):
            for occasion in occasions:
                yield _even_share("share", f"{label} {occasion}".strip(), len(labels) - place)

    def _of_free_entry(self) -> Iterator[Statement]:
        """The first occasion has all that were there already, so its share is uniform. The others share the rest evenly."""
        predictor = self._model.predictors["gamma"]
        steps = predictor.shape[-1]
        for place, term in enumerate(predictor.terms):
            occasion = place % steps
            yield _even_share("gamma", term, others=1 if occasion == 0 else steps - occasion)

    def _level_name(self, name: str, block: LinearBlock, entry: int) -> str:
        if len(block.levels) == 1:
            return AVERAGE if self._model.predictors[name].size > 1 else ""
        formula = self._model.formulas[name]
        covariates = formula.frame.loc[entry].drop(formula.terms.only_pooled)
        names = [
            f"{key} {value:g}" if isinstance(value, float) else f"{key} {value}" for key, value in covariates.items()
        ]
        return ", ".join(names).replace(f"{GROUP_TERM} ", "")

    def _of_formula(self, name: str, block: LinearBlock) -> Iterator[Statement]:
        for entry in block.levels:
            yield self.keyed(name, self._level_name(name, block, entry), name)
        for column in block.effects:
            yield self.keyed(name, f"standardised effect of {column}", EFFECTS)
        predictor = self._model.predictors[name]
        standard = read_distribution("", _STANDARD, "identity")
        for term in predictor.terms[predictor.ordinary_size :]:
            yield Statement(name, term, standard, is_random_effect=True)

    def block(self, name: str) -> tuple[PriorBlock, Iterator[Statement]]:
        """A parameter's block, and the statement of each of its values."""
        model = self._model
        groups = model.inputs.groups
        if name in ("N_super", "M", "N") and name not in model.formulas:
            if model.form.cjs:
                return RelativeSizeBlock(groups.latent_count), self._of_relative_sizes()
            return SizeBlock(len(groups)), self._of_sizes(name)
        if name == "N" and name in self._given and len(groups) > 1:
            raise OscrError(
                "prior.N is of all animals, but under formula.N each group or latent class has a size of its own. Remove one."
            )
        block = linear_block(model.predictors[name], model.formulas.get(name), self._declared[name].is_habitat)
        if name == "gamma" and not model.settings.pooled:
            return block, self._of_free_entry()
        return block, self._of_formula(name, block)


class Prior:
    """A model's joint prior. There is a score for each of the model's coordinates, and then one for the SD of each random()."""

    def __init__(self, model: Model, given: Mapping[str, str]) -> None:
        if model.form.composite:
            raise OscrError(
                "likelihood=composite uses the sightings twice, so it has no posterior. Use likelihood=full."
            )
        if not model.size:
            raise OscrError("Every parameter is fixed, so there is no posterior to sample. Free one.")
        self.model = model
        statements = _Statements(model, given)
        self._blocks: dict[str, PriorBlock] = {}
        self.statements: list[Statement] = []
        for name, predictor in model.predictors.items():
            if predictor.size:
                self._blocks[name], of_block = statements.block(name)
                self.statements += of_block
        self.statements += [statements.keyed(name, f"sd({inside})", RANDOM) for name, inside in model.random_terms]
        self.size = len(self.statements)
        self._map = ScoreMap([statement.distribution for statement in self.statements], model.inputs.device)
        self._joined = JoinedBlocks(model, self._blocks)
        self._is_effect_of = self._random_effects()
        self._is_ordinary = 1 - self._is_effect_of.sum(0)
        used = {statement.key for statement in self.statements}
        self.unused = [name for name in given if name not in used]
        """The priors that were given, but that this model has no use for."""

    def _random_effects(self) -> Tensor:
        """A (random term, coordinate) table, which is 1 where the coordinate is one of that term's effects."""
        model = self.model
        table = model.step_lengths.new_zeros(len(model.random_terms), model.size)
        for row, (name, inside) in enumerate(model.random_terms):
            table[row, model.places[name]][model.predictors[name].random[inside]] = 1
        return table

    def _scales(self, sds: Tensor) -> Tensor:
        """For each coordinate, its random term's SD, or 1 if it is no random effect."""
        return torch.addmm(self._is_ordinary, sds, self._is_effect_of)

    def __call__(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Return the model's coordinates and the SDs. Random effects are non-centred: each is its score times its SD."""
        values, sds = self._map(scores).tensor_split([self.model.size], 1)
        if len(self._is_effect_of):
            values = values * self._scales(sds)
        return self._joined.coordinates(values), sds

    def values(self, x: Tensor, sds: Tensor) -> Tensor:
        """The value that each statement is about, on its link scale."""
        model = self.model
        parts = [
            block.values(model.predictors[name].on_link_scale(x[:, model.places[name]]))
            for name, block in self._blocks.items()
        ]
        return torch.cat([torch.cat(parts, 1) / self._scales(sds), sds], 1)

    def scores(self, x: Tensor, sds: Tensor) -> Tensor:
        """The inverse of a call, to about three digits."""
        values = self.values(x, sds).cpu().numpy().T
        scores = [
            statement.distribution.score(column) for statement, column in zip(self.statements, values, strict=True)
        ]
        return x.new_tensor(np.column_stack(scores))
