"""Maps of a study and of realised density."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.transforms import Affine2D
from shapely.plotting import patch_from_polygon

from oscr_torch.drawing import panels, style
from oscr_torch.study.shapes import cell_outlines
from oscr_torch.study.study import Study, unit
from oscr_torch.surveys.kinds import figures_of

MOST_MAPS = 24


def polygon_paths(shapes: Iterable[shapely.Geometry]) -> list[Path]:
    return [patch_from_polygon(shapely.orient_polygons(shape)).get_path() for shape in shapes]


def cell_paths(study: Study) -> list[Path]:
    return polygon_paths(cell_outlines(study))


def draw_cells(axes: Axes, paths: list[Path], **look: object) -> PathCollection:
    cells = PathCollection(paths, **look)  # type: ignore[arg-type]
    cells.set_transform(axes.transData)
    axes.add_collection(cells, autolim=False)
    corners = np.concatenate([path.vertices for path in paths])
    axes.update_datalim([corners.min(0), corners.max(0)])
    axes.autoscale_view()
    axes.set_aspect("equal")
    return cells


def _shape(study: Study) -> float:
    """Height over width, within what a page can hold."""
    width, height = np.ptp(study.cells[["x", "y"]].to_numpy(), axis=0) + 1e-9
    return float(np.clip(height / width, 0.4, 1.4))


@style()
def study_map(study: Study) -> Figure:
    figure, axes = panels(2, 2, height=1.0 + 3.2 * _shape(study))
    paths = cell_paths(study)
    for panel in axes:
        draw_cells(panel, paths, facecolor="#e8eef3", edgecolor="#c5d0da", linewidth=0.4)
        panel.set(xlabel=f"x ({unit(study)})", ylabel=f"y ({unit(study)})")
        panel.locator_params(nbins=4)
    figures_of(study).draw_effort(study, axes)
    return figure


def _into_frame(paths: list[Path], width: float, height: float) -> Affine2D:
    """Centres a map on 0, as large as will fit."""
    corners = np.concatenate([path.vertices for path in paths])
    low, high = corners.min(0), corners.max(0)
    return Affine2D().translate(*-(low + high) / 2).scale(min((width, height) / (high - low)))


@style()
def density_maps(study: Study, density: pd.DataFrame) -> Figure:
    """`density` is `Fit.density()`. A long study shows evenly spaced occasions."""
    totals = density[density["group"] == ""].dropna()
    occasions = totals["occasion"].unique()
    occasions = occasions[:: -(-len(occasions) // MOST_MAPS)]
    columns = min(len(occasions), 5 if _shape(study) < 1.1 else 7)
    rows, width = -(-len(occasions) // columns), min(9.0, 1.5 + 4 * columns)
    map_width, map_height = (width - 1.2) / columns, (width - 1.2) / columns * _shape(study)
    row_height = map_height + 0.35
    figure, (axes,) = panels(1, 1, width, rows * row_height + 0.2)
    # All maps share one panel, whose unit is about an inch: a panel for each would take most of the report's time.
    paths, scale = cell_paths(study), Normalize(0, totals["density"].max())
    into_frame = _into_frame(paths, 0.92 * map_width, map_height)
    for place, occasion in enumerate(occasions):
        x, y = (place % columns + 0.5) * map_width, -(place // columns + 0.5) * row_height
        values = totals["density"][totals["occasion"] == occasion].to_numpy()
        cells = PathCollection(paths, array=values, norm=scale, cmap="viridis", edgecolor="face", linewidth=0.3)
        cells.set_transform(into_frame + Affine2D().translate(x, y - 0.12) + axes.transData)
        axes.add_collection(cells, autolim=False)
        axes.text(x, y + map_height / 2 - 0.05, occasion, ha="center")
    axes.set(xlim=(0, columns * map_width), ylim=(-rows * row_height, 0), xticks=[], yticks=[], aspect="equal")
    axes.set_axis_off()
    shrink, label = min(1, 3 / figure.get_figheight()), f"Animals per {unit(study, 'area')}"
    figure.colorbar(cells, ax=axes, shrink=shrink, fraction=0.4 / width, pad=0.02, label=label)
    return figure
