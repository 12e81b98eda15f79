"""The detection function: how the hazard falls with the distance d from an animal's activity centre."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from oscr_torch.likelihood.batches import Shared, for_each_group, map_tensors
from oscr_torch.likelihood.plain.data import Cells, squared_distances
from oscr_torch.likelihood.plain.records import NEGLIGIBLE, log_expm1
from oscr_torch.model.surveys.detectors.neighbours import LOST_EXPOSURE, Neighbours, largest

_NEARLY_CERTAIN = 1 - 1e-15
_HIGHEST_HAZARD = 35
"""About -log(1 - _NEARLY_CERTAIN)."""
_HUGE_LOG = 36
"""Above this, the log odds equal the hazard in float64."""


def chance_of_any(hazard: Tensor) -> Tensor:
    """P(at least one sighting) = 1 - exp(-hazard)"""
    return -(-hazard).expm1()


@dataclass(frozen=True)
class DetectorArray:
    """Where the detectors are."""

    xy: Float[Tensor, "detector 2"]
    cells: Cells
    paths: Float[Tensor, "detector cell"] | None = None
    """Squared distances within the habitat, if they are not straight."""

    @cached_property
    def distance2(self) -> Float[Tensor, "detector cell"]:
        """Squared distances."""
        return squared_distances(self.xy, self.cells.xy) if self.paths is None else self.paths

    def between(self, detectors: Tensor, cells: Tensor | slice = slice(None)) -> Tensor:
        """A part of `distance2`, for a study too large to hold it all."""
        if self.paths is None:
            return squared_distances(self.xy[detectors], self.cells.xy[cells])
        return self.paths[:, cells][detectors]

    @cached_property
    def neighbours(self) -> Neighbours:
        return Neighbours.of(self.xy, self.cells.xy)


@dataclass(frozen=True)
class Curve:
    """The part of the hazard that depends on distance. It starts from a function k(d), with k(0) = 1:

        half_normal   exp(-d^2 / (2 sigma^2))
        exponential   exp(-d / sigma)
        hazard_rate   1 - exp(-(d / sigma)^-shape)

    Its tables have the axes (batch, group, occasion, detector, kind, response), of length 1 where they do not vary.
    """

    form: Shared[str]
    sigma: Tensor
    shape: Tensor | None
    """Of the hazard-rate form."""
    logit_g0: Tensor | None
    """On the probability scale, P(seen on a visit) is g0 k(d), so the curve is -log(1 - g0 k(d))."""
    log_rate: Tensor | None = None
    individual_effect: Tensor | None = None
    """Where this is added to the log odds of a sighting, the curve is the whole hazard, and so needs `log_rate`."""

    @property
    def size(self) -> torch.Size:
        """The shape to which its tables broadcast."""
        shapes = [table.shape for table in vars(self).values() if isinstance(table, Tensor)]
        return torch.Size(np.broadcast_shapes(*shapes))  # torch's function imports SymPy, which takes seconds

    def map(self, function: Callable[[Tensor], Tensor]) -> "Curve":
        """The curve with `function` applied to each of its tables."""
        return map_tensors(function, self)

    def _log_k(self, distance2: Tensor) -> Tensor:
        sigma = self.sigma[..., None]
        if self.form == "half_normal":
            return -0.5 / sigma.square() * distance2
        if self.shape is None:  # exponential
            return -1 / sigma * distance2.sqrt()
        log_distance = distance2.clamp(min=1e-300).log() / 2
        log_z = (self.shape[..., None] * (sigma.log() - log_distance)).clamp(max=6)
        z = log_z.clamp(min=NEGLIGIBLE).exp()
        return log_z + ((-z).expm1() / -z).log()  # log(1 - exp(-z)), in a form that is exact for a tiny z

    def _log_on_its_scale(self, distance2: Tensor) -> Tensor:
        log_k = self._log_k(distance2)
        if self.logit_g0 is None:
            return log_k
        log_p = log_k + logsigmoid(self.logit_g0)[..., None]
        minus_p = log_p.clamp(min=NEGLIGIBLE).exp() * -_NEARLY_CERTAIN
        return log_p + (minus_p.log1p() / minus_p).log()  # log(-log(1 - p)), in a form that is exact for a tiny p

    @property
    def on_odds(self) -> bool:
        return self.log_rate is not None

    def logs(self, distance2: Tensor) -> Tensor:
        """The log of the curve at these squared distances, which have one more axis than its tables, over cells.

        With effects on the odds, it is instead the median animal's log odds of a sighting, which all classes share.
        """
        log_curve = self._log_on_its_scale(distance2)
        if self.log_rate is None:
            return log_curve
        return log_expm1(log_curve + self.log_rate[..., None])

    def heights(self, logs: Tensor) -> Tensor:
        """The curve itself, from its `logs`. It is never so small as to make slow denormals."""
        logs = logs.clamp(min=NEGLIGIBLE)
        if self.individual_effect is None:
            return logs.exp()
        log_odds = for_each_group(logs, self.individual_effect.shape[1]) + self.individual_effect[..., None]
        return softplus(log_odds, threshold=_HUGE_LOG)  # log(1 + odds)

    def squared_cutoff(self, total_rate: Tensor) -> Tensor:
        """The squared distance beyond which detectors with this total rate add less than `LOST_EXPOSURE`."""
        if self.log_rate is not None and self.individual_effect is not None:
            total_rate = total_rate * 2 * largest(self.log_rate + self.individual_effect).exp()
        height = 1 if self.logit_g0 is None else _HIGHEST_HAZARD
        log_fall = (height * largest(total_rate.detach()) / LOST_EXPOSURE).log()
        sigma = largest(self.sigma.detach())
        if self.form == "half_normal":
            return 2 * sigma.square() * log_fall
        if self.form == "exponential":
            return (sigma * log_fall).square()
        return torch.full_like(log_fall, torch.inf)  # the tail is too long to cut
