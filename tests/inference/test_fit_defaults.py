"""What a fit does with no keys given."""

from dataclasses import replace
from itertools import count

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx

from oscr_torch import OscrError, check, compare, fit, prepare, read_fit, read_study, write_report
from oscr_torch.inference.choosing import duration
from oscr_torch.inference.diagnostics import guard
from oscr_torch.inference.estimates.averaging import average
from oscr_torch.inference.fitting.maximise import maximise
from oscr_torch.inference.results.fitter import Fitter
from oscr_torch.model.settings import Settings
from oscr_torch.report.sentences import answer_sentences, averaging_sentence
from tests.helpers.common import CPU, oscr, simulated_study, value

CONSTANT = {"phi": "1", "eta": "1", "entry": "1"}
QUICKLY = {"heterogeneity": False, "transients": False, "deaths": False, "formula": CONSTANT | {"beta0": "1"}}
CJS = {"model": "nonspatial", "fixed": {"eta": 0}, "likelihood": "cjs"}


@pytest.fixture(scope="module")
def cases(shared):
    return shared / "inputs/defaults"


@pytest.fixture(scope="module")
def attached(small_scenario):
    return simulated_study(small_scenario | {"centres": "static", "tag_probability": 0})


@pytest.fixture(scope="module")
def sound_fits(small):
    return {model: fit(small, model) for model in ("closed", "no_return")}


def interval(result, parameter):
    return [value(result, parameter, column, group="")[0] for column in ("lower", "upper")]


@pytest.mark.slow
def test_the_shipped_study_is_counted_rightly(tmp_path):
    assert oscr("fit", "study=cape_cod", f"out={tmp_path}") == 0
    result = read_fit(tmp_path)
    lower, upper = interval(result, "N_super_realised")
    assert 900 < lower < 1000 < upper < 1100
    assert result.settings["centres"] == "static"


@pytest.mark.slow
def test_deaths_are_allowed_for():
    result = fit(simulated_study({"survival": 0.8, "eta": 0.5}))
    assert result.settings["deaths"]
    lower, upper = interval(result, "survival")
    assert lower < 0.8 < upper


def test_given_keys_are_kept_and_a_named_model_stays(attached):
    assert fit(attached, **QUICKLY).settings["centres"] != "independent"
    assert fit(attached, centres="independent", **QUICKLY).settings["centres"] == "independent"
    named = fit(attached, "open", formula=CONSTANT)
    assert named.auto is None
    assert named.settings["centres"] == "independent"


def test_the_published_likelihood_takes_the_published_model(small):
    assert fit(small, likelihood="composite").nll == fit(small, "open", likelihood="composite").nll


def test_other_intervals_are_of_the_chosen_model(attached):
    early = []
    result = fit(attached, intervals="profile", interval_parameters=["N_super"], on_fit=early.append, **QUICKLY)
    alone = fit(attached, **result.settings, intervals="profile", interval_parameters=["N_super"])
    assert interval(result, "N_super") == approx(interval(alone, "N_super"), rel=1e-3)
    assert "averaged" not in averaging_sentence(result)
    assert early[0].auto == result.auto
    assert value(early[0], "N_super", "note", group="") == [""]


@pytest.mark.slow
def test_a_posterior_is_of_the_chosen_model(attached, tmp_path):
    keys = QUICKLY | {"formula": {"phi": "random(occasion)", "entry": "1", "beta0": "1"}}
    result = fit(attached, intervals="posterior", prior={"kappa": "beta(8,1)", "eta": "beta(2,2)"}, chains=4, **keys)
    assert (result.settings["model"], result.settings["centres"]) == ("open", "fidelity")
    assert result.settings["formula"]["phi"] == "random(occasion)"
    assert value(result, "N_super")[0] == approx(result.draws["N_super"].median())
    result.save(tmp_path / "fit")
    write_report(read_fit(tmp_path / "fit"), tmp_path / "report.html")


@pytest.mark.slow
def test_candidates_without_a_model_share_the_chosen_assumptions(attached):
    keys = {"heterogeneity": False, "transients": False, "formula": {"eta": "1", "entry": "1"}}
    ranked = compare(attached, ["formula.phi=1", "formula.phi=time"], **keys)
    assert {item.settings["centres"] for item in ranked.fits} == {fit(attached, **keys).settings["centres"]}
    assert "centres=" in ranked.warnings[0]
    ranked = compare(attached, ["centres=static", "formula.phi=1"], **keys)
    assert {item.settings["centres"] for item in ranked.fits} == {"static", "independent"}


def test_a_long_choice_says_how_long(small, monkeypatch, capsys):
    ticks = count()
    monkeypatch.setattr(duration, "perf_counter", lambda: next(ticks))
    monkeypatch.setattr("oscr_torch._support.progress._said", set())
    fit(small, centres="independent", **QUICKLY | {"transients": None, "formula": CONSTANT})
    assert "minutes. For one quick fit, name a model" in capsys.readouterr().err


@pytest.mark.slow
def test_intervals_are_used(cases):
    study = prepare(histories=cases / "intervals-unused/terns.inp", intervals=[1, 1, 4, 1, 5]).study
    result = fit(study, formula={"phi": "1"}, **CJS)
    assert result.nll == approx(854.53, abs=0.005)
    assert value(result, "phi") == approx(0.802, abs=5e-4)
    assert value(fit(study, formula={"phi": "1"}, rates="per_step", **CJS), "phi") == approx(0.638, abs=5e-4)
    chosen = fit(study, likelihood="cjs", heterogeneity=False)
    assert value(chosen, "survival" if chosen.settings["deaths"] else "phi") == approx(0.8, abs=0.03)
    ranked = compare(study, ["formula.phi=1", "formula.phi=1 rates=per_step"], **CJS)
    assert [item.settings["rates"] for item in ranked.fits] == ["per_time", "per_step"]
    assert "rates=per_step" in ranked.table["model"][1]


def test_times_that_a_model_cannot_use(small):
    uneven = replace(small, occasions=small.occasions.assign(time=[0.0, 1, 3, 4, 8]))
    warnings = " ".join(fit(uneven, "open", formula=CONSTANT).warnings)
    assert "was ignored" not in warnings
    assert "phi and eta are for a step" in warnings
    unordered = replace(small, occasions=small.occasions.assign(time=[6.0, 18, 6, 18, 6]))
    assert fit(unordered, "no_return").settings["rates"] == "per_step"


@pytest.mark.slow
def test_tags_that_fall_silent_are_imperfect(small_scenario):
    truth = small_scenario | {"n_super": 2000, "tag_probability": 0.5, "delta_present": 0.9, "delta_away": 0.2}
    study = simulated_study(truth | {"phi": 0.5})
    lower, upper = interval(fit(study, "telemetry", formula=CONSTANT), "phi")
    assert lower < 0.5 < upper
    assert interval(fit(study, "telemetry", telemetry="known", formula=CONSTANT), "phi")[0] > 0.5
    chosen = fit(study, centres="independent", **QUICKLY).settings
    assert (chosen["model"], chosen["telemetry"]) == ("telemetry", "imperfect")
    assert fit(study, centres="independent", telemetry="none", **QUICKLY).settings["model"] == "open"
    with pytest.raises(OscrError, match="Use model=open"):
        fit(study, "telemetry", telemetry="none")


def test_tags_that_always_report_give_one_answer_in_either_form(small_scenario):
    study = simulated_study(small_scenario | {"tag_probability": 0.5})
    default, imperfect = (fit(study, "telemetry", telemetry=form, formula=CONSTANT) for form in (None, "imperfect"))
    assert default.settings["telemetry"] == "known"
    assert default.nll == approx(imperfect.nll, abs=1e-4)


@pytest.mark.slow
def test_a_tag_that_shows_a_return_settles_the_question(tiny):
    """So few recaptures would not support return as an extra."""
    sparse = replace(tiny, encounters=tiny.encounters.query("individual in ['007', 'B', 'D']").assign(count=1))
    result = fit(sparse, groups=[])
    assert "eta" not in result.settings["fixed"]
    assert result.auto["steps"][1]["answer"] == "Yes."
    assert np.isfinite(result.nll)


def test_times_in_seconds_are_refused(small):
    seconds = replace(small, occasions=small.occasions.assign(time=2.6e6 * np.arange(5)))
    with pytest.raises(OscrError, match="longer unit"):
        fit(seconds, "no_return")
    assert fit(seconds, "no_return", rates="per_step").nll == fit(small, "no_return").nll


def test_a_mistake_in_the_intervals_comes_before_the_early_save(small):
    for name, message in {"sigam": "Did you mean sigma", "kappa": "kappa", "N_realised": "no profile"}.items():
        with pytest.raises(OscrError, match=message):
            fit(small, "closed", intervals="profile", interval_parameters=[name], on_fit=pytest.fail)


def test_a_parameter_that_was_not_chosen_does_not_lose_the_fit(attached):
    result = fit(attached, intervals="profile", interval_parameters=["transients", "sigma"], regrid=False, **QUICKLY)
    assert value(result, "sigma", "note") == ["profile interval"]
    assert "interval_parameters: the chosen model has no transients." in result.warnings
    assert result.auto["command"].endswith(" regrid=false")


@pytest.mark.slow
def test_traps_are_taken_as_traps(shared):
    study = read_study(shared / "reference/deermouse_wsg")
    unstated = replace(study, info={key: item for key, item in study.info.items() if key != "detector_type"})
    assert fit(unstated, "closed").nll == approx(fit(study, "closed", detector_type="multi").nll)
    assert fit(unstated, "closed", detector_type="proximity").settings["detector_type"] == "proximity"


def test_kinds_of_detector_are_asked_about(cases):
    folder = cases / "usage-becomes-power"
    study = prepare(captures=folder / "capt.txt", traps=folder / "traps.txt", buffer_km=3).study
    study = replace(study, detectors=study.detectors.assign(height=np.arange(len(study.detectors)) / 7))
    result = fit(study, heterogeneity=False)
    assert "kind" in result.settings["formula"]["beta0"]
    assert "Not tried: height." in [step["answer"] for step in result.auto["steps"]]
    lower, upper = interval(result, "density")
    assert lower < 2 < upper


def nll_at_size(study, size, **keys):
    return fit(study, "closed", formula={"beta0": "b", "N": f"0+offset(0*time+log({size:f}))"}, **keys).nll


@pytest.mark.parametrize("intervals", ["wald", "profile"])
def test_a_runaway_size_has_only_a_lower_limit(cases, intervals):
    """A separate likelihood has 125.967 at the top, 127.548 at N = 120, and 130.936 at 60."""
    study, keys = cases / "runaway-interval/study", {"model": "closed", "formula": {"beta0": "b"}}
    result = fit(study, intervals=intervals, **keys)
    lower, upper = interval(result, "N")
    assert 100 < lower < 120
    assert upper == np.inf
    assert nll_at_size(study, lower) == approx(125.967 + 1.921, abs=0.01)
    for parameter in ("N", "N_realised", "density"):
        assert value(result, parameter, "note") == ["not identifiable"]
        assert np.isnan(value(result, parameter)).all()
    assert interval(result, "density") == approx([lower / result.study.cells["area"].sum(), np.inf])
    assert value(result, "sigma", "se") > 0
    assert f"at least {lower:.0f}" in answer_sentences(result)[0]


def test_a_runaway_fit_is_saved_and_ranked(cases, tmp_path):
    study = cases / "runaway-interval/study"
    assert oscr("fit", f"study={study}", "model=closed", "formula.beta0=b", f"out={tmp_path}") == 0
    assert interval(read_fit(tmp_path), "N")[1] == np.inf
    assert pd.read_csv(tmp_path / "density.csv")["density"].isna().all()
    with pytest.raises(OscrError, match="no estimate of the number of animals"):
        check(tmp_path)
    averaged = compare(study, ["formula.beta0=b", "formula.beta0=1"], model="closed").averaged
    assert (averaged["upper"] == np.inf).all()
    assert (averaged["note"] == "no upper limit").all()


def test_a_better_model_without_an_upper_limit_leaves_the_choice_without_one(cases):
    lower, upper = interval(fit(cases / "runaway-interval/study"), "N")
    assert 24 < lower < 120
    assert upper == np.inf


@pytest.mark.slow
def test_upper_limits_agree_with_fits_of_a_fixed_size(cases):
    design = str(cases / "runaway-interval/study")
    truth = {"design": design, "n_super": 120, "sigma": 0.01, "beta0": -2.5, "b": 1, "tag_probability": 0}
    keys = {"fixed": {"sigma": 0.01}}
    notes = set()
    for replicate in range(16):
        study = simulated_study(truth, replicate=replicate)
        result = fit(study, "closed", formula={"beta0": "b"}, **keys)
        (note,) = value(result, "N", "note")
        _, upper = interval(result, "N")
        assert (upper == np.inf) == (nll_at_size(study, 1e5, **keys) - result.nll < 1.92)
        if note == "upper limit by profile":
            assert nll_at_size(study, upper, **keys) - result.nll == approx(1.92, abs=0.01)
        notes.add(note)
    assert notes >= {"no upper limit", "not identifiable", "upper limit by profile"}


@pytest.mark.slow
def test_a_size_that_grows_with_a_finer_integral_has_no_upper_limit(cases):
    formula = {"growth": "1", "phi": "1", "p0": "group"}
    result = fit(cases / "coarse-integral-unwarned/study", "no_return", heterogeneity=True, formula=formula)
    lower, upper = interval(result, "N_super")
    assert 47 < lower < 127
    assert upper == np.inf
    assert value(result, "N_super", "note", group="") == ["not identifiable"]


@pytest.mark.slow
def test_more_starts_find_the_highest_maximum():
    """In these data sets one start falls short. The rival search has twice the starts, drawn in another way."""
    gains = []
    for replicate in (9, 13, 23):
        study = simulated_study({"n_super": 100}, replicate=replicate)
        fitter = Fitter(study, [Settings()], CPU)
        first = fitter.data.fit(fitter.model(Settings()))
        starts = first.x.repeat(48, 1)
        rates = slice(first.model.places["phi"].start, first.model.places["eta"].stop)
        starts[:, rates] = torch.tensor(np.random.default_rng(replicate).uniform(0.2, 1.3, starts[:, rates].shape))
        rival = maximise(first.objective.select(torch.zeros(48, dtype=torch.long)), starts).value.min()
        nll = fit(study, "open").nll
        assert nll < rival + 1e-3
        gains.append(float(first.nll) - nll)
    assert min(gains) > 0.3


@pytest.mark.slow
def test_one_model_without_an_error_does_not_cost_the_average_its_interval(cases):
    result = fit(cases / "auto-no-interval/study")
    assert interval(result, "N_super_realised") == approx([490, 565], abs=5)
    assert result.estimates.query("parameter == 'N_realised'")["lower"].notna().all()


def test_a_row_is_averaged_over_the_models_that_estimate_it():
    estimates = np.array([[100.0, 100, 100], [120, 1e8, 120], [140, 140, 140]])
    errors = np.array([[10.0, 10, np.nan], [10, np.nan, 10], [10, 10, 10]])
    estimate, se, *_ = average(pd.Series(["N"] * 3), estimates, errors, np.array([0.6, 0.2, 0.2]), np.empty(0))
    assert estimate == approx([112, 110, 112])
    assert se == approx([np.sqrt(100 + 256), np.sqrt(100 + 300), np.nan], nan_ok=True)


def test_shares_under_cjs_are_of_the_animals_newly_caught(cases):
    study = prepare(histories=cases / "cjs-class-share/whales.inp").study
    result = fit(study, formula={"phi": "1", "beta0": "h2"}, **CJS)
    assert value(result, "share") == approx([0.515, 0.485], abs=1e-3)
    assert (value(result, "share", "lower") < 0.5).all()
    assert (value(result, "share", "upper") > 0.5).all()


@pytest.mark.parametrize(
    "broken",
    [
        "model.surveys.detectors.warnings.about_space",
        "inference.diagnostics.fit_warnings.far_move_warnings",
        "inference.diagnostics.fit_warnings.cell_spacing",
        "inference.diagnostics.fit_warnings.boundary_warnings",
        "inference.diagnostics.movement._survey_width",
        "inference.results.fitter.centre_test",
        "inference.results.fitter.assumption_tests",
        "inference.results.fitter.mark_unbounded",
        "inference.results.fitter.best_of_more_starts",
        "inference.results.fitter.with_settled_integral",
    ],
)
def test_no_check_can_lose_a_fit(small, sound_fits, broken, monkeypatch):
    sound = sound_fits["no_return" if "centre_test" in broken else "closed"]
    monkeypatch.setattr(guard, "_unforeseen", repr)
    monkeypatch.setattr(f"oscr_torch.{broken}", lambda *_: 1 / 0)
    result = fit(small, **sound.settings)
    pd.testing.assert_frame_equal(result.estimates, sound.estimates)
    assert sum("was not made. ZeroDivisionError" in warning for warning in result.warnings) == 1
    assert [warning.code for warning in result.warnings].count("check_not_made") == 1


def test_the_remedy_for_a_boundary_profiles_only_its_parameters(small):
    result = fit(small, "open", centres="fidelity", formula=CONSTANT, fixed={"phi": 0.99})
    names = result.estimates.query("note == 'boundary' and parameter in ['alpha', 'eta', 'kappa']")["parameter"]
    assert len(names)
    assert any(f'"interval_parameters=[{",".join(names.unique())}]"' in warning for warning in result.warnings)
