"""Each fused kernel against the plain definition, in value and gradient. Hypothesis is derandomised."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import CPU, PLAIN, ROOT
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from oscr_torch.likelihood.chain import Chain
from oscr_torch.likelihood.data import Histories
from oscr_torch.likelihood.forward import lay_tracks
from oscr_torch.likelihood.record_packing import Terms, pack_records
from oscr_torch.likelihood.records import Contests, Factor, Factors, Table
from oscr_torch.likelihood.segments import count_segments

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
seeds = st.integers(0, 2**32)
BATCH, ANIMALS = 2, 5


def test_the_kernels_are_in_use():
    assert (CPU.fused, PLAIN.fused) == (True, False)


def assert_engines_agree(function, leaves, random, rtol=1e-9):
    """`function(engine, *leaves)` gives tensors with a batch axis. An impossible data set has no gradient to compare."""
    leaves = [torch.tensor(leaf, requires_grad=True) for leaf in leaves]
    fused, plain = (function(engine, *leaves) for engine in (CPU, PLAIN))
    torch.testing.assert_close(fused, plain, rtol=rtol, atol=1e-11)
    possible, weights = plain[0].view(BATCH, -1).isfinite().all(1), [random.normal(size=own.shape) for own in plain]

    def gradients(outputs):
        total = sum((own * torch.tensor(weight))[possible].sum() for own, weight in zip(outputs, weights, strict=True))
        return [own[possible].detach() for own in torch.autograd.grad(total, leaves, materialize_grads=True)]

    for one, other in zip(gradients(fused), gradients(plain), strict=True):
        assert one.numpy() == approx(
            other.numpy(), rel=1e3 * rtol, abs=1e-9 * (1 + np.abs(other.numpy()).max(initial=0))
        )


def random_records(random, groups, occasions, rows):
    """Some animals have no record, some share one, and the second data set is shorter."""
    places = np.array([random.choice(ANIMALS * occasions * rows, 30, replace=False) for _ in range(BATCH)])
    power = random.integers(0, 4, places.shape) * (np.arange(30) < [[30], [9]]) + (np.arange(30) == 0)
    columns = map(torch.tensor, (*np.unravel_index(places, (ANIMALS, occasions, rows)), power))
    membership = torch.tensor(random.dirichlet(np.ones(groups), (BATCH, ANIMALS)))
    return pack_records(Terms(*columns, torch.zeros(BATCH, dtype=torch.float64)), membership, occasions)[0]


@seeded
@given(
    seed=seeds,
    method=st.sampled_from(["log_records", "sum_log_records", "records_by_cell"]),
    kinds=st.lists(st.sampled_from(Factor), min_size=1, max_size=4),
    log_hazard=st.sampled_from([-700, -40, -5, -3.5, -2, 0, 3, 8]),
    farthest=st.sampled_from([1, 30, 400, 1e5]),
    cells=st.sampled_from([1, 2, 7, 33]),
    groups=st.integers(1, 3),
    rows=st.sampled_from([3, 90]),
)
def test_records(seed, method, kinds, log_hazard, farthest, cells, groups, rows):
    """With a large `farthest`, no cell is near all of a record's sightings."""
    random = np.random.default_rng(seed)
    records, curve = (
        random_records(random, groups, 3, rows * (len(kinds) + 1)),
        torch.tensor(random.integers(0, 4, rows)),
    )
    base = -random.exponential(3, (BATCH, groups, 3, cells))
    log_rates = log_hazard + random.normal(size=(BATCH, len(kinds), groups, rows))
    log_curves = -farthest * random.random((BATCH, len(kinds), groups, 4, cells)) ** 2
    log_totals = log_hazard + 4 + random.uniform(0, 1, (BATCH, groups, 2, cells))
    for place in np.flatnonzero(np.array(kinds) == Factor.EXPOSURE):
        log_rates[:, place] = np.exp(log_rates[:, place]) * random.choice([-1, 1], log_rates[:, place].shape)
    parts = random.integers(0, rows, (BATCH, groups, rows, 1 if kinds[0] == Factor.EXPOSURE else 3))
    parts[..., 0] %= 2
    parts[:, :, ::2, 1:] = -1

    def function(engine, base, log_rates, log_curves, log_totals):
        blocks = zip(kinds, log_rates.unbind(1), log_curves.unbind(1), strict=True)
        table = Table(
            tuple(Factors(*block, curve) for block in blocks),
            records.row,
            None,
            Contests(log_totals.exp(), torch.tensor(parts)),
        )
        found = getattr(engine, method)(base, table, records)
        return found if isinstance(found, tuple) else (found,)

    assert_engines_agree(function, (base, log_rates, log_curves, log_totals), random, rtol=1e-8)


def random_histories(random, groups, occasions, known_groups=False):
    """Each animal is seen at least once, bar the last of the second data set, which is padding."""
    seen = random.random((BATCH, ANIMALS, occasions)) < 0.3
    seen[np.arange(BATCH)[:, None], np.arange(ANIMALS), random.integers(0, occasions, (BATCH, ANIMALS))] = True
    member = np.eye(groups, dtype=bool)[random.integers(0, groups, (BATCH, ANIMALS))]
    member |= random.random(member.shape) < 0.4 * (not known_groups)
    seen[1, -1] = member[1, -1] = False
    later = seen.cumsum(2) > 0
    known = np.where(seen, 1, random.integers(1, 3, seen.shape)) * later * (random.random(seen.shape) < 0.2)
    tagged = np.where(seen.any(2) & (random.random((BATCH, ANIMALS)) < 0.5), later.argmax(2), occasions)
    animal, occasion = np.indices((ANIMALS, occasions)).reshape(2, 1, -1).repeat(BATCH, 1)
    columns = (
        member,
        known,
        tagged,
        0 * tagged + occasions,
        animal,
        occasion,
        0 * animal,
        seen.reshape(BATCH, -1).astype(int),
    )
    return Histories(*map(torch.tensor, columns))


def chances(random, shape, extreme):
    """A share `extreme` of them are exactly 0 or 1."""
    return np.where(random.random(shape) < extreme, random.integers(0, 2, shape), random.random(shape))


@seeded
@given(
    seed=seeds,
    visible=st.lists(st.booleans(), max_size=4).map(lambda others: torch.tensor([True, *others])),
    cells=st.sampled_from([1, 2, 9]),
    groups=st.integers(1, 3),
    occasions=st.sampled_from([2, 3, 8, 40]),
    statuses=st.sampled_from([1, 3]),
    walk=st.booleans(),
    extreme=st.sampled_from([0, 0.05, 0.3]),
    faint=st.sampled_from([1, 1e-60]),
)
def test_histories(seed, visible, cells, groups, occasions, statuses, walk, extreme, faint):
    """Any number of states, of which any can be seen. With `faint`, a history is far below the smallest float."""
    random, states, strata = np.random.default_rng(seed), len(visible), (BATCH, groups)
    histories = random_histories(random, groups, occasions)
    record = torch.tensor(random.integers(1, 6, (*strata, ANIMALS, occasions))) * histories.seen[:, None]
    tracks = lay_tracks(histories, record, statuses, imperfect=statuses > 1)
    leaves = (
        chances(random, (*strata, occasions), extreme),
        chances(random, (*strata, statuses, occasions - 1, states, states), extreme),
        chances(random, (*strata, 5, states), extreme),
        chances(random, (*strata, occasions, cells), extreme),
        random.normal(size=(*strata, occasions, cells)),
        chances(random, strata, 2 * extreme),
        random.normal(size=(*strata, cells, cells)),
        np.log(faint * random.random((*strata, 6, cells))),
        random.normal(size=(*strata, ANIMALS)),
    )

    def function(engine, entry, moves, reports, missed, density, kappa, steps, log_emission, log_weight):
        reports = torch.nn.functional.pad(reports, (0, 0, 1, 0), value=1.0)  # no report says nothing
        steps = steps.softmax(-1) if walk else None
        chain = Chain(entry, moves, reports, missed, density.softmax(-1), kappa, steps, visible)
        return (engine.sum_log_histories(chain, engine.unseen(chain), log_emission.exp(), log_weight, tracks),)

    assert_engines_agree(function, leaves, random)


@seeded
@given(
    seed=seeds,
    visible=st.lists(st.booleans(), max_size=4).map(lambda others: torch.tensor([True, *others])),
    cells=st.sampled_from([1, 2, 9]),
    occasions=st.sampled_from([2, 3, 40]),
    statuses=st.sampled_from([1, 3]),
    extreme=st.sampled_from([0, 0.05, 0.3]),
)
def test_an_unseen_animal(seed, visible, cells, occasions, statuses, extreme):
    random, states, strata = np.random.default_rng(seed), len(visible), (BATCH, 2)
    moves = chances(random, (*strata, statuses, occasions - 1, states, states), extreme)
    leaves = (
        chances(random, (*strata, occasions), extreme),
        moves / moves.sum(-1, keepdims=True).clip(min=1),
        chances(random, (*strata, occasions, cells), extreme),
        random.normal(size=(*strata, occasions, cells)),
        chances(random, strata, 2 * extreme),
    )

    def function(engine, entry, moves, missed, density, kappa):
        reports = entry.new_ones(*strata, 1, states)
        unseen = engine.unseen(Chain(entry, moves, reports, missed, density.softmax(-1), kappa, None, visible))
        return unseen.before, unseen.after

    assert_engines_agree(function, leaves, random)


@seeded
@given(
    seed=seeds,
    states=st.integers(2, 4),
    groups=st.integers(1, 2),
    occasions=st.sampled_from([2, 3, 12]),
    statuses=st.sampled_from([1, 3]),
    extreme=st.sampled_from([0, 0.05, 0.3]),
)
def test_segments(seed, states, groups, occasions, statuses, extreme):
    random = np.random.default_rng(seed)
    counts = count_segments(random_histories(random, groups, occasions, known_groups=True), statuses, 2).counts
    shapes = ((occasions,), (statuses, occasions - 1, states, states), (occasions, states))
    leaves = [chances(random, (BATCH, groups, *shape), extreme) for shape in shapes]
    assert_engines_agree(lambda engine, *rates: engine.log_segments(*rates, counts), leaves, random)


FIT = "import oscr_torch; print(oscr_torch.fit('cape_cod', 'closed', device='cpu').nll)"


def fit_elsewhere(prelude="", folder=ROOT, **environment):
    """In a new Python. Returns the negative log-likelihood and the notices."""
    command = [sys.executable, "-c", prelude + FIT]
    done = subprocess.run(command, env=os.environ | environment, cwd=folder, capture_output=True, text=True, check=True)
    return float(done.stdout), done.stderr


@pytest.mark.slow
def test_kernels_compile_once_and_say_so(tmp_path):
    (first, said), (second, said_again) = (fit_elsewhere(NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert said.count("Compiling the CPU kernels") == 1
    assert said_again == "Computing on the CPU, with the fused kernels.\n"
    assert first == second


@pytest.mark.slow
def test_pytorch_takes_over_without_numba():
    nll, said = fit_elsewhere("import sys; sys.modules['numba'] = None; ")
    assert "could not be compiled (ModuleNotFoundError" in said
    assert nll == approx(fit_elsewhere()[0], abs=1e-6)


@pytest.mark.slow
def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    """A file stands where each cache folder would go, which stops even the superuser."""
    copy = shutil.copytree(ROOT / "oscr_torch", tmp_path / "oscr_torch", ignore=shutil.ignore_patterns("__pycache__"))
    (blocked := copy / "kernels/__pycache__").touch()
    _, said = fit_elsewhere(folder=tmp_path, HOME=str(blocked), XDG_CACHE_HOME=str(blocked), NUMBA_CACHE_DIR="")
    assert "with the fused kernels" in said
    assert "NUMBA_CACHE_DIR" in said
