"""How much of each cell lies at each node's distance from each pass.

The mean over a cell of a function of the distance from a pass is these shares times the function's values at the nodes.
A cell spans only a few of the nodes, so the table by pass, node and cell is nearly all zeros. The rest is kept in
*tiles*. A tile has one pass, one *band* of neighbouring nodes, and some of the cells that reach into that band.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

NODES_IN_BAND = 8
_CELLS_IN_TILE = 64


class Tiles(NamedTuple):
    """Each array starts with the axis of tiles."""

    band: np.ndarray
    """It counts through (pass, band)."""
    survey_and_cell: np.ndarray
    """(tile, place), counting through (survey, cell)."""
    weights: np.ndarray
    """(tile, node in the band, place). They are 0 at the places that only fill up a tile."""

    @classmethod
    def of_survey(cls, shares: np.ndarray, survey: int, first_pass: int) -> "Tiles":
        """From the survey's whole table, (pass, cell, band, node in the band)."""
        passes, cells, bands, _ = shares.shape
        is_in_band = np.swapaxes(shares.any(-1), 1, 2).reshape(passes * bands, cells)
        band, cell = is_in_band.nonzero()  # here a band counts through (pass, band)

        # Each band's cells fill its tiles in order, and the last tile may be part empty.
        tiles_in_band = np.ceil(is_in_band.sum(1) / _CELLS_IN_TILE).astype(int)
        first_tile = tiles_in_band.cumsum() - tiles_in_band
        place_in_band = np.arange(len(band)) - np.searchsorted(band, band)
        tile = first_tile[band] + place_in_band // _CELLS_IN_TILE
        place = place_in_band % _CELLS_IN_TILE

        tile_cells = np.zeros((tiles_in_band.sum(), _CELLS_IN_TILE), int)
        tile_cells[tile, place] = cell
        weights = np.zeros((len(tile_cells), NODES_IN_BAND, _CELLS_IN_TILE))
        weights[tile, :, place] = shares[band // bands, cell, band % bands]
        tile_band = np.repeat(np.arange(passes * bands), tiles_in_band)
        return cls(first_pass * bands + tile_band, survey * cells + tile_cells, weights)


@dataclass(frozen=True)
class DistanceShares:
    """The `Tiles` of all surveys as tensors, and the two sums that they serve."""

    band: Int[Tensor, " tile"]
    survey_and_cell: Int[Tensor, "tile place"]
    weights: Float[Tensor, "tile node_in_band place"]
    surveys: int
    passes: int
    nodes: int
    cells: int

    def cell_means(self, at_nodes: Float[Tensor, "batch group pass node"]) -> Float[Tensor, "batch group survey cell"]:
        """The mean over each cell of a function of the distance from a survey's nearest pass."""
        batch, groups, _, _ = at_nodes.shape
        by_band = pad(at_nodes, (0, -self.nodes % NODES_IN_BAND)).view(batch * groups, -1, NODES_IN_BAND)
        on_tile = torch.einsum("ftn,tnp->ftp", by_band.index_select(1, self.band), self.weights).flatten(1)
        means = at_nodes.new_zeros(batch * groups, self.surveys * self.cells)
        means.scatter_add_(1, self.survey_and_cell.flatten().expand_as(on_tile), on_tile)
        return means.view(batch, groups, self.surveys, self.cells)

    def node_totals(self, amounts: Float[Tensor, "batch group survey cell"]) -> Float[Tensor, "batch group pass node"]:
        """How much of what is spread evenly over each cell lies at each node's distance from each pass."""
        batch, groups, _, _ = amounts.shape
        on_tile = amounts.flatten(2)[:, :, self.survey_and_cell]
        at_nodes = torch.einsum("bgtp,tnp->bgtn", on_tile, self.weights)
        bands = self.passes * math.ceil(self.nodes / NODES_IN_BAND)
        totals = amounts.new_zeros(batch, groups, bands, NODES_IN_BAND).index_add(2, self.band, at_nodes)
        return totals.view(batch, groups, self.passes, -1)[..., : self.nodes]
