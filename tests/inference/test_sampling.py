"""The sampler's draws, against posteriors that are found without it."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp

from oscr_torch import fit, simulate
from oscr_torch.inference.estimates.quantities import realised_rows, stack_values
from oscr_torch.inference.estimates.realised_draws import realised_draws
from oscr_torch.inference.estimates.uncertainty import WaldUncertainty
from oscr_torch.inference.fitting.maximise import Optimum
from oscr_torch.inference.sampling import warm_up
from oscr_torch.inference.sampling.diagnostics import diagnose
from tests.helpers.common import model_at_random, value
from tests.helpers.latent_cases import UNEQUAL
from tests.helpers.posteriors import arviz, trap_study
from tests.helpers.survey_cases import tiny_surveys

SHARES = np.array([0.025, 0.25, 0.5, 0.75, 0.975])


def chances(study, beta0, sigma):
    """(..., cell, trap): of a capture on one survey."""
    squares = ((study.cells[["x", "y"]].to_numpy()[:, None] - study.detectors[["x", "y"]].to_numpy()) ** 2).sum(-1)
    return -np.expm1(-np.exp(beta0[..., None, None] - squares / (2 * sigma[..., None, None] ** 2)))


def assert_same_distribution(draws, chains, cdf):
    """At five of the draws' quantiles, to four Monte Carlo errors."""
    found = diagnose(draws.to_numpy().reshape(chains, -1, 1))
    points = np.quantile(draws, SHARES)
    below = np.array([(draws <= point).mean() for point in points])
    errors = np.sqrt(SHARES * (1 - SHARES) / min(found.bulk[0], found.tail[0], len(draws)))
    assert np.abs((np.array([cdf(point) for point in points]) - below) / errors).max() < 4, draws.name


@pytest.mark.parametrize(
    "largest_error", [pytest.param(0, marks=pytest.mark.slow), np.inf], ids=["exact steering", "a stand-in steers"]
)
def test_three_parameters_match_a_grid(tmp_path, monkeypatch, largest_error):
    monkeypatch.setattr(warm_up, "_LARGEST_ERROR", largest_error)
    study = trap_study(tmp_path, 1, 40)
    prior = {"N": "gamma(2,0.02)", "sigma": "lognormal(0,0.5)", "beta0": "normal(-2,1)"}
    found = fit(study, "closed", intervals="posterior", prior=prior, chains=64, draws=200, max_draws=200)

    axes = {"beta0": np.linspace(-4.5, 0.5, 151), "sigma": np.linspace(0.4, 3.5, 187), "N[0]": np.arange(4.0, 200)}
    p = chances(study, *np.meshgrid(axes["beta0"], axes["sigma"], indexing="ij"))
    counts = study.encounters.pivot_table("count", "individual", "detector", fill_value=0)
    counts = counts.reindex(columns=study.detectors["detector"], fill_value=0).to_numpy()
    records = logsumexp(np.log(p) @ counts.T + np.log1p(-p) @ (4 - counts).T, axis=2).sum(-1)
    missed, sizes = ((1 - p) ** 4).prod(-1).mean(-1)[..., None], axes["N[0]"]
    log_density = records + stats.norm.logpdf(axes["beta0"], -2, 1)[:, None] + stats.lognorm.logpdf(axes["sigma"], 0.5)
    log_density = log_density[..., None] + len(counts) * np.log(sizes) - sizes * (1 - missed)
    log_density += stats.gamma.logpdf(sizes, 2, scale=50)
    weights = np.exp(log_density - logsumexp(log_density))

    for axis, (name, points) in enumerate(axes.items()):
        mass = weights.sum(tuple({0, 1, 2} - {axis}))
        cumulative = mass.cumsum() - mass / 2
        assert_same_distribution(found.draws[name], 64, lambda at, cdf=(points, cumulative): np.interp(at, *cdf))
    kept = weights > 1e-10
    unseen = stats.poisson((sizes * missed)[kept])
    assert_same_distribution(found.draws["N_realised[0]"], 64, lambda at: weights[kept] @ unseen.cdf(at - len(counts)))
    assert value(found, "sigma") == pytest.approx(found.draws["sigma"].median())


@pytest.mark.slow
def test_pooled_sizes_match_importance_sampling(tmp_path):
    """With detection fixed, each occasion's count is Poisson."""
    study, stream = trap_study(tmp_path, 4, 150), np.random.default_rng(2)
    found = fit(
        study,
        "closed",
        formula={"N": "random(occasion)"},
        fixed={"beta0": -1.8, "sigma": 1.0},
        intervals="posterior",
        prior={"N": "lognormal(3.5,0.4)", "random": "normal(0,0.5)"},
        chains=64,
        draws=200,
        max_draws=200,
    )
    caught = 1 - ((1 - chances(study, np.array(-1.8), np.array(1.0))) ** 4).prod(-1).mean()
    sd = np.abs(stream.normal(0, 0.5, 2_000_000))
    effects = sd[:, None] * stream.standard_normal((len(sd), 4))
    intercept = stream.normal(3.5, 0.4, len(sd)) - effects.mean(1)
    sizes, seen = np.exp(intercept[:, None] + effects), study.encounters.groupby("occasion")["individual"].nunique()
    log_weights = np.log(sizes) @ seen.to_numpy() - caught * sizes.sum(1)
    weights = np.exp(log_weights - logsumexp(log_weights))
    for name, values in {
        "N:sd(occasion)": sd,
        "N:Intercept": intercept,
        "N[0]": sizes[:, 0],
        "N[3]": sizes[:, 3],
    }.items():
        assert_same_distribution(found.draws[name], 64, lambda at, sample=values: weights @ (sample <= at))
    assert found.sampling["change"]["chance_of_fall"] == pytest.approx(weights @ (sizes[:, 3] < sizes[:, 0]), abs=0.02)


@pytest.mark.parametrize(
    "settings",
    [
        {"model": "telemetry", "formula": {"phi": "tagged"}},
        {"model": "closed", "formula": {"beta0": "sex+h2"}},
        UNEQUAL | {"model": "closed", "groups": ["sex"]},
        {"centres": "fidelity", "deaths": True, "transients": True, "groups": ["sex"]},
        {"model": "telemetry", "telemetry": "imperfect", "detector_type": "multi"},
        {"model": "closed"},
        {"deaths": True},
        {"model": "telemetry"},
        {"detector_type": "multi"},
    ],
    ids=[
        "tags",
        "closed classes",
        "closed, unequal",
        "deaths",
        "losses",
        "closed counts",
        "three states",
        "two anchors",
        "lost",
    ],
)
def test_realised_sizes_have_the_moments_of_the_tilt(tiny, tmp_path, settings):
    study = tiny_surveys(tmp_path, "multi") if "detector_type" in settings else tiny
    model, data, x = model_at_random(study, **settings)
    objective, real = data.objective(model), data.histories.groups[0].any(-1)
    draws = realised_draws(objective, real, x.expand(4000, -1), np.random.default_rng(1))
    draws = stack_values(realised_rows(model, draws))

    uncertainty = WaldUncertainty(Optimum(objective, x, *torch.ones(3, 1)), standard_errors=False)
    mean = torch.tensor(uncertainty.realised(data.histories).estimate)
    variance = uncertainty._conditional_variance(mean)[0]
    assert ((draws.mean(0) - mean[0]).abs() <= 4 * (variance / len(draws)).sqrt() + 1e-6).all()
    assert draws.var(0).numpy() == pytest.approx(variance.numpy(), rel=0.12, abs=0.01)
    assert (draws == draws.round()).all()


@pytest.mark.parametrize(("memory", "drift", "length"), [(0, 0, 200), (0.9, 0, 501), (-0.5, 0, 300), (0.3, 1, 100)])
def test_diagnostics_are_those_of_arviz(memory, drift, length):
    stream, az = np.random.default_rng(3), arviz()
    draws = stream.standard_t(3, (4, length, 3))
    for step in range(1, length):
        draws[:, step] += memory * draws[:, step - 1]
    draws[0] += drift
    draws[..., 2] = draws[..., 2].round()
    found = diagnose(draws)
    for place in range(3):
        chains = draws[..., place]
        assert found.r_hat[place] == pytest.approx(az.rhat(chains), rel=1e-4)
        expected = [az.ess(chains, method=method) for method in ("bulk", "tail")]
        assert [found.bulk[place], found.tail[place]] == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
def test_draws_follow_the_seed_and_not_the_unit_of_length(tmp_path):
    study = trap_study(tmp_path, 1, 60)
    cells = study.cells.assign(x=study.cells["x"] * 1000, y=study.cells["y"] * 1000, area=100.0)
    detectors = study.detectors.assign(x=study.detectors["x"] * 1000, y=study.detectors["y"] * 1000)

    def draws(data, seed):
        return fit(data, "closed", intervals="posterior", seed=seed, draws=20, max_draws=20).draws

    first, in_metres = draws(study, 1), draws(replace(study, cells=cells, detectors=detectors), 1)
    assert first.equals(draws(study, 1))
    assert not np.isin(first["sigma"], draws(study, 2)["sigma"]).any()
    assert in_metres["sigma"].to_numpy() == pytest.approx(1000 * first["sigma"].to_numpy(), rel=0.005)
    assert in_metres["N[0]"].to_numpy() == pytest.approx(first["N[0]"].to_numpy(), rel=0.005)


@pytest.mark.slow
def test_a_data_sets_draws_do_not_depend_on_its_batch(small_scenario):
    options = {"models": ["open"], "formula": {"phi": "random(occasion)"}, "intervals": "posterior", "draws": 20}
    together, apart = (
        simulate(small_scenario | {"n_super": 80}, replicates=3, chains=4, max_draws=40, batch_size=size, **options)
        for size in (3, 2)
    )
    assert together.estimates["estimate"].to_numpy() == pytest.approx(apart.estimates["estimate"].to_numpy(), rel=1e-3)
    assert list(together.fits["status"]) == ["not mixed"] * 3
    assert list(together.fits["draws"]) == [160] * 3
    assert (together.summary["failed"] == 3).all()
