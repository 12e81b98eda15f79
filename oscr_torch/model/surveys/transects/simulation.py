"""Simulating one occasion of line-transect surveys, in continuous space. It uses none of the likelihood's quadrature."""

import torch
from torch import Tensor

from oscr_torch.likelihood.plain.data import squared_distances
from oscr_torch.likelihood.random_numbers import choose
from oscr_torch.model.surveys.protocol import Encounters, PresentAnimals
from oscr_torch.model.surveys.transects.tensors import TransectLines, TransectTensors

DRAWS_FOR_SURVEY = 5
"""An animal takes one uniform number for its cell, three for its position in that, and one for being seen."""
_PAIRS_AT_ONCE = 2**17


def _cells_visited(
    transects: TransectTensors, log_use: Tensor, sigma: Tensor, present: PresentAnimals, uniform: Tensor
) -> Tensor:
    """The cell that each animal is in on each survey, from (survey, animal) numbers.

    P(cell | group, centre) is worked out only for the groups and centres that these animals have, and for a few at a time.
    """
    xy = transects.cells.xy
    distinct, row = (present.group * len(xy) + present.centre).unique(return_inverse=True)
    at_once = transects.engine.capacity(16 * len(xy))
    visited = torch.zeros_like(uniform, dtype=torch.long)
    for piece, group_and_centre in enumerate(distinct.split(at_once)):
        group = group_and_centre // len(xy)
        distance2 = squared_distances(xy[group_and_centre % len(xy)], xy)
        chances = (log_use[group] - distance2 / (2 * sigma[group].square())).softmax(-1)
        (who,) = (row // at_once == piece).nonzero(as_tuple=True)
        visited[:, who] = choose(chances, row[who] % at_once, uniform[:, who])
    return visited


def _anywhere_in(cell: Tensor, lines: TransectLines, uniform: Tensor) -> Tensor:
    """A uniform position in each cell, from (3, animal) numbers.

    It picks one of the cell's triangles by area, and a point in the parallelogram on two of its sides. A point outside the
    triangle is folded back inside.
    """
    triangle = torch.searchsorted(lines.cumulative_shares, cell + uniform[0]).clamp(max=len(lines.triangles) - 1)
    a, b, c = lines.triangles[triangle].unbind(1)
    is_outside = uniform[1] + uniform[2] > 1
    u, v = torch.where(is_outside, 1 - uniform[1:], uniform[1:])[..., None]
    return a + u * (b - a) + v * (c - a)


def _nearest_segment(xy: Tensor, segments: Tensor) -> tuple[Tensor, Tensor]:
    """The distance to the nearest segment, and which that is."""
    start = segments[:, :2]
    step = segments[:, 2:] - start
    squared_length = step.square().sum(1).clamp(min=1e-300)
    nearest = []
    for points in xy.split(max(1, _PAIRS_AT_ONCE // len(segments))):
        dx = points[:, :1] - start[:, 0]
        dy = points[:, 1:] - start[:, 1]
        along = ((dx * step[:, 0] + dy * step[:, 1]) / squared_length).clamp(0, 1)
        distance2 = (dx - along * step[:, 0]).square() + (dy - along * step[:, 1]).square()
        nearest.append(distance2.min(1))
    distance2, segment = map(torch.cat, zip(*nearest, strict=True))
    return distance2.sqrt(), segment


def sightings(
    transects: TransectTensors,
    occasion: int,
    log_use: Tensor,
    sigma: Tensor,
    functions: list[Tensor],
    present: PresentAnimals,
) -> Encounters:
    """`log_use` is (group, cell) and `sigma` is (group, 1). `functions` is p0, scale and shape, each by group and platform."""
    lines = transects.lines
    first_survey = sum(lines.per_occasion[:occasion])
    surveys = lines.per_occasion[occasion]
    columns = torch.arange(DRAWS_FOR_SURVEY * surveys, device=log_use.device)
    uniforms = present.draw(columns).unflatten(0, (surveys, DRAWS_FOR_SURVEY))
    cells = _cells_visited(transects, log_use, sigma, present, uniforms[:, 0])

    nobody = present.group[:0]
    encounters = [(nobody, nobody, nobody, nobody, log_use.new_zeros(0), log_use.new_zeros(0, 2))]
    for survey, (cell, uniform) in enumerate(zip(cells, uniforms, strict=True), first_survey):
        xy = _anywhere_in(cell, lines, uniform[1:4])
        is_on_survey = lines.pass_survey[lines.segment_pass] == survey
        distance, segment = _nearest_segment(xy, lines.segments[is_on_survey])
        platform = lines.pass_platform[lines.segment_pass[is_on_survey]][segment]
        p0, scale, shape = (table[present.group, platform] for table in functions)
        if present.individual_multiplier is not None:  # it multiplies the odds on the line
            p0 = 1 / (1 + (1 - p0) / (p0 * present.individual_multiplier))
        ratio = distance / scale
        falloff = torch.where(transects.hazard_rate[platform], -(-(ratio**-shape)).expm1(), (-ratio.square() / 2).exp())
        is_seen = (uniform[4] < p0 * falloff) & (distance <= lines.truncation)
        (who,) = is_seen.nonzero(as_tuple=True)
        encounters.append((who, platform[who], torch.full_like(who, survey), cell[who], distance[who], xy[who]))
    who, platform, *details = map(torch.cat, zip(*encounters, strict=True))
    return Encounters(who, platform, torch.ones_like(who), tuple(details))
