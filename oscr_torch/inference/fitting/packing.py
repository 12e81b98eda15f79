"""Laying out a batch of data sets for each model, in pieces that fit in memory.

Memory is counted in numbers held at once for one data set and its gradient. The counts are rough.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from torch import Tensor

from oscr_torch._support.errors import OscrError
from oscr_torch.likelihood.plain.data import Histories
from oscr_torch.likelihood.plain.engine import BYTES_PER_NUMBER
from oscr_torch.likelihood.plain.forward import pad_histories
from oscr_torch.likelihood.plain.layouts import PackedAnimals, PackedCjs, PackedCounts, PackedData
from oscr_torch.likelihood.plain.record_packing import RecordTerms, merge_records, pack_lifetimes, pack_records
from oscr_torch.likelihood.plain.records import Records
from oscr_torch.likelihood.plain.segments import Segments, count_segments
from oscr_torch.model.model import Model
from oscr_torch.model.surveys.protocol import Survey
from oscr_torch.study.limits import require_memory

_UNKNOWN_GROUPS = "likelihood=composite needs every animal's group. Fill them in, or use likelihood=full."
_TAGGED_UNSEEN = (
    "likelihood=composite needs each animal to be seen in its tagging occasion. Correct the tagged column of "
    "individuals.csv, or use likelihood=full."
)


@dataclass(frozen=True)
class Footprint:
    """The memory of each part of an evaluation. `dynamics` is all that each further point at the same detection needs."""

    detection: int
    records: int
    dynamics: int

    @property
    def total(self) -> int:
        return self.detection + self.records + self.dynamics


def _record_memory(model: Model, records: int, terms: int) -> int:
    survey = model.survey
    ranges = model.predictors[survey.range_name].shape[1] if survey.range_name in model.predictors else 1
    if not survey.shares_rows(model.class_count, len(model.classes), ranges):
        rows = 8 * terms + 6 * records
    elif not survey.engine.fused:
        rows = 2 * terms + 4 * records
    elif model.form.linked_centres:
        rows = 6 * records
    else:
        rows = 0
    return model.class_count * (rows * len(survey.cells) + 4 * (records + terms))


def _walk_cells(model: Model) -> int:
    return len(model.survey.cells) if model.form.centres == "walk" else 0


def _chain_groups(model: Model) -> int:
    return len(model.inputs.groups) * len(model.chain_classes) * model.form.residencies


def _history_memory(model: Model, animals: int) -> int:
    animal_occasions = animals * len(model.inputs.occasions)
    if model.survey.engine.follows_one_by_one(_walk_cells(model)):
        return 6 * _chain_groups(model) * animal_occasions
    per_state = 6 * len(model.survey.cells) if model.form.linked_centres else 12
    return per_state * model.form.states * model.class_count * model.form.residencies * animal_occasions


def _chain_memory(model: Model) -> int:
    cells = len(model.survey.cells) if model.form.linked_centres else 1
    tables = 15 * len(model.inputs.occasions) * model.form.statuses * model.form.states * cells
    return model.class_count * model.form.residencies * (tables + 6 * _walk_cells(model) ** 2)


def _some_animals(histories: Histories, terms: RecordTerms, start: int, stop: int) -> tuple[Histories, RecordTerms]:
    """Keep the animals from `start` up to `stop`, numbered from 0. The others' encounters and terms become padding."""

    def renumbered(animal: Tensor) -> tuple[Tensor, Tensor]:
        kept = (start <= animal) & (animal < stop)
        return (animal - start).where(kept, 0), kept

    animal, kept = renumbered(histories.animal)
    by_animal = {name: getattr(histories, name)[:, start:stop] for name in ("groups", "known", "tagged", "lost")}
    some_histories = replace(histories, animal=animal, count=histories.count.where(kept, 0), **by_animal)
    animal, kept = renumbered(terms.animal)
    return some_histories, replace(terms.where(kept), animal=animal)


class _Piece(NamedTuple):
    """Some of the animals of every data set."""

    histories: Histories
    records: Records
    record_numbers: Tensor


class Packer:
    """Packs one batch of histories for any model of one survey. Models that need the same records share them."""

    def __init__(self, histories: Histories, survey: Survey) -> None:
        self._histories = histories
        self._terms = survey.terms(histories)
        self._animals = histories.known.shape[1]
        self._most_records = round(float(histories.seen_by_group.sum((1, 2)).max()))
        self._pieces: dict[tuple[int, bool], list[_Piece]] = {}
        self._segments: dict[tuple[int, bool, bool], Segments] = {}

    def _pack(self, start: int, stop: int, static: bool) -> _Piece:
        histories = self._histories
        terms = self._terms
        if stop - start < self._animals:
            histories, terms = _some_animals(histories, terms, start, stop)
        if static:
            return _Piece(histories, *pack_lifetimes(terms, histories))
        return _Piece(histories, *pack_records(terms, histories.membership, histories.occasions))

    def _pieces_for(self, model: Model, static: bool = False, history_memory: int = 0) -> list[_Piece]:
        """As few pieces as let each fit in memory."""
        records = self._animals if static else self._most_records
        memory = _record_memory(model, records, self._terms.row.shape[1]) + history_memory
        count = min(math.ceil(memory / model.survey.engine.room), self._animals)
        if (count, static) not in self._pieces:
            ends = [self._animals * piece // count for piece in range(count + 1)]
            self._pieces[count, static] = [self._pack(start, stop, static) for start, stop in pairwise(ends)]
        return self._pieces[count, static]

    def whole_histories(self, model: Model, centres: str) -> PackedAnimals:
        """The general layout, which keeps each animal's history."""
        require_memory(BYTES_PER_NUMBER * _chain_memory(model), "This model", "Use larger cells, or other centres.")
        form = replace(model.form, composite=False, centres=centres)
        pieces = self._pieces_for(model, centres == "static", _history_memory(model, self._animals))
        classes = model.chain_classes
        padded = []
        for piece in pieces:
            by_class = classes.candidates(form.usable_states(piece.histories))
            record = classes.spread(piece.record_numbers)
            padded.append(pad_histories(by_class, record, form.statuses, form.imperfect, form.transients))
        effect_weights = model.classes.weight if len(classes) == 1 else model.classes.weight.new_ones(1)
        return PackedAnimals(
            records=tuple(piece.records.repeated(len(model.classes)) for piece in pieces),
            log_constant=self._terms.log_constant,
            seen=self._histories.seen_by_group,
            form=form,
            engine=model.survey.engine,
            padded=tuple(padded),
            cells=model.survey.cells,
            effect_weights=effect_weights,
        )

    def by_animal(self, model: Model) -> PackedAnimals:
        """`whole_histories`, and for the Cormack-Jolly-Seber likelihood the first records too."""
        animals = self.whole_histories(model, model.form.centres)
        if not model.form.cjs:
            return animals
        firsts = Packer(self._histories.first_records(), model.survey).whole_histories(model, centres="independent")
        return PackedCjs(**vars(animals), firsts=firsts)

    def cheapest(self, model: Model) -> PackedData:
        """Counts of records and segments where they will do, and otherwise the general layout."""
        form = model.form
        histories = form.usable_states(self._histories)
        if not form.can_count(histories):
            if form.composite:
                raise OscrError(_UNKNOWN_GROUPS if histories.has_unknown_groups() else _TAGGED_UNSEEN)
            return self.by_animal(model)
        records = [piece.records for piece in self._pieces_for(model)]
        if len(model.survey.cells) == 1:
            records = [merge_records(piece, histories.occasions) for piece in records]
        key = (form.statuses, form.telemetry, form.composite)
        if key not in self._segments:
            self._segments[key] = count_segments(histories, form.statuses, anchors=2 if form.telemetry else 1)
        return PackedCounts(
            records=tuple(records),
            log_constant=self._terms.log_constant,
            seen=self._histories.seen_by_group,
            form=form,
            engine=model.survey.engine,
            segments=self._segments[key],
        )

    def footprint(self, model: Model, layout: PackedData) -> Footprint:
        detection = model.class_count * model.survey.likelihood_numbers
        records = sum(_record_memory(model, piece.copies.shape[2], piece.row.shape[2]) for piece in layout.records)
        if isinstance(layout, PackedCounts):
            per_count = 2 if layout.engine.fused else 24
            dynamics = per_count * layout.segments.counts[0].numel() + 40 * layout.seen[0].numel()
            return Footprint(detection, records, dynamics)
        histories = _history_memory(model, self._animals)
        if model.form.closed or model.form.cjs or not layout.engine.follows_one_by_one(_walk_cells(model)):
            return Footprint(detection, records, _chain_memory(model) + histories)
        weights = 6 * _chain_groups(model) * self._animals  # the kernel shares all else among a data set's points
        return Footprint(detection, records + histories, _chain_memory(model) + weights)
