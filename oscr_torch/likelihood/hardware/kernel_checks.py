"""Small random problems for each kernel, and the comparison of an engine's answers with those of the plain likelihood.

A GPU must pass a few of them before it is used. The tests run many more.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from oscr_torch._support.errors import first_line
from oscr_torch.likelihood.batches import Batched, map_tensors
from oscr_torch.likelihood.plain.chain import Chain
from oscr_torch.likelihood.plain.data import AWAY, PRESENT, UNKNOWN, Histories
from oscr_torch.likelihood.plain.engine import DEFAULT_ROOM, Engine
from oscr_torch.likelihood.plain.forward import pad_histories
from oscr_torch.likelihood.plain.record_packing import RecordTerms, pack_records
from oscr_torch.likelihood.plain.records import CompetingHazards, Factor, Factors, FactorTable, Records
from oscr_torch.likelihood.plain.segments import count_segments

_BATCH = 2
_ANIMALS = 5
_PLAIN = Engine(torch.device("cpu"), DEFAULT_ROOM)


@dataclass(frozen=True)
class Example:
    function: Callable[..., tuple[Tensor, ...]]
    """It takes an engine and the inputs as tensors. Each result has a batch axis."""
    inputs: Sequence[np.ndarray]
    tolerance: float = 1e-9

    def _run(self, engine: Engine) -> tuple[list[Tensor], tuple[Tensor, ...]]:
        inputs = [torch.tensor(values, requires_grad=True) for values in self.inputs]
        results = self.function(engine, *_moved(tuple(inputs), engine))
        return inputs, tuple(result.cpu() for result in results)

    @torch.enable_grad()
    def check(self, engine: Engine) -> None:
        """Raises AssertionError unless the values and the gradients are those of plain PyTorch on the CPU."""
        inputs, found = self._run(engine)
        plain_inputs, expected = self._run(_PLAIN)
        torch.testing.assert_close(found, expected, rtol=self.tolerance, atol=1e-11)
        if not inputs:
            return
        possible = expected[0].view(_BATCH, -1).isfinite().all(1)  # an impossible data set has no gradient to compare
        random = np.random.default_rng(0)
        weights = [torch.tensor(random.normal(size=result.shape)) for result in expected]

        def gradients(results: tuple[Tensor, ...], leaves: list[Tensor]) -> list[Tensor]:
            totals = [(result * weight)[possible].sum() for result, weight in zip(results, weights, strict=True)]
            of_inputs = torch.autograd.grad(torch.stack(totals).sum(), leaves, materialize_grads=True)
            return [gradient[possible].detach() for gradient in of_inputs]

        for gradient, plain in zip(gradients(found, inputs), gradients(expected, plain_inputs), strict=True):
            scale = 1 + np.abs(plain.numpy()).max(initial=0)
            torch.testing.assert_close(gradient, plain, rtol=500 * self.tolerance, atol=5e-10 * scale)


def _moved(tensors: Batched, engine: Engine) -> Batched:
    return map_tensors(lambda tensor: tensor.to(engine.device), tensors)


def _records(random: np.random.Generator, groups: int, occasions: int, rows: int) -> Records:
    """Some animals have no record, some share one, and the second data set is shorter."""
    places = np.array([random.choice(_ANIMALS * occasions * rows, 30, replace=False) for _ in range(_BATCH)])
    power = random.integers(0, 4, places.shape)
    power[1, 9:] = 0
    power[:, 0] += 1
    animal, occasion, row = map(torch.tensor, np.unravel_index(places, (_ANIMALS, occasions, rows)))
    terms = RecordTerms(animal, occasion, row, torch.tensor(power), torch.zeros(_BATCH, dtype=torch.float64))
    membership = torch.tensor(random.dirichlet(np.ones(groups), (_BATCH, _ANIMALS)))
    return pack_records(terms, membership, occasions)[0]


def of_records(
    seed: int,
    method: str,
    kinds: Sequence[Factor],
    log_hazard: float,
    farthest: float,
    cells: int,
    groups: int,
    rows: int,
) -> Example:
    """`method` is one of `Engine`'s. With a large `farthest`, no cell is near all of a record's sightings."""
    random = np.random.default_rng(seed)
    records = _records(random, groups, 3, rows * (len(kinds) + 1))
    curve = torch.tensor(random.integers(0, 4, rows))
    base = -random.exponential(3, (_BATCH, groups, 3, cells))
    log_rates = log_hazard + random.normal(size=(_BATCH, len(kinds), groups, rows))
    log_curves = -farthest * random.random((_BATCH, len(kinds), groups, 4, cells)) ** 2
    log_totals = log_hazard + 4 + random.uniform(0, 1, (_BATCH, groups, 2, cells))
    for place in np.flatnonzero(np.array(kinds) == Factor.EXPOSURE):
        log_rates[:, place] = np.exp(log_rates[:, place]) * random.choice([-1, 1], log_rates[:, place].shape)
    part_count = 1 if kinds[0] == Factor.EXPOSURE else 3  # later parts must be rows of hazards
    parts = random.integers(0, rows, (_BATCH, groups, rows, part_count))
    parts[..., 0] %= 2  # there are two totals
    parts[:, :, ::2, 1:] = -1

    def function(engine: Engine, base: Tensor, log_rates: Tensor, log_curves: Tensor, log_totals: Tensor) -> tuple:
        here = _moved(records, engine)
        blocks = zip(kinds, log_rates.unbind(1), log_curves.unbind(1), strict=True)
        factors = tuple(Factors(*block, curve.to(engine.device)) for block in blocks)
        competing = CompetingHazards(log_totals.exp(), torch.tensor(parts, device=engine.device))
        found = getattr(engine, method)(base, FactorTable(factors, here.row, None, competing), here)
        return found if isinstance(found, tuple) else (found,)

    return Example(function, (base, log_rates, log_curves, log_totals), tolerance=1e-8)


def _histories(random: np.random.Generator, groups: int, occasions: int, known_groups: bool = False) -> Histories:
    """Each animal is seen at least once, bar the last of the second data set, which is padding."""
    seen = random.random((_BATCH, _ANIMALS, occasions)) < 0.3
    sure_sighting = random.integers(0, occasions, (_BATCH, _ANIMALS, 1))
    np.put_along_axis(seen, sure_sighting, True, axis=2)
    member = np.eye(groups, dtype=bool)[random.integers(0, groups, (_BATCH, _ANIMALS))]
    member |= random.random(member.shape) < (0 if known_groups else 0.4)
    seen[1, -1] = member[1, -1] = False
    since_first = seen.cumsum(2) > 0
    state = np.where(seen, PRESENT, random.integers(PRESENT, AWAY + 1, seen.shape))
    known = np.where(since_first & (random.random(seen.shape) < 0.2), state, UNKNOWN)
    is_tagged = seen.any(2) & (random.random((_BATCH, _ANIMALS)) < 0.5)
    tagged = np.where(is_tagged, since_first.argmax(2), occasions)
    animal, occasion = np.indices((_ANIMALS, occasions)).reshape(2, 1, -1).repeat(_BATCH, 1)
    return Histories(
        groups=torch.tensor(member),
        known=torch.tensor(known),
        tagged=torch.tensor(tagged),
        lost=torch.full(tagged.shape, occasions),
        animal=torch.tensor(animal),
        occasion=torch.tensor(occasion),
        detector=torch.tensor(0 * animal),
        count=torch.tensor(seen.reshape(_BATCH, -1)).long(),
    )


def _chances(random: np.random.Generator, shape: tuple[int, ...], extreme: float) -> np.ndarray:
    """Random probabilities, of which a share `extreme` are exactly 0 or 1."""
    return np.where(random.random(shape) < extreme, random.integers(0, 2, shape), random.random(shape))


def of_histories(
    seed: int,
    visible: Sequence[bool],
    cells: int,
    groups: int,
    occasions: int,
    statuses: int,
    walk: bool,
    extreme: float,
    faint: float,
    transients: bool = False,
) -> Example:
    """Any number of states, of which any can be seen. With a tiny `faint`, a history is far below the smallest float."""
    random = np.random.default_rng(seed)
    states = len(visible)
    strata = (_BATCH, 2 * groups if transients else groups)
    histories = _histories(random, groups, occasions)
    record = torch.tensor(random.integers(1, 6, (_BATCH, groups, _ANIMALS, occasions))) * histories.seen[:, None]
    padded = pad_histories(histories, record, statuses, statuses > 1, transients)
    inputs = (
        _chances(random, (*strata, occasions), extreme),
        _chances(random, (*strata, statuses, occasions - 1, states, states), extreme),
        _chances(random, (*strata, 5, states), extreme),
        _chances(random, (*strata, occasions, cells), extreme),
        random.normal(size=(*strata, occasions, cells)),
        _chances(random, strata, 2 * extreme),
        random.normal(size=(*strata, cells, cells)),
        np.log(faint * random.random((_BATCH, groups, 6, cells))),
        random.normal(size=(*strata, _ANIMALS)),
    )

    def function(engine: Engine, *tables: Tensor) -> tuple:
        entry, transitions, reports, missed, density, kappa, log_walk, log_emission, log_weight = tables
        reports = pad(reports, (0, 0, 1, 0), value=1.0)  # no report says nothing
        can_see = torch.tensor(visible, device=engine.device)
        walked = log_walk.softmax(-1) if walk else None
        chain = Chain(entry, transitions, reports, missed, density.softmax(-1), kappa, walked, can_see)
        unseen = engine.unseen(chain)
        return (engine.sum_log_histories(chain, unseen, log_emission.exp(), log_weight, _moved(padded, engine)),)

    return Example(function, inputs)


def of_unseen(seed: int, visible: Sequence[bool], cells: int, occasions: int, statuses: int, extreme: float) -> Example:
    random = np.random.default_rng(seed)
    states = len(visible)
    strata = (_BATCH, 2)
    transitions = _chances(random, (*strata, statuses, occasions - 1, states, states), extreme)
    inputs = (
        _chances(random, (*strata, occasions), extreme),
        transitions / transitions.sum(-1, keepdims=True).clip(min=1),
        _chances(random, (*strata, occasions, cells), extreme),
        random.normal(size=(*strata, occasions, cells)),
        _chances(random, strata, 2 * extreme),
    )

    def function(
        engine: Engine, entry: Tensor, transitions: Tensor, missed: Tensor, density: Tensor, kappa: Tensor
    ) -> tuple:
        reports = entry.new_ones(*strata, 1, states)
        can_see = torch.tensor(visible, device=engine.device)
        unseen = engine.unseen(Chain(entry, transitions, reports, missed, density.softmax(-1), kappa, None, can_see))
        return unseen.before, unseen.after

    return Example(function, inputs)


def of_segments(seed: int, states: int, groups: int, occasions: int, statuses: int, extreme: float) -> Example:
    random = np.random.default_rng(seed)
    counts = count_segments(_histories(random, groups, occasions, known_groups=True), statuses, 2).counts
    shapes = ((occasions,), (statuses, occasions - 1, states, states), (occasions, states))
    inputs = [_chances(random, (_BATCH, groups, *shape), extreme) for shape in shapes]

    def function(engine: Engine, entry: Tensor, transitions: Tensor, unseen: Tensor) -> tuple:
        return engine.log_segments(entry, transitions, unseen, counts.to(engine.device))

    return Example(function, inputs)


def of_random_numbers(seed: int, uses: int, animals: int) -> Example:
    random = np.random.default_rng(seed)
    counters = (random.integers(2**32, size=2), random.integers(2**63, size=uses), random.integers(2**63, size=animals))

    def function(engine: Engine) -> tuple:
        return (engine.uniform(*(torch.tensor(words, device=engine.device) for words in counters)),)

    return Example(function, (), tolerance=0)


def _first_use() -> dict[str, Example]:
    """The examples that a GPU must pass. Each has more cells than a warp has lanes, and work for several warps."""
    kinds = list(Factor)
    visible = [True, False, True, False]
    return {
        "records": of_records(1, "sum_log_records", kinds, -2, 30, cells=45, groups=2, rows=20),
        "records by cell": of_records(2, "records_by_cell", kinds, 0, 30, cells=45, groups=2, rows=20),
        "far recaptures": of_records(3, "log_records", kinds, -2, 1e5, cells=45, groups=2, rows=20),
        "histories": of_histories(4, visible, 45, groups=2, occasions=6, statuses=3, walk=False, extreme=0, faint=1),
        "the walk": of_histories(5, visible[:2], 45, groups=1, occasions=4, statuses=1, walk=True, extreme=0, faint=1),
        "unseen animals": of_unseen(6, visible, 45, occasions=6, statuses=3, extreme=0),
        "segments": of_segments(7, states=2, groups=2, occasions=20, statuses=3, extreme=0),
        "random numbers": of_random_numbers(8, uses=3, animals=150),
    }


def first_failure(engine: Engine) -> str | None:
    """Say which example the engine first gets wrong, and how. Return None if it gets all of them right."""
    for name, example in _first_use().items():
        try:
            example.check(engine)
        except Exception as error:  # a wrong answer, or any error of the device
            return f"{name} ({first_line(error)})"
    return None
