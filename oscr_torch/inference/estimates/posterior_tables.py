"""A posterior as tables: its draws, its priors beside it, and the change in the population."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import expit
from torch import Tensor

from oscr_torch.inference.estimates.notes import Note
from oscr_torch.inference.estimates.posterior import DRAWS_AT_ONCE, QUANTILES, PosteriorUncertainty
from oscr_torch.inference.estimates.quantities import coefficient_labels, stack_values
from oscr_torch.inference.estimates.table import LABEL_COLUMNS
from oscr_torch.inference.sampling.priors import Prior
from oscr_torch.model.model import Model

_PRIOR_COLUMNS = ["parameter", "of", "key", "prior", "prior_lower", "prior_upper", "estimate", "lower", "upper", "note"]
_WIDE_POSTERIOR = 0.8
"""A posterior whose SD is this share of the prior's has learnt little from the data."""
_FAR_POSTERIOR = 2.5
"""A posterior whose mean is so many of the prior's SDs from the prior's centre contradicts it."""


def _estimate_names(estimates: pd.DataFrame) -> list[str]:
    """Like N_super, N[2019] and N[2019,F]."""
    names = []
    for parameter, occasion, group in estimates[LABEL_COLUMNS].itertuples(index=False):
        index = ",".join(filter(None, (occasion, group)))
        names.append(f"{parameter}[{index}]" if index else parameter)
    return names


def coefficient_names(model: Model) -> list[str]:
    """Like phi:Intercept."""
    labels = coefficient_labels(model)
    return list(labels["parameter"] + ":" + labels["term"])


def draws_table(posterior: PosteriorUncertainty, estimates: pd.DataFrame, chains: int) -> pd.DataFrame:
    """draws.csv: a column for each row of `estimates` that has an interval, and for each coefficient."""
    model = posterior.model
    draw = np.arange(len(posterior.x))
    chain, iteration = np.divmod(draw, len(draw) // chains)
    numbering = pd.DataFrame({".chain": chain + 1, ".iteration": iteration + 1, ".draw": draw + 1})

    expected = posterior.expected_draws
    realised = [quantity.values.flatten(1) for quantity in posterior.realised_draws()]
    of_estimates = pd.DataFrame(torch.cat([expected, *realised], 1).cpu().numpy(), columns=_estimate_names(estimates))
    has_interval = estimates["lower"].notna().to_numpy()

    coefficients = stack_values(posterior.coefficient_draws())
    of_coefficients = pd.DataFrame(coefficients.cpu().numpy(), columns=coefficient_names(model))
    return pd.concat([numbering, of_estimates.loc[:, has_interval], of_coefficients], axis=1)


def read_draws(model: Model, table: pd.DataFrame) -> tuple[Tensor, Tensor]:
    """The draws of the coordinates and of the random effects' SDs, from a `draws_table`."""
    values = model.step_lengths.new_tensor(table[coefficient_names(model)].to_numpy(float))
    return model.coordinates(values[:, : model.size]), values[:, model.size :]


def _prior_note(scores: np.ndarray) -> Note:
    """`scores` are the posterior's draws on a scale where the prior is standard normal."""
    if abs(scores.mean()) > _FAR_POSTERIOR:
        return Note.PRIOR_CONFLICT
    if scores.std() > _WIDE_POSTERIOR:
        return Note.MOSTLY_PRIOR
    return Note.NONE


def priors_table(prior: Prior, posterior: PosteriorUncertainty) -> pd.DataFrame:
    """priors.csv: each prior beside the posterior of the same thing, on the natural scale."""
    rows = []
    values = prior.values(posterior.x, posterior.sds).cpu().numpy().T
    for statement, draws in zip(prior.statements, values, strict=True):
        if statement.is_random_effect:
            continue
        distribution = statement.distribution
        inverse_link = {"log": np.exp, "logit": expit}.get(distribution.link, np.asarray)
        prior_limits = inverse_link(distribution.quantiles(QUANTILES[1:]))
        summary = inverse_link(np.quantile(draws, QUANTILES))
        key = f"prior.{statement.key}" if statement.key else ""
        note = _prior_note(distribution.score(draws))
        rows.append((statement.parameter, statement.about, key, distribution.text, *prior_limits, *summary, note.text))
    return pd.DataFrame(rows, columns=_PRIOR_COLUMNS)


def population_change(posterior: PosteriorUncertainty) -> dict[str, Any] | None:
    """The posterior of N in the last surveyed occasion over N in the first, if the model estimates that."""
    model = posterior.model
    surveyed = model.is_surveyed.nonzero()[:, 0].tolist()
    if model.form.cjs or len(surveyed) < 2:
        return None
    first = surveyed[0]
    last = surveyed[-1]
    sizes = torch.cat([model.sizes(some).sum(1) for some in posterior.x.split(DRAWS_AT_ONCE)]).cpu().numpy()
    ratios = sizes[:, last] / sizes[:, first].clip(min=1e-100)
    if np.ptp(ratios) < 1e-9:  # the model has fixed the ratio
        return None
    median, lower, upper = np.quantile(ratios, QUANTILES).tolist()
    return {
        "from": model.inputs.occasions[first],
        "to": model.inputs.occasions[last],
        "chance_of_fall": float((ratios < 1).mean()),
        "ratio": median,
        "lower": lower,
        "upper": upper,
    }
