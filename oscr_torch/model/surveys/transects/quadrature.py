"""How much of each cell lies at each distance from a survey's lines. It is found once, and serves every detection function.

Cells are cut into triangles, which are halved until they are small beside their distance from the lines. Each then gives three
points, placed at random from a fixed seed, but balanced about its centroid. That is exact for a linear function and unbiased for
any other, so creases between lines, their ends and a ragged coast add no bias, and the errors of many triangles cancel.

A point's weight is shared among the four nearest of a few dozen distances, the *nodes*, by cubic interpolation. The mean of a
detection function over a cell is then a weighted sum of its values at the nodes.
"""

import math
from dataclasses import dataclass

import numpy as np
import shapely

from oscr_torch._support import progress
from oscr_torch._support.errors import OscrError
from oscr_torch.model.surveys.transects.nearest import Lines
from oscr_torch.model.surveys.transects.shares import NODES_IN_BAND, Tiles

TRIANGLES = 100_000
"""About how many a whole study gets, before `fineness`."""
_NODE_STEP = 0.15
_MOST_SCALES = 5e6
"""If the lines are longer in all than so many scales of detection, even the coarsest triangles take minutes and GB."""


def triangulate(outlines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of triangles that cover the cells, as (triangle, corner, xy), and the cell of each, in order."""
    # A coastline's every wiggle would cost a triangle in every survey.
    simplified = shapely.simplify(outlines, np.sqrt(shapely.area(outlines)) / 500)
    triangles, cell = shapely.get_parts(shapely.constrained_delaunay_triangles(simplified), return_index=True)
    return shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3], cell


def triangle_shares(corners: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Each triangle's share of the area of its cell."""
    ax, ay = (corners[:, 1] - corners[:, 0]).T
    bx, by = (corners[:, 2] - corners[:, 0]).T
    double_area = np.abs(ax * by - ay * bx)
    return double_area / np.bincount(cell, double_area)[cell]


def _balanced_points(triangles: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Three random points in each triangle, whose mean is its centroid. Both arrays are (xy, 3, triangle)."""
    mix = random.dirichlet(np.ones(3), triangles.shape[2]).T
    # Each point takes the same three weights for the corners, turned by one more place.
    turned_mixes = mix[[[0, 1, 2], [2, 0, 1], [1, 2, 0]]]
    return np.einsum("pct,xct->xpt", turned_mixes, triangles)


@dataclass(frozen=True)
class Quadrature:
    corners: np.ndarray
    cell: np.ndarray
    """These two are from `triangulate`."""
    cells: int
    """Their number, which counts any that is too thin to have a triangle."""
    scale: float
    """About that of the detection function."""
    truncation: float
    fineness: float
    """It multiplies the number of points."""
    farthest: float
    """The greatest distance that the nodes must cover."""

    @property
    def _node_step(self) -> float:
        return _NODE_STEP / max(self.fineness, 1) ** 0.25

    def _in_nodes(self, distance: np.ndarray | float) -> np.ndarray:
        """A distance as the number of a node, with a fraction."""
        return np.arcsinh(distance / (self.scale / 2)) / self._node_step

    @property
    def nodes(self) -> np.ndarray:
        """Distances, spaced evenly within the scale and geometrically beyond."""
        count = int(self._in_nodes(self.farthest)) + 3
        return self.scale / 2 * np.sinh(self._node_step * np.arange(count))

    def _interpolate(self, distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(4, point) nodes and their weights. A detection function is even, so the node before 0 is the one after it."""
        in_nodes = np.asarray(self._in_nodes(distance))
        below = in_nodes.astype(int)
        u = in_nodes - below
        # Lagrange's weights for nodes at -1, 0, 1 and 2. The outer two share a factor, as do the inner two.
        for_outer = u * (u - 1) / 6
        for_inner = (u + 1) * (u - 2) / 2
        weights = [for_outer * (2 - u), for_inner * (u - 1), for_inner * -u, for_outer * (u + 1)]
        return np.abs(below + np.arange(-1, 3)[:, None]), np.array(weights)

    def _refine(self, lines: Lines, ratio: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Halves each triangle until its longest side is within `ratio` times (the scale + its distance from the lines).

        It returns the triangles as (xy, corner, triangle), which of the originals each came from, and its share of that.
        """
        corners = np.ascontiguousarray(self.corners.T)
        origin = np.arange(len(self.corners))
        share = 1.0
        finished = []
        while len(origin):
            dx, dy = corners - corners[:, [1, 2, 0]]
            sides = np.sqrt(dx * dx + dy * dy)
            longest = sides.max(0)
            (may_be_large,) = (longest > ratio * self.scale).nonzero()
            from_centroid, _ = lines.nearest(*corners.mean(1).take(may_be_large, 1))
            gap = (from_centroid - longest[may_be_large] / 2).clip(min=0)
            large = may_be_large[longest[may_be_large] > ratio * (self.scale + gap)]
            small = np.delete(np.arange(len(origin)), large)
            finished.append((corners.take(small, 2), origin[small], np.full(len(small), share)))

            # The longest side is from a to b, and is cut in the middle.
            order = (sides.take(large, 1).argmax(0) + np.arange(3)[:, None]) % 3
            a, b, c = corners[:, order, large].swapaxes(0, 1)
            middle = (a + b) / 2
            corners = np.concatenate([np.stack([end, middle, c], 1) for end in (a, b)], 2)
            origin = np.tile(origin[large], 2)
            share /= 2
        triangles, origins, shares = (np.concatenate(parts, -1) for parts in zip(*finished, strict=True))
        return triangles, origins, shares

    def _size_ratio(self, ends: np.ndarray, surveys: int) -> float:
        """The `ratio` for `_refine` that gives about the number of triangles wanted."""
        length = np.hypot(*(ends[:, 2:] - ends[:, :2]).T).sum()
        if length / self.scale > _MOST_SCALES:
            raise OscrError(
                f"Detection reaches only about {self.scale:.2g} from transects of total length {length:.3g}, which is too "
                "narrow to integrate. If sightings have the position of the boat or plane, give that of the animal, or "
                "prepare the study without transects=true."
            )
        # A line needs about 11 / ratio^2 triangles for each scale of its length, and each survey some more far away.
        ratio = np.sqrt((11 * length / self.scale + 150 * surveys) / TRIANGLES)
        return min(ratio, 4.0) / np.sqrt(self.fineness)

    def distance_shares(self, ends: np.ndarray, survey: np.ndarray, platform: np.ndarray) -> Tiles:
        """The share of each cell at each node's distance from each pass, from each segment's ends, survey and platform."""
        surveys = survey.max() + 1
        bands = math.ceil(len(self.nodes) / NODES_IN_BAND)
        ratio = self._size_ratio(ends, surveys)
        share_of_cell = triangle_shares(self.corners, self.cell)
        random = np.random.default_rng(0)
        tiles = []
        first_pass = 0
        with progress.task("Measuring distances", surveys if surveys > 200 else 0) as advance:
            for number in range(surveys):
                passes, segment_pass = np.unique(platform[survey == number], return_inverse=True)
                lines = Lines(ends[survey == number], segment_pass)
                triangles, origin, share_of_origin = self._refine(lines, ratio)
                distance, nearest_pass = lines.nearest(*_balanced_points(triangles, random).reshape(2, -1))

                node, weight = self._interpolate(distance.clip(max=self.truncation))
                weight *= np.tile(share_of_cell[origin] * share_of_origin / 3, 3) * (distance <= self.truncation)
                pass_and_cell = nearest_pass * self.cells + np.tile(self.cell[origin], 3)
                entry = pass_and_cell * (bands * NODES_IN_BAND) + node
                shape = (len(passes), self.cells, bands, NODES_IN_BAND)
                shares = np.bincount(entry.ravel(), weight.ravel(), math.prod(shape)).reshape(shape)
                tiles.append(Tiles.of_survey(shares, number, first_pass))
                first_pass += len(passes)
                advance(1)
        return Tiles(*map(np.concatenate, zip(*tiles, strict=True)))
