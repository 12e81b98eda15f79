"""The quantities of one parameter that have independent priors, and how they make its coordinates.

A *block* is a one-to-one map between a parameter's `coordinates` and the `values` that have independent priors. Both are
on the link scale, as (batch, coordinate).
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from oscr_torch.model.model import Model
from oscr_torch.model.predictors import Predictor, angle_from_logit, independent_columns
from oscr_torch.model.specification import FormulaData


def _log_shares(logits: Tensor) -> Tensor:
    """Stick-breaking along the last axis: each logit is that of a group's share of what the earlier ones left."""
    log_left = pad(logsigmoid(-logits).cumsum(-1), (1, 0))
    return pad(logsigmoid(logits), (0, 1)) + log_left


def _log_total_and_logits(log_sizes: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of log total + `_log_shares`."""
    from_here = log_sizes.flip(-1).logcumsumexp(-1).flip(-1)
    return from_here[..., :1], log_sizes[..., :-1] - from_here[..., 1:]


@dataclass(frozen=True)
class SizeBlock:
    """Numbers of animals by group, and perhaps by occasion. The values are the totals, and then the groups' shares."""

    groups: int

    def coordinates(self, values: Tensor) -> Tensor:
        by_total = values.unflatten(1, (self.groups, -1)).mT
        log_sizes = by_total[..., :1] + _log_shares(by_total[..., 1:])
        return log_sizes.mT.flatten(1)

    def values(self, coordinates: Tensor) -> Tensor:
        log_sizes = coordinates.unflatten(1, (self.groups, -1)).mT
        return torch.cat(_log_total_and_logits(log_sizes), -1).mT.flatten(1)


@dataclass(frozen=True)
class RelativeSizeBlock:
    """Under likelihood=cjs, the sizes of each group's latent classes relative to its first. The values are their shares."""

    classes: int

    def coordinates(self, values: Tensor) -> Tensor:
        log_shares = _log_shares(values.unflatten(1, (-1, self.classes - 1)))
        return (log_shares[..., 1:] - log_shares[..., :1]).flatten(1)

    def values(self, coordinates: Tensor) -> Tensor:
        log_sizes = pad(coordinates.unflatten(1, (-1, self.classes - 1)), (1, 0))
        _, logits = _log_total_and_logits(log_sizes)
        return logits.flatten(1)


@dataclass(frozen=True)
class LinearBlock:
    """The values are a parameter's levels, then the effects of its other terms, then its random effects.

    Its coordinates are `shift + values @ matrix`.
    """

    matrix: Tensor
    shift: Tensor
    levels: list[int]
    """For each level, the first entry of the parameter's table that has it."""
    effects: list[str]
    """For each effect, the column of the formula that it stands for."""

    def values(self, coordinates: Tensor) -> Tensor:
        return torch.linalg.solve(self.matrix, coordinates - self.shift, left=False)


PriorBlock = SizeBlock | RelativeSizeBlock | LinearBlock


class JoinedBlocks:
    """The map from the values of all blocks to a model's coordinates.

    Each leapfrog step calls it, and in a small study the time goes by the number of operations. So all the linear blocks
    share one product, and all the probabilities one change from logits to angles.
    """

    def __init__(self, model: Model, blocks: dict[str, PriorBlock]) -> None:
        self._shift = model.step_lengths.new_zeros(model.size)
        self._matrix = torch.ones_like(self._shift).diag()
        self._of_shares: list[tuple[slice, SizeBlock | RelativeSizeBlock]] = []
        angles: list[int] = []
        for name, block in blocks.items():
            place = model.places[name]
            if isinstance(block, LinearBlock):
                self._matrix[place, place] = block.matrix
                self._shift[place] = block.shift
            elif block != SizeBlock(groups=1):  # whose values are its coordinates
                self._of_shares.append((place, block))
            if model.predictors[name].sine:
                angles += range(place.start, place.stop)
        self._angles = torch.tensor(angles, dtype=torch.long, device=model.inputs.device)

    def coordinates(self, values: Tensor) -> Tensor:
        x = torch.addmm(self._shift, values, self._matrix)
        for place, block in self._of_shares:
            x = x.slice_scatter(block.coordinates(values[:, place]), 1, place.start, place.stop)
        return x.index_copy(1, self._angles, angle_from_logit(x.index_select(1, self._angles)))


def _levels(ordinary: np.ndarray, is_habitat: bool) -> np.ndarray:
    """The design matrix of the levels, as (entry, level).

    If each distinct value is free, each is a level. Otherwise the one level is the average, if the formula can set that.
    """
    no_levels = ordinary[:, :0]
    if is_habitat:
        return no_levels
    if np.isin(ordinary, (0, 1)).all() and (ordinary.sum(1) == 1).all():
        return ordinary
    constant = np.ones((len(ordinary), 1))
    spans_constant = len(independent_columns(np.hstack([ordinary, constant]))) == ordinary.shape[1]
    return constant if spans_constant else no_levels


def _effects(levels: np.ndarray, design: np.ndarray, terms: list[str]) -> tuple[np.ndarray, list[int]]:
    """Return what each column of `design` adds to the levels and the earlier columns, and which columns add anything.

    `terms` names the term of each column. The effects are scaled so that each term's mean square is 1.
    """
    level_count = levels.shape[1]
    independent = independent_columns(np.hstack([levels, design]))
    adding = [place - level_count for place in independent[level_count:]]
    basis, triangle = np.linalg.qr(np.hstack([levels, design[:, adding]]))
    basis = basis * np.sign(triangle.diagonal())
    adding_terms = [terms[place] for place in adding]
    scales = np.sqrt([len(design) / adding_terms.count(term) for term in adding_terms])
    return basis[:, level_count:] * scales, adding


def linear_block(predictor: Predictor, formula: FormulaData | None, is_habitat: bool) -> LinearBlock:
    """The block depends on neither the units of covariates, nor which level of a category comes first."""
    basis = predictor.basis.cpu().numpy()
    to_terms = predictor.to_terms.cpu().numpy()
    offset = predictor.offset.cpu().numpy()
    informed = predictor.informed.cpu().numpy()
    count = predictor.ordinary_size

    design = np.linalg.solve(to_terms, basis).T
    if is_habitat:  # only differences between cells matter
        by_cell = design.reshape(-1, predictor.shape[-1], predictor.size)
        design = (by_cell - by_cell.mean(1, keepdims=True)).reshape(design.shape)
    ordinary, random = np.hsplit(design[informed], [count])
    levels = _levels(basis[:count, informed].T, is_habitat)
    names = predictor.terms[:count]
    terms = names if formula is None else [formula.terms.ordinary[name] for name in names]
    effects, adding = _effects(levels, ordinary, terms)

    # A level is that of the whole table, so the ordinary terms take back what random effects and offsets add to it.
    taken_back = -levels @ np.linalg.lstsq(levels, np.column_stack([random, offset[informed]]))[0]
    coefficients = np.linalg.lstsq(ordinary, np.hstack([levels, effects, taken_back]))[0]
    matrix_and_shift = np.eye(predictor.size + 1, predictor.size)
    matrix_and_shift[:, :count] = np.linalg.solve(to_terms[:count, :count].T, coefficients).T
    return LinearBlock(
        matrix=predictor.basis.new_tensor(matrix_and_shift[:-1]),
        shift=predictor.basis.new_tensor(matrix_and_shift[-1]),
        levels=np.flatnonzero(informed)[levels.argmax(0)].tolist(),
        effects=[names[place] for place in adding],
    )
