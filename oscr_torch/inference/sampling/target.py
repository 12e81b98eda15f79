"""The negative log posterior of a batch of data sets, as a function of scores."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from oscr_torch.inference.fitting.objective import Objective, joined, with_gradient
from oscr_torch.inference.sampling.priors import Prior
from oscr_torch.likelihood.batches import Shared, take


@dataclass(frozen=True)
class Target:
    prior: Shared[Prior]
    objective: Objective
    surrogate: Objective | None = None
    """A cheap approximation that steers the paths. `objective` still accepts or rejects each, so the draws are exact."""

    def __len__(self) -> int:
        return len(self.objective)

    @property
    def _steering(self) -> Objective:
        return self.objective if self.surrogate is None else self.surrogate

    def select(self, rows: Tensor | slice) -> "Target":
        return take(self, rows)

    def select_for_steering(self, rows: Tensor) -> "Target":
        """Like `select`, but good only for calling. With a surrogate, no records are copied."""
        return Target(self.prior, self._steering.select(rows))

    def with_surrogate(self, scores: Tensor) -> "Target":
        """Add a Taylor series for detection around these points. It needs no stiffness, as the prior does that job."""
        x, _ = self.prior(scores)
        expansion = self.objective.expand(x)
        expansion = replace(expansion, stiffness=torch.zeros_like(expansion.stiffness))
        return replace(self, surrogate=self.objective.without_records(expansion))

    def exact(self, scores: Tensor) -> Tensor:
        """The exact value, with no gradient."""
        x, _ = self.prior(scores)
        return self.objective.values(x) + scores.square().sum(1) / 2

    def __call__(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The value and its gradient, from the surrogate if there is one."""
        parts = [with_gradient(partial(self._nll, piece), scores[rows]) for rows, piece in self._steering.pieces()]
        nll, gradient = joined(parts)
        return nll + scores.square().sum(1) / 2, gradient + scores

    def _nll(self, objective: Objective, scores: Tensor) -> Tensor:
        x, _ = self.prior(scores)
        return objective.value(x)
