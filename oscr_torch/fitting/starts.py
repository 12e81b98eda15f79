"""Starting values, by moments, from the data alone. Tables are on the link scale, as `Model.solve` takes them."""

import math

import torch
from torch import Tensor

from oscr_torch.likelihood.data import Histories, LineHistories, Survey
from oscr_torch.likelihood.observation import observation
from oscr_torch.model.model import Model
from oscr_torch.model.settings import TAG_PARAMETERS
from oscr_torch.model.specification import DETECTION


def _cell_width(survey: Survey) -> Tensor:
    extent = (survey.cell_xy.amax(0) - survey.cell_xy.amin(0)).norm()
    return torch.where(extent > 0, extent / (2 * len(survey.area)) ** 0.5, 1.0)


def _spread(histories: Histories, survey: Survey) -> Tensor:
    """The pooled standard deviation of an animal's positions within an occasion, shrunk toward a cell's width."""
    sightings = histories.sightings().flatten(1).double()
    record, count = histories.animal * histories.known.shape[2] + histories.occasion, histories.count.double()
    squares = torch.zeros_like(sightings[:, 0])
    for position in histories.positions(survey).unbind(-1):
        sums = torch.zeros_like(sightings).scatter_add_(1, record, count * position)
        squares += (count * position.square()).sum(1) - (sums.square() / sightings.clamp(min=1)).sum(1)
    repeats = (sightings - 1).clamp(min=0).sum(1)
    width = _cell_width(survey)
    # Detectors cover only part of a range, so the spread of sightings falls short of sigma.
    return (1.2 * ((squares + 2 * width**2) / (2 * repeats + 2)).sqrt()).maximum(width / 2)


_FAINT = -7.0
"""On the link scale of beta0 or p0: so low that the summed hazard is proportional to it."""


def _coordinates(model: Model, tables: dict[str, Tensor]) -> Tensor:
    return torch.cat([own.solve(tables[name]) for name, own in model.predictors.items() if name in DETECTION], 1)


def detection_start(model: Model, histories: Histories) -> dict[str, Tensor]:
    """Ranges from the spread of sightings, and the sighting rate that gives the observed sightings per record."""
    survey, sightings = model.survey, histories.sightings()
    sigma = _spread(histories, survey).view(-1, 1, 1, 1).log()
    zero, share = torch.zeros_like(sigma), survey.area / survey.area.sum()
    start = {"beta1": zero[:, 0, 0], "sigma": sigma, "sigma_move": sigma[..., 0], "density": zero, "use": zero}
    if isinstance(histories, LineHistories):
        median = histories.distance.masked_fill(histories.count == 0, torch.nan).nanmedian(1).values.nan_to_num()
        start |= {"scale": (1.3 * median).maximum(_cell_width(survey) / 1000).log().view_as(zero), "shape": zero + 1}
    faint = model.detection(_coordinates(model, start | {"beta0": zero + _FAINT, "p0": zero + _FAINT}))
    unit_exposure = -observation(faint, survey).log_missed[:, :1] / math.exp(_FAINT)
    records = (sightings > 0).sum((1, 2)).double()
    # The floor serves designs with one survey an occasion, where a record says nothing about the rate.
    repeats = ((sightings.sum((1, 2)) - records) / records.clamp(min=1)).clamp(min=0.15).view_as(sigma)
    rate = 1 / unit_exposure.amax((2, 3), keepdim=True)
    for _ in range(5):
        total = rate * unit_exposure
        expected = (total @ share).sum(-1) / (-(-total).expm1() @ share).sum(-1) - 1
        rate = rate * (repeats / expected.view_as(rate).clamp(min=1e-9)) ** 0.8
    return start | {"beta0": rate.clamp(1e-9, 2).log(), "p0": rate.clamp(0.02, 0.8).logit()}


def _stay_and_return(seen: Tensor, caught: Tensor, returns: bool) -> tuple[Tensor, Tensor]:
    """Constant phi and eta that match how often an animal is seen again one and two occasions later."""

    def present_after(lag: int) -> Tensor:
        again = (seen[..., lag:] & seen[..., :-lag]).sum((1, 2))
        return (again + 1) / ((seen[..., :-lag].sum(1) * caught[:, lag:]).sum(1) + 2)

    phi = present_after(1).clamp(0.1, 0.9)
    if returns:
        return phi, ((present_after(2) - phi**2) / (1 - phi)).clamp(0.05, 0.9)
    # Without return, an animal has stayed throughout the span of its sightings.
    span = ((seen.cumsum(-1) > 0) & (seen.flip(-1).cumsum(-1).flip(-1) > 0)).sum((1, 2)).double()
    return (1 - seen.any(-1).sum(1) / (span + 1) * 0.6).clamp(0.1, 0.9).maximum(phi), torch.zeros_like(phi)


def _entrants(new: Tensor, caught: Tensor, phi: Tensor, eta: Tensor) -> Tensor:
    """Entrants that, with the unseen animals left from earlier, explain the numbers seen for the first time."""
    least = 0.1 * new.sum(-1) / caught.sum(-1) + 0.1
    present = away = torch.zeros_like(phi)
    entrants = []
    for count, chance in zip(new.unbind(-1), caught.unbind(-1), strict=True):
        present, away = present * phi + away * eta, present * (1 - phi) + away * (1 - eta)
        entrants.append(((count + 0.02 * least) / chance.clamp(min=0.02) - present).maximum(least))
        present = (present + entrants[-1]) * (1 - chance)
    return torch.stack(entrants, -1)


def dynamics_start(model: Model, histories: Histories, detection: dict[str, Tensor]) -> dict[str, Tensor]:
    """The remaining tables, given those of detection."""
    caught = model.caught(_coordinates(model, detection))
    seen, member = histories.seen(), histories.membership()
    # An occasion with no sightings has its optimum at N = 0, and starts there.
    start = {"N": ((member.mT @ seen.double()).clamp(min=1e-10) / caught.clamp(min=1e-9)).log()}
    if model.form.closed:
        return start

    phi, eta = _stay_and_return(seen, caught.mean(1), "eta" in model.predictors or model.settings.eta_is_gamma)
    new = (seen & (seen.cumsum(-1) == 1)).sum(1).double()
    entrants = _entrants(new, caught.mean(1), phi, eta)[:, None]
    never = entrants.sum(-1, keepdim=True) * 0.3 * model.settings.pooled
    hazards = (entrants / (entrants.flip(-1).cumsum(-1).flip(-1) + never)).clamp(1e-4, 0.98).logit()
    share = (member.sum(1) + 0.1) / (member.sum(1) + 0.1).sum(1, keepdim=True)
    even_odds = torch.zeros_like(phi[:, None])
    return (
        start
        | {
            "N_super": (entrants.sum(-1) * share).log(),
            "M": even_odds,  # only ever fixed
            "gamma": hazards if model.form.composite or model.settings.pooled else hazards[..., :-1],
            "entry": (entrants[..., 1:] / entrants[..., :1]).log(),
            "phi": phi.logit().view(-1, 1, 1, 1),
            "eta": eta.logit().view(-1, 1, 1, 1),
            "kappa": even_odds,
            "tau": detection["sigma"].mean((2, 3)),
            **dict.fromkeys(TAG_PARAMETERS, even_odds + 1),
        }
    )
