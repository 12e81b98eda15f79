"""What the likelihood needs to know about sightings within occasions, whatever kind of survey made them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from jaxtyping import Float
from torch import Tensor

from oscr_torch.likelihood.plain.records import FactorTable, Records


@dataclass(frozen=True)
class DetectionLikelihood(ABC):
    """The probabilities of a survey's records, at given values of its parameters. Each kind of survey has a subclass."""

    log_density: Float[Tensor, "batch #group #occasion cell"]
    """log_density[t, g] = log pi_tg = log Pr(a centre that is drawn at t lies in g). pi sums to 1 over cells."""
    log_missed: Float[Tensor, "batch group occasion cell"]
    """log_missed[t, g] = log Pr(not seen at t | present, centre g)"""

    @abstractmethod
    def table(self, records: Records, windows: bool) -> FactorTable:
        """The factors of these records. With `windows`, it may leave out the cells in which a record is negligible."""

    @abstractmethod
    def expected_counts(
        self, occasion: int, centres: Float[Tensor, "batch group record cell"]
    ) -> Float[Tensor, "batch group record column"]:
        """E(sightings | present) in each column of a record of this occasion, such as at each detector.

        `centres` is the distribution of the animal's centre.
        """

    def log_missed_anywhere(self) -> Float[Tensor, "batch group occasion"]:
        """log m_t(0) = log Pr(not seen at t | present), with the centre summed out."""
        return (self.log_density + self.log_missed).logsumexp(-1)

    def log_missed_as_published(self) -> Float[Tensor, "batch group occasion"]:
        """log q_t, the composite likelihood's chance of a miss. A kind of survey overrides it where that is not m_t(0)."""
        return self.log_missed_anywhere()
