"""The CUDA kernels, as far as they can be tested with no device: compiled, and held to the plain likelihood."""

import re
from importlib.util import find_spec

import pytest
import torch

from oscr_torch._support import progress
from oscr_torch.likelihood.hardware import kernel_checks
from oscr_torch.likelihood.hardware.cuda_kernels import machine_code
from oscr_torch.likelihood.kernels.cuda.launcher import WarpLauncher, parameters
from oscr_torch.likelihood.kernels.cuda.sizes import LANES, teams_per_processor
from oscr_torch.likelihood.kernels.history_loops import forward_backward
from oscr_torch.likelihood.kernels.record_loops import integrate
from oscr_torch.likelihood.kernels.signatures import KERNELS, map_arrays
from oscr_torch.likelihood.plain.records import Factor
from tests.helpers.common import PLAIN, model_at_random
from tests.helpers.latent_cases import slow_but
from tests.helpers.likelihood_cases import CASES
from tests.helpers.survey_cases import CASES as BY_SURVEY
from tests.helpers.survey_cases import tiny_surveys

if find_spec("numba_cuda") is None:
    pytest.skip("needs the extra cuda, which macOS lacks", allow_module_level=True)

from oscr_torch.likelihood.kernels.cuda.compiler import compile_kernel
from tests.helpers.warps import CompiledOnHost, SimulatedWarps

pytestmark = pytest.mark.cuda_source
KINDS = list(Factor)
# No count of cells is a multiple of the 4 lanes.
EXAMPLES = {
    "records": lambda: kernel_checks.of_records(1, "sum_log_records", KINDS, -2, 30, cells=7, groups=1, rows=3),
    "large hazards": lambda: kernel_checks.of_records(2, "records_by_cell", KINDS, 1, 30, cells=5, groups=1, rows=3),
    "far recaptures": lambda: kernel_checks.of_records(3, "log_records", KINDS, -2, 1e5, cells=6, groups=1, rows=3),
    "groups and tags": lambda: kernel_checks.of_histories(4, [True, False, True], 7, 2, 3, 3, False, 0.05, 1, True),
    "fewer cells than lanes": lambda: kernel_checks.of_histories(5, [True, False], 1, 1, 4, 1, False, 0, 1e-60),
    "the walk": lambda: kernel_checks.of_histories(6, [True, False], 5, 1, 3, 1, True, 0, 1),
    "unseen": lambda: kernel_checks.of_unseen(7, [True, False], cells=7, occasions=3, statuses=1, extreme=0.05),
    "segments": lambda: kernel_checks.of_segments(8, states=2, groups=1, occasions=4, statuses=3, extreme=0),
    "random numbers": lambda: kernel_checks.of_random_numbers(9, uses=2, animals=29),
}


@pytest.fixture(autouse=True)
def poisoned_scratch():
    """In this mode, PyTorch fills `empty` tensors with NaN."""
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


def smallest_arguments(kernel):
    return map_arrays(lambda array: torch.zeros([1] * array.axes, dtype=getattr(torch, array.dtype)), kernel)


@pytest.mark.slow
@pytest.mark.parametrize("capability", [(8, 0), (9, 0)], ids=["sm_80", "sm_90"])
@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: kernel.__name__)
def test_each_compiles_without_spills_and_takes_what_a_launch_passes(kernel, capability):
    compiled = compile_kernel(kernel, capability)
    assert compiled.cubin.startswith(b"\x7fELF")
    assert 0 < compiled.registers * LANES * teams_per_processor(kernel.__name__, capability) <= 65536
    assert compiled.spilled_bytes == 0
    taken = re.findall(rf"\.param \.u(\d+)[^,\n]* {kernel.__name__}_param_", compiled.ptx)
    passed, _ = parameters(kernel, smallest_arguments(kernel))
    assert taken == ["64" if isinstance(value, int) else "32" for value in passed]


def test_machine_code_is_compiled_once(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    progress.forget_notices()
    first = machine_code(KERNELS[-1], (8, 0))
    assert "Compiling the CUDA kernels" in capsys.readouterr().err
    assert machine_code(KERNELS[-1], (9, 0)) != first
    monkeypatch.delattr("oscr_torch.likelihood.kernels.cuda.compiler.compile_kernel")
    assert machine_code(KERNELS[-1], (8, 0)) == first


@pytest.mark.parametrize("name", slow_but(EXAMPLES, "records", "the walk", "unseen", "segments", "random numbers"))
def test_simulated_warps_agree_with_the_plain_likelihood(name):
    EXAMPLES[name]().check(SimulatedWarps().engine())


@pytest.mark.slow
def test_with_all_32_lanes():
    example = kernel_checks.of_unseen(1, [True, False], cells=45, occasions=2, statuses=1, extreme=0)
    example.check(SimulatedWarps(teams=2, lanes=32).engine())


def assert_likelihoods_agree(study, launcher, settings):
    found = []
    for engine in (launcher.engine(), PLAIN):
        model, data, x = model_at_random(study, engine=engine, **settings)
        found.append(data.objective(model)(x))
    assert launcher.launched
    torch.testing.assert_close(*found, rtol=1e-9, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["telemetry", "closed, unknown groups", "fidelity by sex", "walk", "everything"])
def test_whole_likelihoods(tiny, name):
    assert_likelihoods_agree(tiny, SimulatedWarps(teams=2, lanes=2), CASES[name])


@pytest.mark.slow
@pytest.mark.parametrize("detector_type", ["proximity", "count", "multi"])
@pytest.mark.parametrize("name", ["curves by survey", "bk, fidelity"])
def test_every_type_of_detector(tmp_path, detector_type, name):
    study, settings = tiny_surveys(tmp_path, detector_type), BY_SURVEY[name] | {"detector_type": detector_type}
    assert_likelihoods_agree(study, SimulatedWarps(teams=2, lanes=2), settings)


@pytest.mark.slow
def test_transects(tiny_lines):
    assert_likelihoods_agree(tiny_lines, SimulatedWarps(teams=2, lanes=2), {"quadrature": 0.01})


def plain_addition(table, place, value):
    table[place] += value


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize(
    ("spoilt", "message"),
    [
        ({"team_sum": lambda value: value}, "not close"),
        ({"wait": lambda: None}, "A race"),
        ({"add_shared": plain_addition}, "A race"),
    ],
    ids=["no sum over lanes", "no waits", "no atomics"],
)
def test_the_simulator_notices_a_broken_rule(spoilt, message):
    with pytest.raises(AssertionError, match=message):
        EXAMPLES["fewer cells than lanes" if "team_sum" not in spoilt else "unseen"]().check(
            SimulatedWarps(**spoilt).engine()
        )


@pytest.mark.slow
def test_the_compiled_code_passes_the_check_of_first_use():
    """This reaches what the simulator does not: the 32-bit arrays and loops, and the order of the parameters."""
    launcher = CompiledOnHost(teams=5)
    assert kernel_checks.first_failure(launcher.engine()) is None
    assert launcher.launched == {kernel.__name__ for kernel in KERNELS}


def test_teams_are_limited_by_work_card_and_memory():
    launcher = WarpLauncher(processors=132, capability=(9, 0))
    assert [launcher.teams(integrate, useful) for useful in (0, 2.5, 1e6)] == [1, 3, 132 * 16]
    assert [launcher.teams(integrate, 1e6, scratch) for scratch in (2**24, 2**30)] == [8, 1]
    assert launcher.teams(forward_backward, 1e6) == 132 * 12


def test_an_array_too_long_for_32_bits_counts_as_out_of_memory():
    arguments = smallest_arguments(KERNELS[-1])
    arguments[-1] = arguments[-1].expand(2**16, 2**15)
    with pytest.raises(torch.OutOfMemoryError):
        parameters(KERNELS[-1], arguments)
