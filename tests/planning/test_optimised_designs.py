"""`design` with `optimise`, as people use it."""

from dataclasses import replace

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from pytest import approx

from oscr_torch import BestDesign, OscrError, design, fit, read_study, simulate
from oscr_torch.planning.conclusions import meets_target
from oscr_torch.planning.goal import Goal
from oscr_torch.planning.pipeline import DesignJob
from oscr_torch.planning.placing import verdict
from oscr_torch.simulation.simulator import simulate_batch
from oscr_torch.study.folder import write_study
from tests.helpers.common import CPU, oscr, simulated_study
from tests.helpers.placing_problems import problem_of, tiny

AREA = {"area": [8, 6], "density": 3, "sigma": 0.8, "g0": 0.2, "cell_km2": 1.2, "buffer_km": 2.5}


@pytest.fixture(scope="module")
def array(tmp_path_factory):
    scenario, _ = tiny(tmp_path_factory.mktemp("array"), 5, 4, 3)
    return scenario | {"n_super": 300}


@pytest.fixture
def no_random_starts(monkeypatch):
    """For tests of the rules, which hold however well the search does."""
    monkeypatch.setattr("oscr_torch.planning.placing.search._RANDOM_STARTS", 0)


@pytest.fixture
def quick(no_random_starts, monkeypatch):
    """Also leaves out the searches under other truths, for tests that do not look at them."""
    monkeypatch.setattr("oscr_torch.planning.placing.sensitivity._FACTORS", {})


def by_occasion(best):
    return best.visits.set_index("detector").filter(like="in ")


@pytest.mark.slow
def test_the_same_visits_cut_the_error_of_cape_cod_by_a_quarter():
    best = design({"beta1": 0}, optimise="effort", replicates=100)
    present, even, optimised = best.table.to_dict("records")
    assert (present["visits"], even["visits"], optimised["visits"]) == (801, 801, 801)
    assert optimised["rmse_N_super"] < 0.75 * present["rmse_N_super"]
    assert optimised["screened_cv_N_super"] < 0.023 < even["screened_cv_N_super"]  # 2.3% was found by hand
    assert optimised["coverage_N_super"] > 0.88
    # With half as many animals, and tags for as many, the CV is about root 2 times as large.
    losses = best.sensitivity.set_index("truth")["optimised"]
    assert losses["half the density"] / losses["as assumed"] == approx(2**0.5, rel=0.05)


def test_a_visit_keeps_its_rate_when_other_places_are_emptied():
    """Centred on each design's own effort, the rate would rise by a half."""
    problem, source, settings = problem_of({"design": "cape_cod", "n_super": 20_000})
    everywhere = np.full(problem.present.shape, 4)
    one_place = everywhere * (np.arange(everywhere.shape[1]) == 3)
    designs = {
        name: np.append(visits, problem.space.tags) for name, visits in (("all", everywhere), ("one", one_place))
    }
    sightings = []
    for name in designs:
        job = DesignJob(source, settings, problem.schedules(designs)[name], 1)
        histories = simulate_batch(job.on(CPU).process, 1, [0]).histories
        sightings.append(float(histories.count[histories.detector == 3].sum()))
    assert sightings[1] == approx(sightings[0], rel=0.03)


def test_limits_closed_seasons_and_costs_are_kept(array, tmp_path, quick):
    (tmp_path / "places.csv").write_text(
        "place,x,y,cost,least,most,closed\nd0,,,10,,,\nd1,,,20,,2,\nd2,,,35,5,,3\nnew,2,1,12,,,1;2\n"
    )
    keys = {"candidates": tmp_path / "places.csv", "budget": 600, "closed": [4], "tags": 7, "formula": {"entry": "1"}}
    best = design(array, optimise="effort", **keys, least={"occasion": 8}, most={"place_in_occasion": 6}, shortlist=0)
    visits = by_occasion(best).reindex(["d0", "d1", "d2", "new"], fill_value=0)
    assert 600 - 35 < visits.sum(axis=1) @ [10, 20, 35, 12] == best.table["cost"].iloc[-1] <= 600
    assert (visits.sum()[:3] >= 8).all()
    assert visits.max(axis=None) <= 6
    assert visits.loc["d1"].sum() <= 2 < 5 <= visits.loc["d2"].sum()
    assert visits["in 4"].sum() == visits.loc["d2", "in 3"] == visits.loc["new", :"in 2"].sum() == 0
    assert best.study.occasions["tags"].sum() == 7


def test_a_file_of_candidates_is_read_in_the_given_encoding(array, tmp_path, quick):
    (tmp_path / "places.csv").write_text("place,x,y\nŁąka,2,1\nBór,1,1\n", encoding="cp1250")
    best = design(array, optimise="effort", candidates=tmp_path / "places.csv", encoding="cp1250", shortlist=0)
    assert best.candidates["detector"].tolist() == ["Łąka", "Bór"]
    assert "unit_of_places" in [warning.code for warning in best.warnings]


@pytest.mark.slow
def test_recaptures_are_kept_if_they_are_asked_for(array, quick):
    def recaptures(least):
        best = design(array, optimise="stations", stations=2, least={"recaptures": least}, shortlist=0)
        return best.sensitivity["recaptures_elsewhere"][0], " ".join(best.warnings)

    free, _ = recaptures(0)
    assert recaptures(1.2 * free)[0] >= 1.2 * free
    assert "None was found with 9000" in recaptures(9000)[1]


def test_expected_recaptures_elsewhere_are_those_of_simulated_animals(array):
    """A recapture counts if it is not at the place of one sighting, chosen at random, of its animal in that occasion."""
    problem, *_ = problem_of(array | {"n_super": 20_000})
    present = problem.space.like(problem.present)
    counts = simulated_study(array | {"n_super": 20_000}).encounters
    total = counts.groupby(["individual", "occasion"])["count"].transform("sum")
    simulated = (counts["count"] / total * (total - counts["count"])).sum()
    assert problem.objective("N_super", problem.baseline).predict(present[None]).recaptures.item() == approx(
        simulated, rel=0.05
    )


@pytest.mark.slow
def test_a_pilot_is_lengthened_and_each_design_gets_its_chance(array, quick):
    pilot = fit(simulated_study(array), "no_return", formula={"phi": "1"})
    best = design(pilot=pilot, optimise="effort", occasions=6, trips=3, target_cv=0.07, shortlist=0, pilot_draws=4)
    assert by_occasion(best).shape[1] == 6
    assert best.table["visits"].tolist() == [6 * 5 * 3] * 3
    assert best.table["chance"].between(0, 1).all()
    assert "its chance of meeting the target" in best.verdict
    table = design(pilot=pilot, optimise="effort", trend=-0.15, shortlist=0, pilot_draws=4).table
    assert "chance" not in table
    assert table["power_over_draws"].to_numpy() == approx(table["screened_power"].to_numpy(), abs=0.1)


def test_a_trend_moves_the_visits_to_the_ends(array, quick):
    best = design(array, optimise="effort", trend=-0.1, shortlist=0)
    first, *middle, last = by_occasion(best).sum()
    assert min(first, last) > max(middle)
    assert best.table["screened_power"].idxmax() == 2


def test_guesses_give_the_animals_that_geometry_says():
    """One station, 10 nights, and a plane of 3 animals to the km2."""
    table = design(**AREA | {"area": [1, 1], "buffer_km": 4, "cell_km2": 0.3}, stations=1, trips=10, shortlist=0).table
    radius = np.linspace(0, 5, 2000)
    seen = 1 - 0.8 ** (10 * np.exp(-(radius**2) / (2 * 0.8**2)))
    assert table["seen"].item() == approx(
        3 * np.trapezoid(2 * np.pi * radius * seen, radius), abs=3 * table["seen_se"].item()
    )


def test_guessed_density_is_steady_unless_the_scenario_says_otherwise(monkeypatch):
    calls = []
    monkeypatch.setattr(
        "oscr_torch.planning.survey_planning.compare_designs", lambda *arguments: calls.append(arguments)
    )
    design(**AREA, occasions=4)
    design({"phi": 0.5, "eta": 0, "alpha_first": 0.5}, **AREA, occasions=2)
    for (run, _), densities, words in zip(
        calls, ([3] * 4, [2.4, 3.6]), ("stations=30, trips=10, a steady population", "from 2.4 to 3.6"), strict=True
    ):
        sizes = run.source.on(CPU).process.population.sizes().flatten().numpy()
        assert sizes / run.source.design.cells["area"].sum() == approx(densities)
        assert words in " ".join(run.warnings)


def test_what_is_left_over_or_given_up_is_told(array, quick):
    best = design(array, optimise="effort", tags=900, most={"place": 4}, shortlist=0)
    assert "room for only 20 of the budget of 40" in repr(best)
    assert "of the 900 tags will find an animal" in repr(best)
    best = design(
        area=[5, 4], density=2, sigma=1, stations=8, optimise="stations", least={"recaptures": 30}, shortlist=0
    )
    assert best.sensitivity["loss"][0] > 0.02
    assert "least.recaptures=0 seeks the least error alone" in repr(best)


@pytest.mark.slow
def test_the_command_goes_from_a_map_to_files_for_the_field(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    reserve = shapely.box(30.0, -2.0, 30.07, -1.95)
    geopandas.GeoSeries([reserve], crs=4326).to_file("Réserve (nord).gpkg")
    keys = [f"{key}={value}" for key, value in (AREA | {"area": "Réserve (nord).gpkg"}).items()]
    assert oscr("design", *keys, "optimise=stations", "stations=6", "trips=8", "replicates=4", "out=plan") == 0
    assert (
        "study, visits.csv, maps.png, places.gpkg, places.gpx, designs.csv, sensitivity.csv" in capsys.readouterr().out
    )
    points = geopandas.read_file("plan/places.gpx", layer="waypoints")
    assert points.within(reserve.buffer(1e-5)).all()
    assert points["name"].tolist() == pd.read_csv("plan/visits.csv")["detector"].tolist()
    assert read_study("plan/study").effort["surveys"].tolist() == [8] * 6
    truth = {"design": "plan/study", "n_super": 400, "sigma": 0.8, "beta0": -1.5}
    assert simulate(truth, models=["closed"], replicates=2).summary["converged"].eq(1).all()


def test_the_saved_study_is_the_design_that_was_judged(array, tmp_path, quick):
    best = design(array, optimise="effort", candidates="cells", budget=30, tags=12, shortlist=0, out=tmp_path)
    assert isinstance(best, BestDesign)
    again = design(array | {"design": str(tmp_path / "study")}, optimise="effort", shortlist=0).table.iloc[0]
    assert (again["visits"], again["tags"]) == (30, 12)
    assert again["screened_cv_N_super"] == approx(best.table["screened_cv_N_super"].iloc[-1], rel=0.06)
    with pytest.raises(OscrError, match="holds a different experiment"):
        design(array | {"phi": 0.5}, optimise="effort", out=tmp_path)


def test_a_target_that_no_design_can_estimate_is_refused_before_anything_is_written(array, tmp_path, quick):
    with pytest.raises(OscrError, match=r"can estimate N_super.*formula.entry=1"):
        design(array, optimise="effort", closed="2", out=tmp_path / "plan")
    assert not (tmp_path / "plan").exists()
    table = design(array, optimise="effort", closed="1", target_parameter="phi", shortlist=0).table
    assert table["screened_cv_N_super"].notna().tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"optimise": "tags"}, "not one of effort, stations"),
        ({"optimise": None, "budget": 5}, "budget needs optimise"),
        ({"stations": 3}, "stations needs optimise=stations"),
        ({"sigma": 3}, "sigma goes with area"),
        ({"tags": [1, 2]}, "one value of tags"),
        ({"cost": {"trip": 1000}}, "give budget"),
        ({"budget": 2}, "No design keeps to the budget"),
        ({"least": {"place": 9}, "most": {"place": 3}}, "least.place is above most.place"),
        ({"least": {"plaice": 9}}, "least.plaice is not one of .* Did you mean place"),
        ({"most": {"occasion": [1, 2]}}, "a list of 4"),
        ({"closed": ["Lent"]}, "not an occasion"),
        ({"optimise": "stations"}, "nothing to choose"),
        ({"optimise": "stations", "stations": 2, "most": {"place": 3}}, "is for optimise=effort"),
        ({"area": [5, 5], "density": 1, "sigma": 1}, "area takes the place of scenario.design"),
        ({"scenario": None, "area": [5, 5], "sigma": 1}, "needs guesses at density"),
        ({"scenario": None, **AREA, "g0": 1}, "between 0 and 1"),
        ({"scenario": None, **AREA, "density": 1e-5}, "for one km2"),
        ({"scenario": None, **AREA, "tags": 5}, "before the last occasion"),
        (
            {"scenario": {"groups": {"a": {}, "b": {"phi": 0.3}}, "group_known": 0.5}, "likelihood": "cjs"},
            "every animal's",
        ),
        ({"candidates": 5}, "name of a file"),
        ({"scenario": "right_whale"}, "Only visits to detectors"),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_mistakes(array, arguments, message):
    with pytest.raises(OscrError, match=message):
        design(**{"scenario": array, "optimise": "effort"} | arguments)


def test_a_cost_that_is_typed_is_refused_even_at_its_default(tmp_path, capsys):
    assert oscr("design", "optimise=effort", "cost.trip=1000", "budget=30000", f"out={tmp_path}") == 2
    assert "give budget in visits" in capsys.readouterr().err


@pytest.fixture
def summer(tmp_path):
    """Three months, with 10 km of effort for each visit."""
    scenario, _ = tiny(tmp_path, 4, 3, 3)
    study = read_study(scenario["design"])
    months = dict(zip(study.occasions["occasion"], ["2020-06", "2020-07", "2020-08"], strict=True))
    effort = study.effort.assign(occasion=study.effort["occasion"].map(months), effort=10 * study.effort["surveys"])
    occasions = study.occasions.assign(occasion=months.values())
    write_study(replace(study, effort=effort, occasions=occasions), tmp_path / "summer")
    return scenario | {"design": tmp_path / "summer", "n_super": 300}


@pytest.mark.slow
def test_a_places_closed_month_holds_in_added_years(summer, tmp_path, quick):
    (places := tmp_path / "places.csv").write_text("place,closed\nd0,July\nd1,July\nd2,July\nd3,\n")
    july = by_occasion(design(summer, optimise="effort", candidates=places, occasions=6, shortlist=0)).filter(
        like="-07"
    )
    assert list(july) == ["in 2020-07", "in 2020-07 (2)"]
    assert list(july.index[july.any(axis=1)]) == ["d3"]


@pytest.mark.slow
def test_more_trips_say_what_became_of_the_unit_of_effort(summer, quick):
    best = design(summer | {"effort_offset": 1}, optimise="effort", trips=4, shortlist=0)
    assert any("the planned effort of a visit is 5, where the design has 10" in warning for warning in best.warnings)
    usual = design(summer, optimise="effort", trips=4, shortlist=0)
    assert (usual.study.effort["effort"] == 10 * usual.study.effort["surveys"]).all()
    assert not any("effort" in warning and "visit" in warning for warning in usual.warnings)


def test_cells_in_an_areas_buffer_get_no_station(no_random_starts):
    best = design(**AREA | {"area": [4, 3]}, optimise="stations", stations=4, candidates="cells", shortlist=0)
    for visits in (best.visits, best.even_visits):
        assert shapely.intersects_xy(shapely.box(0, 0, 4, 3), visits[["x", "y"]].to_numpy()).all()
    assert (best.sensitivity["best_possible"] <= best.sensitivity[["even", "optimised"]].min(axis=1)).all()


@pytest.mark.slow
def test_a_planned_study_is_the_present_design_of_the_next_plan(array, tmp_path, quick):
    first = design(array, optimise="effort", tags=30, shortlist=0, out=tmp_path)
    planned = array | {"design": tmp_path / "study"}
    again = design(planned, optimise="effort", shortlist=0)
    assert again.table["screened_cv_phi"].iloc[0] == approx(first.table["screened_cv_phi"].iloc[-1], rel=0.02)
    assert "tags" not in design(planned, optimise="effort", tags=0, shortlist=0).study.occasions


def test_a_design_whose_fits_often_fail_meets_no_target_and_is_not_preferred():
    scores = {"cv_N_super": [0.3, 0.1, 0.2], "rmse_N_super": [30, 10, 20], "converged": [1, 0.25, 0.9]}
    scores["relative_rmse_N_super"] = scores["cv_N_super"]
    same = dict.fromkeys(["visits", "places", "cost", "replicates", "truth_N_super"], 100)
    same |= dict.fromkeys(["tags", "tagged", "rmse_N_super_se", "bias_N_super", "bias_N_super_se"], 0)
    table, goal = (
        pd.DataFrame({"design": ["present", "even", "optimised"]} | scores | same),
        Goal("N_super", 0.5, None, {}),
    )
    table["meets_target"] = meets_target(table, goal)
    assert table["meets_target"].tolist() == [True, False, False]
    assert "misses the target of 50%, as too many of its fits fail" in verdict.verdict(table, goal, False, None)
    assert not any("Prefer it" in warning for warning in verdict.trial_warnings(table, goal))
