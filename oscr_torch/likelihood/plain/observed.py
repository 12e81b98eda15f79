"""The data at given values of the detection parameters, and the sums over animals that `definition` asks of them.

An evaluation has two stages. Making an `Observed` integrates the records over space, which is the costly one. Its
methods then add the dynamics. So the curvature in the many parameters of the dynamics can reuse one `Observed`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from oscr_torch.likelihood.batches import Shared, for_each_group, pick, repeat
from oscr_torch.likelihood.plain.chain import Chain, make_chain
from oscr_torch.likelihood.plain.data import NEVER_TAGGED, Cells
from oscr_torch.likelihood.plain.detection import DetectionLikelihood
from oscr_torch.likelihood.plain.engine import Engine
from oscr_torch.likelihood.plain.forward import PaddedHistories, sum_over_groups
from oscr_torch.likelihood.plain.pieces import sum_over
from oscr_torch.likelihood.plain.population import Population
from oscr_torch.likelihood.plain.records import Records
from oscr_torch.likelihood.plain.segments import Segments


@dataclass(frozen=True)
class Observed(ABC):
    """A batch of data sets, once their records have been integrated over space."""

    log_missed: Float[Tensor, "batch group occasion"]
    """log m_t(0) = log Pr(not seen at t | present)"""
    log_summed: Float[Tensor, " batch"]
    """What has been summed already, and both methods add in: the constant, and perhaps log m_t(y) of all records."""
    engine: Shared[Engine]

    @abstractmethod
    def log_records(self, log_size: Tensor) -> Tensor:
        """The sum over records of log(N_t m_t(y)), where `log_size` is log N_t, as (batch, group, occasion).

        For an animal of unknown group, N_t m_t(y) is summed over the groups before the log is taken.
        """

    @abstractmethod
    def log_histories(self, population: Population, log_size: Tensor, tilt: Tensor) -> tuple[Tensor, Tensor]:
        """The sum over animals of log(N_super Pr(history)), and each group's Pr(never seen).

        `log_size` is log N_super, as (batch, group). Unknown groups are summed out as in `log_records`. In both
        results, each path is multiplied by exp(tilt[t]) for each occasion t in which the animal is present.
        """

    def copies_for_slopes(self, copies: int) -> "Observed":
        """Each data set `copies` times in succession, for differences of gradients. Only the gradients need be right."""
        return repeat(self, copies)


@dataclass(frozen=True)
class Emission:
    """shares[r, g] * exp(log_scale[r]) = Pr(record r | present, centre g), with shares that are of the order of 1.

    With independent centres, `log_scale` is log m_t(y), and g is the individual effect, if the model has any.
    """

    shares: Float[Tensor, "batch group record cell"]
    log_scale: Float[Tensor, "batch group record"]


@dataclass(frozen=True)
class LazyEmissions:
    """Stands for a tuple of each piece's `Emission`. It makes one when asked, since all may not fit in memory."""

    likelihood: DetectionLikelihood
    records: tuple[Records, ...]
    windows: bool
    """Whether the survey may leave out the cells in which a record is negligible. Their shares are then 0."""
    engine: Shared[Engine]

    def __getitem__(self, piece: int) -> Emission:
        records = self.records[piece]
        log_missed = self.likelihood.log_missed
        table = self.likelihood.table(records, self.windows)
        shares, log_scale = self.engine.records_by_cell(log_missed, table, records)
        return Emission(table.in_all_cells(shares, log_missed.shape[3]), log_scale)


@dataclass(frozen=True)
class ObservedAnimals(Observed):
    """The general form, which follows each animal. A large study comes in pieces, each with some of the animals."""

    missed: Float[Tensor, "batch group occasion cell"]
    density: Float[Tensor, "batch #group #occasion cell"]
    """These two are as in `Chain`."""
    emissions: tuple[Emission, ...] | LazyEmissions
    padded: tuple[PaddedHistories, ...]
    cells: Shared[Cells]
    linked_centres: bool
    losses: bool
    cjs: bool

    def log_records(self, log_size: Tensor) -> Tensor:
        total = self.log_summed
        for piece, padded in enumerate(self.padded):
            log_marginal = pick(self.emissions[piece].log_scale, padded.record)
            log_marginal, is_record = repeat((log_marginal, padded.record > 0), len(total) // len(log_marginal))
            total = total + sum_over_groups(log_marginal + log_size[:, :, None], is_record)
        return total

    def copies_for_slopes(self, copies: int) -> "ObservedAnimals":
        """The copies share the tables of records and animals, which are far larger than all the rest."""
        copied = repeat(replace(self, emissions=(), padded=()), copies)
        return replace(copied, emissions=self.emissions, padded=self.padded)

    def with_spare_cells(self) -> "ObservedAnimals":
        """Add the cells that the engine asks for, in which no animal is. Centres must not walk."""
        spare = self.engine.spare_cells(self.missed.shape[3])
        if not spare or isinstance(self.emissions, LazyEmissions):
            return self
        emissions = tuple(replace(each, shares=pad(each.shares, (0, spare))) for each in self.emissions)
        return replace(
            self, missed=pad(self.missed, (0, spare)), density=pad(self.density, (0, spare)), emissions=emissions
        )

    def chain(self, population: Population) -> Chain:
        if not self.linked_centres:  # the cells stand for individual effects, which are never drawn afresh
            population = replace(population, kappa=torch.ones_like(population.kappa))
        return make_chain(population, self.missed, self.density, self.cells, self.losses, self.cjs)

    def _log_histories_of_piece(self, inputs: tuple, piece: int) -> Tensor:
        """`inputs` holds all that needs a gradient, as `sum_over` requires."""
        chain, unseen, emissions, log_size = inputs
        padded = self.padded[piece]
        emission = emissions[piece]
        # An animal's weight is the size of its group, times its records' scales.
        log_scales = for_each_group(pick(emission.log_scale, padded.record).sum(-1), log_size.shape[1])
        log_weight = log_size[..., None] + repeat(log_scales, len(log_size) // len(log_scales))
        return self.engine.sum_log_histories(chain, unseen, emission.shares, log_weight, padded)

    def log_histories(self, population: Population, log_size: Tensor, tilt: Tensor) -> tuple[Tensor, Tensor]:
        chain = self.chain(population).tilted(tilt)
        never_lost = replace(chain, transitions=chain.transitions[:, :, :-1]) if self.losses else chain
        unseen = self.engine.unseen(never_lost)
        shares = population.residency_shares()
        by_residency = (log_size[..., None] + shares.log()).flatten(1)
        inputs = (chain, unseen, self.emissions, by_residency)
        pieces = range(len(self.padded))
        total = sum_over(pieces, self._log_histories_of_piece, inputs) if pieces else 0
        never_seen = chain.never_seen(unseen.before).view(shares.shape)
        return self.log_summed + total, (shares * never_seen).sum(-1)


@dataclass(frozen=True)
class ObservedCjs(ObservedAnimals):
    """For the Cormack-Jolly-Seber likelihood."""

    firsts: ObservedAnimals
    """Each animal's first record, and nothing else."""


@dataclass(frozen=True)
class ObservedCounts(Observed):
    """The shortcut for independent centres and known groups. All records are in `log_summed`, and the rest is counts."""

    seen: Float[Tensor, "batch group occasion"]
    """n_t, the number of animals seen."""
    segments: Segments

    def log_records(self, log_size: Tensor) -> Tensor:
        return self.log_summed + (self.seen * log_size.masked_fill(self.seen == 0, 0)).sum((1, 2))

    def log_segments(self, population: Population, log_missed: Tensor) -> tuple[Tensor, Tensor]:
        """The log probability of all histories apart from their records, and each group's Pr(never seen)."""
        unseen = pad(log_missed[..., None], (0, population.states - 1)).exp()  # which is 1 unless present
        transitions = population.transitions()
        segments = self.segments
        total, never_seen = self.engine.log_segments(
            population.entry, transitions, unseen, segments.counts, segments.slopes_only
        )
        log_known_missed = (segments.known_missed * log_missed).sum((1, 2))
        return total + log_known_missed, never_seen[..., NEVER_TAGGED]

    def log_histories(self, population: Population, log_size: Tensor, tilt: Tensor) -> tuple[Tensor, Tensor]:
        total, never_seen = self.log_segments(population, self.log_missed + tilt)
        log_weights = (self.segments.animals * log_size).sum(1) + (self.seen * tilt).sum((1, 2))
        return self.log_summed + total + log_weights, never_seen

    def copies_for_slopes(self, copies: int) -> "ObservedCounts":
        """The copies share one table of counts, which is far larger than all the rest."""
        counts = self.segments.counts
        copied = repeat(replace(self, segments=replace(self.segments, counts=counts[:0])), copies)
        return replace(copied, segments=replace(copied.segments, counts=counts, slopes_only=True))


@dataclass(frozen=True)
class ObservedComposite(ObservedCounts):
    """For the composite likelihood."""

    log_q: Float[Tensor, "batch group occasion"]
    """log q_t, where q_t is the composite likelihood's chance that a present animal is missed."""
