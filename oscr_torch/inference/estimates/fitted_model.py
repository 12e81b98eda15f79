"""A model at its estimates, with the data that it was fitted to. The public `Fit` wraps one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd
from torch import Tensor

from oscr_torch._support.warnings import CodedWarning
from oscr_torch.inference.estimates.posterior import PosteriorUncertainty, thinned
from oscr_torch.inference.estimates.states import realised_density, state_probabilities
from oscr_torch.inference.estimates.uncertainty import Uncertainty, WaldUncertainty
from oscr_torch.inference.fitting.data_sets import DataSets
from oscr_torch.inference.fitting.maximise import Optimum
from oscr_torch.likelihood.hardware.memory import within_memory
from oscr_torch.likelihood.plain.data import Histories
from oscr_torch.likelihood.plain.engine import Engine
from oscr_torch.model.model import Model

_AVERAGED_DRAWS = 100
"""The states and the density of a posterior are means over this many of its draws."""


@dataclass(frozen=True, eq=False)
class FittedModel:
    """One study's model, point, data and uncertainty. Its tensors are a batch of one."""

    optimum: Optimum
    """The maximum of the likelihood. For a posterior, it is the mean of the draws on the link scales."""
    data: DataSets
    known_uncertainty: Uncertainty | None
    """It is None for a maximum that was stored, whose costly Hessian is computed only when it is needed."""
    warnings: tuple[CodedWarning, ...] = ()
    """For a model that was rebuilt from a stored fit: that its likelihood is no longer the stored one."""

    @cached_property
    def uncertainty(self) -> Uncertainty:
        if self.known_uncertainty is None:
            return WaldUncertainty(self.optimum)
        return self.known_uncertainty

    @property
    def model(self) -> Model:
        return self.optimum.model

    @property
    def x(self) -> Tensor:
        """The estimates as the optimiser's coordinates, of shape (1, coordinate)."""
        return self.optimum.x

    @property
    def histories(self) -> Histories:
        return self.data.histories

    @property
    def engine(self) -> Engine:
        return self.model.survey.engine

    def points(self, count: int) -> Tensor:
        """So many of a posterior's draws, of shape (draw, coordinate). Any other fit gives its estimates, once."""
        if isinstance(self.known_uncertainty, PosteriorUncertainty):
            return thinned(self.known_uncertainty.x, count)
        return self.x

    def states(self) -> pd.DataFrame:
        return self._mean_over_points(state_probabilities)

    @cached_property
    def density(self) -> pd.DataFrame:
        return self._mean_over_points(realised_density)

    def _mean_over_points(self, table_at: Callable[[Optimum, DataSets], pd.DataFrame]) -> pd.DataFrame:
        """The table at the estimates, or the mean of its numbers over a posterior's draws."""
        at_points = replace(self.optimum, x=self.points(_AVERAGED_DRAWS), gradient=None)
        return within_memory(self.engine, lambda: table_at(at_points, self.data))
