"""The negative log-likelihood of a batch, with its gradient and curvature, in pieces that fit in memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from oscr_torch.fitting.expansion import Expansion
from oscr_torch.likelihood.batches import take
from oscr_torch.likelihood.total import Observed, Packed, footprints, log_likelihood, observe
from oscr_torch.model.model import Model
from oscr_torch.optimize.curvature import DIFFERENCE_STEP

# How many numbers one evaluation may hold at once.
_WORKING_SET = {"cpu": 2**24, "cuda": 2**27}


@dataclass(frozen=True)
class Penalty:
    """Pulls one quantity of each problem toward a target, to trace a profile likelihood."""

    quantities: Callable[[Tensor], Tensor]
    index: Tensor
    target: Tensor
    weight: Tensor

    def value(self, x: Tensor) -> Tensor:
        return self.quantities(x).gather(1, self.index[:, None])[:, 0]

    def __call__(self, x: Tensor) -> Tensor:
        return self.weight / 2 * (self.value(x) - self.target).square()


@dataclass(frozen=True)
class Objective:
    """A point is the model's coordinates, optionally followed by a flattened tilt (see `log_likelihood`)."""

    model: Model
    data: Packed
    penalty: Penalty | None = None
    expansion: Expansion | None = None
    """Stands in for the records, which `data` then lacks."""

    def __len__(self) -> int:
        return len(self.data.seen)

    def select(self, rows: Tensor | slice) -> "Objective":
        return Objective(self.model, *take((self.data, self.penalty, self.expansion), rows))

    def without_records(self, expansion: Expansion | None = None) -> "Objective":
        """Drop the sum over records, if it is separable: slopes in the dynamics and the tilt do not involve it."""
        return (
            replace(self, data=replace(self.data, records=None), expansion=expansion) if self.data.separable else self
        )

    def expand(self, x: Tensor, like: Expansion | None = None) -> Expansion:
        """The sum over records, to second order at `x`. `like` lends its Hessian, which changes slowly."""
        size = self.model.detection_size
        gradients = []
        for shift in pad(torch.eye(size, x.shape[1], dtype=x.dtype, device=x.device), (0, 0, 1, 0))[
            : 1 if like else None
        ]:
            with torch.enable_grad():
                point = (x + shift * DIFFERENCE_STEP).requires_grad_()
                for rows, piece in self.pieces():
                    piece.observe(point[rows]).log_records.sum().backward()
            assert point.grad is not None
            gradients.append(point.grad[:, :size])
        if like:
            return replace(like, centre=x[:, :size], gradient=gradients[0])
        hessian = (torch.stack(gradients[1:], 1) - gradients[0][:, None]) / DIFFERENCE_STEP
        return Expansion(x[:, :size], gradients[0], (hessian + hessian.mT) / 2, self.data.seen.sum((1, 2)))

    def observe(self, x: Tensor, probe: Tensor | None = None) -> Observed:
        return observe(self.model.detection(x), self.model.survey, self.data, self.model.form, probe)

    def value(self, point: Tensor, observed: Observed | None = None) -> Tensor:
        model = self.model
        x, tilt = point[:, : model.size], point[:, model.size :]
        tilted = tilt.unflatten(1, (len(model.design.groups), -1)) if tilt.shape[1] else None
        value = -log_likelihood(
            model.dynamics(x), observed or self.observe(x), model.survey, self.data, model.form, tilted
        )
        if self.expansion is not None:
            value = value - self.expansion(x)
        return value if self.penalty is None else value + self.penalty(x)

    def _with_gradient(self, point: Tensor, observed: Observed | None = None) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            value = self.value(point, observed)
            # The problems share nothing, so the gradient of their sum holds each one's own gradient.
            (gradient,) = torch.autograd.grad(value.sum(), point)
        return value.detach(), gradient

    def capacity(self, observing: bool = True) -> int:
        """How many problems to evaluate at once."""
        first, second = footprints(self.data, self.model.survey, self.model.form)
        return max(1, _WORKING_SET.get(self.data.seen.device.type, 2**24) // (first * observing + second))

    def pieces(self) -> Iterator[tuple[slice, "Objective"]]:
        size = self.capacity()
        for start in range(0, len(self), size):
            rows = slice(start, start + size)
            yield rows, self if size >= len(self) else self.select(rows)

    def __call__(self, point: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = zip(*(piece._with_gradient(point[rows]) for rows, piece in self.pieces()), strict=True)
        return torch.cat(values), torch.cat(gradients)

    def _shifted_gradients(self, point: Tensor, shifts: Tensor, observed: Observed | None) -> Tensor:
        """(batch, shift, coordinate). Small batches take many shifts at once."""
        gradients, copies = [], 0
        for some in shifts.split(max(1, self.capacity(observed is None) // len(self))):
            if len(some) != copies:
                copies = len(some)
                rows = torch.arange(len(self), device=point.device).repeat_interleave(copies)
                repeated, reused = (self.select(rows), take(observed, rows)) if copies > 1 else (self, observed)
            _, gradient = repeated._with_gradient((point[:, None] + some).flatten(0, 1), reused)
            gradients.append(gradient.unflatten(0, (len(self), copies)))
        return torch.cat(gradients, 1)

    def gradient_changes(self, point: Tensor, directions: Tensor, observing: bool) -> Tensor:
        """The Hessian times each of `directions`, as (batch, direction, coordinate), by differences of gradients.

        Unless `observing`, the directions must leave detection alone, and its coordinates of the result mean nothing.
        """
        shifts = torch.cat([directions.new_zeros(1, directions.shape[1]), directions * DIFFERENCE_STEP])
        parts = []
        for rows, piece in (self if observing else self.without_records()).pieces():
            gradients = piece._shifted_gradients(point[rows], shifts, None if observing else piece.observe(point[rows]))
            parts.append((gradients[:, 1:] - gradients[:, :1]) / DIFFERENCE_STEP)
        return torch.cat(parts)

    def curvature(self, point: Tensor) -> Tensor:
        """The Hessian's rows for the model's coordinates. Only those of detection repeat the integrals over space."""
        size, split = self.model.size, self.model.detection_size
        axes = torch.eye(size, point.shape[1], dtype=point.dtype, device=point.device)
        top = self.gradient_changes(point, axes[:split], observing=True)
        bottom = self.gradient_changes(point, axes[split:], observing=False)
        bottom[:, :, :split] = top[:, :, split:size].mT
        rows = torch.cat([top, bottom], 1)
        rows[:, :, :size] = (rows[:, :, :size] + rows[:, :, :size].mT) / 2
        return rows
