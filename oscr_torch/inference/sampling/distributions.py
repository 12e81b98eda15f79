"""One prior, from its text to a smooth map.

The sampler works with *scores*, each of which is standard normal under the prior. A score stands for the value at the same
quantile of its own prior, on the link scale. So any family of priors costs the same, and none has an edge to run into.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from scipy import special
from scipy.special import logit, ndtr, ndtri
from torch import Tensor

from oscr_torch._support.errors import OscrError

LEAST_CHANCE = 1e-13
"""A fit cannot hold a smaller probability, so priors are cut there."""
_FARTHEST = 6.0
_SPACING = 0.1
_SCORES = np.linspace(-_FARTHEST, _FARTHEST, round(2 * _FARTHEST / _SPACING) + 1)
"""The knots at which each distribution is tabulated."""
_LIMITS = {"identity": (-np.inf, np.inf), "log": (0, np.inf), "logit": (LEAST_CHANCE, 1), "abs": (0, np.inf)}
_TO_LINK: dict[str, Callable] = {"identity": np.asarray, "abs": np.asarray, "log": np.log, "logit": logit}
_FORMS = (
    "Write a 95% range, as in [8,12], or one of normal(mean,sd), lognormal(meanlog,sdlog), uniform(min,max), "
    "beta(shape1,shape2) and gamma(shape,rate)."
)


@dataclass(frozen=True, eq=False)
class Distribution:
    text: str
    link: str
    values: np.ndarray
    """The value that each of the knots stands for, on the link scale."""

    def score(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self.values, _SCORES)

    def quantiles(self, shares: Sequence[float]) -> np.ndarray:
        return np.interp(ndtri(shares), _SCORES, self.values)


def _tail(name: str, a: float, b: float, is_upper: bool) -> tuple[Callable, Callable]:
    """R's p and q functions for a family with the arguments a and b. They avoid scipy.stats, which is slow to import."""
    sign = -1 if is_upper else 1
    if name == "normal":
        return lambda x: ndtr(sign * (x - a) / b), lambda p: a + sign * b * ndtri(p)
    if name == "lognormal":
        chance, quantile = _tail("normal", a, b, is_upper)
        return lambda x: chance(np.log(max(x, 0))), lambda p: np.exp(quantile(p))
    if name == "uniform":
        end = b if is_upper else a
        return lambda x: np.clip(sign * (x - end) / (b - a), 0, 1), lambda p: end + sign * (b - a) * p
    if name == "beta":
        chance, quantile = (
            (special.betaincc, special.betainccinv) if is_upper else (special.betainc, special.betaincinv)
        )
        return lambda x: chance(a, b, np.clip(x, 0, 1)), lambda p: quantile(a, b, p)
    chance, quantile = (
        (special.gammaincc, special.gammainccinv) if is_upper else (special.gammainc, special.gammaincinv)
    )
    return lambda x: chance(a, b * max(x, 0)), lambda p: quantile(a, p) / b


def _truncated_quantiles(name: str, a: float, b: float, low: float, high: float) -> np.ndarray:
    """The quantiles at the knots, once the family is cut to these limits. To keep digits, each tail counts from its end."""
    chance_below, lower_quantile = _tail(name, a, b, is_upper=False)
    chance_above, upper_quantile = _tail(name, a, b, is_upper=True)
    below = chance_below(low)
    above = chance_above(high)
    tail = ndtr(-np.abs(_SCORES)) * (1 - below - above)
    return np.where(_SCORES < 0, lower_quantile(below + tail), upper_quantile(above + tail))


def _link_values(name: str, a: float, b: float, link: str) -> np.ndarray:
    if name == "range" and link == "abs":  # a standard deviation's range is log-normal
        return np.exp(_link_values(name, a, b, "log"))
    if name == "range":
        low, high = _TO_LINK[link]([a, b])
        return (low + high) / 2 + _SCORES * (high - low) / (2 * ndtri(0.975))
    has_spread = b > (a if name == "uniform" else 0)
    if not has_spread:
        return np.full_like(_SCORES, np.nan)
    values = _truncated_quantiles(name, a, b, *_LIMITS[link])
    if link == "logit":  # nearer to 1, a probability cannot be told from it
        values = values.clip(max=1 - 1e-15)
    if link == "log":
        values = values.clip(min=1e-100)
    return _TO_LINK[link](values)


def _parse(text: str) -> tuple[str, float, float]:
    """The family and its two arguments. [a,b] and c(a,b) are the family "range"."""
    as_call = re.sub(r"^(?:\[|c\()(.*)[\])]$", r"range(\1)", text)
    match = re.fullmatch(r"(range|normal|lognormal|uniform|beta|gamma)\((.*),(.*)\)", as_call)
    if match is None:
        raise ValueError(text)
    return match[1], float(match[2]), float(match[3])


@cache
def read_distribution(key: str, text: str, link: str) -> Distribution:
    """A range is normal on the link scale. A named family is on the natural scale, cut to the values that are possible."""
    try:
        name, a, b = _parse(text)
    except ValueError:
        raise OscrError(f"{key}={text} cannot be read. {_FORMS} For one known value, use fixed.") from None
    with np.errstate(all="ignore"):
        values = _link_values(name, a, b, link)
    rises = values[len(values) // 4] < values[-len(values) // 4]
    if not (np.isfinite(values).all() and rises):
        low, high = _LIMITS[link]
        raise OscrError(
            f"{key}={text} is no distribution for a value between {low:.0f} and {high:g}. Put the lower limit first, keep "
            "both inside that range, and make any spread positive."
        )
    return Distribution(text, link, values)


class ScoreMap:
    """Maps scores to values on the link scale, by a cubic spline for each. Past the last knots it goes straight on."""

    def __init__(self, distributions: Sequence[Distribution], device: torch.device) -> None:
        from scipy.interpolate import CubicSpline

        spline = CubicSpline(_SCORES, np.stack([prior.values for prior in distributions], 1))
        self._pieces = torch.tensor(spline.c.transpose(2, 1, 0).reshape(-1, 4), device=device)
        self._first = torch.arange(len(distributions), device=device) * (len(_SCORES) - 1)

    def __call__(self, scores: Tensor) -> Tensor:
        inside = scores.detach().nan_to_num().clamp(-_FARTHEST, _FARTHEST - 1e-9)
        from_first_knot = inside + _FARTHEST
        piece = (from_first_knot / _SPACING).floor()
        along = from_first_knot.sub(piece, alpha=_SPACING)
        cubic, square, linear, constant = self._pieces[piece.long() + self._first].unbind(-1)
        # Horner's rule, which gives the slopes too.
        first = square.addcmul(cubic, along)
        second = linear.addcmul(first, along)
        values = constant.addcmul(second, along)
        slopes = second.addcmul(first.addcmul(cubic, along), along)
        # Between the last knots this term is 0, but it gives the values their gradient.
        return values.addcmul(slopes, scores - inside)
