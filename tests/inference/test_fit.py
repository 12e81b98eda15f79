"""Formulas, groups, intervals, prediction and saved fits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import expit

from oscr_torch import OscrError, read_fit, write_report
from oscr_torch.inference.estimates.uncertainty import WaldUncertainty
from tests.helpers.common import fit, simulated_study, value

CONSTANT = {"phi": "1", "eta": "1"}


@pytest.fixture(scope="module")
def plain(small):
    return fit(small, formula=CONSTANT)


@pytest.fixture(scope="module")
def by_sex(small):
    return fit(small, "telemetry", formula={"phi": "sex+tagged", "eta": "1", "density": "depth", "beta0": "year"})


def coefficient(result, parameter, term, column="estimate"):
    return result.coefficients.set_index(["parameter", "term"]).loc[(parameter, term), column]


def test_realised_size_has_the_variance_of_the_expected_size_less_its_mean(plain, small):
    (size,), (se,) = value(plain, "N_super"), value(plain, "N_super", "se")
    assert value(plain, "N_super_realised") == approx(size, rel=1e-4)
    assert value(plain, "N_super_realised", "se") ** 2 == approx(se**2 - size, rel=1e-3)
    assert value(plain, "N_super_realised", "lower") > small.encounters["individual"].nunique()
    assert (value(plain, "N_realised", "lower") >= small.encounters.groupby("occasion")["individual"].nunique()).all()
    assert value(plain, "residence") == approx(value(plain, "N").sum() / size)
    assert value(plain, "density") == approx(value(plain, "N") / 49)


def test_equivalent_formulas_give_one_fit_and_redundant_terms_are_dropped(small):
    orthogonal = fit(small, formula={"phi": "poly(time,2)", "eta": "1"})
    raw = fit(small, formula={"phi": "time+I(time**2)+I(2*time)", "eta": "1"})
    assert (raw.k, raw.nll) == (orthogonal.k, approx(orthogonal.nll, abs=1e-6))
    assert any("cannot identify I(2 * time)" in warning for warning in raw.warnings)
    spline, free = (fit(small, formula={"phi": text, "eta": "1"}) for text in ("bs(time,df=3)", "occasion+year"))
    assert (spline.k, spline.nll) == (free.k, approx(free.nll, abs=1e-6))


def test_coefficients_and_predictions_reproduce_the_estimates(by_sex):
    linear = sum(coefficient(by_sex, "phi", term) for term in ("Intercept", "sex[T.male]", "tagged"))
    assert value(by_sex, "phi", group="male, tagged") == approx(expit(linear))
    predicted = by_sex.predict("phi", {"sex": ["male"], "tagged": [1]})
    for column in ("estimate", "se", "lower", "upper"):
        assert predicted[column][0] == approx(value(by_sex, "phi", column, group="male, tagged")[0], rel=1e-5)
    density = by_sex.predict("density", {"depth": [0, 1]})["estimate"]
    assert density.tolist() == approx([1, np.exp(coefficient(by_sex, "density", "depth"))])
    assert by_sex.predict("beta0", {"year": [2021]})["estimate"][0] == approx(
        value(by_sex, "beta0", occasion="2021-06")[0]
    )
    with pytest.raises(OscrError, match=r"sex=calf\. It must be one of female, male"):
        by_sex.predict("phi", {"sex": ["calf"], "tagged": [0]})


def test_groups_sum_to_the_total_and_the_label_assumption_is_stated(by_sex):
    for name in ("N_super", "N_realised"):
        assert value(by_sex, name, group="") == approx(
            value(by_sex, name, group="female") + value(by_sex, name, group="male")
        )
    assert coefficient(by_sex, "phi", "sex[T.male]") < 0
    assert any("unknown sex" in warning and "equally likely" in warning for warning in by_sex.warnings)


def test_a_measurement_gives_the_horvitz_thompson_estimate(small):
    lengths = np.random.default_rng(0).uniform(2, 5, len(small.individuals)).round(1)
    study = replace(small, individuals=small.individuals.assign(length=lengths))
    result = fit(study, "nonspatial", formula={"beta0": "length"}, fixed={"phi": 1, "eta": 0, "alpha": [1, 0, 0, 0, 0]})
    rate = np.exp(result.predict("beta0", {"length": lengths})["estimate"])
    assert value(result, "N_super") == approx((1 / -np.expm1(-rate * small.effort["surveys"].sum())).sum(), rel=1e-4)


def test_fixed_values(small, plain):
    held = fit(small, formula=CONSTANT, fixed={"sigma": value(plain, "sigma")[0], "eta": value(plain, "eta")[0]})
    assert (held.k, held.nll) == (plain.k - 2, approx(plain.nll, abs=1e-6))
    assert set(value(held, "sigma", "note")) == set(value(held, "eta", "note")) == {"fixed"}
    assert fit(small, fixed={"eta": 0}).nll == approx(fit(small, "no_return").nll, abs=1e-6)
    some = fit(small, fixed={"phi": [None, None, 0.5, None]})
    assert (value(some, "phi")[2], list(value(some, "phi", "note")[1:3])) == (approx(0.5), ["", "fixed"])


def test_fidelity_contains_static_and_independent_centres(small, plain):
    assert fit(small, centres="fidelity", formula=CONSTANT, fixed={"kappa": 0}).nll == approx(plain.nll, abs=1e-6)
    static = fit(small, centres="static", formula=CONSTANT)
    assert fit(small, centres="fidelity", formula=CONSTANT, fixed={"kappa": 1}).nll == approx(static.nll, abs=1e-6)


def test_the_centre_test_says_what_to_run(plain, small_scenario):
    assert plain.centre_test["p_value"] > 0.05
    assert not any("reject" in warning for warning in plain.warnings)
    static = fit(simulated_study(small_scenario | {"centres": "static"}), formula=CONSTANT)
    assert any("reject centres=independent" in warning and "centres=fidelity" in warning for warning in static.warnings)


def test_profile_limits_are_where_the_deviance_reaches_the_cutoff(small, plain):
    profiled = fit(small, formula=CONSTANT, intervals="profile", interval_parameters=["N_super", "sigma", "phi"])
    for name, side in (("N_super", "lower"), ("N_super", "upper"), ("sigma", "upper"), ("phi", "lower")):
        held = fit(small, formula=CONSTANT, fixed={name: value(profiled, name, side)[0]})
        assert 2 * (held.nll - plain.nll) == approx(3.8415, abs=2e-3)
    assert set(value(profiled, "phi", "note")) == {"profile interval"}


def test_profile_limits_of_rows_by_occasion_are_where_the_deviance_reaches_the_cutoff(small_scenario):
    """So many limits first settle on the surrogate, and the densities share the searches of N."""
    study = simulated_study(small_scenario, seed=4)
    profiled = fit(study, intervals="profile")
    limit = value(profiled, "phi", "lower")[1]
    held = fit(study, fixed={"phi": [None, limit, None, None]})
    assert 2 * (held.nll - profiled.nll) == approx(3.8415, abs=2e-3)
    for name in ("density", "effective_area"):
        alone = fit(study, intervals="profile", interval_parameters=[name])
        for side in ("lower", "upper"):
            assert value(profiled, name, side) == approx(value(alone, name, side), rel=1e-4)


def test_a_boundary_estimate_gets_a_profile_limit(small_scenario):
    study = simulated_study(small_scenario | {"phi": 1.0}, seed=2)
    result = fit(study, "no_return", intervals="profile", interval_parameters=["phi"])
    place = list(value(result, "phi", "note")).index("boundary; profile interval")
    assert value(result, "phi", "upper")[place] == 1
    held = fit(
        study, "no_return", fixed={"phi": [value(result, "phi", "lower")[t] if t == place else None for t in range(4)]}
    )
    assert 2 * (held.nll - result.nll) == approx(3.8415, abs=2e-3)


def test_bootstrap_intervals_are_near_wald_ones_in_a_large_sample(small_scenario):
    large = simulated_study(small_scenario | {"n_super": 1500})
    plain = fit(large, formula=CONSTANT)
    result = fit(large, formula=CONSTANT, intervals="bootstrap", replicates=200)
    for name in ("N_super", "N_super_realised", "sigma", "phi"):
        for side in ("lower", "upper"):
            assert value(result, name, side)[0] == approx(
                value(plain, name, side)[0], abs=0.7 * value(plain, name, "se")[0]
            )
    assert value(result, "N_super_realised", "lower") >= large.encounters["individual"].nunique()


@pytest.fixture(scope="module")
def with_gaps(small):
    """One occasion has no sightings, and another has no surveys."""
    encounters = small.encounters[~small.encounters["occasion"].isin(["2020-07", "2021-07"])]
    return replace(small, encounters=encounters, effort=small.effort[small.effort["occasion"] != "2021-07"])


def test_a_closed_model_of_occasions_without_sightings_or_surveys(with_gaps):
    closed = fit(with_gaps, "closed")
    assert (closed.converged, closed.k) == (True, 7)
    assert list(value(closed, "N", "note")) == ["", "boundary", "", "not surveyed", ""]


@pytest.mark.slow
def test_an_open_model_of_occasions_without_sightings_or_surveys(with_gaps):
    opened = fit(with_gaps)
    assert opened.converged
    assert "not identifiable" in value(opened, "N", "note", occasion="2021-07")
    assert np.isfinite(value(opened, "sigma", "se")).all()


def test_warnings_about_tags(tiny):
    warnings = " ".join(fit(tiny, "telemetry", formula={"phi": "ever_tagged", "eta": "1", "entry": "1"}).warnings)
    assert "3 of 8 known states were left out" in warnings
    assert "ever_tagged finds an effect even where there is none" in warnings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "opn"}, "Did you mean open"),
        ({"formula": {"phi": "depth"}}, "formula.phi cannot use depth"),
        ({"formula": {"beta0": "tagged"}}, "formula.beta0 cannot use tagged"),
        ({"formula": {"phi": "time+"}}, "cannot be read"),
        ({"formula": {"phi": "log(time)"}}, "cannot be computed"),
        ({"formula": {"phi": "I(open('x'))"}}, "the only functions are"),
        ({"formula": {"phi": "I(time.real)"}}, r"cannot use time\.real"),
        ({"fixed": {"phi": [0.5]}}, "a list of 4"),
        ({"fixed": {"phi": 1}, "model": "telemetry"}, "probability 0"),
        ({"likelihood": "composite", "centres": "static"}, "Use likelihood=full"),
        ({"likelihood": "composite", "groups": ["sex"]}, "needs every animal's group"),
        ({"groups": ["sx"]}, "Did you mean sex"),
        ({"centers": "static"}, "Did you mean centres"),
    ],
)
def test_bad_settings(small, options, message):
    with pytest.raises(OscrError, match=message):
        fit(small, **options)


def test_data_that_cannot_be_fitted(small):
    with pytest.raises(OscrError, match="no recaptures"):
        fit(replace(small, encounters=small.encounters.drop_duplicates("individual").assign(count=1)))
    with pytest.raises(OscrError, match=r"needs states\.csv"):
        fit(replace(small, states=small.states[:0]), "telemetry")
    with pytest.raises(OscrError, match=r"cells\.csv: depth is missing for cell c00"):
        fit(replace(small, cells=small.cells.assign(depth=[np.nan, *range(48)])), formula={"density": "depth"})


def test_a_saved_fit_loads_whole(by_sex, tmp_path):
    by_sex.save(tmp_path / "fit")
    loaded = read_fit(tmp_path / "fit")
    assert (loaded.settings, loaded.aic, loaded.warnings) == (by_sex.settings, by_sex.aic, by_sex.warnings)
    for table in (
        lambda f: f.estimates,
        lambda f: f.coefficients,
        lambda f: f.states(),
        lambda f: f.predict("density", {"depth": [1]}),
    ):
        pd.testing.assert_frame_equal(table(loaded), table(by_sex), check_dtype=False, rtol=1e-5)


def test_saving_never_replaces_a_users_study(plain, tmp_path):
    (tmp_path / "study").mkdir()
    with pytest.raises(OscrError, match="Choose another out"):
        plain.save(tmp_path)


@pytest.mark.parametrize("kernels", ["auto", "torch"])
@pytest.mark.parametrize("model", ["open", "no_return"])
def test_what_depends_only_on_fixed_values_is_fixed(small, model, kernels):
    fixed = {"sigma": 1.1, "beta0": -2, "beta1": 0}
    result = fit(small, model, formula=CONSTANT, fixed=fixed, kernels=kernels)
    assert set(value(result, "effective_area", "note")) == {"fixed"}


def test_returns_are_on_the_boundary_when_their_rate_is(small_scenario):
    result = fit(simulated_study(small_scenario | {"eta": 0}), formula=CONSTANT)
    model, tables = result.fitted_model.model, result.fitted_model.model.linear(result.fitted_model.x)
    x = model.solve(tables | {"eta": 0 * tables["eta"] - 13})  # as far as an optimiser need go
    table = WaldUncertainty(replace(result.fitted_model.optimum, x=x)).estimates(result.fitted_model.histories).table()
    returns = table[table["parameter"] == "returns"]
    assert returns["estimate"].max() > 1e-5
    assert set(returns["note"]) == {"boundary"}


@pytest.mark.parametrize("centres", ["independent", "fidelity"])
def test_everything_can_be_fixed(small, centres, tmp_path):
    free = fit(small, centres=centres, formula=CONSTANT)
    names = ["beta0", "beta1", "sigma", "phi", "eta", "N_super"]
    fixed = {name: value(free, name)[0] for name in names} | {"alpha": list(value(free, "alpha"))}
    held = fit(small, centres=centres, fixed=fixed)
    assert (held.nll, held.k, held.converged) == (approx(free.nll, abs=1e-3), centres == "fidelity", True)
    assert value(held, "N_realised") == approx(value(free, "N_realised"), rel=1e-3)
    held.save(tmp_path)
    write_report(read_fit(tmp_path), tmp_path / "report.html")
