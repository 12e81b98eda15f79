"""Encounters within an occasion, at fixed detectors or searched cells.

A visit to a detector has hazard h = rate * curve(distance), and H is the sum over the detectors of a survey. Whatever the
type of detector, an animal is missed throughout with probability exp(-exposure), where the exposure is the sum of all H. A
record multiplies that by factors, whose rows come in these blocks:

    sighting    exp(h) - 1 for each at a proximity detector; h for each count, and for each capture in a trap
    contest     (exp(H) - 1) / H for each capture in a trap, as traps compete. `total` holds the H that it reads
    more, less  with bk: after the first capture at a detector, its later hazards are exchanged for the learned ones
    learnt      with b: after the first capture, so are those of all detectors
    lost        after a loss on capture, all later hazards are taken back
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import one_hot

from oscr_torch.likelihood.batches import Shared
from oscr_torch.likelihood.records import Factor, Factors, Records, Table
from oscr_torch.likelihood.watch import Watch
from oscr_torch.surveys.detectors.curves import Array, Curve
from oscr_torch.surveys.detectors.pairs import AllPairs, Block, NearPairs
from oscr_torch.surveys.detectors.terms import Rows
from oscr_torch.surveys.detectors.visits import sum_after


@dataclass(frozen=True)
class Hazards:
    log_rate: Float[Tensor, "batch group occasion detector level response"]
    curve: Curve
    array: Shared[Array]
    rows: Shared[Rows]

    def of_surveys(self, occasion: int, surveys: list[int]) -> Iterator[tuple[Tensor, Tensor]]:
        """For each, the detectors that were on, and their hazards as (batch, group, detector, response, cell)."""
        visits = self.rows.visits
        now = self.curve.part(lambda table: table.select(2, min(occasion, table.shape[2] - 1)))
        curves = now.logs(self.array.distance2[:, None, None]).clamp(min=-200).exp()
        for survey in surveys:
            (on,) = (visits.level[occasion, :, survey] >= 0).nonzero(as_tuple=True)
            level = visits.level[occasion, on, survey]
            kind = visits.kind[occasion, on, level] * (curves.shape[3] > 1)
            yield on, self.log_rate[:, :, occasion, on, level, :, None].exp() * curves[:, :, on, kind]

    def of_patterns(self, occasion: int) -> Iterator[tuple[int, Tensor, Tensor]]:
        """For each pattern, its number of surveys, the detectors that were on, and a naive animal's hazards there."""
        repeats = self.rows.visits.pattern[occasion].bincount().tolist()
        examples = self.rows.visits.example[occasion, : len(repeats)].tolist()
        for times, (on, hazard) in zip(repeats, self.of_surveys(occasion, examples), strict=True):
            yield times, on, hazard[:, :, :, 0]

    def exposure(self, pairs: AllPairs | NearPairs, times: Tensor) -> Float[Tensor, "batch group occasion cell"]:
        """A naive animal's, over so many visits at each level."""
        rate = self.log_rate[..., 0].exp() * times
        weights = self.rows.visits.by_kind(rate) if self.curve.size[4] > 1 else rate.sum(-1, keepdim=True)
        return pairs.sums(weights[:, :, :, None], 0)[:, :, :, 0]

    def totals(self, pairs: AllPairs | NearPairs) -> Float[Tensor, "batch group occasion pattern response cell"]:
        """H for a naive animal and, with b, for one that has been caught elsewhere."""
        visits, level, found = self.rows.visits, self.rows.visits.pattern_levels(), []
        for response in range(1 + self.rows.options.b):
            weights = visits.on_surveys(self.log_rate[..., response].exp(), level).mT[..., None]
            if self.curve.size[4] > 1:
                weights = weights * one_hot(visits.on_surveys(visits.kind, level).mT, visits.kinds)
            found.append(pairs.sums(weights, response))
        return torch.stack(found, 4)

    def blocks(self) -> list[Block]:
        """The rows whose curves are those of single detectors."""
        visits, options, (occasions, detectors, _, responses) = (
            self.rows.visits,
            self.rows.options,
            self.log_rate.shape[2:],
        )
        shape = (self.curve.size[2], detectors, *self.curve.size[4:])
        number = torch.arange(torch.Size(shape).numel(), device=self.log_rate.device).view(shape)
        kind = Factor.ODDS if options.detector_type == "proximity" else Factor.HAZARD
        found = [
            Block(kind, self.log_rate.flatten(2), visits.at_levels(number).expand(self.log_rate.shape[2:]).flatten())
        ]
        if options.bk:  # the hazard elsewhere and that here are the last two
            rate = visits.on_surveys(self.log_rate[..., -2:].exp().movedim(-1, 2), visits.level).movedim(2, -1)
            remaining = sum_after(rate[..., None, :] * self.rows.curve_kind_of_surveys()[..., None], 4)
            curve = (
                number.expand(occasions, -1, -1, responses)[:, :, None, :, -2:].expand(remaining.shape[2:]).flatten()
            )
            log_rate = remaining.clamp(min=1e-300).log().flatten(2)
            found += [Block(Factor.MORE_EXPOSURE, log_rate, curve), Block(Factor.LESS_EXPOSURE, log_rate, curve)]
        return found


@dataclass(frozen=True)
class AtArray(Watch):
    hazards: Hazards
    pairs: AllPairs | NearPairs
    totals: Tensor | None
    """`Hazards.totals`, where some factor needs them."""

    @classmethod
    def of(cls, log_density: Tensor, hazards: Hazards, all_pairs: bool) -> "AtArray":
        curve, array, rows = hazards.curve, hazards.array, hazards.rows
        pairs = AllPairs(curve.logs(array.distance2[:, None, None])) if all_pairs else NearPairs(curve, array)
        totals = hazards.totals(pairs) if {"total", "learnt", "lost"} & set(rows.blocks) else None
        return cls(log_density, -hazards.exposure(pairs, rows.visits.times), hazards, pairs, totals)

    def _whole_array(self) -> list[Factors]:
        """The rows that involve all detectors."""
        if self.totals is None:
            return []
        rows, logs = self.hazards.rows, []
        if "total" in rows.blocks:
            logs.append(self.totals.clamp(min=1e-300).log().flatten(2, 4))
        if {"learnt", "lost"} & set(rows.blocks):
            later = sum_after(one_hot(rows.visits.pattern, self.totals.shape[3]).to(self.totals.dtype), 1)
            naive, experienced = self.totals[..., 0, :], self.totals[..., -1, :]
            if "learnt" in rows.blocks:
                logs.append((later @ (naive - experienced)).flatten(2, 3))
            if "lost" in rows.blocks:
                logs.append((later @ experienced).flatten(2, 3))
        return [
            Factors(Factor.HAZARD, own.new_zeros(own.shape[:3]), own, torch.arange(own.shape[2], device=own.device))
            for own in logs
        ]

    def table(self, records: Records, windows: bool) -> Table:
        blocks, rows = self.hazards.blocks(), self.hazards.rows
        if isinstance(self.pairs, NearPairs) and len(rows.blocks) == 1:
            least_weight = self.log_density.amin(2) + self.log_missed.sum(2) if windows else None
            return self.pairs.own_rows(blocks[0], records, least_weight)
        contests = records.details[0][:, None].expand(*records.row.shape[:2], -1, -1) if records.details else None
        return self.pairs.table(blocks, self._whole_array(), records.row, contests)

    def expected_counts(self, occasion: int) -> Tensor:
        """Of a naive animal."""
        rows, cells = self.hazards.rows, self.log_missed.shape[3]
        expected = self.log_missed.new_zeros(*self.log_missed.shape[:2], len(self.hazards.array.xy), cells)
        for times, on, hazard in self.hazards.of_patterns(occasion):
            if rows.options.detector_type == "proximity":
                hazard = -(-hazard).expm1()
            elif rows.options.detector_type == "multi":
                total = hazard.sum(2, keepdim=True).clamp(min=1e-300)
                hazard = hazard * -(-total).expm1() / total
            expected.index_add_(2, on, hazard, alpha=times)
        # In a pooled study, one survey stands for all of a detector's visits.
        surveys = (rows.visits.level[occasion] >= 0).sum(1, keepdim=True).clamp(min=1)
        return expected * rows.visits.times[occasion].sum(1, keepdim=True) / surveys

    def log_missed_as_published(self) -> Tensor:
        """One pass over every detector, visited or not, repeated max(K) times."""
        times = self.hazards.rows.visits.times
        one_pass = self.hazards.exposure(self.pairs, torch.ones_like(times))
        return (self.log_density - one_pass).logsumexp(-1) * times.amax((1, 2))
