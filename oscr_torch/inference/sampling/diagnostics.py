"""R-hat and effective sample sizes, from ranks, as in Vehtari et al. (2021). Draws are (chain, draw, quantity)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri


@dataclass(frozen=True)
class Diagnostics:
    """Each array has an entry for each quantity."""

    r_hat: np.ndarray
    bulk: np.ndarray
    """The effective draws for the middle of the posterior."""
    tail: np.ndarray
    """The fewer of the effective draws for its 5% and 95% points."""


def _split_chains(draws: np.ndarray) -> np.ndarray:
    """Count each half of a chain as a chain, so that a drift shows as a disagreement."""
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _ranks(values: np.ndarray) -> np.ndarray:
    """Tied values share their mean rank. This is several times as quick as SciPy's `rankdata`."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (counts.cumsum() - (counts - 1) / 2)[which]


def _normal_ranks(draws: np.ndarray) -> np.ndarray:
    pooled = draws.reshape(-1, draws.shape[2])
    ranks = np.apply_along_axis(_ranks, 0, pooled)
    ranks[:, np.isnan(pooled).any(0)] = np.nan
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean variance within chains, and the estimate of the posterior's variance from all of them."""
    length = draws.shape[1]
    within = draws.var(1, ddof=1).mean(0)
    between = draws.mean(1).var(0, ddof=1)
    return within, within * (length - 1) / length + between


def _r_hat(draws: np.ndarray) -> np.ndarray:
    within, overall = _variances(draws)
    return np.sqrt(overall / within)


def _autocorrelations(draws: np.ndarray) -> np.ndarray:
    """The autocorrelations, as (lag, quantity). Chains that disagree count as correlated."""
    length = draws.shape[1]
    within, overall = _variances(draws)
    spectrum = np.fft.rfft(draws - draws.mean(1, keepdims=True), 2 * length, axis=1)
    covariances = np.fft.irfft((np.abs(spectrum) ** 2).mean(0), axis=0)[:length] / length
    correlations = 1 - (within - covariances) / overall
    correlations[0] = 1
    return correlations


def _effective_draws(draws: np.ndarray) -> np.ndarray:
    """By Geyer's rule, pairs of lags count while their sums are positive, and never for more than the pair before."""
    correlations = _autocorrelations(draws)
    pairs = (len(correlations) - 1) // 2
    even = correlations[: 2 * pairs : 2]
    odd = correlations[1 : 2 * pairs : 2]
    sums = np.minimum.accumulate(even + odd)
    counted = sums > 0
    counted[-1] = False
    next_lag = np.take_along_axis(even, counted.sum(0, keepdims=True), 0)[0].clip(min=0)
    autocorrelation_time = 2 * (sums * counted).sum(0) - 1 + next_lag
    total = draws.shape[0] * draws.shape[1]
    return total / autocorrelation_time.clip(min=1 / np.log10(total))


def diagnose(draws: np.ndarray) -> Diagnostics:
    halves = _split_chains(draws)
    pooled = draws.reshape(-1, draws.shape[2])
    with np.errstate(divide="ignore", invalid="ignore"):
        ranks = _normal_ranks(halves)
        folded = _normal_ranks(np.abs(halves - np.median(pooled, 0)))
        tails = [_effective_draws((halves <= end).astype(float)) for end in np.quantile(pooled, [0.05, 0.95], axis=0)]
        r_hat = np.fmax(_r_hat(ranks), _r_hat(folded))
        return Diagnostics(r_hat, bulk=_effective_draws(ranks), tail=np.fmin(*tails))
