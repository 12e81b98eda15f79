"""Models in which animals differ in ways that nobody records."""

from dataclasses import replace
from itertools import product

import pandas as pd
import pytest
import torch
from pytest import approx

from oscr_torch import check, read_fit
from tests.helpers.common import CPU, PLAIN, fit, model_at_random, value
from tests.oracles.transects import MonteCarlo

UNEQUAL = {"heterogeneity": True, "heterogeneity_points": 3}
CONSTANT = {"phi": "1", "eta": "1"}
CASES = {
    "h2": {"formula": {"beta0": "h2", "sigma": "h2", "phi": "h2+time"}},
    "h3, closed": {"model": "closed", "formula": {"beta0": "h3+sex", "N": "time+h3"}},
    "h2 and h3, walk": {"centres": "walk", "formula": {"tau": "h2", "density": "depth:h3", "entry": "h2"}},
    "unequal": UNEQUAL | {"model": "telemetry", "formula": {"heterogeneity": "sex", "beta0": "bait"}},
    "unequal, closed": {"model": "closed", "heterogeneity": True, "heterogeneity_points": 11},  # the outer two go
    "unequal counts, static": UNEQUAL | {"detector_type": "count", "centres": "static"},
    "unequal transients, ranges by sex": UNEQUAL | {"transients": True, "formula": {"sigma": "sex", "phi": "sex"}},
    "transients": {"transients": True, "formula": {"transients": "sex"}},
    "transients, nonspatial": {"model": "nonspatial", "transients": True, "formula": {"eta": "gamma"}},
    "everything": UNEQUAL
    | {
        "model": "telemetry",
        "telemetry": "imperfect",
        "centres": "fidelity",
        "transients": True,
        "formula": {"beta0": "h2", "kappa": "h2", "retention": "h2", "phi": "tagged", "eta": "ever_tagged"},
    },
}
BY_SURVEY = {
    "learning": UNEQUAL | {"centres": "static", "transients": True, "formula": {"beta0": "b+bk+wind"}},
    "learning, ranges by sex": UNEQUAL | {"formula": {"beta0": "bk", "sigma": "sex"}},
    "curves": UNEQUAL
    | {
        "model": "closed",
        "detection": "hazard_rate",
        "detection_scale": "probability",
        "effort": "power",
        "formula": {"beta0": "b", "sigma": "h2+wind"},
    },
}


def slow_but(cases, *quick):
    return [case if case in quick else pytest.param(case, marks=pytest.mark.slow) for case in cases]


def assert_agrees_with(brute_force, study, settings):
    """On both engines, whole and in pieces."""
    expected, gradients = None, []
    for engine, room in product((PLAIN, CPU), (1, 2**27)):
        model, data, x = model_at_random(study, engine=replace(engine, room=room), **settings)
        expected = expected or brute_force(model, x).log_likelihood()
        nll, gradient = data.objective(model)(x)
        assert -nll.item() == approx(expected, rel=1e-10)
        gradients.append(gradient)
    torch.testing.assert_close(gradients, gradients[:1] * 4, rtol=1e-8, atol=1e-9)
    assert torch.autograd.gradcheck(
        data.objective(model).value, x.requires_grad_(), atol=1e-7, rtol=1e-6, fast_mode=True
    )


def assert_agrees_along_lines(study, settings):
    expected = None
    for engine in (CPU, PLAIN):
        model, data, x = model_at_random(study, engine=engine, quadrature=0.3, **settings)
        x[:, model.places["scale"]] -= 0.7
        objective, expected = data.objective(model), expected or MonteCarlo(model, x).log_likelihood()
        assert -objective.value(x).item() == approx(expected, abs=1e-3)
        assert torch.autograd.gradcheck(objective.value, x.requires_grad_(), atol=1e-7, rtol=1e-6, fast_mode=True)


def assert_is_saved_and_read(found, folder):
    found.save(folder)
    again = read_fit(folder)
    assert (again.settings, again.nll, again.k) == (found.settings, found.nll, found.k)
    pd.testing.assert_frame_equal(again.estimates, found.estimates, check_dtype=False)
    pd.testing.assert_frame_equal(again.states(), found.states(), atol=1e-6)


def assert_other_intervals_and_checks(study, parameter, options):
    """For a parameter that the data determine well, under the true model."""
    wald, profile, bootstrap = (
        fit(study, intervals=kind, replicates=20, interval_parameters=[parameter], **options)
        for kind in ("wald", "profile", "bootstrap")
    )
    width = value(wald, parameter, "upper") - value(wald, parameter, "lower")
    for end in ("lower", "upper"):
        assert (abs(value(profile, parameter, end) - value(wald, parameter, end)) < width / 4).all()
        assert (abs(value(bootstrap, parameter, end) - value(wald, parameter, end)) < width / 2).all()
    assert set(value(profile, parameter, "note")) == {"profile interval"}
    assert set(value(bootstrap, parameter, "note")) == {"bootstrap interval"}
    tests = check(wald, replicates=19).tests.query("occasion == ''")
    assert {"encounters", "gaps", "seen_once"} <= set(tests["test"])
    assert (tests["statistic"] < 3 * tests["upper"]).all()
