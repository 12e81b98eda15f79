"""How activity centres change from one occasion to the next."""

from dataclasses import dataclass

from jaxtyping import Float
from torch import Tensor

from oscr_torch.likelihood.data import Survey, squared_distances
from oscr_torch.likelihood.parameters import Dynamics


def walk_steps(tau: Float[Tensor, "batch group"], survey: Survey) -> Float[Tensor, "batch group cell cell"]:
    """P(next cell | cell): a Gaussian step, renormalised over the cells with their areas."""
    distance2 = squared_distances(survey.cell_xy, survey.cell_xy)
    return (survey.area.log() - distance2 / (2 * tau[..., None, None].square())).softmax(-1)


@dataclass(frozen=True)
class Centres:
    """A rule for centres, applied to masses whose axes are (batch, group, ..., cell).

    With neither `kappa` nor `steps`, centres are static. Independent centres are static ones in a single cell whose
    emissions have already been averaged over space.
    """

    density: Float[Tensor, "batch group occasion cell"]
    kappa: Float[Tensor, "batch #group"] | None
    steps: Float[Tensor, "batch #group cell cell"] | None

    @classmethod
    def of(cls, dynamics: Dynamics, density: Tensor, survey: Survey) -> "Centres":
        if dynamics.tau is None:
            return cls(density, dynamics.kappa, None)
        return cls(density, None, walk_steps(dynamics.tau, survey).expand(*density.shape[:2], -1, -1))

    def forward(self, mass: Tensor, occasion: int) -> Tensor:
        """Carry a distribution from the previous occasion to `occasion`."""
        rows = mass.flatten(2, -2)
        if self.steps is not None:
            rows = rows @ self.steps
        elif self.kappa is not None:
            kappa = self.kappa[..., None, None]
            rows = (rows * kappa).addcmul(rows.sum(-1, keepdim=True) * (1 - kappa), self.density[:, :, occasion, None])
        return rows.view_as(mass)

    def backward(self, chance: Tensor, occasion: int) -> Tensor:
        """Turn P(future | centre at `occasion`) into P(future | centre in the previous occasion)."""
        rows = chance.flatten(2, -2)
        if self.steps is not None:
            rows = rows @ self.steps.mT
        elif self.kappa is not None:
            kappa = self.kappa[..., None, None]
            rows = rows * kappa + (1 - kappa) * (rows @ self.density[:, :, occasion, :, None])
        return rows.view_as(chance)
