"""Cell covariates from rasters, polygons and points."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from scipy.spatial import KDTree

from oscr_torch.errors import OscrError
from oscr_torch.field.geometry.layers import is_table, read_layer
from oscr_torch.field.geometry.positions import WHERE, read_positions
from oscr_torch.field.geometry.projection import Projection
from oscr_torch.field.tables.dates import WHEN, read_times
from oscr_torch.field.tables.periods import Periods
from oscr_torch.field.tables.reading import Columns
from oscr_torch.field.tables.source import Reader
from oscr_torch.field.tables.text import require_file

RASTERS = (".tif", ".tiff", ".nc", ".asc", ".img", ".grd", ".vrt", ".bil")
_SAMPLES = 12
"""A raster is read at this many points along each side of a cell."""
_LONGEST_WINDOW = 4000


def _summarise(cell: np.ndarray, values: np.ndarray, weight: np.ndarray, cells: int) -> pd.Series:
    """Each cell's weighted mean, or its heaviest category."""
    rows = pd.DataFrame({"cell": cell, "value": values, "weight": weight}).dropna().query("weight > 0")
    if values.dtype.kind == "f":
        found = (rows["value"] * rows["weight"]).groupby(rows["cell"]).sum() / rows.groupby("cell")["weight"].sum()
    else:
        totals = rows.groupby(["cell", "value"], as_index=False)["weight"].sum()
        found = totals.sort_values("weight", kind="stable").groupby("cell")["value"].last()
    return found.reindex(range(cells))


@dataclass(frozen=True)
class Habitat:
    cells: np.ndarray
    projection: Projection
    periods: Periods | None
    zone: ZoneInfo
    reader: Reader

    @cached_property
    def _samples(self) -> tuple[np.ndarray, np.ndarray]:
        """Points spread evenly over the cells, and the cell of each."""
        steps = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        bounds, unit = shapely.bounds(self.cells)[:, None], np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2)
        xy = bounds[..., :2] + unit * (bounds[..., 2:] - bounds[..., :2])
        shapely.prepare(self.cells)
        inside = shapely.contains_xy(self.cells[:, None], xy[..., 0], xy[..., 1])
        slivers = np.flatnonzero(~inside.any(1))
        extra = shapely.get_coordinates(shapely.point_on_surface(self.cells[slivers]))
        return np.vstack([xy[inside], extra]), np.r_[inside.nonzero()[0], slivers]

    def _periods_for(self, path: Path) -> Periods:
        if self.periods is None:
            raise OscrError(f"{path} varies by occasion, and there are no occasions yet. Give tracks or stations too.")
        return self.periods

    def _raster(self, path: Path) -> Iterator[pd.Series]:
        try:
            import rasterio
        except ImportError:
            raise OscrError(
                f"Reading {path} needs the rasters extra. Install it with: pip install 'oscr-torch[rasters]'"
            ) from None
        require_file(path)
        with rasterio.open(path) as raster:
            if raster.crs is None:
                raise OscrError(
                    f"{path} has no CRS (coordinate reference system). Assign one in a GIS, and save it again."
                )
            bands = [1]
            if raster.count > 1:
                labels = list(self._periods_for(path).occasions()["occasion"])
                named = set(labels) <= set(raster.descriptions)
                if not named and raster.count != len(labels):
                    raise OscrError(
                        f"{path} has {raster.count} bands, for {len(labels)} occasions. Give one band, one for each occasion, "
                        "or a file for each, like sst_{occasion}.tif."
                    )
                bands = [
                    1 + (raster.descriptions.index(label) if named else place) for place, label in enumerate(labels)
                ]
            (xy, cell), crs = self._samples, CRS.from_user_input(raster.crs)
            x, y = self.projection.unproject(xy, crs)
            if crs.is_geographic:  # the raster may count longitude from 0 to 360
                x = (x - raster.bounds.left) % 360 + raster.bounds.left
            pixel = np.floor(rasterio.transform.rowcol(raster.transform, x, y, op=np.floor)).astype(int).T
            inside = ((pixel >= 0) & (pixel < raster.shape)).all(1)
            if not inside.any():
                raise OscrError(f"{path} does not overlap the state space. Check its extent and its CRS.")
            low, high = pixel[inside].min(0), pixel[inside].max(0) + 1
            shape = np.minimum(high - low, _LONGEST_WINDOW)
            row, column = ((pixel[inside] - low) * shape // (high - low)).T
            for band in bands:
                window = raster.read(
                    band, window=((low[0], high[0]), (low[1], high[1])), out_shape=tuple(shape), masked=True
                )
                values = (
                    window[row, column].astype(float).filled(np.nan) * raster.scales[band - 1]
                    + raster.offsets[band - 1]
                )
                yield _summarise(cell[inside], values, np.ones(len(values)), len(self.cells))

    def _features(self, path: Path, name: str) -> Iterator[pd.Series]:
        own = {key: str(header) for key, header in self.reader.mapped.get("covariates", {}).items() if key == name}
        where = {key: synonyms for key, synonyms in WHERE.items() if key != name}
        columns = Columns({name: ()}, {"occasion": (), "date": WHEN["date"]} | where, own, "columns.covariates")
        if is_table(path):
            table = self.reader.table(path, columns)
            xy = self.projection.project(*read_positions(table, self.reader.crs))
            shapes = shapely.points(np.nan_to_num(xy, posinf=0))
            shapes[~np.isfinite(xy).all(1)] = None
        else:
            layer = read_layer(path)
            table = layer.table(columns).noting(self.reader.account.warnings)
            shapes = self.projection.shapes(layer, near=shapely.box(*shapely.total_bounds(self.cells)))
        values = table.covariate(name).to_numpy()
        feature, cell = shapely.STRtree(self.cells).query(shapes, predicate="intersects")
        weight, has_area = np.ones(len(cell)), shapely.area(shapes[feature]) > 0
        weight[has_area] = shapely.area(shapely.intersection(shapes[feature[has_area]], self.cells[cell[has_area]]))
        ledger = self.reader.account.open(table.source, table.cells.index)
        ledger.mark(pd.isna(values), f"no value of {name}")
        ledger.mark(~np.isin(np.arange(len(table)), feature), "outside the state space")
        if "occasion" not in table and "date" not in table:
            yield _summarise(cell, values[feature], weight, len(self.cells))
            return
        periods = self._periods_for(path)
        labels = periods.occasions()["occasion"]
        if "occasion" in table:
            occasion = pd.Index(labels).get_indexer(table.cells["occasion"])
        else:
            occasion = periods.locate(read_times(table, self.reader.date_order).days(self.zone))
        ledger.mark(occasion < 0, "outside the occasions")
        for place in range(len(labels)):
            yield _summarise(cell, values[feature], weight * (occasion[feature] == place), len(self.cells))

    def _read(self, path: Path, name: str) -> list[pd.Series]:
        return list(self._raster(path) if path.suffix.lower() in RASTERS else self._features(path, name))

    @cached_property
    def _neighbours(self) -> np.ndarray:
        reach = 1e-4 * shapely.area(self.cells).max() ** 0.5
        return shapely.STRtree(self.cells).query(self.cells, predicate="dwithin", distance=reach)

    def _filled(self, values: pd.Series) -> pd.Series:
        """Gaps take their neighbours' values, from the edges inward. Cells that touch none take the nearest."""
        cell, neighbour = self._neighbours
        while values.isna().any():
            pairs = values.isna().to_numpy()[cell] & values.notna().to_numpy()[neighbour]
            if not pairs.any():
                xy, known = shapely.get_coordinates(shapely.centroid(self.cells)), values.notna().to_numpy()
                return pd.Series(values.to_numpy()[known][KDTree(xy[known]).query(xy)[1]])
            values = values.fillna(
                _summarise(cell[pairs], values.to_numpy()[neighbour[pairs]], np.ones(pairs.sum()), len(values))
            )
        return values

    def covariate(self, name: str, path: Path) -> list[pd.Series]:
        """The value in each cell: one series, or one for each occasion."""
        if any(f"{{{key}}}" in str(path) for key in ("occasion", "year", "month")):
            files = [str(path)] * len(occasions := self._periods_for(path).occasions())
            for key in set(occasions) & {"occasion", "year", "month"}:
                files = [file.replace(f"{{{key}}}", label) for file, label in zip(files, occasions[key], strict=True)]
            read = {file: self._read(Path(file), name) for file in dict.fromkeys(files)}
            layers = [read[file][place % len(read[file])] for place, file in enumerate(files)]
        else:
            layers = self._read(path, name)
        for place, values in enumerate(layers):
            if values.isna().all():
                when = f" in {self._periods_for(path).occasions()['occasion'][place]}" if len(layers) > 1 else ""
                raise OscrError(
                    f"{path} has no value of {name} in the state space{when}. Check its extent and its dates."
                )
        if gaps := sum(int(values.isna().sum()) for values in layers):
            self.reader.account.warnings.append(
                f"{name}: {gaps} of {len(layers) * len(self.cells)} cell values were missing, and are filled from neighbours."
            )
        return [self._filled(values) for values in layers]
