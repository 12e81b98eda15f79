"""Parameter values on their natural scales. An axis of length 1 means "the same for all"."""

from dataclasses import dataclass

from jaxtyping import Float
from torch import Tensor


@dataclass(frozen=True)
class Detection:
    """Where animals are within an occasion, and how they are seen."""

    log_rate: Float[Tensor, "batch group occasion detector"]
    """beta0 + beta1 * effort: the log hazard of a survey at the activity centre."""
    sigma: Float[Tensor, "batch #group #occasion #detector"]
    log_density: Float[Tensor, "batch #group #occasion cell"]
    """log pi: where activity centres are. Sums to 1 over cells."""


@dataclass(frozen=True)
class Dynamics:
    """How many animals there are, and how they come and go. What a model does not use is None."""

    n_super: Float[Tensor, "batch group"] | None = None
    n_present: Float[Tensor, "batch group occasion"] | None = None
    """The free N_t of the closed model and the composite likelihood."""
    entry: Float[Tensor, "batch group occasion"] | None = None
    """alpha. In the composite likelihood it may sum to less than 1."""
    phi: Float[Tensor, "batch group status step"] | None = None
    eta: Float[Tensor, "batch group status step"] | None = None
    kappa: Float[Tensor, "batch #group"] | None = None
    tau: Float[Tensor, "batch #group"] | None = None
    delta_present: Float[Tensor, "batch #group"] | None = None
    delta_away: Float[Tensor, "batch #group"] | None = None
    retention: Float[Tensor, "batch #group"] | None = None
