"""The scale on which each limit of a profile likelihood is sought, and how far.

A limit is the same on any scale. But a search is quickest where the quantity is nearly linear in the coordinates, and a
probability is often the squared sine of one. So the scale is the angle for a probability, and the square root for the
lower limit of a positive quantity, which may reach 0 along with a probability. For its upper limit the scale is the log.
For a lower limit the sign is changed, so that every search is for a greatest value.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from oscr_torch.likelihood.optimize.extremes import Range

LOWER = -1.0
UPPER = 1.0
_FARTHEST_RATIO = 1000
"""A positive limit this many times from its estimate is reported as 0 or infinity. Much farther, rounding stalls a search."""
_FARTHEST_ERRORS = 50
"""Likewise for a quantity with no link, in standard errors."""
_DEFAULT_ERROR = 0.05
"""It stands in for a missing standard error."""
_NEAREST_TO_END = 1e-4
"""A limit of a probability this near to 0 or 1 is reported as that."""


@dataclass(frozen=True)
class Scales:
    """Each tensor has an entry for each limit."""

    estimate: Tensor
    se: Tensor
    side: Tensor
    is_log: Tensor
    is_probability: Tensor

    @classmethod
    def of(cls, estimate: Tensor, se: np.ndarray, links: np.ndarray, sides: np.ndarray) -> "Scales":
        columns = (np.nan_to_num(se, nan=_DEFAULT_ERROR), sides, links == "log", links == "logit")
        return cls(estimate, *(torch.tensor(column, device=estimate.device) for column in columns))

    def searched(self, values: Tensor) -> Tensor:
        """From the natural scale to that of the search. Each link sees only its own values, so that no gradient is NaN."""
        positive = values.where(self.is_log, 1).clamp(min=1e-300)
        of_positive = torch.where(self.side == UPPER, positive.log(), positive.sqrt())
        angle = values.where(self.is_probability, 0.5).clamp(1e-300, 1 - 1e-12).sqrt().asin()
        return self.side * of_positive.where(self.is_log, angle.where(self.is_probability, values))

    def natural(self, searched: Tensor) -> Tensor:
        """Undoes `searched`. An infinite value becomes the end of the natural range."""
        values = self.side * searched
        positive = torch.where(self.side == UPPER, values.exp(), values.clamp(min=0).square())
        probability = values.clamp(0, torch.pi / 2).sin().square()
        return positive.where(self.is_log, probability.where(self.is_probability, values))

    def _far_out(self, factor: float) -> Tensor:
        """The farthest values to look at, or with a `factor` over 1, values a little beyond those."""
        is_upper = self.side == UPPER
        ratio = factor * _FARTHEST_RATIO
        # An estimate that has diverged is far from any lower limit.
        positive = torch.where(is_upper, self.estimate * ratio, self.estimate.clamp(max=1) / ratio)
        probability = (is_upper.to(self.estimate.dtype) - _NEAREST_TO_END / factor**2 * self.side).clamp(0, 1)
        unlinked = self.estimate + self.side * factor * _FARTHEST_ERRORS * self.se
        return self.searched(positive.where(self.is_log, probability.where(self.is_probability, unlinked)))

    def range(self) -> Range:
        return Range(enough=self._far_out(1), most=self._far_out(2))
