"""Simulating one occasion of line-transect surveys, in continuous space. It uses none of the likelihood's quadrature."""

from collections.abc import Callable

import torch
from torch import Tensor

from oscr_torch.likelihood.data import Transects
from oscr_torch.likelihood.parameters import LineDetection
from oscr_torch.random_streams import choose


def _anywhere_in(cell: Tensor, survey: Transects, uniform: Tensor) -> Tensor:
    """One of the cell's triangles, by area, and a point in the parallelogram on two of its sides, folded back inside."""
    triangle = torch.searchsorted(survey.triangle_ladder, cell + uniform[0]).clamp(max=len(survey.triangles) - 1)
    a, b, c = survey.triangles[triangle].unbind(1)
    u, v = torch.where(uniform[1] + uniform[2] > 1, 1 - uniform[1:], uniform[1:])[..., None]
    return a + u * (b - a) + v * (c - a)


def nearest_segment(xy: Tensor, segments: Tensor) -> tuple[Tensor, Tensor]:
    """The distance to the nearest segment, and which that is."""
    start, step = segments[:, :2], segments[:, 2:] - segments[:, :2]
    found = []
    for part in xy.split(max(1, 2**17 // len(segments))):
        dx, dy = part[:, :1] - start[:, 0], part[:, 1:] - start[:, 1]
        along = ((dx * step[:, 0] + dy * step[:, 1]) / step.square().sum(1).clamp(min=1e-300)).clamp(0, 1)
        found.append(((dx - along * step[:, 0]).square() + (dy - along * step[:, 1]).square()).min(1))
    return torch.cat([part.values for part in found]).sqrt(), torch.cat([part.indices for part in found])


def line_sightings(
    detection: LineDetection,
    survey: Transects,
    occasion: int,
    boldness: Tensor | None,
    present: Tensor,
    group: Tensor,
    centre: Tensor,
    draw: Callable[[int], Tensor],
) -> Tensor:
    """Rows of (replicate, animal, platform, 1, survey, cell, distance, x, y). `draw(n)` is (n, replicate, animal) uniforms."""
    (_, groups, occasions, _), cells = detection.p0.shape, len(survey.area)
    row, animal = present.nonzero(as_tuple=True)
    own_group, first = group[row, animal], sum(survey.per_occasion[:occasion])
    sigma, log_use = (
        table[0].expand(groups, occasions, -1)[:, occasion, None] for table in (detection.sigma, detection.log_use)
    )
    places = (log_use - survey.cell_distance2 / (2 * sigma.square())).softmax(-1).flatten(0, 1)
    count = survey.per_occasion[occasion]
    uniform = draw(5 * count)[:, row, animal].unflatten(0, (5, count))
    visited = choose(places, own_group * cells + centre[row, animal], uniform[0].contiguous())
    found = [survey.area.new_zeros(0, 9)]
    for place, cell in enumerate(visited):
        xy = _anywhere_in(cell, survey, uniform[1:4, place])
        flown = survey.pass_survey[survey.segment_pass] == first + place
        distance, segment = nearest_segment(xy, survey.segments[flown])
        platform = survey.pass_platform[survey.segment_pass[flown]][segment]
        p0, scale, shape = (
            table[0, own_group, occasion, platform] for table in (detection.p0, detection.scale, detection.shape)
        )
        if boldness is not None:  # it multiplies the odds on the line
            p0 = 1 / (1 + (1 - p0) / (p0 * boldness[row, animal]))
        ratio = distance / scale
        falloff = torch.where(detection.hazard_rate[platform], -(-(ratio**-shape)).expm1(), (-ratio.square() / 2).exp())
        seen = (uniform[4, place] < p0 * falloff) & (distance <= survey.truncation)
        columns = [
            row,
            animal,
            platform,
            torch.ones_like(row),
            torch.full_like(row, first + place),
            cell,
            distance,
            *xy.T,
        ]
        found.append(torch.stack([column[seen].double() for column in columns], 1))
    return torch.cat(found)
