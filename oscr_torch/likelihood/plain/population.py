"""How many animals there are, and how they come, go and move. An axis of length 1 means "the same for all"."""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from oscr_torch.likelihood.batches import for_each_group, map_tensors, safe_log
from oscr_torch.likelihood.plain.data import NEVER_TAGGED, Cells, squared_distances

_LEAST_SHARE = 1e-100
"""The floor of the share of residents, and of transients, since each is logged."""


@dataclass(frozen=True)
class Tags:
    """The parameters of imperfect telemetry. A tag can be silent and can fail, but it is never wrong."""

    delta_present: Float[Tensor, "batch _present_group"]
    """Pr(the tag says present | present, tag working)"""
    delta_away: Float[Tensor, "batch _away_group"]
    """Pr(the tag says away | away, tag working)"""
    retention: Float[Tensor, "batch _retention_group"]
    """Pr(tag working at t + 1 | tag working at t)"""


@dataclass(frozen=True)
class Population:
    """The parameters of an open population, on their natural scales."""

    n_super: Float[Tensor, "batch group"]
    """The expected number of animals that ever enter."""
    entry: Float[Tensor, "batch group occasion"]
    """entry[t] = alpha_t = Pr(first enters at t). In the composite likelihood it may sum to less than 1."""
    phi: Float[Tensor, "batch group status step"]
    """phi[status, t] = Pr(present at t + 1 | present at t, survives the step)"""
    eta: Float[Tensor, "batch group status step"]
    """eta[status, t] = Pr(present at t + 1 | away at t, survives the step)"""
    kappa: Float[Tensor, "batch _kappa_group"]
    """Pr(the centre is not drawn afresh in a step). It is 0 for independent centres, and 1 for static ones or a walk."""
    tau: Float[Tensor, "batch _tau_group"] | None = None
    """The scale of a centre's Gaussian step. None unless centres walk."""
    tags: Tags | None = None
    """None unless telemetry is imperfect."""
    survival: Float[Tensor, "batch group status step"] | None = None
    """survival[status, t] = Pr(alive at t + 1 | has entered, alive at t). None unless death is told from absence."""
    transients: Float[Tensor, "batch _transient_group"] | None = None
    """The share of entrants that are there for one occasion only. The rates are then those of the rest, the residents."""

    @property
    def states(self) -> int:
        return 2 if self.survival is None else 3

    def transitions(self) -> Float[Tensor, "batch group status step state state"]:
        """transitions[status, t, j, k] = Pr(state k at t + 1 | state j at t).

        The states are present, away, and dead if there is such a state.
        """
        if_alive = torch.stack([self.phi, 1 - self.phi, self.eta, 1 - self.eta], -1).unflatten(-1, (2, 2))
        if self.survival is None:
            return if_alive
        survives = self.survival[..., None, None].expand(*if_alive.shape[:-1], 1)
        from_alive = torch.cat([if_alive * survives, 1 - survives], -1)
        from_dead = pad(torch.ones_like(survives[..., :1, :]), (2, 0))
        return torch.cat([from_alive, from_dead], -2)

    def untagged(self) -> "Population":
        """The same population with only the rates of animals that never get a tag."""
        survival = None if self.survival is None else self.survival[:, :, :1]
        return replace(self, phi=self.phi[:, :, :1], eta=self.eta[:, :, :1], survival=survival, tags=None)

    def residency_shares(self) -> Float[Tensor, "batch group residency"]:
        """The shares of each group's entrants that are residents and, if there are any, transients."""
        if self.transients is None:
            return torch.ones_like(self.n_super[..., None])
        shares = torch.stack([1 - self.transients, self.transients], -1)
        return shares.clamp(min=_LEAST_SHARE).expand(*self.n_super.shape, 2)

    def by_residency(self) -> "Population":
        """Split each group in two, if it has transients: its residents, and then those who never stay or return."""
        if self.transients is None:
            return self
        groups = self.n_super.shape[1]

        def twice(table: Tensor) -> Tensor:
            return table if table.shape[1] < groups else for_each_group(table, 2 * groups)

        def of_residents(rate: Tensor) -> Tensor:
            return torch.stack([rate, torch.zeros_like(rate)], 2).flatten(1, 2)

        return Population(
            n_super=(self.n_super[..., None] * self.residency_shares()).flatten(1),
            entry=twice(self.entry),
            phi=of_residents(self.phi),
            eta=of_residents(self.eta),
            kappa=twice(self.kappa),
            tau=map_tensors(twice, self.tau),
            tags=map_tensors(twice, self.tags),
            survival=map_tensors(of_residents, self.survival),
        )

    def _surviving(self, rate: Tensor) -> Float[Tensor, "batch group step"]:
        """Pr(an untagged resident survives a step, and then stays or returns), where `rate` is phi or eta."""
        if self.survival is not None:
            rate = rate * self.survival
        return rate[:, :, NEVER_TAGGED]

    def _residents(self) -> tuple[Tensor, Tensor]:
        """For an untagged resident and each occasion, Pr(present) and Pr(has entered and is alive)."""
        phi = self._surviving(self.phi)
        eta = self._surviving(self.eta)
        entry = self.entry[..., : phi.shape[-1] + 1]
        if self.survival is None:
            alive = entry.cumsum(-1)
        else:
            survival = self.survival[:, :, NEVER_TAGGED]
            alive = _running_total(entry, survival)
        # present[t + 1] = entry[t + 1] + eta * alive[t] + (phi - eta) * present[t]
        present = _running_total(entry + pad(eta * alive[..., :-1], (1, 0)), phi - eta)
        return present, alive

    def _with_transients(self, of_residents: Tensor, of_transients: Tensor) -> Tensor:
        """Mix the probabilities of residents and of transients in their shares."""
        if self.transients is None:
            return of_residents
        occasions = of_residents.shape[-1]
        return of_residents.lerp(of_transients[..., :occasions], self.transients[..., None])

    def presence(self) -> Float[Tensor, "batch group occasion"]:
        """Pr(present at t) for an untagged animal, whether it is seen or not."""
        present, _ = self._residents()
        return self._with_transients(present, self.entry)

    def alive(self) -> Float[Tensor, "batch group occasion"]:
        """Pr(has entered by t, and is not dead). A transient counts only in the occasion of its entry."""
        _, alive = self._residents()
        return self._with_transients(alive, self.entry)

    def returns(self) -> Float[Tensor, "batch group step"]:
        """Pr(away at t, and present at t + 1)"""
        present, alive = self._residents()
        away = (alive - present).clamp(min=0)
        returning = away[..., :-1] * self._surviving(self.eta)
        return self._with_transients(returning, torch.zeros_like(returning))

    def sizes(self) -> Float[Tensor, "batch group occasion"]:
        """N_t, the expected number of animals present."""
        return self.n_super[..., None] * self.presence()


def _running_total(gained: Tensor, kept: Tensor) -> Tensor:
    """total[t] = gained[t] + kept[t - 1] * total[t - 1], along the last axis."""
    totals = [gained[..., 0]]
    for new, share in zip(gained[..., 1:].unbind(-1), kept.unbind(-1), strict=True):
        totals.append(new.addcmul(totals[-1], share))
    return torch.stack(totals, -1)


def entry_from_hazards(gamma: Float[Tensor, "*batch occasion"]) -> Float[Tensor, "*batch occasion"]:
    """Pr(first enters at t), where gamma[t] = Pr(enters at t | has not entered before)."""
    # This works in logs, because the gradient of cumprod would wait to ask the host whether any factor is 0.
    log_not_yet = pad(safe_log(1 - gamma[..., :-1]).cumsum(-1), (1, 0))
    return gamma * log_not_yet.exp()


def walk_steps(tau: Float[Tensor, "batch group"], cells: Cells) -> Float[Tensor, "batch group cell cell"]:
    """walk[g, h] = Pr(next centre h | centre g): a Gaussian step, renormalised over the cells with their areas."""
    distance2 = squared_distances(cells.xy, cells.xy) if cells.paths is None else cells.paths
    return (cells.area.log() - distance2 / (2 * tau[..., None, None].square())).softmax(-1)
