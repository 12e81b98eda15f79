"""Probes of the curvature serve as well as a whole Hessian, in rich data."""

import pytest
import torch
from pytest import approx

from oscr_torch.inference.fitting.maximise import maximise
from oscr_torch.inference.fitting.preconditioners import MANY_COORDINATES, has_rich_data, probed_inverse
from oscr_torch.inference.fitting.starts import detection_start, start_tables
from oscr_torch.inference.results.fitter import Fitter
from oscr_torch.model.settings import Settings
from tests.helpers.common import CPU


def objective_and_start(study, settings):
    fitter = Fitter(study, [settings], CPU)
    model = fitter.model(settings)
    histories = fitter.data.histories
    return fitter.data.objective(model), model.solve(start_tables(model, histories, detection_start(model, histories)))


def test_probes_are_exact_where_occasions_are_independent(cape_cod):
    objective, start = objective_and_start(cape_cod, Settings(model="closed"))
    split = objective.model.detection_size
    hessian = objective.curvature(start)[0]
    blocks = torch.block_diag(hessian[:split, :split], hessian.diagonal()[split:].diag())
    assert probed_inverse(objective, start, floor=1e-3)[0].inverse().numpy() == approx(
        blocks.numpy(), rel=1e-4, abs=1e-6
    )


@pytest.mark.parametrize(
    "keys",
    [
        {"model": "nonspatial"},
        {"formula": {"beta0": "occasion"}},
        {"model": "nonspatial", "likelihood": "cjs", "formula": {"beta0": "occasion"}, "fixed": {"beta1": 0.5}},
    ],
    ids=["nonspatial", "long detection", "no short parameter"],
)
def test_a_fit_from_probes_ends_where_one_from_the_whole_hessian_does(cape_cod, keys):
    objective, start = objective_and_start(cape_cod, Settings(**keys))
    assert objective.model.size > MANY_COORDINATES
    assert has_rich_data(objective).all()
    probed = maximise(objective, start)
    whole = maximise(objective, start, objective.curvature(start))
    assert float(probed.value) == approx(float(whole.value), abs=1e-5)
