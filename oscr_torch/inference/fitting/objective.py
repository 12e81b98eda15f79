"""The negative log-likelihood of a batch, with its gradient and curvature, in pieces that fit in memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import torch
from torch import Tensor

from oscr_torch.inference.fitting.expansion import Centre, Expansion, expand
from oscr_torch.inference.fitting.packing import Footprint
from oscr_torch.likelihood.batches import Shared, repeat, take
from oscr_torch.likelihood.optimize.curvature import hessian_products
from oscr_torch.likelihood.plain import definition
from oscr_torch.likelihood.plain.layouts import PackedCounts, PackedData
from oscr_torch.likelihood.plain.observed import Observed, ObservedAnimals, ObservedCjs, ObservedComposite
from oscr_torch.likelihood.plain.posteriors import posterior_states
from oscr_torch.model.model import Model

_GROWTH_PENALTY = 1e6
"""The weight of the squared amount by which phi exceeds growth."""


def log_likelihood(model: Model, point: Tensor, observed: Observed) -> Tensor:
    """Choose the model's likelihood from `definition`. `point` is as in `Objective`."""
    shape = (len(point), len(model.inputs.groups), len(model.inputs.occasions) + 1)
    tilt = point[:, model.size :].view(shape) if point.shape[1] > model.size else point.new_zeros(shape)
    classes = model.chain_classes
    if model.form.closed:
        return definition.closed(classes.split(model.sizes(point)), observed, classes.spread(tilt))
    if isinstance(observed, ObservedCjs):
        return definition.cjs(classes.population(model.dynamics(point)), observed)
    if isinstance(observed, ObservedComposite):
        return definition.composite(model.sizes(point), model.dynamics(point), observed, tilt)
    return definition.full(classes.population(model.dynamics(point)), observed, classes.spread(tilt))


def states_by_group(model: Model, x: Tensor, observed: ObservedAnimals) -> Tensor:
    """Pr(group, and state at t | history), as (batch, group, animal, occasion, state)."""
    classes = model.chain_classes
    return classes.summed(posterior_states(classes.population(model.population(x)), observed))


def _value(model: Model, point: Tensor, observed: Observed) -> Tensor:
    value = -log_likelihood(model, point, observed)
    if "growth" in model.predictors:  # it cannot be less than phi, and nothing else would hold phi down
        phi, _ = model.turnover(point)
        excess = (phi - model.values("growth", point)).clamp(min=0) * model.step_lengths.mean()
        value = value + _GROWTH_PENALTY * excess.square().sum((1, 2))
    return value


def with_gradient(function: Callable[[Tensor], Tensor], point: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        point = point.detach().requires_grad_()
        value = function(point)
        # The problems share nothing, so the gradient of their sum holds the gradient of each.
        (gradient,) = torch.autograd.grad(value.sum(), point)
    return value.detach(), gradient


def joined(parts: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """Join the values and the gradients of the pieces of a batch. A single piece is not copied."""
    if len(parts) == 1:
        return parts[0]
    values, gradients = zip(*parts, strict=True)
    return torch.cat(values), torch.cat(gradients)


@dataclass(frozen=True)
class Objective:
    """One model's negative log-likelihood, for each *problem*: a data set, or one of several copies of it.

    A `point` is the model's coordinates, optionally followed by a flattened tilt (see `likelihood.plain.definition`).
    """

    model: Shared[Model]
    data: PackedData
    footprint: Shared[Footprint]
    expansion: Expansion | None = None
    """A surrogate for the survey and for the records, which `data` then lacks."""

    def __len__(self) -> int:
        return len(self.data.seen)

    @property
    def separable(self) -> bool:
        """Whether the records enter the log-likelihood only through one sum, apart from the dynamics."""
        return isinstance(self.data, PackedCounts)

    def select(self, rows: Tensor | slice) -> "Objective":
        return take(self, rows)

    def without_records(self, expansion: Expansion | None = None) -> "Objective":
        """Drop the sum over records, if it is separable: slopes in the dynamics and the tilt do not involve it."""
        if not self.separable:
            return self
        if expansion is None:
            expansion = self.expansion
        footprint = replace(self.footprint, records=0)
        if expansion is not None:
            footprint = replace(footprint, detection=expansion.hessian[0].numel() + expansion.miss_slopes[0].numel())
        return replace(self, data=replace(self.data, records=()), footprint=footprint, expansion=expansion)

    @property
    def expandable(self) -> bool:
        """Whether an `Expansion` can stand for all that depends on detection."""
        return self.separable and self.model.detection_size > 0 and not self.model.form.composite

    def expand(self, x: Tensor, gradient: Tensor | None = None) -> Expansion:
        """A Taylor series for detection around `x`. Giving the `gradient` there saves one integral over space."""
        if gradient is None:
            _, gradient = self(x)
        parts = [vars(_expansion(piece, x[rows], gradient[rows])) for rows, piece in self.pieces()]
        return Expansion(**{name: torch.cat([part[name] for part in parts]) for name in parts[0]})

    def observe(self, x: Tensor) -> Observed:
        """The costly first stage of an evaluation, which depends only on the coordinates of detection."""
        if self.expansion is not None and isinstance(self.data, PackedCounts):
            return self.data.with_sums(*self.expansion(x))
        return self.data.observe(self.model.detection(x).likelihood())

    def value(self, point: Tensor) -> Tensor:
        """The value of the whole batch at once, under autograd. `values` and a call work in pieces."""
        return _value(self.model, point, self.observe(point))

    def capacity(self, observing: bool = True) -> int:
        """How many problems to evaluate at once, with or without the first stage."""
        engine = self.data.engine
        if observing:
            return engine.capacity(self.footprint.total)
        if len(self.data.records) > 1:  # a large study's records are made again for each call, so make few calls
            return max(1, engine.room // self.footprint.dynamics)
        return engine.capacity(self.footprint.dynamics)

    def pieces(self) -> Iterator[tuple[slice, "Objective"]]:
        size = self.capacity()
        for start in range(0, len(self), size):
            rows = slice(start, start + size)
            yield rows, self if size >= len(self) else self.select(rows)

    def __call__(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The values and their gradients."""
        return joined([with_gradient(piece.value, point[rows]) for rows, piece in self.pieces()])

    def gradient_without_detection(self, point: Tensor) -> Tensor:
        """The gradient, at less cost, with coordinates of detection that mean nothing."""
        parts = []
        for rows, piece in self.without_records().pieces():
            evaluate = _repeated(piece, piece.observe(point[rows]), 1)
            _, gradient = evaluate(point[rows])
            parts.append(gradient)
        return torch.cat(parts)

    def values(self, point: Tensor) -> Tensor:
        """The values alone."""
        return torch.cat([piece.value(point[rows]) for rows, piece in self.pieces()])

    def posterior_states(self, x: Tensor) -> Iterator[Tensor]:
        """Yield `states_by_group` for each piece. The layout must be by animal."""
        for rows, piece in self.pieces():
            yield states_by_group(self.model, x[rows], cast(ObservedAnimals, piece.observe(x[rows])))

    def gradient_changes(self, point: Tensor, directions: Tensor, observing: bool) -> Tensor:
        """The Hessian times each of `directions`, as (batch, direction, coordinate), by differences of gradients.

        Unless `observing`, the directions must leave detection alone, and the result's coordinates of detection mean nothing.
        """
        objective = self if observing else self.without_records()
        parts = []
        for rows, piece in objective.pieces():
            observed = None if observing else piece.observe(point[rows])
            repeated = partial(_repeated, piece, observed)
            parts.append(hessian_products(repeated, point[rows], directions, piece.capacity(observing)))
        return torch.cat(parts)

    def curvature(self, point: Tensor) -> Tensor:
        """The Hessian's rows for the model's coordinates. Only those of detection repeat the integrals over space."""
        size = self.model.size
        split = self.model.detection_size
        axes = torch.eye(size, point.shape[1], dtype=point.dtype, device=point.device)
        top = self.gradient_changes(point, axes[:split], observing=True)
        bottom = self.gradient_changes(point, axes[split:], observing=False)
        bottom[:, :, :split] = top[:, :, split:size].mT
        rows = torch.cat([top, bottom], 1)
        rows[:, :, :size] = (rows[:, :, :size] + rows[:, :, :size].mT) / 2
        return rows


def _expansion(objective: Objective, x: Tensor, gradient: Tensor) -> Expansion:
    observed = objective.without_records().observe(x)

    def at_misses(log_missed: Tensor) -> Tensor:
        return log_likelihood(objective.model, x, replace(observed, log_missed=log_missed))

    _, missed_gradient = with_gradient(at_misses, observed.log_missed)
    size = objective.model.detection_size
    centre = Centre(x[:, :size], -gradient[:, :size], observed.log_missed, missed_gradient, objective.data.seen)
    return expand(lambda copies: repeat(objective, copies).observe, centre, objective.capacity())


def _repeated(objective: Objective, observed: Observed | None, copies: int) -> Callable:
    """The function that evaluates `copies` points of each problem at once. Given `observed`, it skips the first stage."""
    if observed is None:
        return partial(with_gradient, repeat(objective, copies).value)
    held = observed.copies_for_slopes(copies)
    return partial(with_gradient, lambda point: _value(objective.model, point, held))
