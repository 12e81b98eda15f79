"""Simulating one occasion of visits to detectors."""

import torch
from torch import Tensor

from oscr_torch.surveys.protocol import Encounters, Whereabouts


def _binomial(surveys: Tensor, detector: Tensor, hazard: Tensor, uniform: Tensor) -> Tensor:
    """The number of surveys with a sighting, for draws already known to exceed P(none)."""
    count = torch.arange(int(surveys.max()) + 1, dtype=hazard.dtype, device=hazard.device)
    made = surveys[:, None]
    log_choose = (made + 1).lgamma() - (count + 1).lgamma() - (made - count + 1).clamp(min=1).lgamma()
    surveys = surveys[detector]
    log_mass = log_choose[detector] + count * (-(-hazard).expm1()).log()[:, None]
    mass = (log_mass - (surveys[:, None] - count) * hazard[:, None]).exp()
    return ((mass.cumsum(1) < uniform[:, None]) & (count < surveys[:, None])).sum(1).clamp(min=1)


def visits(hazard: Tensor, surveys: Tensor, present: Whereabouts) -> Encounters:
    """`hazard` is (group, cell, detector)."""
    place, uniform = present.group * hazard.shape[1] + present.centre, present.draw(len(surveys)).T
    hazard = hazard.flatten(0, 1).contiguous()
    if present.boldness is not None:
        hazard = (hazard[place].expm1() * present.boldness[:, None]).log1p()
        place = torch.arange(len(place), device=place.device)
    who, detector = (uniform >= (-surveys * hazard).exp().index_select(0, place)).nonzero(as_tuple=True)
    times = _binomial(surveys, detector, hazard[place[who], detector], uniform[who, detector]) if len(who) else who
    return Encounters(who, detector, times)
