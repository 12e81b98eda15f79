"""Simulating a batch of data sets, animal by animal, from the model's story.

Each replicate draws its own uniform numbers, on the CPU and in a fixed order, and everything else is done by inverting
distributions. A replicate is therefore the same whatever batch or device it is in, and two designs that differ in
effort or tagging see the same animals with the same luck.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from oscr_torch.likelihood.batches import compact, slots
from oscr_torch.likelihood.centres import walk_steps
from oscr_torch.likelihood.data import AWAY, PRESENT, TAGGED, Histories, LineHistories, Survey, Transects
from oscr_torch.likelihood.encounters import hazards
from oscr_torch.likelihood.parameters import Detection, Dynamics, LineDetection
from oscr_torch.random_streams import RandomStreams, choose
from oscr_torch.simulation.lines import line_sightings


@dataclass(frozen=True)
class Process:
    """A population and how it is sampled. `detection` and `dynamics` are a batch of one.

    `dynamics.entry` may have one more column than there are occasions, for animals that come after the study has ended.
    """

    survey: Survey
    detection: Detection | LineDetection
    dynamics: Dynamics
    centres: str
    fixed_size: bool
    tag_probability: Tensor
    """For each occasion, the chance that an untagged animal is tagged if it is seen."""
    group_known: float = 1.0
    tag_quota: Tensor | None = None
    """In place of `tag_probability`: how many tags may have been used by the end of each occasion."""
    heterogeneity: Tensor | None = None
    """For each group, the SD of a lifelong effect on the logit of an animal's chance of being seen on a survey."""


@dataclass(frozen=True)
class Simulated:
    histories: Histories
    present: Tensor
    """(batch, group, occasion): the animals really there."""
    n_super: Tensor
    """(batch, group)"""
    entered: Tensor
    """(batch, occasion): the animals that have been there so far."""


def tag_quota(budget: int, survey: Survey) -> Tensor:
    """Tags are spread evenly over the surveyed occasions but the last, where they would tell nothing. Unused ones carry over."""
    surveyed = survey.surveys.any(1)
    shares = surveyed.cumsum(0).double() / (surveyed.sum() - 1).clamp(min=1)
    return (budget * shares.clamp(max=1) - 1e-9).ceil().long()


def replicate_bytes(process: Process, parameters: int) -> float:
    """Roughly what one more replicate adds to the peak memory of simulating and fitting a batch."""
    assert process.dynamics.n_super is not None
    (occasions, detectors), animals = process.survey.surveys.shape, float(process.dynamics.n_super.sum())
    detectors += 3 * process.survey.passes // occasions
    records = min(animals, 20 * detectors) * occasions * process.dynamics.n_super.shape[1]
    return 8 * (animals * (12 * occasions + 2 * detectors) + records * detectors + 20 * parameters**2 + 1000)


def _binomial(surveys: Tensor, hazard: Tensor, uniform: Tensor) -> Tensor:
    """The number of surveys with a sighting, for draws already known to exceed P(none)."""
    count = torch.arange(int(surveys.max()) + 1, dtype=hazard.dtype, device=hazard.device)
    surveys, hazard = surveys[:, None], hazard[:, None]
    log_choose = (surveys + 1).lgamma() - (count + 1).lgamma() - (surveys - count + 1).clamp(min=1).lgamma()
    mass = (log_choose + count * (-(-hazard).expm1()).log() - (surveys - count) * hazard).exp()
    return ((mass.cumsum(1) < uniform[:, None]) & (count < surveys)).sum(1).clamp(min=1)


def _encounters(
    hazard: Tensor,
    surveys: Tensor,
    boldness: Tensor | None,
    present: Tensor,
    group: Tensor,
    centre: Tensor,
    draw: Callable[[int], Tensor],
) -> Tensor:
    """Rows of (replicate, animal, detector, count) for one occasion. `hazard` is (group, cell, detector)."""
    row, animal = present.nonzero(as_tuple=True)
    place, luck = (group[row, animal], centre[row, animal]), draw(len(surveys))[:, row, animal].T
    own = hazard[place]
    if boldness is not None:  # it multiplies the odds
        own = (own.expm1() * boldness[row, animal, None]).log1p()
    missed = (-surveys * hazard).exp()[place] if boldness is None else (-surveys * own).exp()
    which, detector = (luck >= missed).nonzero(as_tuple=True)
    count = _binomial(surveys[detector], own[which, detector], luck[which, detector]) if len(which) else which
    return torch.stack([row[which], animal[which], detector, count], 1)


def _observers(process: Process, group: Tensor, luck: RandomStreams) -> Iterator[Callable[..., Tensor]]:
    """For each occasion, the function that makes its encounters from who is present and where."""
    detection, survey, boldness = process.detection, process.survey, None
    if process.heterogeneity is not None:
        boldness = (process.heterogeneity[group] * torch.special.ndtri(luck.uniform(1)[0].clamp(min=1e-300))).exp()
    if isinstance(detection, LineDetection):
        assert isinstance(survey, Transects)
        return (partial(line_sightings, detection, survey, t, boldness) for t in range(len(survey.surveys)))
    rates = zip(hazards(detection, survey), survey.surveys, strict=True)
    return (partial(_encounters, hazard[0].mT, surveys, boldness) for (_, hazard), surveys in rates)


def _by_group(values: Tensor | None, group: Tensor, default: float) -> Tensor | float:
    return default if values is None else values[0][group % values.shape[1]]


def _tag(process: Process, occasion: int, eligible: Tensor, used: Tensor, uniform: Tensor) -> Tensor:
    if process.tag_quota is None:
        return eligible & (uniform < process.tag_probability[occasion])
    rank = uniform.masked_fill(~eligible, 2).argsort(1).argsort(1)
    return eligible & (rank < (process.tag_quota[occasion] - used)[:, None])


def _keep_seen(encounters: Tensor, groups: Tensor, known: Tensor, tagged: Tensor) -> Histories:
    """Drop the animals that were never seen, and pad each replicate's encounters."""
    encounters = encounters[encounters[:, 1].argsort(stable=True)]
    occasion, row, animal, detector, count, *where = encounters[:, :7].long().unbind(1)
    seen = torch.zeros_like(tagged, dtype=torch.bool)
    seen[row, animal] = True
    kept, real = compact(seen)
    place, lengths = slots(row, len(seen))

    def padded(column: Tensor) -> Tensor:
        return column.new_zeros(len(seen), max(int(lengths.max()), 1), *column.shape[1:]).index_put_(
            (row, place), column
        )

    columns = [(seen.cumsum(1) - 1)[row, animal], occasion, detector, count]
    columns += [*where, encounters[:, 7], encounters[:, 8:]] if where else []
    rows = torch.arange(len(seen), device=seen.device)[:, None]
    animals = groups[rows, kept] & real[..., None], known[rows, kept], tagged[rows, kept]
    return (LineHistories if where else Histories)(*animals, *map(padded, columns))


def simulate_batch(process: Process, seed: int, replicates: Sequence[int]) -> Simulated:
    survey, dynamics = process.survey, process.dynamics
    assert dynamics.n_super is not None
    assert dynamics.entry is not None
    assert dynamics.phi is not None
    assert dynamics.eta is not None
    occasions, cells, groups = len(survey.surveys), len(survey.area), dynamics.n_super.shape[1]
    density = process.detection.log_density[0].exp().expand(groups, occasions, -1)
    steps = None if dynamics.tau is None else walk_steps(dynamics.tau, survey)[0].expand(groups, -1, -1).flatten(0, 1)

    luck = RandomStreams(seed, replicates, float(dynamics.n_super.sum()), process.fixed_size, survey.area.device)
    for_group, for_entry, for_label = luck.uniform(3)
    group = choose(dynamics.n_super, torch.zeros_like(for_group, dtype=torch.long), for_group)
    real = torch.arange(group.shape[1], device=group.device) < group.new_tensor(luck.sizes)[:, None]
    entry = choose(dynamics.entry[0], group, for_entry).masked_fill(~real, occasions)
    member = one_hot(group, groups).bool() & (entry < occasions)[..., None]
    kept = _by_group(dynamics.kappa, group, float(process.centres != "independent"))

    present, working = torch.zeros_like(real), torch.zeros_like(real)
    centre, tagged = torch.zeros_like(group), torch.full_like(group, occasions)
    encounters, known, counts = [], [], []
    for t, observe in enumerate(_observers(process, group, luck)):
        for_state, for_keep, for_centre, for_tag, for_loss, for_report = luck.uniform(6)
        if t:
            status = (tagged < t) * (TAGGED if dynamics.phi.shape[2] > 1 else 0)
            chance = torch.where(present, dynamics.phi[0, group, status, t - 1], dynamics.eta[0, group, status, t - 1])
            present = (entry < t) & (for_state < chance)
        present = present | (entry == t)
        if steps is not None:
            centre = choose(steps, group * cells + centre, for_centre)
        centre = torch.where((entry == t) | (for_keep >= kept), choose(density[:, t], group, for_centre), centre)

        found = observe(present, group, centre, luck.uniform)
        seen = torch.zeros_like(real)
        seen[found[:, 0].long(), found[:, 1].long()] = True
        newly_tagged = _tag(process, t, seen & (tagged == occasions), (tagged < occasions).sum(1), for_tag)
        tagged = tagged.masked_fill(newly_tagged, t)
        working = working & (for_loss < _by_group(dynamics.retention, group, 1.0))
        heard = torch.where(
            present, _by_group(dynamics.delta_present, group, 1.0), _by_group(dynamics.delta_away, group, 1.0)
        )
        reported = newly_tagged | (working & (for_report < heard))
        working = working | newly_tagged

        known.append((reported * torch.where(present, PRESENT, AWAY)).to(torch.int8))
        encounters.append(torch.cat([torch.full_like(found[:, :1], t), found], 1))
        counts.append((member & present[..., None]).sum(1))

    labelled = member | (for_label >= process.group_known)[..., None]
    histories = _keep_seen(torch.cat(encounters), labelled, torch.stack(known, -1), tagged)
    entered = (entry[..., None] <= torch.arange(occasions, device=entry.device)).sum(1).double()
    return Simulated(histories, torch.stack(counts, -1).double(), member.sum(1).double(), entered)
