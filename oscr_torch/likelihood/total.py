"""The log-likelihood of whole data sets, in two stages.

`observe` is the costly stage and depends on the detection parameters alone. `log_likelihood` adds the dynamics.
Curvature in the many parameters of the dynamics can therefore reuse one `Observed`.
"""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Float, Int
from torch import Tensor

from oscr_torch.likelihood.anchors import Anchors, lay_anchors, log_anchored
from oscr_torch.likelihood.centres import Centres
from oscr_torch.likelihood.data import UNKNOWN, Histories, Survey
from oscr_torch.likelihood.encounters import composite_log_missed
from oscr_torch.likelihood.forward import Emissions, log_histories, scale_emissions
from oscr_torch.likelihood.observation import observation
from oscr_torch.likelihood.parameters import Detection, Dynamics, LineDetection
from oscr_torch.likelihood.records import Records
from oscr_torch.likelihood.segments import Segments, count_segments, log_segments, tagged_at_anchors
from oscr_torch.likelihood.tracks import Tracks, lay_tracks


@dataclass(frozen=True)
class Form:
    """The choices that decide which likelihood is computed."""

    closed: bool = False
    composite: bool = False
    linked_centres: bool = False
    """Whether a centre depends on the one before it."""
    walk: bool = False
    telemetry: bool = False
    imperfect: bool = False
    tag_effects: bool = False

    @property
    def statuses(self) -> int:
        return 3 if self.tag_effects or self.imperfect else 1


@dataclass(frozen=True)
class Mixture:
    """For the closed model with animals of unknown group: each animal's record in each group."""

    record: Int[Tensor, "batch group animal occasion"]
    first_record: Int[Tensor, "batch occasion"]
    """Where each occasion's records start, when all are laid end to end."""


@dataclass(frozen=True)
class Packed:
    """Data sets in the shape that one form of the likelihood reads fastest."""

    records: Records | None
    """None where their sum is supplied in some other way."""
    histories: Segments | Anchors | Tracks | Mixture | None
    seen: Float[Tensor, "batch group occasion"]

    @property
    def separable(self) -> bool:
        """Whether the records enter the log-likelihood only through one sum, apart from the dynamics."""
        return not isinstance(self.histories, Anchors | Tracks | Mixture)


@dataclass(frozen=True)
class Observed:
    log_missed: Float[Tensor, "batch group occasion"]
    """log P(not seen | present), over all centres."""
    log_records: Float[Tensor, " batch"]
    """The part of the log-likelihood that is already complete."""
    composite_log_missed: Float[Tensor, "batch group occasion"] | None = None
    emissions: Emissions | None = None
    density: Float[Tensor, "batch group occasion _cell"] | None = None


def usable_states(histories: Histories, form: Form) -> Histories:
    """Keep only the known states that the form uses."""
    if form.telemetry and form.composite:
        return histories
    # A state from before the first sighting was not sampled by the survey.
    usable = (histories.seen().cumsum(-1) > 0) & form.telemetry
    return replace(histories, known=histories.known.masked_fill(~usable, UNKNOWN))


def pack(histories: Histories, records: Records, record: Tensor, form: Form, whole: bool = False) -> Packed:
    """`records` and `record` come from `pack_records`. `whole` asks for tracks that give per-animal posteriors."""
    histories = usable_states(histories, form)
    unknown_groups = bool((histories.groups.sum(-1) > 1).any())
    by_animal = unknown_groups or form.linked_centres
    layout: Segments | Anchors | Tracks | Mixture | None
    if form.closed:
        widths = record.new_tensor(records.widths).expand(len(record), -1)
        layout = Mixture(record, widths.cumsum(1) - widths) if unknown_groups else None
    elif not (whole or by_animal or form.imperfect or (form.tag_effects and not tagged_at_anchors(histories))):
        layout = count_segments(histories, form.statuses, form.telemetry)
    elif not (whole or form.walk or form.statuses > 1):
        layout = lay_anchors(histories, record, records.widths, 1 + form.telemetry)
    else:
        layout = lay_tracks(histories, record, records.widths, form.statuses, form.imperfect, whole)
    return Packed(records, layout, records.copies.sum(-1))


def observe(
    detection: Detection | LineDetection,
    survey: Survey,
    data: Packed,
    form: Form,
    probe: Float[Tensor, "batch group occasion cell"] | None = None,
) -> Observed:
    """At `probe` = 0, the log-likelihood's gradient in it is the posterior count of animals present in each cell."""
    watch = observation(detection, survey)
    log_missed_by_cell = watch.log_missed if probe is None else watch.log_missed + probe
    base = detection.log_density + log_missed_by_cell
    log_missed = base.logsumexp(-1)
    if data.separable:
        composite = (
            composite_log_missed(detection, survey) if form.composite and isinstance(detection, Detection) else None
        )
        if data.records is None:
            return Observed(log_missed, base.new_zeros(len(base)), composite)
        log_records = data.records.log_constant + watch.total(data.records, base)
        return Observed(log_missed, log_records, composite)
    assert data.records is not None
    offset = log_missed_by_cell if form.linked_centres else base
    emitted = watch.by_cell(data.records, offset)
    if form.linked_centres:
        emissions, density = scale_emissions(list(emitted)), detection.log_density.exp().expand_as(base)
    else:
        emissions = scale_emissions([part.logsumexp(-1, keepdim=True) for part in emitted])
        density = torch.ones_like(base[..., :1])
    return Observed(log_missed, data.records.log_constant, None, emissions, density)


def _over_groups(log_joint: Tensor, real: Tensor) -> Float[Tensor, " batch"]:
    """Sum over groups (axis 1), then add the logs of the `real` entries."""
    return (log_joint.masked_fill(~real[:, None], 0).logsumexp(1) * real).flatten(1).sum(1)


def _closed(dynamics: Dynamics, observed: Observed, data: Packed, tilt: Tensor) -> Float[Tensor, " batch"]:
    assert dynamics.n_present is not None
    size = dynamics.n_present
    log_size = size.log() + tilt
    expected_seen = (size * -(observed.log_missed + tilt).expm1()).sum((1, 2))
    if not isinstance(data.histories, Mixture):
        return (data.seen * log_size.masked_fill(data.seen == 0, 0)).sum((1, 2)) - expected_seen
    assert observed.emissions is not None
    record = data.histories.record
    by_record = observed.emissions.probability[..., 0].log() + observed.emissions.log_scale
    emitted = by_record.gather(2, (record + data.histories.first_record[:, None, None]).flatten(2)).view_as(record)
    log_joint = (emitted + log_size[:, :, None]).masked_fill(record == 0, -torch.inf)
    return _over_groups(log_joint, (record > 0).any(1)) - expected_seen


def log_likelihood(
    dynamics: Dynamics,
    observed: Observed,
    survey: Survey,
    data: Packed,
    form: Form,
    tilt: Float[Tensor, "batch group occasion_and_entry"] | None = None,
    probe: Tensor | None = None,
) -> Float[Tensor, " batch"]:
    """The log-likelihood, without the log n! term.

    `tilt` multiplies the chance of every path by exp(tilt[t]) for each occasion in which the animal is present, and by
    exp(tilt[-1]) for entering at all. As a function of it, the log-likelihood generates the cumulants of the realised
    numbers of animals, seen or not: at 0 its gradient is their posterior mean, and its curvature their variance.
    """
    log_missed, layout = observed.log_missed, data.histories
    by_occasion = torch.zeros_like(log_missed) if tilt is None else tilt[..., :-1]
    if form.closed:
        return observed.log_records + _closed(dynamics, observed, data, by_occasion)
    if form.composite:
        assert isinstance(layout, Segments)
        assert observed.composite_log_missed is not None
        sequences, _ = log_segments(layout, dynamics, observed.composite_log_missed)
        log_seen = (-observed.composite_log_missed.expm1()).masked_fill(data.seen == 0, 1).log()
        sightings = (data.seen * log_seen).sum((1, 2))
        return observed.log_records + _closed(dynamics, observed, data, by_occasion) + sequences + sightings

    assert dynamics.n_super is not None
    size = dynamics.n_super if tilt is None else dynamics.n_super * tilt[..., -1].exp()
    if isinstance(layout, Segments):
        seen, never_seen = log_segments(layout, dynamics, log_missed + by_occasion)
        seen = seen + (layout.animals * size.log()).sum(1) + (data.seen * by_occasion).sum((1, 2))
    else:
        assert isinstance(layout, Anchors | Tracks)
        assert observed.emissions is not None
        assert observed.density is not None
        centres = Centres.of(dynamics, observed.density, survey)
        if isinstance(layout, Anchors):
            by_group, never_seen = log_anchored(layout, dynamics, observed.emissions, centres, by_occasion)
        else:
            presence = None if tilt is None else by_occasion.exp()
            by_group, never_seen = log_histories(layout, dynamics, observed.emissions, centres, presence, probe)
        seen = _over_groups(by_group + size.log()[..., None], layout.groups.any(1))
    return observed.log_records + seen + (size * never_seen - dynamics.n_super).sum(1)


def footprints(data: Packed, survey: Survey, form: Form) -> tuple[int, int]:
    """Roughly how many numbers `observe` and `log_likelihood` hold at once, for one data set and its gradient."""
    (detectors, cells), (_, groups, occasions) = survey.distance2.shape, data.seen.shape
    layout, observing = data.histories, 6 * (detectors + occasions) + 16 * survey.passes
    if data.records is not None and (survey.passes or not data.separable):
        observing += 5 * sum(data.records.widths) + 6 * occasions * detectors
    if isinstance(layout, Tracks):
        second = layout.animal.shape[2] * (4 if form.imperfect else 2) * (3 * cells if form.linked_centres else 16)
        second += 4 * cells**2 * form.walk
    elif isinstance(layout, Anchors):
        second = (3 * sum(layout.widths) + 12 * occasions**2) * (cells if form.linked_centres else 4)
    elif isinstance(layout, Segments):
        second = 16 * layout.to_end.shape[2:].numel() * occasions
    else:
        second = 8 * (occasions if layout is None else layout.record.shape[2:].numel())
    return groups * observing * cells, groups * second
