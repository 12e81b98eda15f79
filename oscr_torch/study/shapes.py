"""Outlines of a study's cells."""

from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from pyproj.exceptions import CRSError
from scipy.spatial import KDTree

from oscr_torch._support.errors import OscrError
from oscr_torch._support.files import atomic_file
from oscr_torch.study.geometry.grid import nearest_ground, polygons_of, repaired, valid_buffer
from oscr_torch.study.geometry.plain_paths import plain_to_write
from oscr_torch.study.study import Study, metres_in, row_numbers


def cell_spacing(cells: pd.DataFrame, quantile: float = 0.5, neighbour: int = 1) -> float:
    """The usual distance between neighbouring cell centres, or another quantile of it. It is 0 for a single cell.

    `neighbour` is 1 for the nearest, 2 for the second nearest, and so on.
    """
    centres = np.unique(cells[["x", "y"]], axis=0)
    if len(centres) < 2:
        return 0.0
    distances, _ = KDTree(centres).query(centres, k=[neighbour + 1])
    return float(np.quantile(distances, quantile))


def outlines_of(cells: pd.DataFrame, shapes: pd.DataFrame) -> tuple[np.ndarray, bool]:
    """A polygon for each cell, and whether those are exact: stored, or the squares of a grid.

    Otherwise a cell is the ground nearer to its centre than to any other.
    """
    stored = row_numbers(cells["cell"], shapes["cell"])
    if (stored >= 0).all():
        outlines = shapely.from_wkt(shapes["wkt"].to_numpy()[stored])
        return shapely.make_valid(outlines, method="structure"), True
    centres, centre_of_cell = np.unique(cells[["x", "y"]], axis=0, return_inverse=True)
    spacing = cell_spacing(cells)
    if spacing == 0:
        spacing = float(np.sqrt(cells["area"].max()))
    steps = (centres - centres[0]) / spacing
    is_square_grid = bool(np.abs(steps - steps.round()).max() < 0.01)
    if is_square_grid:
        outlines = shapely.box(*(centres - spacing / 2).T, *(centres + spacing / 2).T)
    else:
        discs = shapely.buffer(shapely.points(centres), 0.71 * spacing, quad_segs=4)
        outlines = nearest_ground(centres, discs)
    return outlines[centre_of_cell.ravel()], is_square_grid


def cell_outlines(study: Study) -> np.ndarray:
    return outlines_of(study.cells, study.cell_shapes)[0]


def covered_ground(study: Study, gap: float) -> shapely.Geometry:
    """The cells as one valid shape, in which gaps up to twice `gap` wide are closed."""
    # Rounded coordinates leave hairline cracks, which would make the closing slow.
    crack = 0.01 * cell_spacing(study.cells, 1)
    overlapping = shapely.buffer(cell_outlines(study), crack, join_style="mitre")
    is_folded = ~shapely.is_valid(overlapping)  # repairing every cell would take most of the time
    overlapping[is_folded] = repaired(overlapping[is_folded])
    cells = valid_buffer(shapely.union_all(overlapping), -crack, join_style="mitre")
    if not gap:
        return cells
    closed = valid_buffer(valid_buffer(cells, gap, quad_segs=16), -gap, quad_segs=16)
    return polygons_of(np.array([cells, closed]))


def points_inside(shapes: np.ndarray) -> np.ndarray:
    """(shape, 2): each centroid, or another point of the shape where it bends around that."""
    centroids = shapely.centroid(shapes)
    inside = np.where(shapely.intersects(shapes, centroids), centroids, shapely.point_on_surface(shapes))
    return shapely.get_coordinates(inside)


def locate_in_cells(outlines: np.ndarray, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cell nearest to each point, and whether the point is in it, allowing for rounded coordinates."""
    tree = shapely.STRtree(outlines)
    (_, cell), gap = tree.query_nearest(shapely.points(xy), return_distance=True, all_matches=False)
    cell_width = np.sqrt(shapely.area(outlines).max())
    return cell, gap <= 0.01 * cell_width


def map_system(study: Study) -> tuple[CRS, float]:
    """The study's CRS, and the factor that turns the study's coordinates into that system's."""
    try:
        crs = CRS.from_user_input(study.info["crs"])
    except CRSError:
        raise OscrError(f"study.yaml: crs {study.info['crs']} is not known. Give a code like EPSG:32619.") from None
    metres = metres_in(study)
    if metres is None:
        return crs, 1.0
    return crs, metres / crs.axis_info[0].unit_conversion_factor


def projected_system(study: Study) -> tuple[CRS, float] | None:
    """The `map_system`, if the study has a CRS, for turning its coordinates into degrees and back."""
    if not study.info.get("crs"):
        return None
    crs, scale = map_system(study)
    if not crs.is_projected:
        raise OscrError(
            f"study.yaml: crs {study.info['crs']} is in degrees. Give the projected system of the study's x and y, "
            "like EPSG:32619."
        )
    return crs, scale


def write_geopackage(study: Study, table: pd.DataFrame, path: Path) -> None:
    """Write a table that has a `cell` column as polygons in the study's CRS."""
    import geopandas

    crs, scale = map_system(study)
    outlines = shapely.transform(cell_outlines(study), lambda xy: xy * scale)
    cell = row_numbers(table["cell"], study.cells["cell"])
    layer = geopandas.GeoDataFrame(table, geometry=outlines[cell], crs=crs)
    with atomic_file(path) as scratch, plain_to_write(scratch) as plain:
        layer.to_file(plain, layer=path.stem, driver="GPKG")
