"""Data sets in a batch do not affect each other, and estimates on the boundary are true optima."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from pytest import approx

from oscr_torch.inference.estimates.notes import Note
from oscr_torch.inference.estimates.uncertainty import WaldUncertainty
from oscr_torch.inference.fitting.data_sets import DataSets
from oscr_torch.inference.fitting.maximise import Outcome, maximise
from oscr_torch.model.options import MODELS
from oscr_torch.simulation.simulator import simulate_batch
from tests.helpers.common import CPU, ENGINES, PLAIN, worker_for


def fitted(histories, model):
    optimum = DataSets(histories).fit(model)
    return optimum, WaldUncertainty(optimum).estimates(histories)


@pytest.mark.parametrize(
    ("name", "settings"),
    [*((name, {}) for name in MODELS), ("open", {"likelihood": "composite"}), ("open", {"centres": "fidelity"})],
)
def test_a_fit_in_a_batch_equals_the_fit_alone(small_scenario, name, settings):
    worker = worker_for(small_scenario, [name], **settings)
    model, histories = worker.models[name], simulate_batch(worker.process, 1, range(4)).histories
    # Replicate 0 loses all its sightings, and replicate 1 all but one.
    count, groups, known = histories.count.clone(), histories.groups.clone(), histories.known.clone()
    count[:2], groups[:2], known[:2] = 0, False, 0
    count[1, 0], groups[1, histories.animal[1, 0]] = 1, True
    batch, in_batch = fitted(replace(histories, count=count, groups=groups, known=known), model)
    alone, by_itself = fitted(simulate_batch(worker.process, 1, [3]).histories, model)

    assert batch.outcome.tolist() == [Outcome.NO_SIGHTINGS, Outcome.NO_RECAPTURES, Outcome.CONVERGED, Outcome.CONVERGED]
    assert np.isnan(in_batch.estimate[:2]).all()
    assert batch.nll[3].item() == approx(alone.nll.item(), abs=1e-6)
    assert in_batch.estimate[3] == approx(by_itself.estimate[0], rel=1e-3, abs=1e-5)
    assert in_batch.se[3] == approx(by_itself.se[0], rel=1e-2, nan_ok=True)


@ENGINES
def test_the_room_for_a_batch_does_not_change_the_answer(small_scenario, engine):
    engine = replace(engine)
    worker = worker_for(small_scenario, engine=engine, formula={"sigma": "time"})
    model = worker.models["open"]
    objective = DataSets(simulate_batch(worker.process, 1, range(5)).histories).objective(model)
    x = torch.rand(5, model.size, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) / 2 + 0.2
    whole = (*objective(x), objective.curvature(x))
    engine.room = 2 * objective.footprint.total
    assert objective.capacity() == 2
    torch.testing.assert_close((*objective(x), objective.curvature(x)), whole, rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("open", {"centres": "fidelity"}),
        ("open", {"heterogeneity": True, "heterogeneity_points": 3, "transients": True}),
        ("closed", {"heterogeneity": True, "heterogeneity_points": 3}),
        ("no_return", {"likelihood": "cjs", "centres": "static"}),
    ],
)
@pytest.mark.parametrize(("engine", "room"), [(CPU, 2**27), (CPU, 2**17), (PLAIN, 2**27)])
def test_points_that_share_their_animals_give_the_hessian_of_separate_ones(small_scenario, name, keys, engine, room):
    worker = worker_for(small_scenario, [name], replace(engine, room=room), **keys)
    model = worker.models[name]
    objective = DataSets(simulate_batch(worker.process, 1, range(2)).histories).objective(model)
    x = torch.rand(2, model.size, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) / 2 + 0.2
    last_three = torch.eye(model.size, dtype=x.dtype)[-3:]
    central = torch.stack([(objective(x + step)[1] - objective(x - step)[1]) / 2e-5 for step in 1e-5 * last_three], 1)
    found = objective.gradient_changes(x, last_three, observing=False)
    dynamics = slice(model.detection_size, None)
    torch.testing.assert_close(found[..., dynamics], central[..., dynamics], rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "formula"), [("telemetry", {"sigma": "time"}), ("no_return", {}), ("closed", {"N": "time"})]
)
def test_the_surrogate_has_the_slopes_and_curvature_of_the_likelihood_at_its_centre(small_scenario, name, formula):
    worker = worker_for(small_scenario, [name], formula=formula)
    optimum = DataSets(simulate_batch(worker.process, 1, range(2)).histories).fit(worker.models[name])
    objective, x = optimum.objective, optimum.x + 0.05
    steps = 1e-5 * torch.eye(x.shape[1], dtype=x.dtype)
    central = torch.stack([(objective(x + step)[1] - objective(x - step)[1]) / 2e-5 for step in steps], 1)
    surrogate = objective.without_records(objective.expand(x))
    torch.testing.assert_close(surrogate(x)[1], objective(x)[1])
    torch.testing.assert_close(surrogate.curvature(x), central, rtol=1e-5, atol=1e-3)
    torch.testing.assert_close(WaldUncertainty(optimum).hessian, objective.curvature(optimum.x), rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize("name", ["open", "no_return"])
def test_rich_and_sparse_data_in_one_batch_reach_the_optima_of_the_exact_likelihood(small_scenario, monkeypatch, name):
    worker = worker_for(small_scenario, [name])
    model, histories = worker.models[name], simulate_batch(worker.process, 1, range(4)).histories
    per_coordinate = histories.seen_by_group.sum((1, 2)) / model.size
    monkeypatch.setattr("oscr_torch.inference.fitting.preconditioners._RICH_DATA", per_coordinate.mean())
    optimum = DataSets(histories).fit(model)
    without_surrogate = maximise(optimum.objective, optimum.x + 0.1)
    assert optimum.converged.all()
    assert optimum.nll.tolist() == approx(without_surrogate.value.tolist(), abs=1e-5)


def test_boundary_estimates_are_optima_and_spare_the_other_standard_errors(small_scenario):
    worker = worker_for(small_scenario | {"phi": 0.95, "alpha": [0.5, 0, 0.25, 0, 0.25]}, ["no_return"])
    model, histories = worker.models["no_return"], simulate_batch(worker.process, 1, range(12)).histories
    optimum, estimates = fitted(histories, model)
    assert optimum.converged.all()
    assert (estimates.note == Note.BOUNDARY).sum() > 12
    assert np.isfinite(estimates.se[:, estimates.labels["parameter"].isin(["beta0", "sigma", "N_super"])]).all()
    for place in (*range(model.size)[model.places["gamma"]], *range(model.size)[model.places["phi"]]):
        for step in (-0.01, 0.01):
            moved = optimum.x.clone()
            moved[:, place] += step
            assert (optimum.objective.value(moved) > optimum.nll - 1e-6).all()


@pytest.mark.parametrize(("formula", "stuck"), [("occasion", np.pi / 2 - 1e-9), ("time", 40.0)])
def test_an_estimate_stuck_on_the_wrong_boundary_is_released(small_scenario, formula, stuck):
    worker = worker_for(small_scenario, ["no_return"], formula={"phi": formula})
    model = worker.models["no_return"]
    optimum, _ = fitted(simulate_batch(worker.process, 1, [0]).histories, model)
    start, phi = optimum.x.clone(), model.predictors["phi"]
    start[:, model.places["phi"]] = (
        stuck if phi.sine else phi.solve(torch.full((1, *phi.shape), stuck, dtype=torch.float64))
    )
    assert optimum.objective(start)[1][:, model.places["phi"]].abs().max() < 1e-4
    assert maximise(optimum.objective, start).value.item() == approx(optimum.nll.item(), abs=1e-5)
