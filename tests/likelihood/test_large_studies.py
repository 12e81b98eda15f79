"""A study that does not fit in memory is cut into pieces, and drops only negligible pairs of detector and cell."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx
from scipy.special import logsumexp

from oscr_torch import OscrError, simulate
from oscr_torch.inference.fitting.objective import Objective
from oscr_torch.model.surveys.detectors.pairs import AllPairs, NearPairs
from tests.helpers.common import CPU, ENGINES, PLAIN, fit, model_at_random, value
from tests.helpers.likelihood_cases import CASES
from tests.oracles.enumeration import BruteForce


@pytest.mark.parametrize("engine", [CPU, pytest.param(PLAIN, marks=pytest.mark.slow)], ids=["fused", "plain"])
@pytest.mark.parametrize("case", CASES)
def test_pieces_against_enumeration(tiny, engine, case):
    model, data, x = model_at_random(tiny, engine=replace(engine, room=1), **CASES[case])
    objective = data.objective(model)
    assert len(objective.data.records) == 7
    assert -objective.value(x).item() == approx(BruteForce(model, x).log_likelihood(), rel=1e-11)
    assert torch.autograd.gradcheck(objective.value, x.requires_grad_(), atol=1e-7, rtol=1e-6, fast_mode=True)


@ENGINES
@pytest.mark.parametrize("sigma", [0.3, 1, 20])
@pytest.mark.parametrize(
    "settings",
    [
        {"model": "closed"},
        {"formula": {"sigma": "bait+sex+time", "density": "depth"}},
        {"centres": "static", "formula": {"density": "depth"}},
        {"centres": "fidelity", "formula": {"beta0": "sex"}},
    ],
)
def test_near_pairs_give_the_sum_over_all_pairs(wide, engine, sigma, settings):
    found = []
    for room, pairs in ((2**30, AllPairs), (2**21, NearPairs)):
        model, data, x = model_at_random(wide[1], engine=replace(engine, room=room), **settings)
        x[:, model.places["sigma"].start] = np.log(sigma)
        assert isinstance(model.detection(x).likelihood().pairs, pairs)
        found.append(data.objective(model)(x))
    torch.testing.assert_close(*found, rtol=1e-9, atol=1e-7)


@pytest.mark.parametrize("engine", [CPU, pytest.param(PLAIN, marks=pytest.mark.slow)], ids=["fused", "plain"])
@pytest.mark.parametrize(
    "settings",
    [
        {"model": "closed"},
        {"centres": "static", "likelihood": "cjs", "detection_scale": "probability"},
        {"detector_type": "count", "transients": True},
    ],
)
def test_near_pairs_reach_as_far_as_the_most_detectable_animals_are_seen(wide, engine, settings):
    unequal, found = {"heterogeneity": True, "heterogeneity_points": 3, "fixed": {"heterogeneity": 3}}, []
    for room, pairs in ((2**30, AllPairs), (2**21, NearPairs)):
        model, data, x = model_at_random(wide[1], engine=replace(engine, room=room), **settings, **unequal)
        assert isinstance(model.detection(x).likelihood().pairs, pairs)
        found.append(data.objective(model)(x))
    torch.testing.assert_close(*found, rtol=1e-9, atol=1e-7)


@pytest.mark.parametrize("formula", [{}, {"beta0": "sex", "heterogeneity": "sex"}])
def test_heights_on_the_odds_can_be_summed_in_parts(tiny, formula):
    settings = {"heterogeneity": True, "heterogeneity_points": 9, "formula": formula}
    model, _, x = model_at_random(tiny, **settings)
    one_class = model.detection(x).likelihood().pairs.log_curves[:, 0].numel()
    model, data, x = model_at_random(tiny, engine=replace(CPU, room=4 * 8 * one_class), **settings)
    assert model.detection(x).likelihood().pairs.parts > 1
    objective = data.objective(model)
    assert -objective.value(x).item() == approx(BruteForce(model, x).log_likelihood(), rel=1e-11)
    assert torch.autograd.gradcheck(objective.value, x.requires_grad_(), atol=1e-7, rtol=1e-6, fast_mode=True)


def test_windows_leave_out_most_cells(wide):
    model, data, x = model_at_random(wide[0], engine=replace(CPU, room=2**21), model="closed")
    x[:, model.places["sigma"]] = np.log(0.5)
    assert model.detection(x).likelihood().table(data.objective(model).data.records[0], True).window.shape[-1] < 600


@pytest.mark.slow
def test_a_fit_in_little_memory_is_the_same_fit(wide):
    options = {"centres": "fidelity", "formula": {"phi": "sex", "eta": "1"}, "fixed": {"kappa": 0.9}, "device": "cpu"}
    roomy, cramped = fit(wide[0], **options), fit(wide[0], memory_gb=0.02, **options)
    assert len(cramped.fitted_model.optimum.objective.data.records) > 1
    assert cramped.nll == approx(roomy.nll, abs=1e-6)
    for column in ("estimate", "se"):
        assert value(cramped, "N_realised", column) == approx(value(roomy, "N_realised", column), rel=2e-3)
    pd.testing.assert_frame_equal(cramped.states(), roomy.states(), atol=1e-3)
    pd.testing.assert_frame_equal(cramped.density(), roomy.density(), atol=1e-3)


@ENGINES
def test_a_static_centre_survives_a_far_recapture(tiny, engine):
    """Seen at p and later at q, 65 sigmas apart. With phi = 1 and one entry, the history is one sum over cells."""
    seen = pd.DataFrame({"individual": "B", "occasion": ["1", "4"], "detector": ["p", "q"], "count": 1})
    study = replace(tiny, encounters=seen, states=tiny.states[:0], effort=tiny.effort.drop(columns="effort"))
    fixed = {"sigma": 0.02, "beta0": -1, "phi": 1}
    model, data, x = model_at_random(study, engine=engine, model="no_return", centres="static", fixed=fixed)
    distance2 = ((tiny.detectors[["x", "y"]].to_numpy()[:, None] - tiny.cells[["x", "y"]].to_numpy()) ** 2).sum(-1)
    log_hazard, population = -1 - distance2 / (2 * 0.02**2), model.population(x)
    # Hazards are so low that a sighting has probability K h, and a miss 1.
    log_history = logsumexp(np.log(tiny.cells["area"] / 3.5) + log_hazard.sum(0)) + np.log(2 * 3)
    expected = log_history + (population.n_super * population.entry[..., 0]).log().item()
    assert log_history < -800
    assert -data.objective(model).value(x).item() == approx(expected, abs=1e-6)


def test_a_fit_tries_again_in_smaller_pieces(small, monkeypatch, capsys):
    evaluate, room, usual = Objective.value, 2**24, fit(small, "closed", device="cpu")

    def cramped(objective, point):
        if objective.data.engine.room > room:
            raise RuntimeError("CUDA error: out of memory")
        return evaluate(objective, point)

    monkeypatch.setattr(Objective, "value", cramped)
    assert fit(small, "closed", device="cpu").nll == approx(usual.nll, abs=1e-6)
    assert "Trying again in smaller pieces" in capsys.readouterr().err
    room = 0
    with pytest.raises(OscrError, match="does not fit in memory"):
        fit(small, "closed", device="cpu")


def test_what_is_too_large_is_refused_before_any_work(cape_cod):
    def with_cells(count):
        cells = cape_cod.cells.sample(count, replace=True, random_state=1, ignore_index=True)
        return replace(cape_cod, cells=cells.assign(cell=cells.index.astype(str)))

    with pytest.raises(OscrError, match="cells times occasions is 28,500,000, and the limit is 25,000,000"):
        fit(with_cells(1_500_000))
    with pytest.raises(OscrError, match=r"would need about [\d,]+ GB, and the limit is 16"):
        fit(with_cells(40_000), centres="walk")
    with pytest.raises(OscrError, match="One simulated data set would need"):
        simulate({"n_super": 10_000_000})
