"""What must hold for any study. Hypothesis is derandomised, so every run tries the same ones."""

from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pytest import approx

from oscr_torch import classic, fit, read_fit, read_study
from oscr_torch.inference.fitting.data_sets import DataSets
from oscr_torch.likelihood.plain.data import Histories
from oscr_torch.study.checks import check_frames
from oscr_torch.study.folder import write_study
from tests.helpers.common import model_at_random, simulated_study, value

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=12, suppress_health_check=list(HealthCheck)
)
seeds = st.integers(0, 2**32)
TABLES = ("cells", "detectors", "occasions", "effort", "encounters", "individuals", "states")
OPTIONS = {
    "closed": {},
    "telemetry": {"formula": {"phi": "sex", "eta": "1", "density": "depth"}},
    "open": {"centres": "fidelity", "formula": {"phi": "1", "eta": "1"}},
    "no_return": {"centres": "walk", "formula": {"phi": "1"}},
}
MODELS = st.sampled_from(list(OPTIONS))
# Anything a person might type as a name, bar what the reader trims or treats as the same.
names = st.text("aB0 7.,;'\"=+-@_/#\u00e9\u6d77", min_size=1, max_size=8).filter(lambda name: name == name.strip())


@pytest.fixture(scope="module")
def original(small):
    return cache(lambda model: fit(small, model, **OPTIONS[model]))


def frames(study):
    return {name: getattr(study, name) for name in TABLES}


def assert_same_fit(one, other, length_unit=1.0):
    assert other.nll == approx(one.nll, abs=1e-5)
    for name, factor in {"N": 1, "N_realised": 1, "beta0": 1, "sigma": length_unit, "density": length_unit**-2}.items():
        for column in ("estimate", "se"):
            assert value(other, name, column) == approx(value(one, name, column) * factor, rel=2e-3)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
@pytest.mark.parametrize("model", OPTIONS)
def test_labels_and_row_order_do_not_matter(small, original, model, seed):
    random, tables = np.random.default_rng(seed), frames(small)
    for column, home in {"cell": "cells", "detector": "detectors", "individual": "individuals"}.items():
        old = tables[home][column]
        new = dict(zip(old, random.permutation(len(old)).astype(str), strict=True))
        tables = {
            name: table.assign(**{column: table[column].map(new)}) if column in table else table
            for name, table in tables.items()
        }
    tables = {
        name: table if name == "occasions" else table.sample(frac=1, random_state=random)
        for name, table in tables.items()
    }
    assert_same_fit(original(model), fit(check_frames(tables, {}), model, **OPTIONS[model]))


def moved(xy, angle, shift, unit):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    return (np.asarray(xy) @ turn + [shift, -shift / 3]) * unit


placements = (st.floats(0, 6.28), st.floats(-5e3, 5e3), st.sampled_from([1e-3, 1.0, 1609.344]))


@pytest.mark.slow
@seeded
@given(MODELS, *placements)
def test_position_direction_and_units_do_not_matter(small, original, model, angle, shift, unit):
    tables = {name: table.copy() for name, table in frames(small).items()}
    for name in ("cells", "detectors"):
        tables[name][["x", "y"]] = moved(tables[name][["x", "y"]], angle, shift, unit)
    tables["cells"]["area"] *= unit**2
    tables["cells"]["depth"] = 1000 * tables["cells"]["depth"] + 50
    assert_same_fit(original(model), fit(check_frames(tables, {}), model, **OPTIONS[model]), unit)


@pytest.mark.slow
@settings(seeded, max_examples=3)
@given(st.integers(1, 3), *placements[1:])
def test_nor_do_they_with_transects(line_scenario, quarter_turns, shift, unit):
    """To within the error of the quadrature, whose points do not turn with the study."""
    study = simulated_study(line_scenario)
    tables = {name: getattr(study, name).copy() for name in ("cells", "transects", "sightings")}
    for name, ends in (("cells", [""]), ("sightings", [""]), ("transects", "01")):
        for columns in ([f"x{end}", f"y{end}"] for end in ends):
            tables[name][columns] = moved(tables[name][columns], quarter_turns * np.pi / 2, shift, unit)
    tables["cells"]["area"] *= unit**2
    one, other = (fit(version, "closed", quadrature=0.1) for version in (study, check_frames(tables, {})))
    assert value(other, "N") == approx(value(one, "N"), rel=1e-3)
    assert value(other, "sigma_move") == approx(value(one, "sigma_move") * unit, rel=1e-3)


@seeded
@given(st.sampled_from(["independent", "static", "fidelity", "walk"]), st.booleans(), seeds)
def test_the_probabilities_of_all_histories_sum_to_one(tiny, centres, whole, seed):
    """Every possible history of one animal is a data set of its own. With none seen, the likelihood gives P(never seen)."""
    study = replace(tiny, effort=tiny.effort.assign(surveys=[2, 1, 1, 0, 1, 1, 0]))
    model, _, x = model_at_random(study, seed, centres=centres, formula={"density": "depth+sst"})
    occasion, detector = model.survey.surveys.nonzero(as_tuple=True)
    counts = torch.tensor(list(product(*(range(int(most) + 1) for most in model.survey.surveys[occasion, detector]))))
    zeros = torch.zeros(len(counts), 1, 4, dtype=torch.int8)
    animals = (counts.any(1).view(-1, 1, 1), zeros, *[zeros[..., 0].long() + 4] * 2)
    histories = Histories(*animals, 0 * counts, occasion.expand_as(counts), detector.expand_as(counts), counts)
    nll = DataSets(histories).objective(model, whole).value(x.expand(len(counts), -1))
    size = model.values("N_super", x).item()
    assert (1 - nll[0] / size + (nll[0] - nll[1:]).exp().sum() / size).item() == approx(1, abs=1e-12)


@settings(seeded, max_examples=40)
@given(st.lists(names, min_size=12, max_size=12, unique_by=str.casefold), st.floats(1e-6, 1e6))
def test_a_study_survives_its_folder(tiny, labels, area):
    old = [*tiny.individuals["individual"], *tiny.cells["cell"], *tiny.detectors["detector"]]
    new = dict(zip(old, labels, strict=True))
    tables = {
        name: table.replace(dict.fromkeys(("individual", "cell", "detector"), new))
        for name, table in frames(tiny).items()
    }
    tables["cells"]["area"] = [area, 1 / 3, 2.0]
    study = replace(tiny, **tables, cell_covariates=tiny.cell_covariates[:0])
    with TemporaryDirectory() as folder:
        write_study(study, Path(folder))
        for name, table in frames(read_study(folder)).items():
            pd.testing.assert_frame_equal(table, tables[name], check_dtype=False, check_exact=True)


@settings(seeded, max_examples=6)
@given(MODELS)
def test_a_fit_survives_its_folder(original, model):
    fitted = original(model)
    with TemporaryDirectory() as folder:
        fitted.save(folder)
        saved = read_fit(folder)
    assert (saved.nll, saved.k, saved.settings) == (fitted.nll, fitted.k, fitted.settings)
    pd.testing.assert_frame_equal(saved.estimates, fitted.estimates, check_dtype=False)
    pd.testing.assert_frame_equal(saved.density(), fitted.density())


@pytest.mark.parametrize("seed", range(3))
def test_classic_estimates_ignore_the_order_of_animals(seed):
    random = np.random.default_rng(seed)
    histories = random.random((80, 5)) < random.beta(2, 4, (80, 1))
    pd.testing.assert_frame_equal(classic(histories).estimates, classic(random.permutation(histories)).estimates)
