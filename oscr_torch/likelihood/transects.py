"""Sightings within an occasion, from line transects (Gowan, Crum & Roberts 2021).

On each survey an animal with centre g is in cell u with probability kernel(g, u) use(u) / reach(g), and anywhere within it.
The log kernel is quadratic in g's position, so a record's sightings enter through a few sums, and all records of an
occasion take one matrix product.
"""

from collections.abc import Iterator
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from oscr_torch.likelihood.data import Transects
from oscr_torch.likelihood.parameters import LineDetection
from oscr_torch.likelihood.records import LineRecords, Records

_NEGLIGIBLE = -200.0


def log_detection(distance: Tensor, scale: Tensor, shape: Tensor, hazard_rate: Tensor) -> Tensor:
    """log f(distance), exact however small. The arguments broadcast."""
    ratio = distance / scale
    log_hazard = -shape * ratio.clamp(min=1e-100).log()
    tail = (-(-log_hazard.clamp(-30, 5).exp()).expm1()).log() + (log_hazard + 30).clamp(max=0)
    return torch.where(hazard_rate, tail, -ratio.square() / 2)


class _Spread(torch.autograd.Function):
    """values @ exp(-precision * distance2), with one kernel in memory at a time and none kept for the gradient."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, precision: Tensor, distance2: Tensor) -> Tensor:
        ctx.save_for_backward(values, precision, distance2)
        result = torch.empty_like(values)
        for rows, kernel in _kernels(precision, distance2):
            torch.matmul(values[rows], kernel, out=result[rows])
        return result

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, None]:
        values, precision, distance2 = ctx.saved_tensors
        by_values, by_precision = torch.empty_like(values), torch.empty_like(precision)
        for rows, kernel in _kernels(precision, distance2):
            torch.matmul(upstream[rows], kernel, out=by_values[rows])
            by_precision[rows] = -(upstream[rows] @ kernel.mul_(distance2)).mul_(values[rows]).sum((1, 2))
        return by_values, by_precision, None


def _kernels(precision: Tensor, distance2: Tensor) -> Iterator[tuple[slice, Tensor]]:
    size = max(1, (2**26 if distance2.is_cuda else 2**18) // distance2.numel())
    room = distance2.new_empty(min(size, len(precision)), *distance2.shape)
    for start in range(0, len(precision), size):
        own = -precision[start : start + size, None, None]
        yield slice(start, start + size), torch.mul(own, distance2, out=room[: len(own)]).clamp_(min=_NEGLIGIBLE).exp_()


def _spread(values: Tensor, precision: Tensor, distance2: Tensor) -> Tensor:
    """`values` is (batch, group, row, cell), and `precision` has a value for each group or one for all."""
    rows = values.reshape(precision.numel(), -1, values.shape[-1]).contiguous()
    return _Spread.apply(rows, precision.flatten(), distance2).view_as(values)


class AlongLines:
    def __init__(self, detection: LineDetection, survey: Transects) -> None:
        self._detection, self._survey = detection, survey
        (batch, groups, occasions, _), cells = detection.p0.shape, len(survey.area)
        self._precision = 0.5 / detection.sigma[..., 0].square()
        self._use = detection.log_use.exp().expand(batch, groups, occasions, cells)
        in_cell = torch.einsum("bgpn,pnc->bgpc", self.at_nodes(), survey.shares)
        if len(survey.pass_survey) > len(survey.occasion):
            in_cell = in_cell.new_zeros(batch, groups, len(survey.occasion), cells).index_add(
                2, survey.pass_survey, in_cell
            )
        seen = self._use.index_select(2, survey.occasion) * in_cell
        self._reach, seen = self._around_centres(self._use, seen)
        self._chance = seen / self._reach.index_select(2, survey.occasion)
        self._log_miss = (-self._chance).log1p()
        self.log_missed = torch.zeros_like(self._reach).index_add(2, survey.occasion, self._log_miss)

    def _around_centres(self, by_occasion: Tensor, by_survey: Tensor) -> tuple[Tensor, Tensor]:
        """Sum each over cells, weighted by the kernel about each centre."""
        survey, precision = self._survey, self._precision
        if precision.shape[2] == 1:
            both = _spread(torch.cat([by_occasion, by_survey], 2), precision, survey.cell_distance2)
            return both[:, :, : by_occasion.shape[2]], both[:, :, by_occasion.shape[2] :]
        parts = zip(by_occasion.split(1, 2), by_survey.split(survey.per_occasion, 2), precision.unbind(2), strict=True)
        spread = [_spread(torch.cat([one, many], 2), own, survey.cell_distance2) for one, many, own in parts]
        return torch.cat([part[:, :, :1] for part in spread], 2), torch.cat([part[:, :, 1:] for part in spread], 2)

    def at_nodes(self) -> Float[Tensor, "batch group pass node"]:
        """The chance of seeing an animal at each node's distance."""
        detection, survey = self._detection, self._survey
        place = survey.occasion.index_select(0, survey.pass_survey) * survey.surveys.shape[1] + survey.pass_platform
        p0, scale, shape = (
            table.flatten(2).index_select(2, place)[..., None]
            for table in (detection.p0, detection.scale, detection.shape)
        )
        hazard_rate = detection.hazard_rate.index_select(0, survey.pass_platform)[:, None]
        return p0 * log_detection(survey.nodes, scale, shape, hazard_rate).clamp(min=_NEGLIGIBLE).exp()

    def _log_sightings(self, records: LineRecords) -> Float[Tensor, "batch group occasion record"]:
        """The part of each record's log density that is the same for all centres."""
        detection, survey = self._detection, self._survey
        occasion, platform, cell = (
            column[:, None].expand_as(records.slot) for column in (records.occasion, records.platform, records.cell)
        )
        place = occasion * survey.surveys.shape[1] + platform
        p0, scale, shape = (
            table.flatten(2).gather(2, place) for table in (detection.p0, detection.scale, detection.shape)
        )
        log_seen = log_detection(records.distance[:, None], scale, shape, detection.hazard_rate[platform])
        log_use = (detection.log_use - survey.area.log()).expand_as(self._use).flatten(2)
        terms = (
            p0.masked_fill(~records.counted, 1).log() + log_seen + log_use.gather(2, occasion * len(survey.area) + cell)
        )
        total = torch.zeros_like(records.copies).flatten(2).scatter_add(2, records.slot, terms * records.counted)
        return total.view_as(records.copies)

    def by_cell(self, records: Records, base: Tensor) -> Iterator[Tensor]:
        assert isinstance(records, LineRecords)
        survey, precision = self._survey, self._precision.expand_as(base[..., 0])[..., None]
        xy = survey.cell_xy - survey.cell_xy.mean(0)
        each = self._reach.log() + precision * xy.square().sum(1)
        by_survey = (-self._log_miss - each.index_select(2, survey.occasion)).split(survey.per_occasion, 2)
        constant = self._log_sightings(records) - precision * records.moments[..., 2]
        pulls = 2 * precision[..., None] * records.moments[..., :2]
        for t, (width, own, offset) in enumerate(zip(records.widths, by_survey, base.unbind(2), strict=True)):
            counts = records.counts[:, :, t, :width, : own.shape[2]]
            left = torch.cat(
                [counts, pulls[:, :, t, :width], pad(constant[:, :, t, :width, None], (0, 1), value=1.0)], -1
            )
            fixed = pad(xy.T, (0, 0, 0, 1), value=1.0).expand(*own.shape[:2], -1, -1)
            yield left @ torch.cat([own, fixed, offset[:, :, None]], 2)

    def total(self, records: Records, base: Tensor) -> Tensor:
        parts = zip(self.by_cell(records, base), records.copies.unbind(2), strict=True)
        return torch.stack(
            [(part.logsumexp(-1) * copies[..., : part.shape[2]]).sum((1, 2)) for part, copies in parts]
        ).sum(0)

    def expected_counts(self) -> Iterator[Tensor]:
        yield from self._chance.split(self._survey.per_occasion, 2)

    def animals_at_nodes(
        self, centres: Float[Tensor, "batch group occasion cell"]
    ) -> Float[Tensor, "batch group pass node"]:
        """How many of the animals with these centres lie, on average, at each node's distance from each pass."""
        survey = self._survey
        nobody = centres.new_zeros(*centres.shape[:2], len(survey.occasion), centres.shape[3])
        in_cell = self._use * self._around_centres(centres / self._reach, nobody)[0]
        by_pass = in_cell.index_select(2, survey.occasion.index_select(0, survey.pass_survey))
        return torch.einsum("bgpc,pnc->bgpn", by_pass, survey.shares)
