"""The Bayesian estimate of Chapple et al. (2011): hypergeometric recaptures, and a uniform prior up to a ceiling."""

from dataclasses import dataclass

import torch
from torch import Tensor

from oscr_torch.estimators.captures import CaptureCounts
from oscr_torch.estimators.choices import HIGHEST_CEILING
from oscr_torch.estimators.estimate import ClassicEstimate, Failure, without_recaptures

_NUMBERS_AT_ONCE = 100_000


def _log_likelihood(captures: CaptureCounts, size: Tensor) -> Tensor:
    """log Pr(all recaptures | N), less a constant, where `size` is (batch, value of N).

    The occasions' factors for unmarked animals telescope into one.
    """
    log_factorial = (size + 1).lgamma()
    total = log_factorial - (size - captures.seen[:, None] + 1).lgamma()
    occasions_at_once = max(1, _NUMBERS_AT_ONCE // size.numel())
    for caught in captures.caught.split(occasions_at_once, 1):
        by_occasion = (size[:, None] - caught[..., None] + 1).lgamma() - log_factorial[:, None]
        total = total + by_occasion.sum(1)
    return total


def _default_ceiling(captures: CaptureCounts) -> Tensor:
    """A ceiling that is too high to matter, given more than a handful of recaptures."""
    recaptures = captures.recaptured.sum(1) + 1
    schnabel = (captures.caught * captures.marked).sum(1) / recaptures
    guess = schnabel.maximum(captures.seen)
    return (guess * (1 + 30 / recaptures.sqrt()) + 10).ceil().clamp(max=HIGHEST_CEILING)


@dataclass(frozen=True)
class SizePosterior:
    captures: CaptureCounts
    ceiling: Tensor
    size: Tensor
    """The values of N, as (batch, value). They go up from the number seen, in steps of 1."""
    mass: Tensor
    """mass[value] = Pr(N = size[value] | the recaptures)"""

    @classmethod
    def of(cls, captures: CaptureCounts, ceiling: float | None = None) -> "SizePosterior":
        seen = captures.seen
        top = _default_ceiling(captures) if ceiling is None else torch.full_like(seen, ceiling)
        most_unseen = int((top - seen).max().clamp(min=0))
        size = seen[:, None] + torch.arange(most_unseen + 1, device=seen.device)
        too_large = size > top.maximum(seen)[:, None]
        mass = _log_likelihood(captures, size).masked_fill(too_large, -torch.inf).softmax(1)
        return cls(captures, top, size, mass)

    @property
    def _mode(self) -> Tensor:
        return self.size.gather(1, self.mass.argmax(1, keepdim=True))

    def estimate(self, one_sided: bool = False) -> ClassicEstimate:
        """The mode and standard deviation, with the shortest 95% interval or the one that starts at the number seen."""
        mean = (self.mass * self.size).sum(1, keepdim=True)
        variance = (self.mass * (self.size - mean).square()).sum(1)

        # Take values in turn until they hold 95%: from the smallest, or from the most probable.
        size = self.size
        mass = self.mass
        if not one_sided:
            mass, order = mass.sort(dim=1, descending=True, stable=True)
            size = size.gather(1, order)
        outside = mass.cumsum(1) - mass >= 0.95
        lower = size.masked_fill(outside, torch.inf).amin(1)
        upper = size.masked_fill(outside, 0).amax(1)

        is_too_low = self.ceiling < self.captures.seen
        failure = torch.where(is_too_low, Failure.LOW_CEILING, without_recaptures(self.captures))
        return ClassicEstimate.of(self._mode[:, 0], variance, lower, upper, failure)

    def cut_off(self) -> Tensor:
        """The share of the posterior that would lie above the ceiling without it. Its tail falls as N^-recaptures."""
        start = self.ceiling[:, None] + 0.5
        size = start * torch.linspace(0, 8, 4000, dtype=start.dtype, device=start.device).exp()
        log_ratio = _log_likelihood(self.captures, size) - _log_likelihood(self.captures, self._mode)
        above = torch.trapezoid(log_ratio.clamp(max=500).exp(), size) * self.mass.amax(1)
        is_improper = self.captures.recaptured.sum(1) < 2
        return torch.where(is_improper, 1.0, above / (1 + above))
