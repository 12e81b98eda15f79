"""Encounters within an occasion, at fixed detectors or searched cells.

    log h = log_rate - distance^2 / (2 sigma^2)

With hazard h at a detector, y sightings in K surveys have probability expm1(h)^y exp(-K h), times a constant. The first
factor needs only the detectors where the animal was seen; the second, the exposure, is the same for all animals.
A row of the table of factors is an occasion and a detector.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from oscr_torch.likelihood.batches import Shared, pick
from oscr_torch.likelihood.data import Cells, squared_distances
from oscr_torch.likelihood.pieces import each_of
from oscr_torch.likelihood.records import NEGLIGIBLE, Factor, Factors, Records, Table
from oscr_torch.likelihood.watch import Watch
from oscr_torch.surveys.detectors.neighbours import Neighbours


@dataclass(frozen=True)
class Array:
    """Where the detectors are, and how often they were visited."""

    xy: Float[Tensor, "detector 2"]
    surveys: Float[Tensor, "occasion detector"]
    cells: Cells

    @cached_property
    def distance2(self) -> Float[Tensor, "detector cell"]:
        return squared_distances(self.xy, self.cells.xy)

    @cached_property
    def neighbours(self) -> Neighbours:
        return Neighbours.of(self.xy, self.cells.xy)


def log_curve(sigma: Tensor, distance2: Tensor) -> Tensor:
    """The fall of the hazard with distance. `distance2` has one more axis than `sigma`, over cells."""
    return (-0.5 / sigma.square())[..., None] * distance2


def _exposure(rate: Tensor, log_curves: Tensor) -> Float[Tensor, "batch group occasion cell"]:
    """The hazard summed over detectors: an animal centred in the cell is missed with probability exp(-exposure)."""
    curves = log_curves.clamp(min=NEGLIGIBLE).exp()
    return rate @ curves[:, :, 0] if curves.shape[2] == 1 else (rate[..., None, :] @ curves)[..., 0, :]


def _exposure_from_neighbours(rate: Tensor, sigma: Tensor, array: Array) -> Float[Tensor, "batch group occasion cell"]:
    def of_block(block: tuple[Tensor, Tensor]) -> Tensor:
        cells, near = block
        own_sigma = sigma if sigma.shape[3] == 1 else sigma.index_select(3, near)
        return _exposure(
            rate.index_select(3, near), log_curve(own_sigma, squared_distances(array.xy[near], array.cells.xy[cells]))
        )

    blocks = array.neighbours.blocks(rate.detach().sum(-1), sigma.detach())
    return torch.cat(each_of(blocks, of_block), -1).index_select(-1, array.neighbours.place)


@dataclass(frozen=True)
class _AtDetectors(Watch):
    log_rate: Float[Tensor, "batch group occasion detector"]
    sigma: Float[Tensor, "batch #group #occasion #detector"]
    array: Shared[Array]

    @abstractmethod
    def exposure(self, surveys: Tensor) -> Tensor: ...

    def expected_counts(self, occasion: int) -> Tensor:
        sigma = self.sigma.expand(-1, -1, self.log_rate.shape[2], -1)[:, :, occasion]
        hazard = (self.log_rate[:, :, occasion, :, None] + log_curve(sigma, self.array.distance2)).exp()
        return -(-hazard).expm1() * self.array.surveys[occasion, :, None]

    def log_missed_as_published(self) -> Tensor:
        """One pass over every detector, visited or not, repeated max(K) times."""
        one_pass = self.exposure(torch.ones_like(self.array.surveys))
        return (self.log_density - one_pass).logsumexp(-1) * self.array.surveys.amax(1)


@dataclass(frozen=True)
class AllPairs(_AtDetectors):
    """It holds the curve of every detector over every cell."""

    log_curves: Float[Tensor, "batch #group #occasion detector cell"]

    @classmethod
    def of(cls, log_density: Tensor, log_rate: Tensor, sigma: Tensor, array: Array) -> "AllPairs":
        log_curves = log_curve(sigma, array.distance2)
        return cls(
            log_density, -_exposure(log_rate.exp() * array.surveys, log_curves), log_rate, sigma, array, log_curves
        )

    def exposure(self, surveys: Tensor) -> Tensor:
        return _exposure(self.log_rate.exp() * surveys, self.log_curves)

    def table(self, records: Records, windows: bool) -> Table:
        log_rate = self.log_rate.flatten(2)
        log_curves = self.log_curves.flatten(2, 3).expand(*log_rate.shape[:2], -1, -1)
        curve = torch.arange(log_rate.shape[2], device=log_rate.device) % log_curves.shape[2]
        return Table((Factors(Factor.ODDS, log_rate, log_curves, curve),), records.row)


@dataclass(frozen=True)
class NearPairs(_AtDetectors):
    """For a large study. It leaves out the pairs of detector and cell that `neighbours` shows to be negligible."""

    @classmethod
    def of(cls, log_density: Tensor, log_rate: Tensor, sigma: Tensor, array: Array) -> "NearPairs":
        exposure = _exposure_from_neighbours(log_rate.exp() * array.surveys, sigma, array)
        return cls(log_density, -exposure, log_rate, sigma, array)

    def exposure(self, surveys: Tensor) -> Tensor:
        return _exposure_from_neighbours(self.log_rate.exp() * surveys, self.sigma, self.array)

    def table(self, records: Records, windows: bool) -> Table:
        """Each term gets a row of its own, over its record's window."""
        array, detector, window = self.array, records.row % len(self.array.xy), None
        if windows:
            least_weight = (self.log_density.amin(2) + self.log_missed.sum(2)).detach()
            window = array.neighbours.windows(records, detector, self.sigma.detach(), least_weight)
        x, y = (
            axis if window is None else pick(axis[window], records.record) for axis in array.cells.xy.T.contiguous()
        )
        distance2 = (x - array.xy[detector, :1]).square() + (y - array.xy[detector, 1:]).square()
        log_rate, sigma = (
            table.expand_as(self.log_rate).flatten(2).gather(2, records.row) for table in (self.log_rate, self.sigma)
        )
        own = torch.arange(detector.shape[2], device=detector.device)
        return Table(
            (Factors(Factor.ODDS, log_rate, log_curve(sigma, distance2), own),), own.expand_as(detector), window
        )
