"""The line-transect model against Monte Carlo integrals, closed forms and its own simulator."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
import torch
from pytest import approx
from scipy.special import gamma as gamma_function

from oscr_torch import OscrError, check, compare, read_fit, read_study, simulate
from oscr_torch._support.presets import read_preset
from oscr_torch.inference.results.fitter import Fitter
from oscr_torch.model.settings import Settings
from oscr_torch.simulation.simulator import simulate_batch
from oscr_torch.study.folder import write_study
from oscr_torch.study.shapes import cell_outlines
from tests.helpers.common import (
    CPU,
    ENGINES,
    TINY_LINES,
    fit,
    model_at_random,
    oscr,
    simulated_study,
    value,
    worker_for,
    write_tables,
)
from tests.oracles.transects import MonteCarlo

TRUE_MODEL = {
    "detection": {"ship": "hazard_rate"},
    "formula": {"density": "depth", "gamma": "1", "phi": "1", "eta": "gamma"},
    "quadrature": 0.1,
}


BY_SEX = {"p0": "platform+sex", "sigma_move": "sex", "density": "depth+sst", "gamma": "sex+time", "phi": "time"}
CASES = {
    "plain": {},
    "closed": {"model": "closed", "detection": "hazard_rate", "formula": {"sigma_move": "time", "use": "sst"}},
    "the paper's": {"detection": {"ship": "hazard_rate"}, "formula": BY_SEX | {"eta": "gamma"}},
    "separate use, no return": {
        "model": "no_return",
        "formula": BY_SEX | {"use": "depth:sex", "scale": "platform+time"},
    },
    "fidelity, truncated": {"model": "telemetry", "centres": "fidelity", "formula": BY_SEX, "fixed": {"M": 9}},
    "silent tags, of no given date": {"model": "telemetry", "telemetry": "imperfect"},
}


@ENGINES
@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_is_a_monte_carlo_integral(tiny_lines, case, engine):
    study = replace(tiny_lines, info={"truncation": 1.2}) if "truncated" in case else tiny_lines
    model, data, x = model_at_random(study, engine=engine, quadrature=0.3, **CASES[case])
    x[:, model.places["scale"]] -= 0.7
    objective = data.objective(model)
    assert -objective.value(x).item() == approx(MonteCarlo(model, x).log_likelihood(), abs=1e-3)
    assert torch.autograd.gradcheck(objective.value, x.requires_grad_(), atol=1e-7, rtol=1e-6, fast_mode=True)


@ENGINES
@pytest.mark.parametrize("sigma_move", ["1", "time"])
def test_rows_by_x_and_y_give_the_likelihood_of_rows_by_cell(line_scenario, sigma_move, engine):
    """Moving every centre by a hair, each in its own way, leaves no lattice."""
    study = simulated_study(line_scenario)
    outlines = study.cells[["cell"]].assign(wkt=shapely.to_wkt(cell_outlines(study)))
    hairs = np.random.default_rng(0).uniform(0, 1e-10, (2, len(study.cells)))
    results = []
    for x_shift, y_shift in (0 * hairs, hairs):
        cells = study.cells.assign(x=study.cells["x"] + x_shift, y=study.cells["y"] + y_shift)
        moved = replace(study, cells=cells, cell_shapes=outlines)
        model, data, x = model_at_random(moved, engine=engine, quadrature=0.01, formula={"sigma_move": sigma_move})
        assert (model.survey.ranges.lattice is None) == x_shift.any()
        results.append(data.objective(model)(x))
    torch.testing.assert_close(*results, rtol=1e-7, atol=1e-7)


def test_a_pool_gives_entry_and_return(tiny_lines):
    model, _, x = model_at_random(tiny_lines, quadrature=0.01, formula={"eta": "gamma"}, fixed={"M": 50})
    gamma, dynamics = model.values("gamma", x)[0, 0].numpy(), model.dynamics(x)
    entrants = [50 * gamma[t] * np.prod(1 - gamma[:t]) for t in range(4)]
    assert (dynamics.n_super * dynamics.entry).flatten().tolist() == approx(entrants)
    assert dynamics.eta.flatten().tolist() == approx([0, gamma[2], gamma[3]])


@pytest.mark.parametrize("function", ["half_normal", "hazard_rate"])
@pytest.mark.parametrize("scale", [0.02, 1.0])
def test_the_area_searched_has_its_closed_form(tmp_path, function, scale):
    """A slanting line of length 50 in a wide sea covers a strip, and a disc at its two ends."""
    tables = {
        "cells": "cell,x,y,area\n"
        + "".join(f"c{x}_{y},{x},{y},400\n" for x in range(0, 200, 20) for y in range(0, 200, 20)),
        "transects": "survey,occasion,x0,y0,x1,y1\n1,1,70,70,100,110\n",
    }
    scenario = {"design": str(write_tables(tmp_path, tables)), "p0": 1, "scale": scale, "shape": 5, "sigma_move": 1e7}
    process = worker_for(scenario | {"detection": function}, ["closed"], quadrature=0.5).process
    searched = -process.detection.likelihood().log_missed.expm1().mean().item() * 200**2
    strip, disc = (
        (2 * gamma_function(0.8), gamma_function(0.6)) if function == "hazard_rate" else ((2 * np.pi) ** 0.5, 2)
    )
    assert searched == approx(50 * scale * strip + np.pi * scale**2 * disc, rel=1e-3)


@pytest.mark.slow
def test_refining_the_integral_leaves_abundance_alone():
    preset = read_preset("right_whale")
    both = [Settings(detection=preset["detection"], formula=preset["formula"], quadrature=times) for times in (1, 4)]
    usual, finer = (
        Fitter(read_study("right_whale"), [settings], CPU).fit(settings, standard_errors=False) for settings in both
    )
    assert usual.nll != finer.nll
    for name in ("N", "N_super", "N_realised"):
        assert value(usual, name) == approx(value(finer, name), rel=1e-3)
    assert value(usual, "arrivals", group="").sum() == approx(value(usual, "N_super", group=""))
    sizes, phi = value(usual, "N", group="other"), value(usual, "phi", group="other")
    comers = value(usual, "arrivals", group="other")[2:] + value(usual, "returns", group="other")
    assert sizes[2:] == approx(sizes[1:-1] * phi[1:] + comers)


def test_the_simulator_sees_what_the_likelihood_expects(line_scenario, tmp_path):
    """With cells cut into ragged shapes, and sightings truncated."""
    study = read_study(line_scenario["design"])
    squares = shapely.buffer(shapely.points(study.cells[["x", "y"]]), 2.5, cap_style="square")
    shapes = shapely.difference(squares, shapely.buffer(shapely.points(study.cells[["x", "y"]] + 1.5), 2))
    ragged = {"cell_shapes": study.cells[["cell"]].assign(wkt=shapely.to_wkt(shapes)), "info": {"truncation": 4}}
    write_study(replace(study, **ragged), tmp_path / "ragged")
    process = worker_for(line_scenario | {"design": str(tmp_path / "ragged"), "n_super": 5000}, quadrature=0.1).process
    simulated, detection = simulate_batch(process, 1, range(10)), process.detection
    histories, real = simulated.histories, simulated.histories.count > 0
    survey, cell, distance, xy = histories.details
    centres = simulated.present.sum(0)[..., None] * detection.log_density.exp()
    by_pass = (detection.animals_at_nodes(centres) * detection.at_nodes()).sum(-1).flatten()
    observed = torch.bincount(2 * survey[real] + histories.detector[real])
    assert ((observed - by_pass).abs() < 4 * by_pass.sqrt()).all()
    assert observed.sum().item() == approx(by_pass.sum().item(), rel=0.01)
    assert shapely.intersects_xy(shapes[cell[real]], xy[real].numpy()).all()
    assert 3.99 < distance.max() <= 4


def test_an_experiment_recovers_the_truth(line_scenario):
    summary = simulate(line_scenario, replicates=40, models=["open"], **TRUE_MODEL).summary
    truths = summary.set_index(["parameter", "group"])["truth"]
    wanted = {("p0", "ship"): 0.8, ("scale", "plane"): 3, ("eta", ""): 0.3, ("M", ""): 300 / (1 - 0.7**5)}
    assert truths[list(wanted)].tolist() == approx(list(wanted.values()))
    assert (summary["bias"].abs() < 3.5 * summary["bias_se"]).all()
    assert summary["coverage"].mean() == approx(0.95, abs=0.03)
    assert (summary["converged"] == 1).all()


@pytest.mark.slow
def test_checks_and_aic_tell_detection_functions_apart(line_scenario):
    study = simulated_study(line_scenario | {"n_super": 1000, "detection": "hazard_rate", "shape": 2})
    shared = {name: TRUE_MODEL[name] for name in ("formula", "quadrature")}
    right, wrong = compare(study, ["detection=half_normal", "detection=hazard_rate"], model="open", **shared).fits
    assert right.settings["detection"] == {"plane": "hazard_rate", "ship": "hazard_rate"}
    p_values = [
        check(result, replicates=19).tests.query("test == 'distances'")["p_value"].item() for result in (right, wrong)
    ]
    assert p_values[1] <= 0.05 < p_values[0]


def test_the_command_sees_the_kind_of_study(line_scenario, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_study(simulated_study(line_scenario), tmp_path / "study")
    keys = ["detection.ship=hazard_rate", "fixed.p0.ship=0.8", "formula.use=depth", "formula.phi=1", "quadrature=0.1"]
    assert oscr("fit", "study=study", "out=fit", "model=open", "formula.beta0=time", *keys) == 0
    assert "formula.beta0 has no effect" in capsys.readouterr().err
    saved = read_fit("fit")
    assert value(saved, "p0", "note").tolist() == ["", "fixed"]
    assert saved.density().groupby("occasion")["animals"].sum().to_numpy() == approx(value(saved, "N_realised"))
    assert saved.predict("use", {"depth": [-1, 1]})["estimate"].is_monotonic_decreasing
    assert "animals that the fit puts in it" in (tmp_path / "fit/report.html").read_text(encoding="utf-8")


def test_what_transects_cannot_do(tiny_lines):
    for options, message in (
        ({"model": "nonspatial"}, "are for detectors"),
        ({"detection": {"boat": "hazard_rate"}}, "not one of plane, ship"),
        ({"formula": {"gamma": "time", "entry": "time"}}, "from a pool"),
    ):
        with pytest.raises(OscrError, match=message):
            fit(tiny_lines, quadrature=0.01, **options)


@pytest.mark.parametrize(
    ("name", "extra", "message"),
    [
        ("sightings", "A,s1,1,1\n", r"sightings.csv, row 8: A is seen again in survey s1"),
        ("sightings", "D,s9,1,1\n", r"row 8: survey s9 is not in transects.csv"),
        ("sightings", "D,s1,3,3\n", r"row 8: .* is in no cell"),
        ("transects", "s1,2,ship,0,0,1,1\n", r"row 2: several occasions have a survey s1"),
        ("transects", "s6,2,ship,0,0,1,\n", r"transects.csv, row 9: y1 is missing"),
        ("effort", "occasion,detector,surveys\n", "both transects.csv and effort.csv"),
    ],
)
def test_bad_folders(tmp_path, name, extra, message):
    with pytest.raises(OscrError, match=message):
        read_study(write_tables(tmp_path, TINY_LINES | {name: TINY_LINES.get(name, "") + extra}))


def test_truncation_is_reported_and_a_folder_round_trips(tiny_lines, tmp_path):
    assert tiny_lines.sightings["distance"][[0, 1, 4, 5]].tolist() == approx([0.2, 0, 0.9, 0.6])
    assert tiny_lines.sightings["platform"].tolist() == ["plane", "plane", "plane", "ship", "ship", "plane"]
    write_study(replace(tiny_lines, info={"truncation": 0.8}), tmp_path / "copy")
    copy = read_study(tmp_path / "copy")
    pd.testing.assert_frame_equal(copy.transects, tiny_lines.transects)
    pd.testing.assert_frame_equal(
        copy.sightings, tiny_lines.sightings.drop(index=4).reset_index(drop=True), check_dtype=False
    )
    assert "1 sighting lies beyond the truncation" in copy.notes[0]


def test_another_truncation_is_another_experiment(line_scenario, tmp_path):
    design = read_study(line_scenario["design"])
    write_study(design, tmp_path / "design")
    run = {"replicates": 1, "models": ["closed"], "quadrature": 0.01, "out": tmp_path / "run"}
    simulate(line_scenario | {"design": str(tmp_path / "design")}, **run)
    write_study(replace(design, info={"truncation": 2}), tmp_path / "design")
    with pytest.raises(OscrError, match=r"scenario\.design was"):
        simulate(line_scenario | {"design": str(tmp_path / "design")}, **run)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"design": "right_whale", "sigma": 4}, "no effect on a design of transects"),
        ({"sigma_move": 4}, "no effect on a design of detectors"),
        ({"phi": 0.3, "groups": {"a": {"phi": 0.5}, "b": {"phi": 0.7}}}, r"like scenario\.groups\.a\.phi"),
    ],
)
def test_a_scenario_value_that_nothing_reads_is_refused(scenario, message):
    with pytest.raises(OscrError, match=message):
        simulate(scenario)


def test_sightings_at_the_observers_position_are_noticed(line_scenario):
    study = simulated_study(line_scenario)
    on_the_line = replace(study, sightings=study.sightings.assign(distance=1e-5))
    with pytest.raises(OscrError, match="position of the boat"):
        fit(on_the_line, "closed")
    in_metres = replace(study, info={"length_unit": "m"})
    assert any("observer's position" in warning for warning in fit(in_metres, "closed", quadrature=0.01).warnings)
