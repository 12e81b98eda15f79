"""How many animals there are, and how they come, go and move. An axis of length 1 means "the same for all"."""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from oscr_torch.likelihood.batches import safe_log
from oscr_torch.likelihood.data import NEVER_TAGGED, Cells, squared_distances


@dataclass(frozen=True)
class Tags:
    """Tags that can be silent, and can fail."""

    delta_present: Float[Tensor, "batch _present_group"]
    delta_away: Float[Tensor, "batch _away_group"]
    retention: Float[Tensor, "batch _retention_group"]


@dataclass(frozen=True)
class Population:
    n_super: Float[Tensor, "batch group"]
    entry: Float[Tensor, "batch group occasion"]
    """alpha. In the composite likelihood it may sum to less than 1."""
    phi: Float[Tensor, "batch group status step"]
    eta: Float[Tensor, "batch group status step"]
    kappa: Float[Tensor, "batch _kappa_group"]
    """The chance that a centre is not redrawn: 0 for independent centres, and 1 for static ones and a walk."""
    tau: Float[Tensor, "batch _tau_group"] | None = None
    """Only where centres walk."""
    tags: Tags | None = None
    """Only where telemetry is imperfect."""

    def transitions(self) -> Float[Tensor, "batch group status step 2 2"]:
        """P(next state | state), with rows and columns in the order present, away."""
        return torch.stack([self.phi, 1 - self.phi, self.eta, 1 - self.eta], -1).unflatten(-1, (2, 2))

    def presence(self) -> Float[Tensor, "batch group occasion"]:
        """P(present at t) for an untagged animal, whether seen or not."""
        phi, eta = self.phi[:, :, NEVER_TAGGED], self.eta[:, :, NEVER_TAGGED]
        steps = phi.shape[-1]
        # Of those that have entered, a share eta is present next time, and phi - eta more of those present now.
        newcomers = self.entry[..., 1 : steps + 1] + eta * self.entry[..., :steps].cumsum(-1)
        present = [self.entry[..., 0]]
        for gained, kept in zip(newcomers.unbind(-1), (phi - eta).unbind(-1), strict=True):
            present.append(gained.addcmul(present[-1], kept))
        return torch.stack(present, -1)

    def sizes(self) -> Float[Tensor, "batch group occasion"]:
        """N_t"""
        return self.n_super[..., None] * self.presence()


def entry_from_hazards(gamma: Float[Tensor, "*batch occasion"]) -> Float[Tensor, "*batch occasion"]:
    """P(first entry at t), from the chance of entering at t given no entry before."""
    # In logs, because cumprod's gradient would ask the host whether any factor is 0.
    return gamma * pad(safe_log(1 - gamma[..., :-1]).cumsum(-1), (1, 0)).exp()


def walk_steps(tau: Float[Tensor, "batch group"], cells: Cells) -> Float[Tensor, "batch group cell cell"]:
    """P(next cell | cell): a Gaussian step, renormalised over the cells with their areas."""
    distance2 = squared_distances(cells.xy, cells.xy) if cells.paths is None else cells.paths
    return (cells.area.log() - distance2 / (2 * tau[..., None, None].square())).softmax(-1)
