"""Each fused kernel against the plain definition, in value and gradient. Hypothesis is derandomised."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from oscr_torch.likelihood.hardware import kernel_checks
from oscr_torch.likelihood.plain.chain import Chain
from oscr_torch.likelihood.plain.data import Histories
from oscr_torch.likelihood.plain.forward import pad_histories
from oscr_torch.likelihood.plain.records import Factor
from tests.helpers.common import CPU, PLAIN, ROOT, model_at_random, simulated_study

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
seeds = st.integers(0, 2**32)
visible_states = st.lists(st.booleans(), max_size=4).map(lambda others: [True, *others])


def test_the_kernels_are_in_use():
    assert (CPU.fused, PLAIN.fused) == (True, False)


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
def test_records(**shape):
    kernel_checks.of_records(**shape).check(CPU)


@seeded
@given(
    seed=seeds,
    visible=visible_states,
    cells=st.sampled_from([1, 2, 9]),
    groups=st.integers(1, 3),
    occasions=st.sampled_from([2, 3, 8, 40]),
    statuses=st.sampled_from([1, 3]),
    walk=st.booleans(),
    extreme=st.sampled_from([0, 0.05, 0.3]),
    faint=st.sampled_from([1, 1e-60]),
    transients=st.booleans(),
)
def test_histories(**shape):
    kernel_checks.of_histories(**shape).check(CPU)


@pytest.mark.parametrize("seen_in", [[0, 199], [0], [199]], ids=["between sightings", "after", "before"])
def test_a_static_centre_keeps_its_gradient_where_a_new_one_would_be_far_likelier(seen_in):
    """The animal lives where it is seldom missed, yet it is missed for 199 occasions. Elsewhere it would never be seen."""
    occasions = 200
    occasion = torch.tensor([seen_in] * 2)
    never = torch.full((2, 1), occasions)
    known = torch.zeros(2, 1, occasions, dtype=torch.long)
    zero = torch.zeros_like(occasion)
    histories = Histories(torch.ones(2, 1, 1, dtype=torch.bool), known, never, never, zero, occasion, zero, zero + 1)
    padded = pad_histories(histories, histories.seen[:, None].long(), statuses=1, imperfect=False)

    def function(engine, transition):
        ones = transition.new_ones
        missed = transition.new_tensor([0.01, 1.0]).expand(2, 1, occasions, 2)
        transitions = transition.expand(2, 1, 1, occasions - 1, 2, 2)
        entry = torch.eye(occasions, dtype=torch.float64)[0].expand(2, 1, -1)
        density = ones(2, 1, occasions, 2) / 2
        chain = Chain(
            entry, transitions, ones(2, 1, 1, 2), missed, density, ones(2, 1), None, torch.tensor([True, False])
        )
        emission = transition.new_tensor([1.0, 0.0]).expand(2, 1, 2, 2)
        return (engine.sum_log_histories(chain, engine.unseen(chain), emission, 0 * ones(2, 1, 1), padded),)

    transition = np.array([[0.9, 0.1], [0.5, 0.5]])
    kernel_checks.Example(function, [np.tile(transition, (2, 1, 1, 1, 1, 1))]).check(CPU)


@pytest.mark.parametrize("settings", [{"transients": True}, {"model": "telemetry", "formula": {"phi": "tagged"}}])
def test_animals_lost_in_every_occasion(small_scenario, settings):
    study = simulated_study(small_scenario | {"detector_type": "multi", "losses": 0.3})
    found = []
    for engine in (CPU, PLAIN):
        model, data, x = model_at_random(study, engine=engine, centres="fidelity", **settings)
        found.append(data.objective(model)(x))
    assert len(data.histories.lost.unique()) == data.histories.occasions + 1
    torch.testing.assert_close(*found, rtol=1e-9, atol=1e-9)


@seeded
@given(
    seed=seeds,
    visible=visible_states,
    cells=st.sampled_from([1, 2, 9]),
    occasions=st.sampled_from([2, 3, 40]),
    statuses=st.sampled_from([1, 3]),
    extreme=st.sampled_from([0, 0.05, 0.3]),
)
def test_an_unseen_animal(**shape):
    kernel_checks.of_unseen(**shape).check(CPU)


@seeded
@given(
    seed=seeds,
    states=st.integers(2, 4),
    groups=st.integers(1, 2),
    occasions=st.sampled_from([2, 3, 12]),
    statuses=st.sampled_from([1, 3]),
    extreme=st.sampled_from([0, 0.05, 0.3]),
)
def test_segments(**shape):
    kernel_checks.of_segments(**shape).check(CPU)


@pytest.mark.parametrize(("uses", "animals"), [(1, 0), (1, 1), (7, 1001)])
def test_random_numbers(uses, animals):
    kernel_checks.of_random_numbers(1, uses, animals).check(CPU)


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
    blocked = copy / "likelihood/kernels/__pycache__"
    blocked.touch()
    _, said = fit_elsewhere(folder=tmp_path, HOME=str(blocked), XDG_CACHE_HOME=str(blocked), NUMBA_CACHE_DIR="")
    assert "with the fused kernels" in said
    assert "NUMBA_CACHE_DIR" in said


@pytest.mark.parametrize("states", [2, 3])
def test_copies_of_the_rates_can_share_their_counts_and_skip_the_logs(states):
    random = torch.Generator().manual_seed(1)
    counts = torch.randint(3, (2, 2, 1, 5, 2, 9), generator=random, dtype=torch.int32)
    counts *= torch.arange(9) < 1 + 2 * torch.arange(5)[:, None, None]  # an origin comes before its end
    counts[..., 0, 1, :] = counts[..., -1, 1, :] = 0  # nobody is away at the start, or at the end of the study
    shapes = ((4,), (1, 3, states, states), (4, states))
    rates = [torch.rand(6, 2, *shape, generator=random, dtype=torch.float64, requires_grad=True) for shape in shapes]

    def results(engine, counts, slopes_only):
        total, never_seen = engine.log_segments(*rates, counts, slopes_only)
        return never_seen, torch.autograd.grad(total.sum() + never_seen.square().sum(), rates)

    expected = results(PLAIN, counts.repeat_interleave(3, 0), False)
    torch.testing.assert_close(results(CPU, counts, True), expected)
    torch.testing.assert_close(results(PLAIN, counts, True), expected)
