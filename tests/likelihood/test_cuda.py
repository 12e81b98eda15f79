"""Whole jobs on a GPU, against the CPU.

Each test runs on a real device, under the mark `cuda`, and also on a pretend one, which checks where each tensor is.
"""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx

import oscr_torch
from oscr_torch.inference.results.fitter import Fitter
from oscr_torch.inference.results.model_text import candidate
from oscr_torch.inference.sampling.warm_up import window_lengths
from oscr_torch.likelihood.hardware import kernel_checks
from oscr_torch.likelihood.hardware.devices import Hardware
from oscr_torch.likelihood.plain.records import Factor
from oscr_torch.model.options import MODELS
from oscr_torch.model.settings import Settings
from oscr_torch.simulation.simulator import simulate_batch
from tests.helpers.common import CPU, columns, worker_for
from tests.oracles.other_programs import CAPE_COD, check

REAL = [pytest.mark.cuda, pytest.mark.skipif(not torch.cuda.device_count(), reason="needs a CUDA device")]
REFERENCE = (
    *("ovenbird", "stoat", "blackbear", "blackbear_far_move", "blackbear_weeks", "ocelot_counts", "ovenbird_nets"),
    *(
        "stoat_days",
        "deermouse_wsg",
        "housemouse_mornings",
        "dipper",
        "fieldvole",
        "fieldvole_robust",
        "meadowvole_robust",
    ),
)
SCENARIOS = {
    "plain": {},
    "Poisson, with a budget of tags": {"population": "poisson", "tags": 20},
    "groups that walk": {"groups": {"a": {}, "b": {}}, "group_known": 0.7, "centres": "walk", "tau": 1.0},
    "unequal": {"heterogeneity": 0.5, "transients": 0.2, "survival": 0.8, "retention": 0.8},
    "traps": {"detector_type": "multi", "b": 0.5, "bk": 0.5, "losses": 0.1},
    "counts": {"detector_type": "count"},
}


@pytest.fixture(params=[pytest.param("real", marks=REAL), pytest.param("pretend", marks=pytest.mark.slow)])
def gpu(request):
    """An engine. The tests would show nothing if it had fallen back."""
    if request.param == "pretend":
        request.getfixturevalue("pretend_gpu")
    engine = Hardware("cuda").engine()
    assert (engine.device.type, engine.fused) == ("cuda", True)
    return engine


@pytest.mark.parametrize("cells", [1, 31, 32, 33, 100])
def test_kernels(gpu, cells):
    for method in ("log_records", "sum_log_records", "records_by_cell"):
        for log_hazard, farthest in ((-40, 30), (-2, 1e5), (3, 400)):
            kernel_checks.of_records(cells, method, list(Factor), log_hazard, farthest, cells, 3, 90).check(gpu)
    for walk in (False, True):
        kernel_checks.of_histories(cells, [True, False, True], cells, 2, 8, 3, walk, 0.05, 1e-60).check(gpu)
    kernel_checks.of_unseen(cells, [True, False, True], cells, 8, 3, 0.05).check(gpu)
    kernel_checks.of_segments(cells, 3, 2, 2 + cells // 2, 3, 0.05).check(gpu)


def test_cape_cod(gpu, cape_cod):
    fitter = Fitter(cape_cod, [Settings()], gpu)
    for expected in CAPE_COD:
        check(fitter, expected)


@pytest.mark.parametrize("name", REFERENCE)
def test_reference_fits(gpu, shared, name, request):
    folder = shared / "reference" / name
    study = oscr_torch.read_study(folder)
    fits = json.loads((folder / "expected.json").read_text())["fits"]
    for expected in fits[:1] if "pretend_gpu" in request.fixturenames else fits:  # pretending is slow
        check(Fitter(study, [candidate(Settings(), expected["args"])], gpu), expected)


def assert_same_animals(scenario, gpu, **settings):
    here, there = (
        simulate_batch(worker_for(scenario, engine=engine, **settings).process, 7, [0, 5, 123_456])
        for engine in (CPU, gpu)
    )
    found = {name: column.cpu() for name, column in columns(there.histories).items()}
    torch.testing.assert_close(found, columns(here.histories), rtol=0, atol=0)
    assert there.present.cpu().equal(here.present)


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_same_animals(gpu, small_scenario, name):
    assert_same_animals(small_scenario | SCENARIOS[name], gpu)


def test_the_same_animals_on_transects(gpu, line_scenario):
    assert_same_animals(line_scenario, gpu, quadrature=0.01)


@pytest.mark.parametrize("centres", ["independent", "fidelity"])
def test_an_experiment(gpu, small_scenario, centres):
    models = [*MODELS, "chao"] if centres == "independent" else ["open"]
    here, there = (
        oscr_torch.simulate(small_scenario, replicates=4, models=models, centres=centres, device=device)
        for device in ("cpu", "cuda")
    )
    pd.testing.assert_frame_equal(there.fits, here.fits, rtol=0, atol=1e-4)
    sizes = here.estimates["parameter"].isin(["N", "N_super", "N_super_realised", "sigma"])
    pd.testing.assert_frame_equal(there.estimates[sizes], here.estimates[sizes], rtol=5e-3)


def test_a_fit_with_its_report_and_check(gpu, small, tmp_path):
    options = {"formula": {"phi": "1"}, "intervals": "profile", "interval_parameters": ["N_super"]}
    here, there = (oscr_torch.fit(small, "open", device=device, **options) for device in ("cpu", "cuda"))
    assert there.nll == approx(here.nll, abs=1e-5)
    pd.testing.assert_frame_equal(there.states(), here.states(), rtol=0, atol=1e-3)
    there.save(tmp_path / "fit")
    oscr_torch.write_report(there, tmp_path / "report.html")
    tests = [oscr_torch.check(tmp_path / "fit", replicates=4, device=device).tests for device in ("cpu", "cuda")]
    pd.testing.assert_frame_equal(*tests, rtol=5e-3)


def test_the_automatic_choice(gpu, small):
    options = {"heterogeneity": False, "deaths": False, "formula": {"phi": "1", "eta": "1", "beta0": "1", "sigma": "1"}}
    here, there = (oscr_torch.fit(small, "auto", device=device, **options) for device in ("cpu", "cuda"))
    assert there.nll == approx(here.nll, abs=1e-4)


def test_a_posterior(gpu, small, request):
    """Rounding soon parts two chains, so they agree only within Monte Carlo error."""
    options = {"formula": {"phi": "1", "eta": "1"}, "intervals": "posterior", "draws": 100, "max_draws": 100}
    here, there = (oscr_torch.fit(small, "open", device=device, **options) for device in ("cpu", "cuda"))
    error = here.estimates["se"] * (2 / here.sampling["effective_draws"]) ** 0.5
    assert (np.abs(there.estimates["estimate"] - here.estimates["estimate"]) < 5 * error)[error > 0].all()
    if "pretend_gpu" in request.fixturenames:
        device = request.getfixturevalue("pretend_gpu")
        assert device.waits["leapfrog"] == 0
        iterations = sum(window_lengths(there.sampling["chains"])) + 100
        assert device.waits["_follow"] == device.waits["advance"] == iterations


def test_a_design(gpu, small_scenario):
    scenario = {name: value for name, value in small_scenario.items() if name != "tag_probability"}
    here, there = (
        oscr_torch.design(scenario, tag_probability=0.3, trips=[4, 6], shortlist=1, replicates=6, device=device).table
        for device in ("cpu", "cuda")
    )
    shown = ["screened_cv_N_super", "cv_N_super", "replicates", "converged"]
    pd.testing.assert_frame_equal(there[shown], here[shown], rtol=5e-3)
