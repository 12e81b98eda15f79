"""Outlines of a study's cells, for maps."""

from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from oscr_torch.errors import OscrError
from oscr_torch.files import atomic_file
from oscr_torch.study.study import Study, positions


def cell_spacing(study: Study) -> float:
    """The usual distance between neighbouring cell centres."""
    centres = np.unique(study.cells[["x", "y"]].to_numpy(), axis=0)
    return float(np.median(KDTree(centres).query(centres, 2)[0][:, 1])) if len(centres) > 1 else 0.0


def cell_outlines(study: Study) -> np.ndarray:
    """A polygon for each cell: the stored one, else the ground nearer to its centre than to any other."""
    stored = positions(study.cells["cell"], study.cell_shapes["cell"])
    if (stored >= 0).all():
        return shapely.from_wkt(study.cell_shapes["wkt"].to_numpy()[stored])
    centres, which = np.unique(study.cells[["x", "y"]].to_numpy(), axis=0, return_inverse=True)
    reach = shapely.buffer(shapely.points(centres), 0.71 * cell_spacing(study) or 1.0, quad_segs=4)
    if len(centres) > 1:
        bounds = shapely.box(*shapely.total_bounds(reach))
        nearest = shapely.voronoi_polygons(shapely.multipoints(centres), extend_to=bounds, ordered=True)
        reach = shapely.intersection(reach, shapely.get_parts(nearest))
    return reach[which.ravel()]


def write_geopackage(study: Study, table: pd.DataFrame, path: Path) -> None:
    """Write a table that has a `cell` column as polygons in the study's CRS."""
    import geopandas
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        crs = CRS.from_user_input(study.info["crs"])
    except CRSError:
        raise OscrError(f"study.yaml: crs {study.info['crs']} is not known. Give a code like EPSG:32619.") from None
    metres = {"km": 1000.0, "m": 1.0}.get(study.info.get("length_unit", ""))
    scale = metres / crs.axis_info[0].unit_conversion_factor if metres else 1.0
    outlines = shapely.transform(cell_outlines(study), lambda xy: xy * scale)
    layer = geopandas.GeoDataFrame(table, geometry=outlines[positions(table["cell"], study.cells["cell"])], crs=crs)
    with atomic_file(path) as scratch:
        layer.to_file(scratch, layer=path.stem, driver="GPKG")
