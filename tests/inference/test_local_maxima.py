"""An animal that was missed is much like one that was away, so the likelihood can have several maxima."""

import pytest
import torch
from pytest import approx

from oscr_torch import read_study
from oscr_torch.inference.fitting.data_sets import DataSets
from oscr_torch.inference.fitting.maximise import maximise
from oscr_torch.inference.fitting.restarts import best_of_more_starts
from oscr_torch.inference.fitting.starts import start_near
from oscr_torch.inference.results.fitter import Fitter
from oscr_torch.likelihood.batches import repeat
from oscr_torch.model.settings import Settings
from oscr_torch.simulation.from_fit import fitted_process
from oscr_torch.simulation.jobs import as_observed
from oscr_torch.simulation.simulator import simulate_batch
from tests.helpers.common import CPU


@pytest.fixture(scope="module")
def dippers(shared):
    """They had one survey an occasion."""
    return read_study(shared / "reference/dipper")


def refit(study, settings, replicate, **logs_and_logits):
    """The fit to one data set that is simulated from the study's, its histories, and the best nll of many starts."""
    fitter = Fitter(study, [settings], CPU)
    model = fitter.model(settings)
    truth = fitter.data.fit(model).x.clone()
    for name, value in logs_and_logits.items():
        truth[:, model.places[name]] = model.predictors[name].from_link_scale(truth.new_tensor(value))
    process = fitted_process(model, truth, fitter.data.histories)
    simulated = simulate_batch(process, 1, range(replicate, replicate + 1))
    histories = as_observed(simulated.histories, model.recorded_inputs)
    optimum = DataSets(histories).fit(model)
    noise = torch.randn(12, model.size, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    rivals = maximise(repeat(optimum.objective, 12), start_near(model, truth) + noise / 4)
    return optimum, histories, float(rivals.value.min())


@pytest.mark.parametrize(("likelihood", "replicate"), [("cjs", 37), ("cjs", 102), ("full", 119)])
def test_one_start_finds_the_maximum_where_nearly_all_are_seen(dippers, likelihood, replicate):
    """These have other maxima, 20 to 41 lower, at which far more animals are missed."""
    optimum, _, best = refit(dippers, Settings(model="nonspatial", likelihood=likelihood), replicate)
    assert optimum.converged.all()
    assert float(optimum.nll) == approx(best, abs=1e-4)


def test_many_animals_get_more_starts_if_none_is_seen_twice_in_an_occasion(dippers):
    optimum, histories, best = refit(dippers, Settings(model="nonspatial"), 98, beta0=1.0, phi=1.3863, eta=-0.8473)
    assert float(optimum.nll) > best + 1
    assert float(best_of_more_starts(optimum, histories).nll) == approx(best, abs=1e-4)


def test_a_fit_leaves_a_maximum_at_which_all_return(cape_cod):
    """There is one, 17 lower, where eta is 1 and few are seen in one occasion."""
    optimum, _, best = refit(cape_cod, Settings(formula={"beta0": "occasion"}), 43)
    assert float(optimum.nll) == approx(best, abs=1e-4)
