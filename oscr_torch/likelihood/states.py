"""The chain of states between occasions: before entry, present, away."""

import torch
from jaxtyping import Float
from torch import Tensor

from oscr_torch.likelihood.data import NEVER_TAGGED
from oscr_torch.likelihood.parameters import Dynamics


def transitions(dynamics: Dynamics) -> Float[Tensor, "batch group status step 2 2"]:
    """P(next state | state), with rows and columns in the order present, away."""
    assert dynamics.phi is not None
    assert dynamics.eta is not None
    to_present = torch.stack([dynamics.phi, dynamics.eta], -1)
    return torch.stack([to_present, 1 - to_present], -1)


def entry_from_hazards(gamma: Float[Tensor, "*batch occasion"]) -> Float[Tensor, "*batch occasion"]:
    """P(first entry at t), from the chance of entering at t given no entry before."""
    waiting = [torch.ones_like(gamma[..., 0])]
    for hazard in gamma.unbind(-1)[:-1]:  # cumprod's gradient would ask the host whether any factor is 0
        waiting.append(waiting[-1] * (1 - hazard))
    return gamma * torch.stack(waiting, -1)


def presence(dynamics: Dynamics) -> Float[Tensor, "batch group occasion"]:
    """P(present at t) for an untagged animal, whether seen or not."""
    assert dynamics.entry is not None
    assert dynamics.phi is not None
    assert dynamics.eta is not None
    entry, phi, eta = dynamics.entry, dynamics.phi[:, :, NEVER_TAGGED], dynamics.eta[:, :, NEVER_TAGGED]
    entered = entry.cumsum(-1)
    present = [entry[..., 0]]
    for step in range(phi.shape[-1]):
        away = entered[..., step] - present[-1]
        present.append(present[-1] * phi[..., step] + away * eta[..., step] + entry[..., step + 1])
    return torch.stack(present, -1)
