"""Sizes averaged over models, with errors that allow for not knowing which is right."""

import numpy as np
import pandas as pd
import torch

from oscr_torch.results.estimates import unseen_interval, wald_interval

AVERAGED = ("N", "N_super", "density", "N_realised", "N_super_realised")
NEGLIGIBLE_WEIGHT = 1e-3


def aic_weights(aic: np.ndarray) -> np.ndarray:
    support = np.exp((aic.min() - aic) / 2)
    return support / support.sum()


def average(
    parameters: pd.Series, estimates: np.ndarray, errors: np.ndarray, weights: np.ndarray, seen: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The estimate, se, lower and upper of each row, from (model, row). `seen` is for the rows of realised sizes."""
    estimate = weights @ estimates
    # A model of negligible weight should not cost the average its standard error.
    errors = np.where(np.isnan(errors) & (weights[:, None] < NEGLIGIBLE_WEIGHT), 0, errors)
    se = np.sqrt(weights @ (errors**2 + (estimates - estimate) ** 2))
    size, error, realised = map(torch.tensor, (estimate, se, parameters.str.endswith("realised").to_numpy()))
    lower, upper = wald_interval(size, error, np.full(len(parameters), "log"))
    lower[realised], upper[realised] = unseen_interval(size[realised], error[realised], torch.tensor(seen))
    return estimate, se, lower.numpy(), upper.numpy()
