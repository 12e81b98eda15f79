"""How far data lie from their fit. Each statistic is a Freeman-Tukey sum, whose null distribution a bootstrap gives.

Centres are placed from one occasion's record alone, and gaps are expected at the rates of untagged animals. Where that is
only an approximation to the model, the bootstrap replicates share it, so the tests stay calibrated.
"""

from dataclasses import replace

import torch
from torch import Tensor

from oscr_torch.fitting.maximise import Optimum
from oscr_torch.likelihood.batches import take
from oscr_torch.likelihood.chain import make_chain
from oscr_torch.likelihood.data import Histories
from oscr_torch.likelihood.record_packing import Terms, pack_records
from oscr_torch.likelihood.watch import Watch
from oscr_torch.model.model import Model
from oscr_torch.surveys.protocol import Survey


def freeman_tukey(observed: Tensor, expected: Tensor) -> Tensor:
    return (observed.sqrt() - expected.clamp(min=0).sqrt()).square()


def _one_occasion(survey: Survey, watch: Watch, terms: Terms, histories: Histories, t: int) -> tuple[Tensor, Tensor]:
    """The posterior count of seen animals centred in each cell, and the statistic of their encounters."""
    records, _ = pack_records(terms.where(terms.occasion == t), histories.membership, len(survey.surveys))
    posterior, _ = survey.engine.records_by_cell(
        watch.log_density + watch.log_missed, watch.table(records, False), records
    )
    expected = posterior @ watch.expected_counts(t).mT
    counts = torch.zeros_like(expected)
    if counts.numel():
        sightings = records.power * ((column := survey.columns(records)) >= 0)
        counts.flatten(2).scatter_add_(
            2, (records.record * counts.shape[3] + column) * (sightings > 0), sightings.double()
        )
    centres = (records.copies[..., None] * posterior).sum((1, 2))
    return centres, (records.copies * freeman_tukey(counts, expected).sum(-1)).sum((1, 2))


def _within_occasions(model: Model, x: Tensor, histories: Histories) -> dict[str, Tensor]:
    detection, survey, everyone = model.detection(x), model.survey, model.centres(x)
    watch, terms = detection.watch(), survey.terms(histories)
    by_occasion = [_one_occasion(survey, watch, terms, histories, t) for t in range(len(survey.surveys))]
    centres, encounters = (torch.stack(parts, 1) for parts in zip(*by_occasion, strict=True))
    animals, sightings = histories.seen.sum(1).double(), histories.sightings.sum(1).double()
    sigma = detection.sigma.log().flatten(1).mean(1)[:, None].expand_as(animals)
    found = {"encounters": encounters, "sizes": torch.stack([animals, sightings, sigma], -1)}
    for name, counts in detection.discrepancies(everyone, histories).items():
        found[name] = freeman_tukey(*counts).sum(1, keepdim=True)
    if model.settings.spatial:
        found["centres"] = freeman_tukey(centres, (everyone * -watch.log_missed.expm1()).sum(1)).sum(-1)
    return found


def expected_histories(model: Model, x: Tensor) -> tuple[Tensor, Tensor]:
    """The expected numbers of successive sightings 1, 2, ... occasions apart, and of animals seen in one occasion only."""
    watch, population = model.detection(x).watch(), model.population(x)
    missed, density = watch.log_missed.exp(), watch.log_density.exp()
    if not model.form.linked_centres:
        missed = watch.log_missed_anywhere().exp()[..., None]
        density = torch.ones_like(missed)
    entrants = population.n_super[..., None] * population.entry
    untagged = replace(
        population, entry=entrants, phi=population.phi[:, :, :1], eta=population.eta[:, :, :1], tags=None
    )
    chain = make_chain(untagged, missed, density, model.survey.cells)
    unseen, everyone = chain.unseen(), replace(chain, missed=torch.ones_like(missed)).unseen_before()

    sighted, occasions = everyone * (1 - unseen), unseen.shape[2]
    gaps = x.new_zeros(len(x), occasions - 1)
    since = sighted[:, :, 0]  # axis 2: last seen 1, 2, ... occasions ago
    for t in range(1, occasions):
        since = chain.move_centres(chain.moves[:, :, :, t - 1].mT @ since, t)
        gaps[:, :t] += (since * (1 - unseen[:, :, t])).sum((1, 3, 4))
        since = torch.cat([sighted[:, :, t], since * unseen[:, :, t]], 2)
    return gaps, (chain.unseen_before() * (1 - unseen) * chain.unseen_after()).flatten(1).sum(1)


def observed_histories(histories: Histories) -> tuple[Tensor, Tensor]:
    seen = histories.seen
    time = torch.arange(1, seen.shape[2] + 1, device=seen.device)
    latest = (seen * time).cummax(-1).values[..., :-1]
    gap = (time[1:] - latest) * (seen[..., 1:] & (latest > 0))
    counts = torch.zeros_like(seen[:, 0], dtype=torch.long).scatter_add_(
        1, gap.flatten(1), torch.ones_like(gap).flatten(1)
    )
    return counts[:, 1:].double(), (seen.sum(-1) == 1).sum(1).double()


def _discrepancies(model: Model, x: Tensor, histories: Histories) -> dict[str, Tensor]:
    found = _within_occasions(model, x, histories)
    if model.form.closed:
        return found
    (gaps, once), (expected_gaps, expected_once) = observed_histories(histories), expected_histories(model, x)
    return found | {
        "gaps": freeman_tukey(gaps, expected_gaps).sum(1, keepdim=True),
        "seen_once": freeman_tukey(once, expected_once)[:, None],
    }


def discrepancies(optimum: Optimum, histories: Histories) -> dict[str, Tensor]:
    """Each statistic as (batch, occasion), or as (batch, 1) if it is of whole histories.

    `sizes` is no statistic: it has each occasion's animals and sightings, and log sigma, on which the statistics depend.
    """
    model, (batch, animals, _) = optimum.model, histories.known.shape
    each = len(model.design.groups) * (model.survey.watch_numbers + 4 * animals * len(model.survey.cells))
    size = model.survey.engine.capacity(each)
    pieces = (slice(start, start + size) for start in range(0, batch, size))
    parts = [_discrepancies(model, optimum.x[rows], take(histories, rows)) for rows in pieces]
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
