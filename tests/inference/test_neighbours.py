"""What a model takes from a similar one must be what it would have worked out alone."""

import pytest
import torch
from pytest import approx

from oscr_torch.inference.estimates.quantities import AVERAGED
from oscr_torch.inference.estimates.uncertainty import WaldUncertainty
from oscr_torch.inference.fitting.maximise import maximise
from oscr_torch.inference.fitting.neighbours import Neighbour, borrowed_hessian, has_same_detection, reduces_to
from oscr_torch.inference.fitting.starts import reusable_estimates
from oscr_torch.inference.results.fitter import Fitter
from oscr_torch.model.settings import Settings
from tests.helpers.common import CPU, simulated_study

CONSTANT = {"phi": "1", "eta": "1", "entry": "1"}
STATIC = Settings(centres="static", formula=CONSTANT)


@pytest.fixture(scope="module")
def study(small_scenario):
    return simulated_study(small_scenario | {"centres": "static"}, seed=2, replicate=2)


@pytest.fixture(scope="module")
def fitter(study):
    return Fitter(study, [STATIC], CPU)


@pytest.fixture(scope="module")
def parent(fitter):
    return WaldUncertainty(fitter.data.fit(fitter.model(STATIC)))


@pytest.mark.parametrize("formula", [{"phi": "time"}, {"beta0": "occasion"}])
def test_a_borrowed_hessian_is_exact_for_a_further_term(fitter, parent, formula):
    model = fitter.model(STATIC.with_formulas(formula))
    objective = fitter.data.objective(model)
    start = model.solve(reusable_estimates(parent.model, parent.optimum.x))
    borrowed = borrowed_hessian(objective, start, Neighbour(parent.model, parent.optimum.x, parent.hessian))
    assert borrowed.numpy() == approx(objective.curvature(start).numpy(), rel=1e-4, abs=1e-3)


def test_only_a_fit_on_the_boundary_has_the_sizes_of_the_smaller_model(fitter, parent):
    def sizes(uncertainty):
        table = uncertainty.estimates(fitter.data.histories, brief=True).table()
        return table.loc[table["parameter"].isin(AVERAGED), ["estimate", "se"]].to_numpy()

    found = set()
    for change in ({"centres": "fidelity"}, {"transients": True}, {"heterogeneity": True}, {"deaths": True}):
        optimum = fitter.data.fit(parent.model.variant(**change))
        is_same = bool(reduces_to(optimum, parent.model, parent.optimum.nll))
        assert is_same == (sizes(WaldUncertainty(optimum)) == approx(sizes(parent), rel=1e-4))
        found.add(is_same)
    assert found == {True, False}


def test_models_of_one_study_share_only_what_they_have_in_common(study, fitter):
    changes = [{}, {"fixed": {"phi": 0.5}}, {"model": "closed"}, {"likelihood": "cjs"}, {"heterogeneity": True}]
    for change in changes:
        settings = Settings(formula={"beta0": "occasion"}, detection_scale="probability", **change)
        alone = Fitter(study, [settings], CPU).model(settings)
        among_others = fitter.model(settings)
        x = torch.linspace(0.1, 0.9, alone.size, dtype=torch.float64)[None]
        assert among_others.places == alone.places
        assert all(among_others.values(name, x).equal(alone.values(name, x)) for name in alone.predictors)


@pytest.mark.parametrize("formula", [{"phi": "time"}, {"beta0": "occasion"}])
def test_a_fit_on_a_neighbours_surrogate_ends_on_the_exact_likelihood(study, formula):
    settings = Settings(formula=CONSTANT)
    fitter = Fitter(study, [settings], CPU)
    simpler = fitter.data.fit(fitter.model(settings))
    model = fitter.model(settings.with_formulas(formula))
    assert has_same_detection(model, simpler.model) == ("beta0" not in formula)
    optimum = fitter.data.fit(model, Neighbour(simpler.model, simpler.x))
    plain = maximise(optimum.objective, model.solve(reusable_estimates(simpler.model, simpler.x)))
    assert float(optimum.nll) == approx(float(plain.value), abs=1e-5)
