"""Data sets, packed in the shape that one form of the likelihood reads fastest.

`PackedAnimals` serves any model. `PackedCounts` is a shortcut, for the data and forms that `Form.can_count` allows.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from oscr_torch.likelihood.batches import Shared
from oscr_torch.likelihood.plain.data import UNKNOWN, Cells, Histories
from oscr_torch.likelihood.plain.detection import DetectionLikelihood
from oscr_torch.likelihood.plain.engine import Engine
from oscr_torch.likelihood.plain.forward import PaddedHistories
from oscr_torch.likelihood.plain.observed import (
    Emission,
    LazyEmissions,
    Observed,
    ObservedAnimals,
    ObservedCjs,
    ObservedComposite,
    ObservedCounts,
)
from oscr_torch.likelihood.plain.pieces import each_of, sum_over
from oscr_torch.likelihood.plain.records import Records
from oscr_torch.likelihood.plain.segments import Segments, tagged_at_anchors


@dataclass(frozen=True)
class Form:
    """The choices that decide which likelihood is computed."""

    closed: bool = False
    composite: bool = False
    centres: str = "independent"
    telemetry: bool = False
    """Whether the states that telemetry gave are used."""
    imperfect: bool = False
    """Whether a tag can be silent, and can fail."""
    tag_effects: bool = False
    """Whether the rates depend on an animal's tag status."""
    losses: bool = False
    """Whether animals can be lost on capture."""
    cjs: bool = False
    deaths: bool = False
    transients: bool = False
    latent: bool = False
    """Whether animals fall into classes that nobody records, such as transients."""

    @property
    def linked_centres(self) -> bool:
        """Whether a centre depends on the one before it."""
        return self.centres != "independent"

    @property
    def states(self) -> int:
        """The number of states in the chain between occasions."""
        of_animal = 3 if self.deaths else 2
        return 2 * of_animal if self.imperfect else of_animal

    @property
    def residencies(self) -> int:
        """The number of parts into which the chain splits each group: its residents, and any transients."""
        return 2 if self.transients else 1

    @property
    def statuses(self) -> int:
        """The number of tag statuses that have transitions of their own."""
        return 3 if self.tag_effects or self.imperfect else 1

    def usable_states(self, histories: Histories) -> Histories:
        """Keep only the known states that this form uses."""
        if not self.telemetry:
            return histories.with_known(torch.full_like(histories.known, UNKNOWN))
        if self.composite:
            return histories
        # A state from before the first sighting was not sampled by the survey, and one after a loss says nothing.
        time = torch.arange(histories.occasions, device=histories.known.device)
        usable = (time >= histories.first_seen[..., None]) & (time <= histories.lost[..., None])
        usable &= histories.groups.any(-1, keepdim=True)
        return histories.with_known(histories.known.masked_fill(~usable, UNKNOWN))

    def can_count(self, histories: Histories) -> bool:
        """Whether counts of records and segments are all that the likelihood needs, given these `usable_states`."""
        if self.linked_centres or self.imperfect or self.cjs or self.latent:
            return False
        if self.deaths and self.telemetry:  # an animal known to be away may be in either of two states
            return False
        if histories.has_unknown_groups():
            return False
        return not self.tag_effects or tagged_at_anchors(histories)


@dataclass(frozen=True)
class PackedData(ABC):
    """A batch of data sets, ready to be evaluated at any values of the parameters."""

    records: tuple[Records, ...]
    """The distinct records, in pieces that fit in memory."""
    log_constant: Float[Tensor, " batch"]
    """The part of the log-likelihood that no parameter changes."""
    seen: Float[Tensor, "batch group occasion"]
    """The number of animals seen."""
    form: Shared[Form]
    engine: Shared[Engine]

    @abstractmethod
    def observe(self, likelihood: DetectionLikelihood) -> Observed:
        """Do the part of the work that depends on the parameters of detection alone."""


@dataclass(frozen=True)
class PackedAnimals(PackedData):
    """Keeps each animal's history."""

    padded: tuple[PaddedHistories, ...]
    """The animals of each piece of `records`."""
    cells: Shared[Cells]
    effect_weights: Shared[Float[Tensor, " effect"]]
    """With independent centres the chain has no use for cells, so heterogeneity's individual effects take their place.

    An animal keeps its effect for life, as it would a static centre, and these are the chances of each. `records` and
    detection have a group for each effect, and the chain has one for all of them. Otherwise there is one weight, of 1.
    """

    def _by_cell(self, likelihood: DetectionLikelihood) -> tuple[Emission, ...] | LazyEmissions:
        """For linked centres, each record keeps its probability given each cell."""
        windows = self.form.centres != "walk"  # a walk can put a centre far from the sightings, to shorten a long step
        emissions = LazyEmissions(likelihood, self.records, windows, self.engine)
        if len(self.records) > 1:
            return emissions
        return (emissions[0],)  # so that the curvature in the dynamics can reuse it

    def _integrated(self, likelihood: DetectionLikelihood) -> tuple[Emission, ...]:
        """For independent centres, each record is averaged over space, and keeps its probability given each effect."""
        base = likelihood.log_density + likelihood.log_missed

        def log_marginals(records: Records) -> Tensor:
            return self.engine.log_records(base, likelihood.table(records, windows=True), records)

        emissions = []
        for logs in each_of(self.records, log_marginals):
            by_effect, log_mean = self._over_effects(logs)
            shares = torch.ones_like(by_effect)
            if len(self.effect_weights) > 1:  # else it would cost a gradient of 0
                shares = (by_effect - log_mean[..., None]).exp()
            emissions.append(Emission(shares, log_mean))
        return tuple(emissions)

    def _over_effects(self, logs: Tensor) -> tuple[Tensor, Tensor]:
        """A (batch, group, row) table of logs, with the effects moved from its groups to a last axis; and its log mean."""
        if len(self.effect_weights) == 1:
            return logs[..., None], logs
        by_effect = logs.unflatten(1, (-1, len(self.effect_weights))).mT
        return by_effect, (by_effect + self.effect_weights.log()).logsumexp(-1)

    def observe(self, likelihood: DetectionLikelihood) -> ObservedAnimals:
        log_missed_by_effect, log_missed = self._over_effects(likelihood.log_missed_anywhere())
        if self.form.linked_centres:
            emissions = self._by_cell(likelihood)
            missed = likelihood.log_missed.exp()
            density = likelihood.log_density.exp()
        else:
            emissions = self._integrated(likelihood)
            missed = log_missed_by_effect.exp()
            density = self.effect_weights.expand(len(missed), 1, 1, -1)
        observed = ObservedAnimals(
            log_missed=log_missed,
            log_summed=self.log_constant,
            engine=self.engine,
            missed=missed,
            density=density,
            emissions=emissions,
            padded=self.padded,
            cells=self.cells,
            linked_centres=self.form.linked_centres,
            losses=self.form.losses,
            cjs=self.form.cjs,
        )
        return observed if self.form.centres == "walk" else observed.with_spare_cells()


@dataclass(frozen=True)
class PackedCjs(PackedAnimals):
    """For the Cormack-Jolly-Seber likelihood, which is conditional on each animal's first record."""

    firsts: PackedAnimals
    """The same animals with their first records alone."""

    def observe(self, likelihood: DetectionLikelihood) -> ObservedCjs:
        whole_histories = super().observe(likelihood)
        return ObservedCjs(**vars(whole_histories), firsts=self.firsts.observe(likelihood))


@dataclass(frozen=True)
class PackedCounts(PackedData):
    """Keeps only counts of records and segments. `records` is empty where their sum is not needed, or is supplied."""

    segments: Segments

    def _sum_log_records(self, inputs: tuple[Tensor, DetectionLikelihood], records: Records) -> Tensor:
        base, likelihood = inputs
        return self.engine.sum_log_records(base, likelihood.table(records, windows=True), records)

    def with_sums(self, log_missed: Tensor, log_summed: Tensor) -> ObservedCounts:
        """Like `observe`, for a caller that has the sums over space already."""
        return ObservedCounts(log_missed, log_summed, self.engine, self.seen, self.segments)

    def observe(self, likelihood: DetectionLikelihood) -> ObservedCounts:
        base = likelihood.log_density + likelihood.log_missed
        log_summed = self.log_constant
        if self.records:
            log_summed = log_summed + sum_over(self.records, self._sum_log_records, (base, likelihood))
        observed = self.with_sums(base.logsumexp(-1), log_summed)
        if self.form.composite:
            return ObservedComposite(**vars(observed), log_q=likelihood.log_missed_as_published())
        return observed
