"""The probability of an animal's sightings within an occasion, from line transects.

On each survey, an animal with centre g moves to a cell u, and is anywhere within that:

    P(u | g) = kernel(g, u) use(u) / normaliser(g),   kernel(g, u) = exp(-precision |g - u|^2)

where precision = 1 / (2 sigma_move^2). At a distance d from the nearest line, it is seen with probability p0 f(d).

A sighting multiplies the probability of a record by the density of its position, over the chance of a miss on that survey:

    p0 f(d) use(u)  *  1 / (normaliser(g) (1 - chance(g)))  *  kernel(g, u)

The first part does not depend on the centre. The second is a row of the table of factors that all the sightings of a survey
share. The kernel is a product of one row for each of the cell's *stripes*, which `ranges` describes, and which sightings
share too. So a sighting has a term for its survey, and then one for each stripe.
"""

from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from oscr_torch.likelihood.batches import Shared, pick
from oscr_torch.likelihood.plain.detection import DetectionLikelihood
from oscr_torch.likelihood.plain.records import Factors, FactorTable, Records
from oscr_torch.model.surveys.transects.ranges import Ranges
from oscr_torch.model.surveys.transects.tensors import TransectLines


def log_detection(distance: Tensor, scale: Tensor, shape: Tensor, hazard_rate: Tensor) -> Tensor:
    """log f(distance), exact however small. f is hazard-rate where so marked, and else half-normal. The arguments broadcast."""
    ratio = distance / scale
    log_hazard = -shape * ratio.clamp(min=1e-100).log()
    hazard = log_hazard.clamp(-30, 5).exp()
    below_clamp = (log_hazard + 30).clamp(max=0)  # there, 1 - exp(-hazard) is the hazard
    return torch.where(hazard_rate, (-(-hazard).expm1()).log() + below_clamp, -ratio.square() / 2)


def terms_per_sighting(ranges: Ranges) -> int:
    return 1 + ranges.stripes_of_cell.shape[1]


@dataclass(frozen=True)
class TransectLikelihood(DetectionLikelihood):
    """Its `log_missed`, log P(not seen in the occasion | present, centre), is the sum of log(1 - chance) over the surveys."""

    minus_chance: Float[Tensor, "batch group survey cell"]
    """-P(seen on the survey | present, centre)"""
    log_rescale: Float[Tensor, "batch group survey cell"]
    """-log(normaliser(centre) * (1 - chance))"""
    log_use: Float[Tensor, "batch group occasion cell"]
    """For a unit of area."""
    precision: Float[Tensor, "batch group #occasion"]
    functions: tuple[Tensor, Tensor, Tensor]
    """p0, scale and shape, each (batch, group, occasion, platform)."""
    hazard_rate: Shared[Bool[Tensor, " platform"]]
    ranges: Shared[Ranges]
    lines: Shared[TransectLines]

    def _log_kernels(
        self,
        occasion: Int[Tensor, "batch group sighting"],
        place: Int[Tensor, "batch group sighting part"],
        stripes: Int[Tensor, "batch stripe"],
    ) -> tuple[Float[Tensor, "batch group row cell"], Int[Tensor, "batch group sighting part"]]:
        """The logs of the stripes' parts of the kernel, and which of those rows each sighting has.

        `place` is where each sighting's stripes are in `stripes`, which lists all those of its data set.
        """

        def distance2(stripe: Tensor) -> Tensor:
            return self.ranges.stripe_distance2.index_select(0, stripe.flatten()).unflatten(0, stripe.shape)

        kernels = self.precision.shape[2]
        kernel = occasion.clamp(max=kernels - 1)  # one kernel may serve all occasions
        own_count = place.shape[2] * place.shape[3]
        if kernels * stripes.shape[1] <= own_count:
            log_kernels = -self.precision[..., None, None] * distance2(stripes)[:, None, None]
            return log_kernels.flatten(2, 3), kernel[..., None] * stripes.shape[1] + place
        # For a few of the sightings, it is less work to give each its own rows.
        own_stripes = stripes.gather(1, place.flatten(1)).view_as(place)
        log_kernels = -self.precision.gather(2, kernel)[..., None, None] * distance2(own_stripes)
        own_rows = torch.arange(own_count, device=place.device).view(place.shape[2:])
        return log_kernels.flatten(2, 3), own_rows.expand_as(place)

    def table(self, records: Records, windows: bool) -> FactorTable:
        """The terms of a sighting stand together, so the first of each run stands for the sighting."""
        _, groups, terms = records.row.shape
        run = terms_per_sighting(self.ranges)
        first_row, power, record = (table[..., ::run] for table in (records.row, records.power, records.record))
        *columns, stripes = records.details
        platform, survey, cell, distance, place = (
            pick(column[:, None].expand(-1, groups, *column.shape[1:]), first_row // run) for column in columns
        )
        occasion = self.lines.occasion[survey]

        occasion_and_platform = occasion * len(self.hazard_rate) + platform
        p0, scale, shape = (table.flatten(2).gather(2, occasion_and_platform) for table in self.functions)
        log_p0 = p0.masked_fill(power == 0, 1).log()  # padding must stay finite where p0 is 0
        log_seen = log_p0 + log_detection(distance, scale, shape, self.hazard_rate[platform])
        log_rate = log_seen + self.log_use.flatten(2).gather(2, occasion * self.log_use.shape[3] + cell)
        log_multiplier = torch.zeros_like(records.copies).scatter_add(2, record, power * log_rate)

        log_kernels, kernel_rows = self._log_kernels(occasion, place, stripes)
        factors = (Factors.from_logs(self.log_rescale), Factors.from_logs(log_kernels))
        row = torch.cat([survey[..., None], len(self.lines.occasion) + kernel_rows], 3).flatten(2)
        # Where there are no sightings at all, the padding is a single term and not a whole run.
        return FactorTable(factors, row[..., :terms], log_multiplier=log_multiplier)

    def expected_counts(self, occasion: int, centres: Tensor) -> Tensor:
        """P(seen on each survey of the occasion | present)"""
        return -centres @ self.minus_chance.split(self.lines.per_occasion, 2)[occasion].mT
