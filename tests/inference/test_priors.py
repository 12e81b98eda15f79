"""Priors are the distributions that they are said to be, whatever the units and the coding of a formula."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import expit

from oscr_torch import OscrError, compare, simulate
from oscr_torch.inference.sampling.distributions import ScoreMap, read_distribution
from oscr_torch.inference.sampling.priors import Prior
from tests.helpers.common import fit, model_at_random
from tests.helpers.latent_cases import CASES as LATENT
from tests.helpers.likelihood_cases import CASES
from tests.helpers.turnover_cases import CASES as TURNOVER

POOLED = {
    "by occasion": {"formula": dict.fromkeys(("phi", "eta", "entry"), "random(occasion)")},
    "crossed": {"formula": {"beta0": "sex+random(detector)+random(occasion)+offset(time)", "phi": "0+random(time)"}},
    "cells": {"formula": {"density": "random(cell)", "phi": "sex+random(interaction(sex,occasion))"}},
    "sizes": {"model": "closed", "formula": {"N": "random(occasion)", "sigma": "h2+random(occasion)"}},
}
FULL = {
    name: settings
    for name, settings in (CASES | LATENT | TURNOVER | POOLED).items()
    if settings.get("likelihood") != "composite"
}


def prior_of(study, given=None, **settings):
    if settings.get("likelihood") == "cjs":
        study = replace(study, individuals=study.individuals.fillna({"sex": "F"}))
    return Prior(model_at_random(study, **settings)[0], given or {})


def prior_draws(prior, count=20_000):
    return prior(torch.tensor(np.random.default_rng(1).standard_normal((count, prior.size))))


@pytest.mark.parametrize(
    ("text", "link", "expected"),
    [
        ("[8,12]", "log", stats.lognorm(np.log(1.5) / 2 / 1.959964, scale=96**0.5)),
        ("c(-1,3)", "identity", stats.norm(1, 2 / 1.959964)),
        ("[0.1,0.8]", "abs", stats.lognorm(np.log(8) / 2 / 1.959964, scale=0.08**0.5)),
        ("normal(2,3)", "log", stats.truncnorm(-2 / 3, np.inf, 2, 3)),
        ("normal(0.8,0.2)", "logit", stats.truncnorm(-4, 1, 0.8, 0.2)),
        ("normal(0,0.5)", "abs", stats.halfnorm(0, 0.5)),
        ("lognormal(4,3)", "log", stats.lognorm(3, scale=np.exp(4))),
        ("uniform(0,1)", "logit", stats.uniform()),
        ("uniform(20,500)", "log", stats.uniform(20, 480)),
        ("beta(8,2)", "logit", stats.beta(8, 2)),
        ("beta(0.5,0.5)", "logit", stats.beta(0.5, 0.5)),
        ("gamma(3,0.1)", "log", stats.gamma(3, scale=10)),
    ],
)
def test_a_score_stands_for_the_same_quantile(text, link, expected):
    scores = torch.linspace(-3.5, 3.5, 53, dtype=torch.float64)[:, None]
    mapping = ScoreMap([read_distribution("prior.x", text, link)], scores.device)
    values = {"log": np.exp, "logit": expit}.get(link, np.asarray)(mapping(scores).numpy())
    cut = expected.cdf(1e-13) if link == "logit" else 0
    assert stats.norm.ppf((expected.cdf(values) - cut) / (1 - cut)) == pytest.approx(scores.numpy(), abs=1e-4)
    assert torch.autograd.gradcheck(mapping, (2 * scores + 0.013).requires_grad_(), atol=1e-4)


@pytest.mark.parametrize(
    "text", ["normal(1,-2)", "lognormal(1,0)", "uniform(3,1)", "beta(-1,2)", "beta(2,0)", "gamma(0,1)", "gamma(2,-1)"]
)
def test_arguments_that_give_no_distribution_are_refused(text):
    with pytest.raises(OscrError, match="is no distribution"):
        read_distribution("prior.x", text, "log")


@pytest.mark.parametrize("settings", FULL.values(), ids=FULL)
def test_every_model_has_a_prior_for_each_coordinate(tiny, settings):
    prior = prior_of(tiny, **settings)
    scores = torch.tensor(np.random.default_rng(0).uniform(-2, 2, (3, prior.size)))
    x, sds = prior(scores)
    assert x.shape == (3, prior.model.size)
    assert prior.scores(x, sds).numpy() == pytest.approx(scores.numpy(), abs=0.01)


def is_like(draws, distribution):
    return stats.kstest(np.asarray(draws).ravel(), distribution.cdf).pvalue > 0.001


def test_sizes_and_entry_are_shared_out_evenly(tiny):
    prior = prior_of(tiny, {"N_super": "gamma(4,0.1)"}, groups=["sex"], formula={"beta0": "h2"})
    population = prior.model.population(prior_draws(prior)[0])
    total, alpha = population.n_super.sum(1), population.entry[:, 0]
    assert is_like(total, stats.gamma(4, scale=10))
    assert all(is_like(values / total, stats.beta(1, 3)) for values in population.n_super.T)
    assert is_like(alpha[:, 0], stats.uniform())
    assert all(is_like(values / (1 - alpha[:, 0]), stats.beta(1, 2)) for values in alpha.T[1:])
    assert is_like(population.phi[:, 0, 0, 1], stats.uniform())


def test_closed_sizes_have_a_prior_in_each_occasion(tiny):
    prior = prior_of(tiny, {"N": "uniform(10,50)"}, model="closed", groups=["sex"])
    sizes = prior.model.sizes(prior_draws(prior)[0])
    assert is_like(sizes.sum(1), stats.uniform(10, 40))
    assert is_like(sizes[:, 1] / sizes.sum(1), stats.uniform())


def test_pooled_levels_scatter_about_an_average_with_the_parameters_prior(tiny):
    prior = prior_of(tiny, {"phi": "beta(6,3)", "random": "normal(0,0.7)"}, formula={"phi": "random(occasion)"})
    x, sds = prior_draws(prior)
    logits = prior.model.values("phi", x).logit().flatten(1)
    assert is_like(logits.mean(1).sigmoid(), stats.beta(6, 3))
    assert is_like(sds, stats.halfnorm(0, 0.7))
    assert is_like(2 * logits.var(1) / sds[:, 0] ** 2, stats.chi2(2))


def test_survival_is_uniform_over_a_step_in_any_unit_of_time(tiny):
    study = replace(tiny, occasions=tiny.occasions.assign(time=[0, 30, 60, 90]))
    prior = prior_of(study, model="no_return", rates="per_time", formula={"phi": "1"})
    assert is_like(prior.model.dynamics(prior_draws(prior)[0]).phi[:, 0, 0, 0], stats.uniform())
    weekly = replace(tiny, occasions=tiny.occasions.assign(time=np.arange(4) / 52))
    with pytest.raises(OscrError, match="Give time in a smaller unit"):
        prior_of(weekly, model="no_return", rates="per_time")


@pytest.mark.parametrize("formula", ["1", "time", "random(occasion)"])
def test_growth_over_a_step_has_one_prior_in_any_unit_of_time(tiny, formula):
    def over_a_step(step):
        study = replace(tiny, occasions=tiny.occasions.assign(time=np.arange(4) * step))
        prior = prior_of(study, model="no_return", rates="per_time", formula={"growth": formula})
        return prior.model.values("growth", prior_draws(prior, 50)[0]).log().numpy() * step

    assert over_a_step(365) == pytest.approx(over_a_step(0.5), abs=1e-4)


@pytest.mark.parametrize(
    ("name", "formulas"),
    [
        ("phi", ("time", "I(1000*time+2019)", "poly(time,1)")),
        ("phi", ("sex+occasion", "relevel(sex,2)+relevel(occasion,3)", "0+sex+occasion")),
        ("density", ("depth", "I(500-3*depth)")),
    ],
)
def test_the_coding_of_a_formula_does_not_matter(tiny, name, formulas):
    moments = []
    for formula in formulas:
        prior = prior_of(tiny, {"phi": "[0.2,0.9]"}, formula={name: formula})
        x = prior(torch.cat([torch.zeros(1, prior.size), torch.eye(prior.size)]).double())[0]
        tables = prior.model.linear(x)[name].flatten(1).numpy()
        tables = tables - tables.mean(1, keepdims=True) * (name == "density")
        slopes = tables[1:] - tables[0]  # it is linear in the scores, which are standard normal
        moments.append(np.vstack([tables[0], slopes.T @ slopes]))
    assert all(moment == pytest.approx(moments[0], abs=1e-6) for moment in moments)
    assert name != "density" or np.trace(moments[0][1:]) == pytest.approx(3)  # a mean square of 1 over the three cells


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": {"sigm": [1, 2]}}, "Did you mean sigma"),
        ({"prior": {"sigma": 3}}, "For one known value, use fixed"),
        ({"prior": {"sigma": "cauchy(0,1)"}}, "Write a 95% range"),
        ({"prior": {"sigma": [3, 1]}}, "lower limit first"),
        ({"prior": {"sigma": [0, 1]}}, "inside that range"),
        ({"prior": {"sigma": "normal(3,0)"}}, "spread positive"),
        ({"prior": {"phi": [20, 80]}}, "between 0 and 1"),
        ({"prior": {"phi": "uniform(2,3)"}}, "between 0 and 1"),
        ({"prior": "flat"}, "needs a parameter's name"),
        ({"prior": {"sigma": [1, 2]}, "intervals": "wald"}, "prior.sigma needs intervals=posterior"),
        ({"model": "closed", "groups": ["sex"], "formula": {"N": "1"}, "prior": {"N": [5, 9]}}, "size of its own"),
        ({"chains": 1}, "chains=1"),
        ({"likelihood": "composite"}, "has no posterior"),
        ({"formula": {"phi": "random(occasion):sex"}}, "cannot interact"),
        ({"formula": {"phi": "I(random(occasion))"}}, "term of its own"),
        ({"formula": {"phi": "random(occasion,sex)"}}, "takes one column"),
        ({"formula": {"phi": "occasion+random(occasion)"}}, "nothing to pool"),
        ({"formula": {"density": "random(occasion)"}}, "nothing to pool"),
        ({"formula": {"beta0": "random(h2)"}}, "cannot be pooled"),
        ({"formula": {"beta0": "random(individual)"}}, "heterogeneity=true"),
    ],
)
def test_bad_keys(tiny, options, message):
    with pytest.raises(OscrError, match=message):
        fit(tiny, **{"intervals": "posterior"} | options)


def test_pooling_needs_a_posterior(tiny, tmp_path):
    formula = {"phi": "random(occasion)"}
    for run in (
        lambda: fit(tiny, formula=formula),
        lambda: fit(tiny, "auto", formula=formula),
        lambda: compare(tiny, ["open"], formula=formula),
        lambda: simulate(formula=formula, out=tmp_path / "out"),
    ):
        with pytest.raises(OscrError, match=r"random\(occasion\), which needs intervals=posterior"):
            run()
    assert not (tmp_path / "out").exists()
