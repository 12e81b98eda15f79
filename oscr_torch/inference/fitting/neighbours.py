"""Starting a fit from that of a similar model, which lends it both its estimates and its Hessian."""

from dataclasses import dataclass

import torch
from torch import Tensor

from oscr_torch.inference.fitting.maximise import Optimum
from oscr_torch.inference.fitting.objective import Objective
from oscr_torch.inference.fitting.preconditioners import MANY_COORDINATES
from oscr_torch.likelihood.optimize.curvature import identity_like
from oscr_torch.model.model import Model
from oscr_torch.model.predictors import BOUNDARY, Predictor

_SAME_NLL = 1e-6
"""Two converged fits of one distribution differ by less than this."""


@dataclass(frozen=True)
class Neighbour:
    """A similar model, as it was fitted to the same data sets, perhaps in other cells."""

    model: Model
    x: Tensor
    hessian: Tensor | None = None
    """At `x`, if it is known."""


def _has_same_coordinates(one: Predictor, other: Predictor) -> bool:
    return one.sine == other.sine and one.basis.equal(other.basis)


def _shared_coordinates(model: Model, other: Model) -> dict[int, int]:
    """The coordinates that mean the same in both models, each with its number in the other."""
    shared: dict[int, int] = {}
    for name, predictor in model.predictors.items():
        if name in other.predictors and _has_same_coordinates(predictor, other.predictors[name]):
            here = range(model.size)[model.places[name]]
            there = range(other.size)[other.places[name]]
            shared |= zip(here, there, strict=True)
    return shared


def has_same_detection(model: Model, other: Model) -> bool:
    """Whether the two have the same coordinates of detection, so that one surrogate for it can serve both."""
    shared = _shared_coordinates(model, other)
    is_in_place = all(shared.get(coordinate) == coordinate for coordinate in range(model.detection_size))
    return is_in_place and model.detection_size == other.detection_size


def can_borrow(model: Model, other: Model) -> bool:
    """Whether the other's Hessian would save passes over the animals and cells."""
    new_rows = model.size - len(_shared_coordinates(model, other))
    costly_rows = model.size if model.form.linked_centres else model.detection_size
    return new_rows < min(costly_rows, MANY_COORDINATES)


def borrowed_hessian(objective: Objective, start: Tensor, neighbour: Neighbour) -> Tensor | None:
    """A Hessian to precondition a fit from `start`. Only the rows that the neighbour lacks are found by differences."""
    model = objective.model
    if neighbour.hessian is None or not can_borrow(model, neighbour.model):
        return None
    shared = _shared_coordinates(model, neighbour.model)
    new = [coordinate for coordinate in range(model.size) if coordinate not in shared]
    here = torch.tensor(list(shared), device=start.device)
    there = torch.tensor(list(shared.values()), device=start.device)
    hessian = start.new_zeros(len(start), model.size, model.size)
    hessian[:, here[:, None], here] = neighbour.hessian[:, there[:, None], there]
    if new:
        new_rows = objective.gradient_changes(start, identity_like(start)[new], observing=True)
        hessian[:, new] = new_rows
        hessian[:, :, new] = new_rows.mT
    return (hessian + hessian.mT) / 2


def _is_on_boundary(predictor: Predictor, x: Tensor) -> Tensor:
    """For each fit, whether all the predictor's values are probabilities of 0 or 1, or standard deviations of 0."""
    if predictor.link == "abs":
        return (x.square() < BOUNDARY).all(1)
    return predictor.terms_on_boundary(x).all(1)


def reduces_to(optimum: Optimum, smaller: Model, smaller_nll: Tensor) -> Tensor:
    """For each data set, whether the fit is that of the smaller model, with further parameters on their boundaries.

    The likelihood and the sizes are even functions of those parameters' coordinates there. So the two fits have the same
    sizes, with the same standard errors.
    """
    model = optimum.model
    added = [name for name in model.predictors if name not in smaller.predictors]
    is_nested = len(added) > 0 and len(_shared_coordinates(model, smaller)) == smaller.size
    is_same = ((optimum.nll - smaller_nll).abs() < _SAME_NLL) & is_nested
    for name in added:
        is_same &= _is_on_boundary(model.predictors[name], optimum.x[:, model.places[name]])
    return is_same
