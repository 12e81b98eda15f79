"""Fits against other programs' answers."""

import json

import numpy as np
import pytest
import torch
from pytest import approx
from scipy.optimize import minimize

from oscr_torch import read_study
from oscr_torch.inference.fitting.objective import with_gradient
from oscr_torch.inference.results.fitter import Fitter
from oscr_torch.inference.results.model_text import candidate
from oscr_torch.model.settings import Settings
from tests.helpers.common import CPU, ENGINES, PLAIN, fit, value
from tests.oracles.other_programs import CAPE_COD, check


@pytest.fixture(scope="module", params=[CPU, PLAIN], ids=["fused", "plain"])
def fitter(cape_cod, request):
    return Fitter(cape_cod, [Settings()], request.param)


@pytest.mark.parametrize("expected", CAPE_COD, ids=lambda fit: fit["args"])
def test_cape_cod(fitter, expected):
    check(fitter, expected)


@pytest.mark.parametrize(
    "expected", [fit for fit in CAPE_COD if "nll_at_fixed_point" in fit], ids=lambda fit: fit["args"]
)
def test_cape_cod_at_the_fixed_point(fitter, expected):
    model = fitter.model(candidate(Settings(), expected["args"]))
    point = {"beta0": -3, "sigma": 15, "beta1": 0.5, "N": 250, "gamma": 0.15, "phi": 0.6, "eta": 0.2}
    links = {"identity": torch.clone, "log": torch.log, "logit": torch.logit}
    tables = {
        name: links[predictor.link](torch.full((1, *predictor.shape), point[name], dtype=torch.float64))
        for name, predictor in model.predictors.items()
    }
    nll = fitter.data.objective(model).value(model.solve(tables))
    assert nll.item() == approx(expected["nll_at_fixed_point"], rel=1e-8)


@ENGINES
@pytest.mark.parametrize("name", ["ovenbird", "stoat", "blackbear", "blackbear_far_move"])
def test_real_studies(shared, name, engine):
    folder = shared / "reference" / name
    fitter = Fitter(read_study(folder), [Settings()], engine)
    for expected in json.loads((folder / "expected.json").read_text())["fits"]:
        check(fitter, expected)


@pytest.mark.parametrize("engine", [CPU, pytest.param(PLAIN, marks=pytest.mark.slow)], ids=["fused", "plain"])
@pytest.mark.parametrize(
    "name",
    [
        *("blackbear_weeks", "ocelot_counts", "ovenbird_nets"),
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("stoat_days", "deermouse_wsg", "housemouse_mornings")
        ),
    ],
)
def test_real_studies_by_survey(shared, name, engine):
    """secr's answers for each type of detector, curve and learned response."""
    folder = shared / "reference" / name
    study = read_study(folder)
    for expected in json.loads((folder / "expected.json").read_text())["fits"]:
        fit, also = check(Fitter(study, [candidate(Settings(), expected["args"])], engine), expected), expected["also"]
        if "g0" in also and "survey" not in expected["args"]:
            assert value(fit, "g0")[:: 1 + ("g0_experienced" in also)] == approx(also["g0"], rel=5e-3)
        if "h2" in expected["args"]:  # secr's classes are in the order of sigma
            found = {"lambda0": np.exp(value(fit, "beta0"))} | {name: value(fit, name) for name in ("sigma", "share")}
            for name, values in found.items():
                assert values[found["sigma"].argsort()] == approx(also[name], rel=5e-3), name


@pytest.mark.parametrize("engine", [CPU, pytest.param(PLAIN, marks=pytest.mark.slow)], ids=["fused", "plain"])
@pytest.mark.parametrize("name", ["dipper", "fieldvole", "fieldvole_robust", "meadowvole_robust"])
def test_real_studies_with_turnover(shared, name, engine):
    """openCR's answers for survival alone, recruitment and growth."""
    folder = shared / "reference" / name
    study = read_study(folder)
    for expected in json.loads((folder / "expected.json").read_text())["fits"]:
        fit, also = check(Fitter(study, [candidate(Settings(), expected["args"])], engine), expected), expected["also"]
        hazard = np.exp(value(fit, "beta0"))
        assert hazard == approx(also["lambda0"] if "lambda0" in also else -np.log1p(-np.array(also["p"])), rel=5e-3)


@pytest.mark.slow
def test_a_profile_limit_tries_both_ends_of_an_undetermined_probability(shared):
    """The lowest share that enters in 2008 needs a chance of return of 1, where the fit has left it at 0."""
    found = fit(shared / "reference" / "ovenbird_nets", intervals="profile", interval_parameters=["alpha"])
    optimum = found.fitted_model.optimum
    start = optimum.x[0].numpy().copy()
    start[optimum.model.places["eta"].start + 1] = 1.5

    def share(x):
        value, slope = with_gradient(
            lambda point: optimum.model.population(point).entry[:, 0, 3], torch.tensor(x)[None]
        )
        return value.item(), slope[0].numpy()

    within_cutoff = {
        "type": "ineq",
        "fun": lambda x: found.nll + 3.8414588 / 2 - optimum.objective.values(torch.tensor(x)[None]).item(),
        "jac": lambda x: -optimum.objective(torch.tensor(x)[None])[1][0].numpy(),
    }
    lowest = minimize(share, start, jac=True, method="SLSQP", constraints=within_cutoff, options={"ftol": 1e-9})
    assert value(found, "alpha", "lower")[3] == approx(lowest.fun, abs=2e-4)
