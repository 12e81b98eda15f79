"""The keys that go with intervals=posterior."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from oscr_torch._support.keys import Keys, key


@dataclass(frozen=True)
class SamplingKeys(Keys):
    prior: Mapping[str, Any] = key(
        {},
        "Priors by parameter, for `intervals=posterior`. `prior.sigma=[8,12]` is a 95% range, and "
        "`prior.phi=beta(8,2)` names a distribution.",
        refusal="prior needs a parameter's name, as in prior.sigma=[8,12]. In Python that is prior={'sigma': [8, 12]}, "
        "and in R prior = list(sigma = c(8, 12)).",
        heading="Posteriors",
    )
    chains: int | None = key(
        None,
        "How many chains sample the posterior. By default there are 8, or 24 in a fit so small that they cost little more.",
        low=2,
        high=1000,
    )
    draws: int = key(
        250, "The draws of each chain. So many more are taken each time that they are not yet enough.", low=20, high=1e6
    )
    max_draws: int = key(2000, "The draws of each chain at which sampling gives up.", low=20, high=1e6)
