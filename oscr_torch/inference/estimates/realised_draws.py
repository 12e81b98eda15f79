"""The numbers of animals really there, draw by draw: the seen animals' sampled presence, plus a Poisson number unseen.

Each occasion's number has its exact posterior. Given the parameters and each animal's group, the occasions are drawn
independently. Counts have the shape (draw, group, occasion + 1), where the last column is the number that ever entered.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from oscr_torch.inference.estimates.quantities import tilt_shape
from oscr_torch.inference.fitting.objective import Objective, log_likelihood, states_by_group, with_gradient
from oscr_torch.likelihood.batches import repeat
from oscr_torch.likelihood.plain.gaps import Gaps
from oscr_torch.likelihood.plain.layouts import PackedCounts
from oscr_torch.likelihood.plain.observed import ObservedAnimals
from oscr_torch.likelihood.plain.posteriors import posterior_groups
from oscr_torch.model.model import Model

_MOST_DRAWS_AT_ONCE = 256
_NUMBERS_PER_STATE = 8
"""About how many numbers a draw holds in memory for each animal, group and occasion."""
_LARGEST_MEAN = 1e15
"""NumPy refuses a Poisson mean that is much larger."""


def _draw_group(probabilities: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Marks one entry along axis 1, or none where all of its probabilities are 0."""
    cumulative = probabilities.cumsum(1)
    return np.diff(cumulative > uniform[:, None] * cumulative[:, -1:], axis=1, prepend=False)


def _seen_when_closed(
    model: Model, x: Tensor, observed: ObservedAnimals, is_animal: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    """A draw of the counts of the seen animals. Only their groups are uncertain."""
    classes = model.chain_classes
    in_group = classes.summed(posterior_groups(classes.split(model.sizes(x)), observed))
    drawn = _draw_group(in_group.cpu().numpy()[:, :, is_animal], uniform[..., :-1]).sum(2)
    no_entry_column = ((0, 0), (0, 0), (0, 1))
    return np.pad(drawn, no_entry_column)


def _seen_when_open(
    model: Model, x: Tensor, observed: ObservedAnimals, is_animal: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    """A draw of the counts of the seen animals."""
    states = states_by_group(model, x, observed).cpu().numpy()[:, :, is_animal]
    in_group = states[..., -1:, :].sum(-1)  # by the last occasion, every animal seen has entered
    is_member = _draw_group(in_group, uniform[..., -1:])
    is_present = uniform[:, None, :, :-1] * in_group < states[..., 0]
    return np.concatenate([is_member & is_present, is_member], -1).sum(2)


def _expected_unseen(model: Model, x: Tensor, observed: ObservedAnimals) -> np.ndarray:
    """The log-likelihood's slope in the tilt is the number expected. With no animals seen, that is of the unseen alone."""
    nobody_seen = replace(observed, emissions=(), padded=())
    shape = tilt_shape(model)
    point = pad(x, (0, math.prod(shape)))
    _, gradient = with_gradient(lambda tilted: log_likelihood(model, tilted, nobody_seen), point)
    return gradient[:, model.size :].unflatten(1, shape).cpu().numpy()


def _draw_unseen(expected: np.ndarray, is_closed: bool, stream: np.random.Generator) -> np.ndarray:
    """In an open model, those present are some of those that ever entered."""
    expected = expected.clip(0, _LARGEST_MEAN)
    if is_closed:
        return stream.poisson(expected)
    entered = stream.poisson(expected[..., -1:])
    share_present = (expected[..., :-1] / expected[..., -1:].clip(min=1e-300)).clip(max=1)
    return np.concatenate([stream.binomial(entered, share_present), entered], -1)


def _animal_by_animal(
    objective: Objective, animals: Tensor, x: Tensor, stream: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For some draws at a time, yield the counts of the seen animals, and the expected counts of the unseen."""
    model = objective.model
    is_animal = animals.cpu().numpy()
    groups, columns = tilt_shape(model)
    count_seen = _seen_when_closed if model.form.closed else _seen_when_open
    capacity = model.survey.engine.capacity(_NUMBERS_PER_STATE * len(is_animal) * groups * columns)
    for some in x.split(min(_MOST_DRAWS_AT_ONCE, capacity, objective.capacity())):
        observed = cast(ObservedAnimals, repeat(objective, len(some)).observe(some))
        uniform = stream.random((len(some), is_animal.sum(), columns))
        yield count_seen(model, some, observed, is_animal, uniform), _expected_unseen(model, some, observed)


def _from_counts(
    model: Model, data: PackedCounts, x: Tensor, stream: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Likewise, where only counts of the animals are kept. Those with the same segment share one binomial draw."""
    if model.form.closed:
        for some in x.split(_MOST_DRAWS_AT_ONCE):
            unseen = model.sizes(some) * (1 - model.capture_probability(some))
            yield pad(data.seen.expand_as(unseen), (0, 1)).cpu().numpy(), pad(unseen, (0, 1)).cpu().numpy()
        return
    segments = data.segments
    gaps = Gaps.of(segments.counts[0])
    known = torch.cat([data.seen + segments.known_missed, segments.animals[..., None]], -1)
    places = gaps.group * known.shape[2] + gaps.occasion
    per_draw = _NUMBERS_PER_STATE * (len(places) + model.form.states**2 * segments.counts.numel())
    for some in x.split(min(_MOST_DRAWS_AT_ONCE, data.engine.capacity(per_draw))):
        chances, unseen = gaps.presence(model.population(some), 1 - model.capture_probability(some))
        present = x.new_tensor(stream.binomial(gaps.animals.cpu().numpy(), chances.cpu().numpy()))
        seen = known.flatten(1).repeat(len(some), 1).index_add_(1, places, present)
        yield seen.view_as(unseen).cpu().numpy(), unseen.cpu().numpy()


def realised_draws(objective: Objective, animals: Tensor, x: Tensor, stream: np.random.Generator) -> Tensor:
    """One data set's counts at each draw in `x`. `animals` marks the histories that are not padding."""
    model = objective.model
    if isinstance(objective.data, PackedCounts):
        parts = _from_counts(model, objective.data, x, stream)
    else:
        parts = _animal_by_animal(objective, animals, x, stream)
    seen, expected_unseen = map(np.concatenate, zip(*parts, strict=True))
    return x.new_tensor(seen + _draw_unseen(expected_unseen, model.form.closed, stream))
