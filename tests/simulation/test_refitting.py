"""Refits that start from a fit's estimates end where fits from scratch do."""

from dataclasses import replace

import pandas as pd
import pytest
import torch

from oscr_torch import check, prepare
from oscr_torch.inference.fitting.data_sets import DataSets
from oscr_torch.inference.results.clear_maximum import has_clear_maximum
from oscr_torch.simulation.checking.refitting import TruthAsStart
from oscr_torch.simulation.from_fit import fitted_process
from oscr_torch.simulation.jobs import as_observed
from oscr_torch.simulation.simulator import simulate_batch
from tests.helpers.camera_grids import camera_files, square_grid
from tests.helpers.common import fit

CONSTANT = {"phi": "1", "eta": "1", "entry": "1"}


def assert_refits_agree(result):
    assert has_clear_maximum(result)
    model, x, data = result.fitted_model.model, result.fitted_model.x, result.fitted_model.data
    simulated = simulate_batch(fitted_process(model, x, data.histories), 1, range(3)).histories
    simulated = as_observed(simulated, model.recorded_inputs)
    from_truth = TruthAsStart(model, x, data).fit(DataSets(simulated))
    from_scratch = DataSets(simulated).fit(model)
    assert from_truth.converged.all()
    torch.testing.assert_close(from_truth.nll, from_scratch.nll, rtol=0, atol=1e-4)
    torch.testing.assert_close(model.sizes(from_truth.x), model.sizes(from_scratch.x), rtol=1e-3, atol=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"model": "closed"},
        {"formula": CONSTANT},
        pytest.param({"formula": CONSTANT, "centres": "fidelity"}, marks=pytest.mark.slow),
        pytest.param({"formula": CONSTANT, "heterogeneity": True, "centres": "static"}, marks=pytest.mark.slow),
    ],
)
def test_refits_from_the_truth(cape_cod, options):
    assert_refits_agree(fit(cape_cod, **options))


@pytest.mark.slow
def test_refits_of_rates_on_the_boundary_with_their_own_hessians_or_a_shared_one(cape_cod, monkeypatch):
    result = fit(cape_cod)
    assert (result.coefficients["note"] == "boundary").any()
    assert_refits_agree(result)
    monkeypatch.setattr("oscr_torch.simulation.checking.refitting._CHEAP_HESSIAN", 0)
    assert_refits_agree(result)


def test_sparse_data_and_ridges_have_no_clear_maximum(cape_cod):
    few = cape_cod.encounters["individual"].unique()[:25]
    sparse = replace(cape_cod, encounters=cape_cod.encounters[cape_cod.encounters["individual"].isin(few)])
    assert not has_clear_maximum(fit(sparse, "nonspatial"))
    clear = fit(cape_cod, "nonspatial", formula=CONSTANT)
    assert has_clear_maximum(clear)
    assert not has_clear_maximum(replace(clear, coefficients=clear.coefficients.assign(note="not identifiable")))


@pytest.mark.slow
def test_other_cells_give_the_same_rows_from_either_start(tmp_path, monkeypatch):
    study = prepare(**camera_files(tmp_path, square_grid(4, 1.5), seed=2), buffer_km=2, cell_km2=1).study
    result = fit(study, "closed")
    assert has_clear_maximum(result)
    from_estimates = check(result, replicates=0).sensitivity
    monkeypatch.setattr("oscr_torch.inference.results.sensitivity.has_clear_maximum", lambda fit: False)
    pd.testing.assert_frame_equal(from_estimates, check(result, replicates=0).sensitivity, rtol=1e-4)
