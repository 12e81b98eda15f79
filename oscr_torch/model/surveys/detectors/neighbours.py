"""Which pairs of detector and cell matter, in a study that is large beside sigma.

Cells are grouped into small tiles, and tiles into blocks. Each is kept or left out whole. The choice is made afresh at each
evaluation, from bounds that hold at any values of the parameters. So a wide sigma only costs time, and a far recapture only
widens the window of its record.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from oscr_torch.likelihood.plain.records import Records

LOST_EXPOSURE = 1e-13
"""The most that may be left out of a cell's exposure."""
LOST_SHARE = 1e-10
"""The greatest share of a record's probability that may be left out."""
_CELLS_IN_TILE = 16
_CELLS_IN_BLOCK = 256


class Block(NamedTuple):
    """Some cells, with all the detectors that matter to an animal centred in one of them."""

    cells: Tensor
    detectors: Tensor


def _tile_order(xy: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Orders the cells by halving them across the longer side, again and again. Only the last tile can be short."""
    if len(cells) <= _CELLS_IN_TILE:
        return cells
    longer_side = np.ptp(xy[cells], axis=0).argmax()
    cells = cells[xy[cells, longer_side].argsort(kind="stable")]
    unit = _CELLS_IN_BLOCK if len(cells) > _CELLS_IN_BLOCK else _CELLS_IN_TILE
    half = math.ceil(len(cells) / 2 / unit) * unit
    return np.concatenate([_tile_order(xy, cells[:half]), _tile_order(xy, cells[half:])])


def _squared_gaps(points: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """(..., box): squared distances from (..., 2) points to boxes, whose corners `low` and `high` are (box, 2)."""
    x, y = points[..., None].unbind(-2)
    dx = x - x.clamp(low[:, 0], high[:, 0])
    dy = y - y.clamp(low[:, 1], high[:, 1])
    return dx.square_().addcmul_(dy, dy)


def largest(values: Tensor) -> Tensor:
    """The maximum over a whole batch, in which a data set without estimates has NaN."""
    return values.nan_to_num(0.0).max()


@dataclass(frozen=True)
class Neighbours:
    detector_xy: Float[Tensor, "detector 2"]
    to_nearest_cell: Float[Tensor, " detector"]
    order: Int[Tensor, " cell"]
    """The cells, tile after tile."""
    place: Int[Tensor, " cell"]
    """Where each cell is in that order."""
    ordered_xy: Float[Tensor, "cell 2"]

    @classmethod
    def of(cls, detector_xy: Tensor, cell_xy: Tensor) -> "Neighbours":
        from scipy.spatial import KDTree

        xy = cell_xy.cpu().numpy()
        order = torch.as_tensor(_tile_order(xy, np.arange(len(xy))), device=cell_xy.device)
        to_nearest_cell, _ = KDTree(xy).query(detector_xy.cpu().numpy())
        return cls(detector_xy, cell_xy.new_tensor(to_nearest_cell), order, order.argsort(), cell_xy[order])

    def blocks(self, squared_cutoff: Tensor) -> list[Block]:
        """The cells of each block, in `order`, with the detectors that are within the cutoff of it."""
        boxes = [xy.aminmax(dim=0) for xy in self.ordered_xy.split(_CELLS_IN_BLOCK)]
        low = torch.stack([box.min for box in boxes])
        high = torch.stack([box.max for box in boxes])
        is_near = squared_cutoff >= _squared_gaps(self.detector_xy, low, high).T
        near_detectors = [of_block.nonzero()[:, 0] for of_block in is_near]
        return list(map(Block, self.order.split(_CELLS_IN_BLOCK), near_detectors))

    def windows(self, records: Records, detector: Tensor, sigma: Tensor, least_weight: Tensor) -> Tensor | None:
        """(batch, group, record, cell): the cells to sum each record over, or None where most cells are needed.

        It needs half-normal curves and straight distances. `detector` is that of each term.

        A window is a disc about the record's first detector. All of its sightings lie within `span` of that, so a cell
        outside is at least radius - span from each, and the nearest cell is at most span + `to_nearest_cell` from each.
        The radius makes the ratio of their curves outweigh `least_weight`, which is a lower bound, for each cell, on
        log(P(centre) * P(not seen | centre)).
        """
        first_term = records.ends.roll(1, 2).clamp(max=detector.shape[2] - 1)
        first = detector.gather(2, first_term)
        first_of_term = first.gather(2, records.record)
        apart = (self.detector_xy[detector] - self.detector_xy[first_of_term]).norm(dim=-1)
        span = torch.zeros_like(records.copies).scatter_reduce_(2, records.record, apart, "amax")
        sightings = torch.zeros_like(first).scatter_add_(2, records.record, records.power).clamp(min=1)

        sigmas = sigma.flatten(2)
        sigma_ratio = largest(sigmas.amax(2) / sigmas.amin(2))
        log_fall = largest(-least_weight) - math.log(LOST_SHARE)
        to_best_cell = (span + self.to_nearest_cell[first]) * sigma_ratio
        radius = span + (to_best_cell.square() + 2 * largest(sigma).square() * log_fall / sightings).sqrt()

        in_full_tiles = len(self.order) // _CELLS_IN_TILE * _CELLS_IN_TILE
        low, high = self.ordered_xy[:in_full_tiles].view(-1, _CELLS_IN_TILE, 2).aminmax(dim=1)
        gaps = _squared_gaps(self.detector_xy[first], low, high)
        tiles_within = (gaps <= radius[..., None].square()).sum(-1)
        tiles = int(tiles_within.masked_fill(records.copies == 0, 0).max())
        if not 0 < tiles * _CELLS_IN_TILE < in_full_tiles / 2:
            return None
        nearest_tiles = gaps.topk(tiles, largest=False, sorted=False).indices
        cells = self.order[:in_full_tiles].view(-1, _CELLS_IN_TILE)[nearest_tiles].flatten(3)
        short_tile = self.order[in_full_tiles:].expand(*first.shape, -1)
        return torch.cat([cells, short_tile], 3)
