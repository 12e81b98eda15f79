"""intervals=posterior as users meet it: estimates, warnings, files, the report and the check."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from oscr_torch import OscrError, check, compare, design, read_fit, simulate, write_report
from oscr_torch.inference.sampling import hmc, warm_up
from oscr_torch.inference.sampling.options import Sampling
from oscr_torch.inference.sampling.target import Target
from oscr_torch.study.folder import write_study
from tests.helpers.common import fit, oscr, simulated_study, value
from tests.helpers.posteriors import arviz, trap_study
from tests.helpers.stray_tensors import PLAINLY, NoStrays

CONSTANT = {"phi": "1", "eta": "1", "entry": "1"}
BRIEFLY = {"intervals": "posterior", "draws": 20, "max_draws": 20}


@pytest.fixture(scope="module")
def falling(small_scenario, tmp_path_factory):
    """Most animals are there at the start, and few stay."""
    folder = tmp_path_factory.mktemp("falling")
    scenario = small_scenario | {"n_super": 120, "alpha_first": 0.8, "phi": 0.5, "eta": 0.1}
    write_study(simulated_study(scenario, replicate=3), folder / "study")
    formulas = ["formula.phi=random(occasion)", "formula.eta=1", "formula.entry=1"]
    priors = ["prior.sigma=[0.7, 1.5]", "prior.eta=beta(1,2)", "prior.tau=[1,2]"]
    assert (
        oscr(
            "fit",
            f"study={folder / 'study'}",
            "model=open",
            "intervals=posterior",
            *formulas,
            *priors,
            f"out={folder / 'fit'}",
        )
        == 0
    )
    return folder / "fit"


def test_a_fit_from_the_command_line(falling):
    found = read_fit(falling)
    assert found.converged
    assert found.estimates[["estimate", "se", "lower", "upper"]].notna().all().all()
    assert value(found, "N_super_realised", "lower") < 120 < value(found, "N_super_realised", "upper")
    assert found.draws["N_super_realised"].min() >= found.study.encounters["individual"].nunique()
    assert found.sampling["r_hat"] <= 1.01
    assert found.sampling["effective_draws"] >= 400
    assert set(found.assumption_tests) == {"heterogeneity", "transients"}
    assert "prior.tau has no effect on this model, and was ignored." in found.warnings
    sigma = found.priors.set_index("parameter").loc["sigma"]
    assert (sigma["prior_lower"], sigma["prior_upper"], sigma["estimate"]) == pytest.approx(
        (0.7, 1.5, value(found, "sigma")[0]), rel=1e-4
    )
    page = (falling / "report.html").read_text(encoding="utf-8")
    for text in ("population fell, from occasion 2020-06 to 2022-06, is over 99%", "beta(1,2)", "Trace plots"):
        assert text in page
    assert ", AIC " not in page


def test_a_saved_fit_works_from_its_draws(falling, tmp_path):
    found = read_fit(falling)
    predicted = found.predict("phi", {"occasion": ["2021-06"]}).iloc[0]
    for column in ("estimate", "lower", "upper"):
        assert predicted[column] == pytest.approx(value(found, "phi", column, occasion="2021-06")[0], rel=1e-6)
    present = found.density().groupby("occasion")["animals"].sum()
    assert present["2021-06"] == pytest.approx(found.draws["N_realised[2021-06]"].mean(), rel=0.05)

    found.save(tmp_path)
    assert read_fit(tmp_path).draws.equals(found.draws)
    whole = (tmp_path / "draws.csv").read_bytes()
    found.draws.drop(columns="phi:sd(occasion)").to_csv(tmp_path / "draws.csv", index=False)
    with pytest.raises(OscrError, match=r"draws\.csv lacks"):
        read_fit(tmp_path)
    (tmp_path / "draws.csv").write_bytes(whole)
    fit(found.study, "closed").save(tmp_path)
    assert not (tmp_path / "draws.csv").exists()


def test_arviz_reads_the_draws_as_the_manual_says(falling):
    draws = pd.read_csv(falling / "draws.csv").rename(columns={".chain": "chain", ".iteration": "draw"})
    posterior = draws.drop(columns=".draw").set_index(["chain", "draw"]).to_xarray()
    r_hat = arviz().rhat(posterior[[name for name in posterior if ":" in name]])
    assert 1 < r_hat.to_dataarray().max() <= json.loads((falling / "fit.json").read_text())["sampling"]["r_hat"] + 1e-6


def test_what_needs_a_maximum_refuses_a_posterior(falling):
    with pytest.raises(OscrError, match="no AIC"):
        compare([read_fit(falling)])
    with pytest.raises(OscrError, match=r"Fit the pilot without it"):
        design(pilot=falling)


@pytest.mark.slow
def test_check_agrees_with_the_bootstrap(falling):
    sampled = read_fit(falling)
    found, expected = (
        check(result, replicates=399).tests.query("occasion == ''").set_index("test")["p_value"]
        for result in (sampled, fit(sampled.study, formula=CONSTANT))
    )
    sharp = ["centres", "encounters", "gaps"]
    assert found[sharp].to_numpy() == pytest.approx(expected[sharp].to_numpy(), abs=0.15)
    assert 0.2 < found["seen_once"] < 0.8  # the parameters' own uncertainty is most of this statistic


@pytest.mark.slow
def test_check_finds_uneven_density(small_scenario):
    study = simulated_study(small_scenario | {"density": {"depth": 2.0}})
    result = check(fit(study, formula=CONSTANT, intervals="posterior"), replicates=39)
    assert any(warning.startswith("The centres test rejects") for warning in result.warnings)


def test_only_one_small_study_gets_more_chains_by_default():
    assert Sampling().for_one_study(1000).chains == 24
    assert Sampling().for_one_study(10**6).chains == 8
    assert Sampling().for_a_batch().chains == 8
    assert Sampling(chains=4).for_one_study(1000).chains == 4


def test_it_samples_on_to_the_limit_and_then_says_so(tmp_path):
    found = fit(trap_study(tmp_path, 1, 60), "closed", intervals="posterior", chains=2, draws=20, max_draws=40)
    assert len(found.draws) == 80
    assert not found.converged
    assert found.warnings[0].startswith("The draws do not yet stand for the posterior")
    assert any("effective draws" in warning and "Run max_draws=160" in warning for warning in found.warnings)


@pytest.mark.slow
def test_divergences_shorten_the_steps_and_are_reported(tmp_path, monkeypatch):
    study, tuned = trap_study(tmp_path, 1, 60), warm_up.warm_up

    def too_bold(chains, advance):
        tuned(chains, advance)
        chains.step *= 3

    monkeypatch.setattr(warm_up, "warm_up", too_bold)
    monkeypatch.setattr(hmc, "_DURATION", 8)
    assert any("draws diverged" in warning for warning in fit(study, "closed", **BRIEFLY).warnings)
    assert fit(study, "closed", **BRIEFLY | {"max_draws": 100}).sampling["divergences"] == 0


@pytest.mark.slow
def test_a_surrogate_that_holds_a_chain_is_given_up(tmp_path, monkeypatch):
    study, expand = trap_study(tmp_path, 1, 100), Target.with_surrogate
    monkeypatch.setattr(warm_up, "_LARGEST_ERROR", np.inf)
    monkeypatch.setattr(Target, "with_surrogate", lambda target, scores: expand(target, scores + 1.5))
    draws = fit(study, "closed", **BRIEFLY).draws
    assert draws["sigma"].nunique() > 0.7 * len(draws)


def test_priors_that_matter_are_named(tmp_path):
    study = trap_study(tmp_path, 1, 100)
    wrong = fit(study, "closed", prior={"sigma": [0.3, 0.4]}, **BRIEFLY)
    assert any(warning.startswith("The data pull far from prior.sigma") for warning in wrong.warnings)
    study = replace(study, encounters=study.encounters.drop_duplicates("individual").assign(count=1))
    assert any(warning.startswith("The data hardly limit N") for warning in fit(study, "closed", **BRIEFLY).warnings)


@pytest.mark.slow
def test_only_a_narrow_prior_stands_in_for_movement(tmp_path):
    study = trap_study(tmp_path, 2, 200)
    study = replace(study, encounters=study.encounters.drop_duplicates(["individual", "occasion"]))
    vague, narrow = (fit(study, "closed", prior={"sigma": limits}, **BRIEFLY) for limits in ([0.001, 1000], [0.3, 0.5]))
    assert set(value(vague, "N", "note")) == {"sigma not measured"}
    assert set(value(narrow, "N", "note")) == {""}
    loose = fit(study, "closed", prior={"sigma": [0.3, 0.5]}, formula={"sigma": "x"}, **BRIEFLY)
    assert any(warning.startswith("prior.sigma is of the average only") for warning in loose.warnings)


@pytest.mark.slow
def test_classes_stay_in_order(tmp_path):
    """The data have one class, so the two keep changing places."""
    found = fit(trap_study(tmp_path, 3, 150), "closed", formula={"beta0": "h2+random(occasion)", "N": "1"}, **BRIEFLY)
    assert (found.draws["beta0[1,h2=1]"] <= found.draws["beta0[1,h2=2]"]).all()
    effects = found.draws.filter(like="beta0:random").to_numpy() / found.draws[["beta0:sd(occasion)"]].to_numpy()
    assert effects.mean(1).std() == pytest.approx(3**-0.5, rel=0.3)  # sorting has left them alone


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "settings"),
    [
        ({"centres": "static"}, {"centres": "fidelity", "formula": CONSTANT}),
        ({"delta_present": 0.8}, {"model": "telemetry", "telemetry": "imperfect", "formula": CONSTANT}),
        ({"heterogeneity": 0.5}, {"model": "closed", "heterogeneity": True, "heterogeneity_points": 5}),
        ({"eta": 0, "growth": 1.1}, {"model": "no_return", "formula": {"phi": "1", "growth": "random(occasion)"}}),
        ({"eta": 0}, {"model": "no_return", "likelihood": "cjs", "formula": {"phi": "random(year)"}}),
        (None, {"quadrature": 0.01, "formula": {"phi": "1", "gamma": "1", "eta": "gamma"}}),
    ],
    ids=["fidelity", "tags", "unequal", "growth", "cjs", "transects"],
)
def test_other_models_agree_with_their_maximum(small_scenario, line_scenario, tmp_path, truth, settings):
    study = simulated_study(line_scenario | {"n_super": 150} if truth is None else small_scenario | truth)
    sampled = fit(study, **settings, **BRIEFLY | {"chains": 6})
    best = fit(
        study,
        **sampled.fitted_model.model.without_pooling().settings.as_dict(sampled.fitted_model.model.survey.parameters),
    )
    both = sampled.estimates.merge(best.estimates, on=["parameter", "occasion", "group"], suffixes=("", "_best"))
    both = both[both["parameter"].isin(["N", "N_super", "N_realised", "sigma", "sigma_move", "beta0"])]
    assert (np.abs(both["estimate"] - both["estimate_best"]) < 2 * both["se"]).all()
    assert sampled.estimates["lower"][sampled.estimates["note"] == ""].notna().all()
    write_report(sampled, tmp_path / "report.html")


@pytest.mark.slow
def test_an_experiment_samples_each_data_set(small_scenario, tmp_path):
    options = {"models": ["closed", "m0"], "formula": {"N": "1"}, "intervals": "posterior", "out": tmp_path}
    found = simulate(small_scenario, replicates=3, **options)
    assert (found.fits.query("model == 'closed'")["r_hat"] <= 1.01).all()
    assert found.summary.query("model == 'closed'")["with_interval"].eq(1).all()
    with pytest.raises(OscrError, match=r"prior\.sigma was None"):
        simulate(small_scenario, replicates=3, prior={"sigma": [1, 2]}, **options)


@pytest.mark.slow
def test_sampling_makes_no_tensor_on_the_default_device(small, monkeypatch):
    monkeypatch.setattr(warm_up, "_WINDOWS", (3, 3))
    monkeypatch.setattr(hmc, "_MOST_STEPS", 2)
    with torch.device("meta"), NoStrays():
        for model in ("open", "closed"):
            found = fit(small, model, formula={"sigma": "random(year)"}, **BRIEFLY, **PLAINLY)
    assert np.isfinite(found.nll)
