"""Finding the best whole numbers of visits and tags.

From each of several starts, steps down the gradient move many visits at a time. The gradient cannot see what the first or
last visit to a place is worth, so the search ends with exchanges, each of which is scored in full.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from oscr_torch._support import progress
from oscr_torch.planning.placing.precision import PrecisionPredictor, PredictedPrecision
from oscr_torch.planning.placing.spaces import DesignSpace

_LEAST_GAIN = 1e-7
"""A smaller fall in the score counts as none."""
_MOST_STEPS = 120
_MOST_ROUNDS = 40
_PATIENCE = 10
"""The descent's gain is measured over so many steps."""
_TOLERANCE = 1e-3
"""In a large problem, a run of steps or a round of exchanges that gains less than this is the last."""
_QUICK_TOLERANCE = 5e-3
_MOMENTUM = 0.6
"""The share of the earlier gradients in each step. Without it, visits go back and forth between neighbours."""
_SMALL_PROBLEM = 40
"""With no more free entries than this, a problem is quick and its steps are coarse, so it also gets random starts."""
_RANDOM_STARTS = 6
_UNVISITED_AT_ONCE = 100
_TRACE_OF_VISIT = 1e-6
"""Every place gets this much of a visit, so that one without any still has a gradient."""
_NUMBERS_AT_ONCE = 2_000_000
_WISHED_WEIGHT = 0.25
"""The weight of the log shortfall in recaptures. At 0.25, the search accepts 19% more error to double them."""
_REQUIRED_WEIGHT = 10.0
"""Likewise, if the user set least.recaptures."""
_SHARPNESS = 20
"""How sharply the penalty on bias sets in at its limit. The corner is rounded, so that the gradient shows it coming."""


@dataclass(frozen=True)
class DesignObjective:
    """The score to minimise: the log of the error, plus penalties for too few recaptures and too much risk of bias."""

    predictor: PrecisionPredictor
    space: DesignSpace
    least_recaptures: float = 0.0
    """The number of recaptures at a different place below which a design is penalised."""
    requires_recaptures: bool = False
    most_bias: float = math.inf

    def _predict_at(self, designs: Tensor, places: Tensor, extra_visits: float = 0.0) -> PredictedPrecision:
        visits, tags = self.space.visits_and_tags(designs)
        return self.predictor(places, visits[:, :, places] + extra_visits, tags)

    def _score(self, predicted: PredictedPrecision) -> Tensor:
        log_shortfall = ((self.least_recaptures + 1) / (predicted.recaptures + 1)).log().clamp(min=0)
        weight = _REQUIRED_WEIGHT if self.requires_recaptures else _WISHED_WEIGHT
        log_bias_ratio = (predicted.bias / self.most_bias).clamp(min=1e-3).log()
        return predicted.error.log() + weight * log_shortfall + softplus(log_bias_ratio, beta=_SHARPNESS)

    def predict(self, designs: np.ndarray) -> PredictedPrecision:
        """For each row. Only the places that are visited are worked on, so designs that are much alike are quickest."""
        rows = torch.tensor(designs, dtype=torch.float64)
        visits, _ = self.space.visits_and_tags(rows)
        is_visited = visits.any(1)
        numbers_per_design = self.predictor.numbers_held(int(is_visited.any(0).sum()), visits.shape[1])
        batch_size = max(1, _NUMBERS_AT_ONCE // numbers_per_design)
        parts = []
        for batch, visited_in_batch in zip(rows.split(batch_size), is_visited.split(batch_size), strict=True):
            parts.append(self._predict_at(batch, visited_in_batch.any(0).nonzero()[:, 0]))
        return PredictedPrecision(*map(torch.cat, zip(*parts, strict=True)))

    def scores(self, designs: np.ndarray) -> np.ndarray:
        return self._score(self.predict(designs)).nan_to_num(torch.inf).numpy()

    def gradient(self, design: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Where many places are unvisited, it is found for only a sample of them, and is 0 for the rest."""
        row = torch.tensor(design[None], dtype=torch.float64, requires_grad=True)
        visits, _ = self.space.visits_and_tags(row)
        is_visited = visits[0].any(0).numpy()
        sample = random.permutation(np.flatnonzero(~is_visited))[:_UNVISITED_AT_ONCE]
        places = torch.tensor(np.append(np.flatnonzero(is_visited), sample))
        with torch.enable_grad():
            score = self._score(self._predict_at(row, places, _TRACE_OF_VISIT))
            (gradient,) = torch.autograd.grad(score.sum(), row)
        return gradient[0].nan_to_num().numpy()


@dataclass(frozen=True)
class _ScoredDesign:
    design: np.ndarray
    score: float

    def or_better(self, objective: DesignObjective, others: np.ndarray) -> "_ScoredDesign":
        """The best row of `others` if it beats this design, and otherwise this very object."""
        if not len(others):
            return self
        scores = objective.scores(others)
        best = int(scores.argmin())
        if scores[best] < self.score - _LEAST_GAIN:
            return _ScoredDesign(others[best], scores[best])
        return self


def _is_small(space: DesignSpace) -> bool:
    return int(np.count_nonzero(space.constraints.is_free)) <= _SMALL_PROBLEM


def _descend(
    objective: DesignObjective, current: _ScoredDesign, random: np.random.Generator, tolerance: float
) -> _ScoredDesign:
    """Steps down the gradient. They grow while they succeed, and shrink when they fail."""
    space = objective.space
    total = current.design.sum()
    step_size = total / 2  # in visits and tags that are added or removed
    gradient = objective.gradient(current.design, random)
    smoothed_gradient = gradient
    scores: list[float] = []
    while step_size >= 2 and len(scores) < _MOST_STEPS:
        mean_entry = total / max(np.count_nonzero(current.design), 1)
        most_change = np.ceil(np.maximum(current.design, mean_entry) * step_size / total)
        most_change[~space.follows_gradient] = 0
        most_steps = 2 * int(step_size / 2)  # a move takes two
        moved = space.constraints.downhill(current.design, smoothed_gradient, most_change, most_steps)
        better = current if moved is None else current.or_better(objective, moved[None])
        if better is current:
            step_size /= 2
            smoothed_gradient = gradient
        else:
            current = better
            step_size = min(1.3 * step_size, total)
            gradient = objective.gradient(current.design, random)
            smoothed_gradient = _MOMENTUM * smoothed_gradient + (1 - _MOMENTUM) * gradient
        scores.append(current.score)
        if len(scores) > _PATIENCE and scores[-_PATIENCE] - current.score < tolerance:
            break
    return current


def _exchange(
    objective: DesignObjective, current: _ScoredDesign, random: np.random.Generator, tolerance: float
) -> _ScoredDesign:
    """Rounds of exchanges, in each of which one entry of the design gives to another."""
    space = objective.space
    least_gain = 0 if _is_small(space) else tolerance
    gradient = np.zeros(len(current.design))
    for _ in range(_MOST_ROUNDS):
        score_before = current.score
        if space.follows_gradient.any():
            gradient = objective.gradient(current.design, random)
        for donors in space.donor_batches(current.design, random):
            current = current.or_better(objective, space.exchanges(current.design, donors, gradient, random))
        current = current.or_better(objective, space.tag_exchanges(current.design, gradient))
        if score_before - current.score <= least_gain:
            break
    return current


def _minimise(
    objective: DesignObjective, starts: list[np.ndarray], seed: int, quick: bool, description: str
) -> np.ndarray:
    random = np.random.default_rng(seed)
    tolerance = _QUICK_TOLERANCE if quick else _TOLERANCE
    space = objective.space
    if not quick and _is_small(space):
        drawn = [space.allowed_near(space.at_random(random)) for _ in range(_RANDOM_STARTS)]
        starts = starts + [design for design in drawn if design is not None]
    distinct_starts = {start.tobytes(): start for start in starts}.values()
    ends = []
    with progress.task(description, 2 * len(distinct_starts)) as advance:
        for start in distinct_starts:
            current = _ScoredDesign(start, math.inf).or_better(objective, start[None])
            if space.follows_gradient.any():
                current = _descend(objective, current, random, tolerance)
            advance(1)
            ends.append(_exchange(objective, current, random, tolerance))
            advance(1)
    return min(ends, key=lambda end: end.score).design


def best_design(objective: DesignObjective, starts: list[np.ndarray], seed: int, quick: bool = False) -> np.ndarray:
    """If no design has the recaptures that are required, they are only wished for, rather than pursued at any price."""

    def has_recaptures(design: np.ndarray) -> bool:
        return bool(objective.predict(design[None]).recaptures >= objective.least_recaptures)

    if_wished = _minimise(replace(objective, requires_recaptures=False), starts, seed, quick, "Searching")
    if not objective.requires_recaptures or has_recaptures(if_wished):
        return if_wished
    if_required = _minimise(objective, [if_wished, starts[0]], seed, quick, "Searching for more recaptures")
    return if_required if has_recaptures(if_required) else if_wished
