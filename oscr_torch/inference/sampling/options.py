"""How to sample a posterior: the keys that go with intervals=posterior, checked."""

from dataclasses import dataclass, replace
from typing import Any

from oscr_torch._support.errors import OscrError, require_number, suggestion
from oscr_torch.inference.sampling.distributions import read_distribution
from oscr_torch.inference.sampling.keys import SamplingKeys
from oscr_torch.model.parameters import PARAMETERS

EFFECTS = "effects"
"""The name of the prior on the standardised effects of all formulas' terms."""
RANDOM = "random"
"""The name of the prior on the standard deviations of all random effects."""
LINKS = {name: parameter.link for name, parameter in PARAMETERS.items() if not parameter.is_habitat and name != "alpha"}
LINKS |= {EFFECTS: "identity", RANDOM: "abs"}
"""The link of everything that can be given a prior."""
_USUAL_CHAINS = 8
_MANY_CHAINS = 24
SMALL_EVALUATION = 2**16
"""With fewer numbers than this, most of the time for an evaluation is the same however many chains share it."""


def _as_text(prior: Any) -> str:
    if isinstance(prior, list):
        return f"[{','.join(map(str, prior))}]"
    return str(prior).replace(" ", "")


@dataclass(frozen=True)
class Sampling(SamplingKeys):
    """`prior` holds only the priors that the user gave, each as text."""

    def __post_init__(self) -> None:
        super().__post_init__()
        given = {name: _as_text(prior) for name, prior in self.prior.items() if prior is not None}
        for name, text in given.items():
            if name not in LINKS:
                raise OscrError(f"prior.{name} is not one of {', '.join(LINKS)}.{suggestion(name, LINKS)}")
            read_distribution(f"prior.{name}", text, LINKS[name])
        self._set("prior", given)
        self._set("max_draws", max(self.max_draws, self.draws))
        require_number("chains times draws", self.chain_count * self.draws, 1, 1e7, whole=True)

    @property
    def chain_count(self) -> int:
        return self.chains or _USUAL_CHAINS

    def for_one_study(self, numbers: int) -> "Sampling":
        """With the default number of chains chosen, for a likelihood that holds so many numbers in an evaluation."""
        is_small = numbers < SMALL_EVALUATION
        return replace(self, chains=self.chains or (_MANY_CHAINS if is_small else _USUAL_CHAINS))

    def for_a_batch(self) -> "Sampling":
        """Likewise for an experiment, whose data sets already share each evaluation."""
        return replace(self, chains=self.chain_count)

    @property
    def rounds(self) -> int:
        """The most rounds of `draws` that each chain may take."""
        return self.max_draws // self.draws
