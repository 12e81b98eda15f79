"""How far data lie from their fit. Each statistic is a Freeman-Tukey sum.

Centres are placed from one occasion's record alone, and gaps are expected at the rates of
untagged animals. Where that only approximates the model, the bootstrap replicates share the
approximation, so the tests stay calibrated.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from oscr_torch.likelihood.batches import compact, pick, take
from oscr_torch.likelihood.plain.chain import make_chain
from oscr_torch.likelihood.plain.data import Histories
from oscr_torch.likelihood.plain.detection import DetectionLikelihood
from oscr_torch.likelihood.plain.record_packing import RecordTerms, pack_records
from oscr_torch.likelihood.plain.records import Records
from oscr_torch.model.model import Model
from oscr_torch.simulation.from_fit import fitted_population


def freeman_tukey(observed: Tensor, expected: Tensor) -> Tensor:
    return (observed.sqrt() - expected.clamp(min=0).sqrt()).square()


def _numbers_for_term(model: Model) -> int:
    """About how many numbers are held at once for each term of a record."""
    _, detectors = model.survey.surveys.shape
    return 12 * model.class_count * (len(model.survey.cells) + detectors)


def _time_and_place(model: Model, histories: Histories, terms: RecordTerms) -> Tensor:
    """For each term, a number that orders its record by occasion, and then from west to east."""
    _, animals, occasions = histories.known.shape
    easting = model.survey.positions(histories)[..., 0]
    mean_easting = histories.by_record(histories.count * easting) / histories.sightings
    rank = mean_easting.argsort(1).argsort(1)  # within the occasion, where the unseen are NaN and come last
    return terms.occasion * animals + rank.flatten(1).gather(1, terms.animal * occasions + terms.occasion)


def _pieces(model: Model, histories: Histories) -> Iterator[RecordTerms]:
    """Whole records, as many as fit in memory. A large occasion is cut by place, so that a piece is near few cells."""
    terms = model.survey.terms(histories)
    most_terms = max(1, model.survey.engine.room // _numbers_for_term(model))
    is_real = terms.power > 0
    order = terms.occasion.where(is_real, 0)
    if order[is_real].bincount(minlength=1).max() > most_terms / 2:
        order = _time_and_place(model, histories, terms).where(is_real, 0)
    counts = order[is_real].bincount(minlength=1)
    piece_of_term = (counts.cumsum(0) // most_terms)[order]
    for piece in piece_of_term[is_real].unique():
        kept, is_kept = compact(is_real & (piece_of_term == piece))
        columns = {name: getattr(terms, name).gather(1, kept) for name in ("animal", "occasion", "row", "power")}
        yield replace(terms, **columns).where(is_kept)


def _copies_by_posterior(log_joint: Tensor, record_of_animal: Tensor) -> Tensor:
    """(batch, class, record): how many animals have each record, shared among latent classes.

    `log_joint` is the log of the expected number of them. `record_of_animal` is each animal's record in
    each class and occasion, with 0 for none.
    """
    record = record_of_animal.flatten(2)
    kept, _ = compact(record.any(1))  # most animals have no record in most occasions
    record = record.take_along_dim(kept[:, None], 2)
    by_animal = log_joint.gather(2, record).masked_fill(record == 0, -torch.inf)
    class_probability = by_animal.softmax(1).nan_to_num()
    return torch.zeros_like(log_joint).scatter_add_(2, record, class_probability)


def _centres_given_records(model: Model, likelihood: DetectionLikelihood, records: Records) -> tuple[Tensor, Tensor]:
    """P(centre | record), as (batch, class, record, cell), and log P(record | present)."""
    log_unseen = likelihood.log_density + likelihood.log_missed
    factors = likelihood.table(records, windows=True)
    posterior, log_probability = model.survey.engine.records_by_cell(log_unseen, factors, records)
    return factors.in_all_cells(posterior, log_unseen.shape[3]), log_probability


def _observed_counts(model: Model, records: Records) -> Tensor:
    """(batch, class, record, column), up to the last column with a sighting. A column is a detector, say."""
    column = model.survey.columns(records)  # -1 for a term that is no sighting
    sightings = records.power.masked_fill(column < 0, 0)
    columns = max(1, int(column.max()) + 1)
    place = (records.record * columns + column).masked_fill(sightings <= 0, 0)
    counts = records.copies.new_zeros(*records.copies.shape, columns)
    counts.flatten(2).scatter_add_(2, place, sightings.double())
    return counts


def _by_occasion(records: Records, occasions: int) -> Iterator[tuple[int, Tensor]]:
    """Each occasion that has records, with their numbers as (batch, class, record), padded with 0."""
    is_real = (records.copies > 0).long()
    counts = is_real.new_zeros(*is_real.shape[:2], occasions).scatter_add_(2, records.occasion, is_real)
    firsts = 1 + counts.cumsum(2) - counts  # records are numbered from 1, in order of time
    for t, most in enumerate(counts.amax((0, 1)).tolist()):
        if most:
            place = torch.arange(most, device=counts.device)
            yield t, (firsts[:, :, t, None] + place).where(place < counts[:, :, t, None], 0)


def _of_records(
    model: Model, likelihood: DetectionLikelihood, histories: Histories, sizes: Tensor
) -> tuple[Tensor, Tensor]:
    """The seen animals in each (batch, occasion, cell), and the statistic of their encounters in each (batch, occasion).

    `sizes` is the expected number present, as (batch, class, occasion).
    """
    batch, _, occasions, cells = likelihood.log_missed.shape
    centres = sizes.new_zeros(batch, occasions, cells)
    statistic = sizes.new_zeros(batch, occasions)
    membership = model.in_classes(histories).membership
    for terms in _pieces(model, histories):
        records, record_of_animal = pack_records(terms, membership, occasions)
        all_posteriors, log_probability = _centres_given_records(model, likelihood, records)
        all_observed = _observed_counts(model, records)
        all_copies = records.copies
        if model.form.latent:  # an even split would give the rarest classes too much weight
            log_joint = log_probability + sizes.log().gather(2, records.occasion)
            all_copies = _copies_by_posterior(log_joint, record_of_animal)

        for t, record in _by_occasion(records, occasions):
            copies = pick(all_copies, record)
            posterior = pick(all_posteriors, record)
            expected = likelihood.expected_counts(t, posterior)
            observed = pad(pick(all_observed, record), (0, expected.shape[3] - all_observed.shape[3]))
            centres[:, t] += (copies[:, :, None] @ posterior).sum((1, 2))
            statistic[:, t] += (copies * freeman_tukey(observed, expected).sum(-1)).sum((1, 2))
    return centres, statistic


def _within_occasions(model: Model, x: Tensor, histories: Histories) -> dict[str, Tensor]:
    detection = model.detection(x)
    likelihood = detection.likelihood()
    all_centres = model.centres(x, histories)  # the animals in each (batch, class, occasion, cell)
    seen_centres, encounters = _of_records(model, likelihood, histories, all_centres.sum(-1))

    animals = histories.seen.sum(1).double()
    sightings = histories.sightings.sum(1).double()
    log_sigma = detection.sigma.log().flatten(1).mean(1)[:, None].expand_as(animals)
    statistics = {"encounters": encounters, "sizes": torch.stack([animals, sightings, log_sigma], -1)}
    for name, (observed, expected) in detection.discrepancies(all_centres, histories).items():
        statistics[name] = freeman_tukey(observed, expected).sum(1, keepdim=True)
    if model.settings.spatial and not model.form.cjs:
        chance_seen = -likelihood.log_missed.expm1()
        expected_centres = (all_centres * chance_seen).sum(1)
        statistics["centres"] = freeman_tukey(seen_centres, expected_centres).sum(-1)
    return statistics


def expected_histories(model: Model, x: Tensor, histories: Histories) -> tuple[Tensor, Tensor]:
    """The expected numbers of gaps (batch, gap) and of animals seen in one occasion only (batch).

    A gap is a pair of successive sightings of an animal that are 1, 2, ... occasions apart.
    """
    likelihood = model.detection(x).likelihood()
    population = model.classes.population(fitted_population(model, x, histories).untagged()).by_residency()
    if model.form.linked_centres:
        missed = likelihood.log_missed.exp()
        density = likelihood.log_density.exp()
    else:  # one cell can stand for all
        missed = likelihood.log_missed_anywhere().exp()[..., None]
        density = torch.ones_like(missed)
    in_numbers = replace(population, entry=population.n_super[..., None] * population.entry)
    chain = make_chain(in_numbers, missed, density, model.survey.cells, cjs=model.form.cjs)
    unseen = chain.unseen()
    first_seen = chain.unseen_before() * (1 - unseen)
    occasions = missed.shape[2]
    gaps = x.new_zeros(len(x), occasions - 1)
    # The animals seen so far: (batch, class, occasions since the last sighting, state, cell).
    marked = first_seen[:, :, 0]
    for t in range(1, occasions):
        marked = chain.move_centres(chain.transitions[:, :, :, t - 1].mT @ marked, t)
        seen_again = marked * (1 - unseen[:, :, t])
        gaps[:, :t] += seen_again.sum((1, 3, 4))
        seen_now = first_seen[:, :, t] + seen_again.sum(2, keepdim=True)
        marked = torch.cat([seen_now, marked * unseen[:, :, t]], 2)
    seen_once = (first_seen * chain.unseen_after()).flatten(1).sum(1)
    return gaps, seen_once


def observed_histories(histories: Histories) -> tuple[Tensor, Tensor]:
    """The counterparts of `expected_histories` in the data."""
    seen = histories.seen
    occasion = torch.arange(1, seen.shape[2] + 1, device=seen.device)
    last_seen = torch.where(seen, occasion, 0).cummax(-1).values[..., :-1]  # 0 for not yet
    is_resighting = seen[..., 1:] & (last_seen > 0)
    gap = torch.where(is_resighting, occasion[1:] - last_seen, 0).flatten(1)
    counts = gap.new_zeros(len(seen), len(occasion)).scatter_add_(1, gap, torch.ones_like(gap))
    seen_once = (seen.sum(-1) == 1).sum(1)
    return counts[:, 1:].double(), seen_once.double()


def _discrepancies(model: Model, x: Tensor, histories: Histories) -> dict[str, Tensor]:
    statistics = _within_occasions(model, x, histories)
    if not model.form.closed:
        gaps, seen_once = observed_histories(histories)
        expected_gaps, expected_once = expected_histories(model, x, histories)
        statistics["gaps"] = freeman_tukey(gaps, expected_gaps).sum(1, keepdim=True)
        statistics["seen_once"] = freeman_tukey(seen_once, expected_once)[:, None]
    return statistics


def discrepancies(model: Model, x: Tensor, histories: Histories) -> dict[str, Tensor]:
    """Each statistic as (batch, occasion), or as (batch, 1) if it is of whole histories.

    `sizes` is not a statistic. It is (batch, occasion, 3), and holds the covariates that the
    statistics depend on: the animals seen, their sightings, and log sigma.
    """
    batch, animals, occasions = histories.known.shape
    survey = model.survey
    numbers_for_chain = 8 * occasions * model.form.states * (len(survey.cells) if model.form.linked_centres else 1)
    numbers_each = model.class_count * (survey.likelihood_numbers + numbers_for_chain + 2 * animals * occasions)
    numbers_for_occasion = _numbers_for_term(model) * histories.count.shape[1] // occasions
    size = survey.engine.capacity(numbers_each + numbers_for_occasion)
    pieces = (slice(start, start + size) for start in range(0, batch, size))
    parts = [_discrepancies(model, x[rows], take(histories, rows)) for rows in pieces]
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
