"""The quick ways to sum over cells and to find the nearest line, against the plain ones."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
import torch
from pytest import approx

from oscr_torch import OscrError
from oscr_torch.likelihood.plain.data import Cells
from oscr_torch.model.surveys.transects.nearest import Lines
from oscr_torch.model.surveys.transects.ranges import Ranges
from oscr_torch.model.surveys.transects.tensors import line_tensors
from oscr_torch.study.geometry.line_distances import SurveyLines
from oscr_torch.study.shapes import cell_outlines, outlines_of
from tests.helpers.common import CPU


def coast(random):
    """Rows and columns of unequal steps, in no order, with a corner missing and one place used twice."""
    x, y = np.meshgrid(np.cumsum(random.uniform(1, 2, 14)), np.cumsum(random.uniform(1, 2, 11)))
    xy = random.permutation(np.c_[x.ravel(), y.ravel()][(x + y).ravel() > 8])
    return np.vstack([xy, xy[:1]])


@pytest.mark.parametrize("layout", ["lattice", "strays", "scattered"])
@pytest.mark.parametrize("precisions", [(2, 1), (2, 3)], ids=["shared", "by group"])
def test_sums_about_centres_are_the_plain_product(layout, precisions):
    random = np.random.default_rng(1)
    xy = torch.tensor(random.uniform(0, 20, (150, 2)) if layout == "scattered" else coast(random))
    if layout == "strays":
        xy = torch.cat([xy, xy + torch.tensor([40.0, 0]), xy + torch.tensor([0, 40.0])])
        xy[3::10] += torch.tensor(random.uniform(-0.4, 0.4, xy[3::10].shape))
    ranges = Ranges.of(Cells(xy, torch.ones_like(xy[:, 0])), CPU)
    assert (ranges.lattice is not None) == (layout != "scattered")
    assert layout != "strays" or 0 < ranges.stray_distance2.shape[1] < 60
    assert torch.equal(ranges.stripe_distance2[ranges.stripes_of_cell].sum(1), (xy[:, None] - xy).square().sum(-1))

    values = torch.tensor(random.random((2, 3, 4, len(xy))), requires_grad=True)
    precision = torch.tensor(10 ** random.uniform(-3, 1, precisions), requires_grad=True)
    plain = values @ (-precision[..., None, None] * (xy[:, None] - xy).square().sum(-1)).exp()
    quick, upstream = ranges.spread(values, precision), torch.tensor(random.normal(size=plain.shape))
    torch.testing.assert_close(quick, plain, rtol=1e-12, atol=0)
    gradients = [torch.autograd.grad(result, (values, precision), upstream) for result in (quick, plain)]
    torch.testing.assert_close(*gradients, rtol=1e-10, atol=1e-12)


def test_only_cells_that_are_off_a_lattice_count_toward_the_limit():
    xy = torch.cartesian_prod(torch.arange(150.0), torch.arange(100.0)).double()
    assert not Ranges.of(Cells(xy, xy[:, 0]), CPU).stray_distance2.numel()
    scattered = torch.tensor(np.random.default_rng(1).uniform(0, 20, (6001, 2)))
    with pytest.raises(OscrError, match="off a regular grid is 36,012,001, and the limit is 36,000,000"):
        Ranges.of(Cells(scattered, scattered[:, 0]), CPU)


@pytest.mark.parametrize("each", [10, 400], ids=["few segments", "many"])
def test_the_nearest_line_is_the_one_that_shapely_finds(each):
    random, origin = np.random.default_rng(2), np.array([5e5, 4.6e6])
    ends = random.uniform(0, 1000, (3 * each, 4)) + np.tile(origin, 2)
    ends[:, 2:] = ends[:, :2] + (ends[:, 2:] - ends[:, :2]) * 10 / each
    ends[3, 2:] = ends[3, :2]  # no length
    platform, points = np.repeat([0, 1, 2], each), random.uniform(-200, 1200, (5000, 2)) + origin
    distance, found_platform = Lines(ends, platform).nearest(*points.T)
    expected, expected_platform = SurveyLines(ends, platform).nearest(points)
    assert distance == approx(expected, abs=1e-8)
    assert found_platform.tolist() == expected_platform.tolist()


def test_the_first_platform_takes_a_line_that_two_share():
    line = np.array([0.3, 0.1, 7.7, 4.9])
    points = np.random.default_rng(3).uniform(-5, 15, (1000, 2))
    assert not Lines(np.array([line, np.roll(line, 2)]), np.array([0, 1])).nearest(*points.T)[1].any()


def test_no_points_have_no_distances():
    distance, platform = Lines(np.array([[0.0, 0, 1, 1]]), np.array([0])).nearest(*np.empty((2, 0)))
    assert distance.shape == platform.shape == (0,)


def test_a_cell_that_rounding_has_flattened_does_not_displace_the_others(tiny_lines):
    """Cells that are cut again for a check are not read from a file, which would refuse one with no area."""
    wkt = shapely.to_wkt(cell_outlines(tiny_lines))
    wkt[-1] = "POLYGON ((0 0, 1 0, 2 0, 0 0))"
    study = replace(tiny_lines, cell_shapes=tiny_lines.cells[["cell"]].assign(wkt=wkt))
    shares = line_tensors(study, CPU.device, fineness=0.01).shares
    whole_shares = shares.cell_means(torch.ones(1, 1, shares.passes, shares.nodes, dtype=torch.float64))
    assert shares.surveys > 1
    assert whole_shares[..., :-1].numpy() == approx(1)


@pytest.mark.parametrize("angle", [0.3, np.pi / 4, 2.0, 5.0, 5.5])
@pytest.mark.parametrize("shape", [(7, 7), (9, 2), (2, 8)])
def test_the_outlines_of_a_tilted_grid(angle, shape):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    steps = np.indices(shape).reshape(2, -1).T
    for unit in (0.001, 1, 1000):
        cells = pd.DataFrame(unit * steps @ turn, columns=["x", "y"]).assign(cell=range(len(steps)), area=unit**2)
        outlines, _ = outlines_of(cells, pd.DataFrame(columns=["cell", "wkt"]))
        # Each holds nearly all of its own square, and none of the squares beside it.
        squares = shapely.transform(
            shapely.box(*(steps - 0.5).T, *(steps + 0.5).T), lambda xy, unit=unit: unit * xy @ turn
        )
        held = shapely.area(shapely.intersection(outlines[:, None], squares, grid_size=1e-9 * unit)) / unit**2
        assert held == approx(np.eye(len(steps)), abs=0.01)
