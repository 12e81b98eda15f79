"""A shortcut for what happens between occasions, at a cost that does not depend on the number of animals.

An *anchor* is an occasion in which an animal's state is certain: it was seen, or telemetry gave its state. When activity
centres are independent and groups are known, anchors cut a history into independent *segments*, during which the animal
goes unseen. It is then enough to count the segments that have each origin and each end.

Only the first `anchors` states can be anchors: present, and with telemetry also away. Origin 0 is the start of the
study, and origin 1 + t * anchors + k is an anchor in state k at t. One more occasion stands for the end of the study,
where every animal has an anchor in state 0.
"""

from dataclasses import dataclass

import torch
from jaxtyping import Float, Int32
from torch import Tensor
from torch.nn.functional import pad

from oscr_torch.likelihood.batches import Shared
from oscr_torch.likelihood.plain.data import AWAY, UNKNOWN, Histories, tag_status


@dataclass(frozen=True)
class Segments:
    counts: Int32[Tensor, "_data_set group status occasion_and_end anchor origin"]
    """counts[status, t, k, origin] is the number of segments from that origin that end in state k at t."""
    known_missed: Float[Tensor, "batch group occasion"]
    """The number of animals that were known to be present, but were not seen."""
    animals: Float[Tensor, "batch group"]
    """The number of animals ever seen."""
    slopes_only: Shared[bool] = False
    """Whether only the gradient of their log probability is wanted. `counts` may then serve several copies of its batch."""


def _is_anchor(histories: Histories) -> Tensor:
    return histories.seen | (histories.known != UNKNOWN)


def tagged_at_anchors(histories: Histories) -> bool:
    """Whether every tag was put on at an anchor, so that each segment has one tag status from end to end."""
    is_anchor = pad(_is_anchor(histories), (0, 1), value=True)
    return bool(is_anchor.gather(2, histories.tagged[..., None]).all())


def count_segments(histories: Histories, statuses: int, anchors: int) -> Segments:
    batch, _, groups = histories.groups.shape
    occasions = histories.occasions
    membership = histories.membership

    # An animal that was lost on capture has no segment that runs on to the end of the study. Nor has padding.
    reaches_the_end = histories.groups.any(-1) & (histories.lost == occasions)
    is_anchor = torch.cat([_is_anchor(histories), reaches_the_end[..., None]], 2)

    # List the anchors, animal by animal through the batch. Each ends a segment, whose origin is the anchor before it.
    animal, occasion = is_anchor.flatten(0, 1).nonzero().T.contiguous()
    is_first = animal.diff(prepend=animal.new_full((1,), -1)) > 0
    end = occasion * anchors
    if anchors > 1:
        end += pad(histories.known == AWAY, (0, 1)).take(animal * (occasions + 1) + occasion)
    origin = (1 + end).roll(1) * ~is_first

    data_set = torch.arange(batch, device=animal.device)[:, None]
    stratum = (data_set * groups + membership.argmax(-1)).take(animal)
    if statuses > 1:
        origin_occasion = occasion.roll(1).masked_fill(is_first, -1)
        stratum = stratum * statuses + tag_status(histories.tagged.take(animal), origin_occasion, occasions)

    ends = (occasions + 1) * anchors
    origins = 1 + occasions * anchors
    index = (stratum * ends + end) * origins + origin
    shape = torch.Size((batch, groups, statuses, occasions + 1, anchors, origins))
    counts = torch.bincount(index, minlength=shape.numel()).view(shape)
    known_present = counts[:, :, :, :occasions, 0].sum((2, 4))
    return Segments(counts.int(), known_missed=known_present - histories.seen_by_group, animals=membership.sum(1))


def reached_unseen(
    entry: Float[Tensor, "batch group occasion"],
    transitions: Float[Tensor, "batch group status step state state"],
    unseen: Float[Tensor, "batch group occasion state"],
    anchors: int,
) -> Float[Tensor, "batch group status occasion_and_end anchor origin"]:
    """The probability of every segment.

    `entry` and `transitions` are as in `Chain`, and unseen[t, k] = Pr(not seen at t | state k). The result is

        reached[t, k, origin] = Pr(not seen after the origin and before t, and in state k at t | the origin)

    Call a pair of an occasion and a state a *place*, and let U hold the chance of going unseen at each place and then on
    to each place of the next occasion. The chance of getting from one place to any other is the sum of the powers of U,
    which is the inverse of I - U. That is one triangular solve, and needs no loop over time.
    """
    occasions, states = unseen.shape[2:]
    strata = transitions.shape[:3]

    # onward[t, j, place] = Pr(that place next | state j at t). From the last occasion, all go to state 0 at the end.
    is_next = torch.eye(occasions + 1, dtype=entry.dtype, device=entry.device).roll(1, 1).triu()
    to_the_end = pad(transitions.new_ones(*strata, 2, states, 1), (0, states - 1))
    every_step = torch.cat([transitions, to_the_end], 3)
    onward = (every_step[..., None, :] * is_next[:, None, :, None]).flatten(-2)

    # first_places[origin, place] = Pr(a segment's first place is this one | the origin)
    from_start = pad(entry[..., None], (0, states - 1, 0, 1)).flatten(2)[:, :, None, None]
    from_anchors = onward[..., :-1, :anchors, :].flatten(3, 4)
    first_places = torch.cat([from_start.expand(*strata, 1, -1), from_anchors], 3)

    minus_u = (onward * pad(-unseen, (0, 0, 0, 1))[:, :, None, :, :, None]).flatten(3, 4)
    solved = torch.linalg.solve_triangular(minus_u.mT, first_places.mT, upper=False, unitriangular=True)
    return solved.unflatten(3, (-1, states))[..., :anchors, :]


def log_segments(
    entry: Float[Tensor, "batch group occasion"],
    transitions: Float[Tensor, "batch group status step state state"],
    unseen: Float[Tensor, "batch group occasion state"],
    counts: Int32[Tensor, "batch group status occasion_and_end anchor origin"],
) -> tuple[Float[Tensor, " batch"], Float[Tensor, "batch group status"]]:
    """The sum of the log probabilities of all segments, and Pr(never seen)."""
    reached = reached_unseen(entry, transitions, unseen, anchors=counts.shape[4])
    # Putting 1 where nothing was counted keeps impossible segments from giving 0 * log(0).
    log_reached = reached.masked_fill(counts == 0, 1).log()
    never_seen = reached[..., -1, 0, 0]  # from the start to the end
    return (counts * log_reached).flatten(1).sum(1), never_seen
