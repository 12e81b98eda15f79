"""Parameter values on their natural scales. An axis of length 1 means "the same for all"."""

from dataclasses import dataclass

from jaxtyping import Bool, Float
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
class LineDetection:
    """The same for line transects."""

    p0: Float[Tensor, "batch group occasion platform"]
    scale: Float[Tensor, "batch group occasion platform"]
    shape: Float[Tensor, "batch group occasion platform"]
    hazard_rate: Bool[Tensor, " platform"]
    """The other platforms are half-normal, and ignore `shape`."""
    sigma: Float[Tensor, "batch #group #occasion 1"]
    """sigma_move"""
    log_density: Float[Tensor, "batch #group #occasion cell"]
    log_use: Float[Tensor, "batch _use_group _use_occasion cell"]
    """Where animals are on a survey, but for the pull of their centres. Sums to 1 over cells."""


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
