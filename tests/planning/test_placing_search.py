"""The optimiser against exhaustive search, and its measure of precision against the exact one and against screening."""

from itertools import combinations, combinations_with_replacement, product

import numpy as np
import pytest
import torch
from pytest import approx
from scipy.stats import binom

from oscr_torch.planning.pipeline import DesignJob
from oscr_torch.planning.placing import precision
from oscr_torch.planning.placing.search import best_design
from tests.helpers.common import CPU
from tests.helpers.placing_problems import CELLS, problem_of, tiny

SEEDS = [0, pytest.param(1, marks=pytest.mark.slow), pytest.param(2, marks=pytest.mark.slow)]
PRECISION_ALONE = {"least": {"recaptures": 0}, "most": {"bias": 100}}


def record_means(theta, xy, visits):
    """The expected number of animals with each record but the empty one. Nobody returns, and centres are redrawn."""
    log_size, beta0, log_sigma, *rates = theta
    chance = -np.expm1(-np.exp(beta0 - ((xy[:, None] - CELLS) ** 2).sum(-1) / (2 * np.exp(2 * log_sigma))))
    phi, entry = (rates[0], [1 - sum(rates[1:]), *rates[1:]]) if rates else (0, [1])
    to_come, present, gone = np.ones(1), np.zeros(1), np.zeros(1)
    for share, surveys in zip(entry, visits, strict=True):
        counts = np.array(list(product(*(range(most + 1) for most in surveys))))
        if_present = binom.pmf(counts[..., None], surveys[:, None], chance).prod(1).mean(-1)
        if_absent = 1.0 * (counts.sum(1) == 0)
        present, gone = (
            np.kron(phi * present + share * to_come, if_present),
            np.kron(gone + (1 - phi) * present, if_absent),
        )
        to_come = np.kron(to_come, if_absent)
    return np.exp(log_size) * (present + gone)[1:]


def exact_cv(xy, visits):
    """Of N_super, from the Fisher information of every possible record."""
    rates = [0.7, 0.25, 0.25] if len(visits) > 1 else []
    theta = np.array([np.log(3000), -1.0, np.log(0.9), *rates])
    means = record_means(theta, xy, visits)
    slopes = np.array([record_means(theta + step, xy, visits) - means for step in 1e-6 * np.eye(len(theta))]) / 1e-6
    information = slopes / means @ slopes.T
    return np.sqrt(np.linalg.inv(information + 1e-6 * np.eye(len(theta)))[0, 0])


def every_spread(budget, shape):
    for slots in combinations_with_replacement(range(np.prod(shape)), budget):
        if (visits := np.bincount(slots, minlength=np.prod(shape)).reshape(shape)).any(1).all():
            yield visits


def found(problem, target):
    objective, choice = problem.objective(target, problem.baseline), problem.space
    return objective, best_design(objective, [problem.allowed_near(choice.even())], 1)


@pytest.mark.parametrize("seed", SEEDS)
def test_effort_matches_exhaustive_search(tmp_path, seed):
    """The search's measure is a little off the exact one, which can prefer a neighbouring design by a hair."""
    scenario, xy = tiny(tmp_path, 4, 1, seed)
    problem, *_ = problem_of(scenario, budget=7, **PRECISION_ALONE)
    (objective, best), spreads = found(problem, "N"), list(every_spread(7, (1, 4)))
    designs = np.array([[*visits[0], 0] for visits in spreads])
    assert best.tolist() == designs[objective.scores(designs).argmin()].tolist()
    exact = exact_cv(xy, problem.visits(best))
    assert exact == approx(min(exact_cv(xy, visits) for visits in spreads), rel=0.005)
    assert objective.predict(best[None]).error.item() == approx(exact, rel=0.03)


@pytest.mark.parametrize("seed", SEEDS)
def test_stations_match_exhaustive_search_of_the_exact_information(tmp_path, seed):
    scenario, xy = tiny(tmp_path, 8, 1, seed)
    problem, *_ = problem_of(scenario, optimise="stations", stations=3, **PRECISION_ALONE)
    chosen = np.flatnonzero(problem.visits(found(problem, "N")[1]))
    assert tuple(chosen) == min(
        combinations(range(8), 3), key=lambda places: exact_cv(xy[list(places)], np.full((1, 3), 2))
    )


@pytest.mark.slow
def test_occasions_match_exhaustive_search_of_the_exact_information(tmp_path):
    scenario, xy = tiny(tmp_path, 2, 3, 0)
    problem, *_ = problem_of(scenario, {"model": "no_return"}, budget=7, **PRECISION_ALONE)
    objective, best = found(problem, "N_super")
    assert (problem.visits(best) == min(every_spread(7, (3, 2)), key=lambda visits: exact_cv(xy, visits))).all()
    assert objective.predict(best[None]).error.item() == approx(exact_cv(xy, problem.visits(best)), rel=0.03)


@pytest.mark.parametrize("target", ["N_super", "phi", "trend"])
def test_with_costs_limits_and_tags_the_search_finds_the_best_of_all_allowed_designs(tmp_path, target):
    scenario, _ = tiny(tmp_path, 2, 3, 1, cost=[1, 1.5], most=["", 3])
    problem, *_ = problem_of(scenario | {"n_super": 200}, tags=3, budget=9, most={"occasion": 4})
    visits = np.array(list(product(range(5), repeat=6))).reshape(-1, 3, 2)
    in_occasion, at_place = visits.sum(2), visits.sum(1)
    allowed = (at_place @ [1, 1.5] <= 9) & (at_place[:, 1] <= 3) & ((in_occasion >= 1) & (in_occasion <= 4)).all(1)
    designs = np.array([[*spread.ravel(), first, 3 - first, 0] for spread in visits[allowed] for first in range(4)])
    objective, best = found(problem, target)
    assert best.tolist() == designs[objective.scores(designs).argmin()].tolist()


@pytest.mark.parametrize(
    ("truth", "model", "target"),
    [
        ({}, {}, "N_super"),
        ({"population": "fixed", "eta": 0.3}, {}, "N_super"),
        ({"centres": "static"}, {}, "N"),
        ({"detector_type": "count"}, {}, "phi"),
        ({"detector_type": "multi"}, {}, "trend"),
        ({"groups": {"a": {"sigma": 0.6}, "b": {"beta0": -2}}}, {}, "N_super"),
        ({"heterogeneity": 0.5}, {"heterogeneity": True}, "N_super"),
    ],
    ids=str,
)
def test_the_searchs_measure_is_near_the_screened_one(tmp_path, truth, model, target):
    scenario, _ = tiny(tmp_path, 6, 5, 2)
    problem, source, settings = problem_of(scenario | {"n_super": 500} | truth, model, tags=30, budget=80)
    uneven = problem.allowed_near(problem.space.at_random(np.random.default_rng(1)))
    schedule = problem.schedules({"uneven": uneven})["uneven"]
    screened = DesignJob(source, settings, schedule, 1).on(CPU).screen()
    error = problem.objective(target, problem.baseline).predict(uneven[None]).error.item()
    assert error == approx(screened["trend_se" if target == "trend" else f"cv_{target}"], rel=0.15)


@pytest.mark.parametrize(
    "truth", [{"eta": 0.3}, {"transients": 0.3}, {"centres": "walk", "tau": 1}, {"growth": 1.1}], ids=str
)
def test_the_measure_is_the_same_as_if_every_coordinate_changed_the_returns(tmp_path, monkeypatch, truth):
    scenario, _ = tiny(tmp_path, 4, 5, 2)
    problem, *_ = problem_of(scenario | truth, tags=30, budget=60)
    uneven = problem.allowed_near(problem.space.at_random(np.random.default_rng(1)))

    def error():
        return problem.objective("N", problem.baseline).predict(uneven[None]).error.item()

    with_shortcuts = error()
    monkeypatch.setattr(precision, "_return_points", lambda population, present, *_: torch.arange(len(present)))
    assert with_shortcuts == approx(error(), rel=1e-7)
