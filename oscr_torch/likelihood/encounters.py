"""Encounters within an occasion, at fixed detectors or searched cells.

With hazard h at a detector, y sightings in K surveys have log probability y log(expm1(h)) - K h, plus a constant.
The first term needs only the detectors where the animal was seen; the second, the exposure, is the same for all animals.
"""

from collections.abc import Iterator
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from oscr_torch.likelihood.data import Survey
from oscr_torch.likelihood.parameters import Detection
from oscr_torch.likelihood.records import Records

# Terms this far below their sum do not change it in float64, and computing smaller ones means slow denormals.
_NEGLIGIBLE = -100.0
_BLOCK = {"cpu": 2**18, "cuda": 2**26}


def _precision(detection: Detection) -> Float[Tensor, "batch _group _occasion _detector"]:
    return 0.5 / detection.sigma.square()


def _decay(precision: Tensor, distance2: Tensor) -> tuple[Tensor, Tensor]:
    """log exp(-d^2 / 2 sigma^2) exactly, and the same without the log, kept clear of underflow."""
    log_decay = -precision[..., None] * distance2
    return log_decay, log_decay.clamp(min=2 * _NEGLIGIBLE).exp()


def _decay_by_occasion(precision: Tensor, distance2: Tensor, occasions: int) -> Iterator[tuple[Tensor, Tensor]]:
    for occasion in range(occasions):
        if occasion < precision.shape[2]:
            decay = _decay(precision[:, :, occasion], distance2)
        yield decay


def _exposure(detection: Detection, survey: Survey, surveys: Tensor) -> Float[Tensor, "batch group occasion cell"]:
    """The summed hazard of all `surveys`: an animal centred in the cell is missed with probability exp(-exposure)."""
    _, decay = _decay(_precision(detection), survey.distance2)
    rate = detection.log_rate.exp() * surveys
    return rate @ decay[:, :, 0] if decay.shape[2] == 1 else (rate[..., None, :] @ decay)[..., 0, :]


def composite_log_missed(detection: Detection, survey: Survey) -> Float[Tensor, "batch group occasion"]:
    """The published stand-in for the chance of a miss: one pass over every detector, repeated max(K) times."""
    one_pass = _exposure(detection, survey, torch.ones_like(survey.surveys))
    return (detection.log_density - one_pass).logsumexp(-1) * survey.surveys.amax(1)


def hazards(detection: Detection, survey: Survey) -> Iterator[tuple[Tensor, Tensor]]:
    """For each occasion, the log hazard and the hazard of one survey, by data set, group, detector and cell."""
    decays = _decay_by_occasion(_precision(detection), survey.distance2, len(survey.surveys))
    for log_rate, (log_decay, decay) in zip(detection.log_rate.unbind(2), decays, strict=True):
        yield log_rate[..., None] + log_decay, log_rate.exp()[..., None] * decay


class AtDetectors:
    """An `Observation`."""

    def __init__(self, detection: Detection, survey: Survey) -> None:
        self._detection, self._survey = detection, survey
        self.log_missed = -_exposure(detection, survey, survey.surveys)

    def by_cell(self, records: Records, base: Tensor) -> Iterator[Tensor]:
        rates = hazards(self._detection, self._survey)
        by_occasion = zip(records.counts.unbind(2), records.widths, base.unbind(2), rates, strict=True)
        for counts, width, offset, (log_hazard, hazard) in by_occasion:
            # Split so that a sighting far from a cell keeps its exact, very small, probability.
            yield counts[:, :, :width] @ (log_hazard + (hazard.expm1() / hazard).log()) + offset[:, :, None]

    def total(self, records: Records, base: Tensor) -> Tensor:
        detection, distance2 = self._detection, self._survey.distance2
        if base.shape[-1] > 1:
            return _SumLogRecords.apply(detection.log_rate, _precision(detection), base, distance2, records)
        # There is nothing to integrate, so the totals are sufficient.
        log_decay, decay = _decay(_precision(detection), distance2)
        hazard = detection.log_rate.exp() * decay[..., 0]
        log_odds = detection.log_rate + log_decay[..., 0] + (hazard.expm1() / hazard).log()
        return (records.totals * log_odds).sum((1, 2, 3)) + (records.copies.sum(-1) * base[..., 0]).sum((1, 2))

    def expected_counts(self) -> Iterator[Tensor]:
        for surveys, (_, hazard) in zip(self._survey.surveys, hazards(self._detection, self._survey), strict=True):
            yield -(-hazard).expm1() * surveys[:, None]


def _blocks(records: Records, cells: int) -> Iterator[tuple[slice, slice, int]]:
    """Data sets, occasions and a width, in blocks of about the size that the device works on best."""
    batch, groups, occasions, _, detectors = records.counts.shape
    room = _BLOCK.get(records.counts.device.type, _BLOCK["cpu"]) // (groups * cells)
    start = 0
    while start < occasions:
        stop = start + 1
        while (
            stop < occasions
            and batch * (stop + 1 - start) * (max(records.widths[start : stop + 1]) + detectors) <= room
        ):
            stop += 1
        width = max(records.widths[start:stop])
        pieces = -(-batch * (stop - start) * (width + detectors) // max(room, 1))
        size = -(-batch // pieces)
        for first in range(0, batch, size):
            yield slice(first, first + size), slice(start, stop), width
        start = stop


def _product(counts: Tensor, dense: Tensor) -> Tensor:
    """Among many detectors a record is nearly all zeros, and a CPU does better to skip them."""
    if counts.device.type != "cpu" or counts.shape[:-2].numel() > 1 or min(counts.shape[-2:]) < 100:
        return counts @ dense
    return torch.sparse.mm(counts[0, 0, 0].to_sparse(), dense[0, 0, 0])[None, None, None]


def _odds_over_hazard(hazard: Tensor) -> Tensor:
    """expm1(h) / h. A series for small h, and exp for the rest, take half the time of expm1."""
    series = (hazard / 24).add_(1 / 6).mul_(hazard).add_(0.5).mul_(hazard).add_(1)
    return torch.where(hazard < 1e-3, series, hazard.exp().sub_(1).div_(hazard))


class _SumLogRecords(torch.autograd.Function):
    """Finds the gradient while each block of records is still in cache, so that autograd stores none of them."""

    @staticmethod
    def forward(
        ctx: Any, log_rate: Tensor, precision: Tensor, base: Tensor, distance2: Tensor, records: Records
    ) -> Tensor:
        log_marginal = torch.zeros_like(records.copies)
        by_rate, by_precision, by_base = torch.empty_like(log_rate), torch.empty_like(log_rate), torch.empty_like(base)
        rate, (log_decay, decay) = log_rate.exp()[..., None], _decay(precision, distance2)
        for rows, times, width in _blocks(records, base.shape[-1]):
            block = (rows, slice(None), times)
            shared = block if precision.shape[2] > 1 else rows
            counts = records.counts[rows, :, times, :width]
            hazard = rate[block] * decay[shared]
            ratio = _odds_over_hazard(hazard)

            joint = _product(counts, ratio.log().add_(log_decay[shared]))
            joint += base[rows, :, times, None]
            peak = joint.amax(-1, keepdim=True)
            marginal = joint.sub_(peak).clamp_(min=_NEGLIGIBLE).exp_().sum(-1, keepdim=True)
            log_marginal[rows, :, times, :width] = marginal.log().add_(peak)[..., 0]

            # joint / marginal is the posterior of the centre; d log(expm1(h)) / d log(h) = h + h / expm1(h).
            weight = records.copies[rows, :, times, :width, None] / marginal
            posterior = _product(torch.cat([counts * weight, weight], -1).mT, joint)
            by_base[block] = posterior[..., -1, :]
            by_log_hazard = ratio.reciprocal_().add_(hazard).mul_(posterior[..., :-1, :])
            by_rate[block] = by_log_hazard.sum(-1)
            by_precision[block] = by_log_hazard.mul_(distance2).sum(-1)
        total = (records.copies * log_marginal).sum((1, 2, 3)) + (records.totals * log_rate).sum((1, 2, 3))
        ctx.save_for_backward(by_rate, -by_precision.sum_to_size(precision.shape), by_base)
        return total

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return *(upstream.view(-1, 1, 1, 1) * gradient for gradient in ctx.saved_tensors), None, None
