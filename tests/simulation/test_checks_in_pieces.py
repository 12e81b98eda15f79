"""In little memory, a study is simulated and checked in pieces and on near pairs, with the same results."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from oscr_torch.simulation.checking.discrepancies import discrepancies
from oscr_torch.simulation.from_fit import fitted_process
from oscr_torch.simulation.jobs import as_observed, replicate_bytes
from oscr_torch.simulation.simulator import simulate_batch
from tests.helpers.common import CPU, model_at_random, simulated_study

UNEQUAL = {"heterogeneity": True, "heterogeneity_points": 3, "fixed": {"heterogeneity": 2}}
CONSTANT = {"phi": "1", "eta": "1"}


def by_survey(study):
    """The same design with two surveys kept apart, some detectors off, and some animals lost."""
    effort = study.effort[["occasion", "detector"]].merge(pd.DataFrame({"survey": ["1", "2"]}), how="cross")
    encounters = study.encounters.drop_duplicates("individual").assign(survey="2", count=1)
    encounters["removed"] = np.arange(len(encounters)) % 5 == 0
    may_be_off = effort["survey"] == "1"
    effort = effort[~may_be_off | (effort.index % 3 > 0)].reset_index(drop=True)
    return replace(study, effort=effort.assign(effort=1.0), encounters=encounters.reset_index(drop=True))


def simulated_and_checked(study, room, settings):
    model, data, x = model_at_random(study, engine=replace(CPU, room=room), **settings)
    x[:, model.places["N_super"]] = 4
    simulated = simulate_batch(fitted_process(model, x, data.histories), 1, range(2)).histories
    assert simulated.count.sum() > 100
    return vars(simulated).copy(), discrepancies(model, x.expand(2, -1), as_observed(simulated, model.recorded_inputs))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keeps_surveys", "settings"),
    [
        (False, {"formula": {"sigma": "bait+sex", "density": "depth"}}),
        (False, UNEQUAL | {"centres": "static", "transients": True}),
        (False, {"detector_type": "count", "detection": "hazard_rate"}),
        (True, {"formula": {"beta0": "b+bk"}}),
        (True, UNEQUAL | {"detector_type": "multi", "formula": {"beta0": "bk"}}),
    ],
)
def test_near_pairs_give_the_same_animals_and_statistics(wide, keeps_surveys, settings):
    study = by_survey(wide[0]) if keeps_surveys else wide[0]
    whole_data, whole_statistics = simulated_and_checked(study, 2**30, settings)
    data, statistics = simulated_and_checked(study, 2**22, settings)
    torch.testing.assert_close(data, whole_data, rtol=0, atol=0)
    torch.testing.assert_close(statistics, whole_statistics, rtol=1e-7, atol=1e-7)


def test_pieces_of_a_few_animals_give_the_same_animals_and_statistics(small):
    whole_data, whole_statistics = simulated_and_checked(small, 2**30, {"formula": CONSTANT})
    data, statistics = simulated_and_checked(small, 2**14, {"formula": CONSTANT})
    torch.testing.assert_close(data, whole_data, rtol=0, atol=0)
    torch.testing.assert_close(statistics, whole_statistics, rtol=1e-7, atol=1e-7)


def test_transects_give_the_same_animals_from_a_few_centres_at_a_time(line_scenario):
    study = simulated_study(line_scenario | {"groups": {"f": {"share": 0.5}, "m": {"share": 0.5}}})
    simulated = []
    for room in (2**30, 2**13):
        settings = {"formula": {"sigma_move": "sex", "use": "x"}, "quadrature": 0.1}
        model, data, x = model_at_random(study, engine=replace(CPU, room=room), **settings)
        x[:, model.places["N_super"]] = 7
        simulated.append(simulate_batch(fitted_process(model, x, data.histories), 1, range(2)).histories)
    assert simulated[0].count.sum() > 100
    torch.testing.assert_close(*map(vars, simulated), rtol=0, atol=0)


def test_animals_that_are_never_seen_do_not_put_a_bootstrap_over_the_limit_of_memory(cape_cod):
    model, data, x = model_at_random(cape_cod)
    x[:, model.places["N_super"]] = np.log(1e7)
    process = fitted_process(model, x, data.histories)
    assert replicate_bytes(process, model.size) > 16e9
    assert replicate_bytes(process, model.size, like=data.histories) < 3e9


def test_the_statistics_of_records_against_their_definitions(small):
    model, data, x = model_at_random(small, fixed={"beta0": -1.5, "sigma": 1.2, "beta1": 0})
    found = discrepancies(model, x, data.histories)

    detectors = small.detectors.set_index("detector")
    distance2 = ((detectors[["x", "y"]].to_numpy()[:, None] - small.cells[["x", "y"]].to_numpy()) ** 2).sum(-1)
    chance = -np.expm1(-np.exp(-1.5 - distance2 / (2 * 1.2**2)))  # (detector, cell)
    density = small.cells["area"].to_numpy() / small.cells["area"].sum()
    for t, occasion in enumerate(model.inputs.occasions):
        effort = small.effort[small.effort["occasion"] == occasion].set_index("detector")
        surveys = effort["surveys"].reindex(detectors.index, fill_value=0).to_numpy()
        encounters = small.encounters[small.encounters["occasion"] == occasion]
        table = encounters.pivot(index="individual", columns="detector", values="count")
        counts = table.reindex(columns=detectors.index).fillna(0).to_numpy(float)
        posterior = density * np.exp(counts @ np.log(chance) + (surveys - counts) @ np.log1p(-chance))
        posterior /= posterior.sum(1, keepdims=True)
        expected_counts = posterior @ chance.T * surveys
        assert found["encounters"][0, t] == pytest.approx(((counts**0.5 - expected_counts**0.5) ** 2).sum())
        expected_centres = float(model.sizes(x)[0, 0, t]) * density * -np.expm1(surveys @ np.log1p(-chance))
        assert found["centres"][0, t] == pytest.approx(((posterior.sum(0) ** 0.5 - expected_centres**0.5) ** 2).sum())
