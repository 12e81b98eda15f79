"""How far data lie from their fit. Each statistic is a Freeman-Tukey sum, whose null distribution a bootstrap gives.

Centres are placed from one occasion's record alone, and gaps are expected at the rates of untagged animals. Where that is
only an approximation to the model, the bootstrap replicates share it, so the tests stay calibrated.
"""

import torch
from torch import Tensor

from oscr_torch.fitting.maximise import Optimum
from oscr_torch.likelihood.batches import take
from oscr_torch.likelihood.centres import Centres
from oscr_torch.likelihood.data import Histories, Transects
from oscr_torch.likelihood.forward import unseen_emissions, unseen_stretches
from oscr_torch.likelihood.observation import observation
from oscr_torch.likelihood.records import LineRecords, Records
from oscr_torch.likelihood.states import presence, transitions
from oscr_torch.likelihood.transects import AlongLines
from oscr_torch.model.model import Model


def freeman_tukey(observed: Tensor, expected: Tensor) -> Tensor:
    return (observed.sqrt() - expected.clamp(min=0).sqrt()).square()


def expected_centres(model: Model, x: Tensor) -> Tensor:
    """(batch, group, occasion, cell): the present animals centred in each cell."""
    population = model.population(x)
    assert population.n_super is not None
    sizes = (
        population.n_super[..., None] * presence(population) if population.n_present is None else population.n_present
    )
    return sizes[..., None] * model.detection(x).log_density.exp()


def _distances(watch: AlongLines, survey: Transects, centres: Tensor, records: LineRecords) -> Tensor:
    """Over platforms, and bands of distance that each hold two nodes."""
    by_pass = (watch.animals_at_nodes(centres) * watch.at_nodes()).sum(1)
    shape = (survey.surveys.shape[1], (len(survey.nodes) + 1) // 2)
    place = survey.pass_platform[:, None] * shape[1] + torch.arange(len(survey.nodes), device=centres.device) // 2
    empty = centres.new_zeros(len(centres), shape[0] * shape[1])
    band = torch.bucketize(records.distance, (survey.nodes[1:] + survey.nodes[:-1]) / 2) // 2
    observed = empty.scatter_add(1, records.platform * shape[1] + band, records.counted.any(1).double())
    return freeman_tukey(observed, empty.index_add(1, place.flatten(), by_pass.flatten(1))).sum(1, keepdim=True)


def _within_occasions(model: Model, x: Tensor, records: Records) -> dict[str, Tensor]:
    detection, survey, everyone = model.detection(x), model.survey, expected_centres(model, x)
    watch = observation(detection, survey)
    seen = (everyone * -watch.log_missed.expm1()).sum(1)
    by_cell = watch.by_cell(records, detection.log_density + watch.log_missed)
    centres, encounters = [], []
    for t, (log_joint, expected) in enumerate(zip(by_cell, watch.expected_counts(), strict=True)):
        posterior, width = log_joint.softmax(-1), records.widths[t]
        copies, counts = records.copies[:, :, t, :width], records.counts[:, :, t, :width, : expected.shape[2]]
        centres.append(freeman_tukey((copies[..., None] * posterior).sum((1, 2)), seen[:, t]).sum(-1))
        encounters.append((copies * freeman_tukey(counts, posterior @ expected.mT).sum(-1)).sum((1, 2)))
    animals = records.copies.sum((1, 3))
    sigma = detection.sigma.log().mean((1, 2, 3))[:, None].expand_as(animals)
    found = {
        "encounters": torch.stack(encounters, 1),
        "sizes": torch.stack([animals, records.totals.sum((1, 3)), sigma], -1),
    }
    if isinstance(watch, AlongLines) and isinstance(survey, Transects) and isinstance(records, LineRecords):
        found["distances"] = _distances(watch, survey, everyone, records)
    return found | ({"centres": torch.stack(centres, 1)} if model.settings.spatial else {})


def expected_histories(model: Model, x: Tensor) -> tuple[Tensor, Tensor]:
    """The expected numbers of successive sightings 1, 2, ... occasions apart, and of animals seen in one occasion only."""
    detection, population, survey = model.detection(x), model.population(x), model.survey
    assert population.n_super is not None
    assert population.entry is not None
    missed = observation(detection, survey).log_missed.exp()
    density = detection.log_density.exp().expand_as(missed)
    if not model.form.linked_centres:
        missed, density = (density * missed).sum(-1, keepdim=True), torch.ones_like(missed[..., :1])
    centres, moves = Centres.of(population, density, survey), transitions(population)[:, :, :1].mT
    entrants = (population.n_super[..., None] * population.entry)[..., None] * density
    unseen = unseen_emissions(missed, 2)

    before, after = unseen_stretches(moves, entrants, unseen, centres)
    everyone, _ = unseen_stretches(moves, entrants, torch.ones_like(unseen), centres)
    sighted, occasions = everyone * (1 - unseen), unseen.shape[2]
    gaps = x.new_zeros(len(x), occasions - 1)
    since = sighted[:, :, 0]  # axis 2: last seen 1, 2, ... occasions ago
    for t in range(1, occasions):
        since = centres.forward(moves[:, :, :, t - 1] @ since, t)
        gaps[:, :t] += (since * (1 - unseen[:, :, t])).sum((1, 3, 4))
        since = torch.cat([sighted[:, :, t], since * unseen[:, :, t]], 2)
    return gaps, (before * (1 - unseen) * after).flatten(1).sum(1)


def observed_histories(histories: Histories) -> tuple[Tensor, Tensor]:
    seen = histories.seen()
    time = torch.arange(1, seen.shape[2] + 1, device=seen.device)
    latest = (seen * time).cummax(-1).values[..., :-1]
    gap = (time[1:] - latest) * (seen[..., 1:] & (latest > 0))
    counts = torch.zeros_like(seen[:, 0], dtype=torch.long).scatter_add_(
        1, gap.flatten(1), torch.ones_like(gap).flatten(1)
    )
    return counts[:, 1:].double(), (seen.sum(-1) == 1).sum(1).double()


def _discrepancies(model: Model, x: Tensor, records: Records, histories: Histories) -> dict[str, Tensor]:
    found = _within_occasions(model, x, records)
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
    parts = []
    for rows, piece in optimum.objective.pieces():
        assert piece.data.records is not None
        parts.append(_discrepancies(optimum.model, optimum.x[rows], piece.data.records, take(histories, rows)))
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
