"""What each type of detector and learned response costs beside the pooled model, at equal numbers of detections."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd
import torch

from benchmarks.measure import median_seconds, worker
from oscr_torch import fit
from oscr_torch.fitting.data_sets import DataSets
from oscr_torch.hardware import Hardware
from oscr_torch.likelihood.data import Histories
from oscr_torch.likelihood.engine import Engine
from oscr_torch.model.model import Model
from oscr_torch.results.estimates import Uncertainty
from oscr_torch.simulation.export import simulated_study
from oscr_torch.simulation.simulator import simulate_batch
from oscr_torch.study.folder import write_tables
from oscr_torch.study.surveys import pooled_effort

TYPES = ("proximity", "count", "multi")


def _data(
    engine: Engine, scenario: dict, response: str, replicates: int, wanted: float | None
) -> tuple[Model, Histories]:
    """The default experiment, with beta0 moved until it has the wanted detections."""
    beta0 = -3.0
    for _ in range(6):
        work = worker(engine, ("open",), scenario | {"beta0": beta0}, formula={"beta0": response or "1"})
        histories = simulate_batch(work.process, 1, range(replicates)).histories
        if wanted is None or abs(gap := math.log(wanted / float(histories.count.sum()))) < 0.01:
            break
        beta0 += gap
    return work.models["open"], histories


def _seconds(work: Callable[[], Any]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def _fit_with_errors(model: Model, histories: Histories) -> None:
    Uncertainty(DataSets(histories).fit(model)).estimates(histories, brief=True)


def by_type(engine: Engine, replicates: int, rounds: int) -> pd.DataFrame:
    cases = {"pooled": _data(engine, {}, "", replicates, None)}
    wanted = float(cases["pooled"][1].count.sum())
    for response in ("", "b", "bk"):
        for name in TYPES:
            scenario = {"detector_type": name, "by_survey": True} | ({response: 1.0} if response else {})
            cases[f"{name} {response}".strip()] = _data(engine, scenario, response, replicates, wanted)
    optima = {name: DataSets(histories).fit(model) for name, (model, histories) in cases.items()}
    work = {
        "fit with errors": {name: partial(_fit_with_errors, *case) for name, case in cases.items()},
        "value and gradient": {name: partial(own.objective, own.x) for name, own in optima.items()},
    }
    table = pd.DataFrame({"detections": {name: int(own.count.sum()) // replicates for name, (_, own) in cases.items()}})
    for column, jobs in work.items():
        seconds = pd.Series(median_seconds({name: partial(_seconds, job) for name, job in jobs.items()}, rounds))
        table[f"{column}, ms"], table[f"{column}, ratio"] = 1e3 * seconds / replicates, seconds / seconds["pooled"]
    return table


def many_nights(engine: Engine, rounds: int, nights: int = 300) -> dict[str, float]:
    """Seconds for a whole closed fit to 64 cameras over 1,600 cells, night by night and with the nights pooled beforehand."""
    cells = pd.DataFrame([(f"{x}-{y}", x / 2, y / 2, 0.25) for x in range(40) for y in range(40)])
    detectors = pd.DataFrame([(f"d{x}-{y}", 4.5 + 1.5 * x, 4.5 + 1.5 * y) for x in range(8) for y in range(8)])
    effort = pd.DataFrame({"occasion": 1, "survey": range(1, nights + 1)}).merge(
        detectors[0].rename("detector"), "cross"
    )
    tables = {
        "cells": cells.set_axis(["cell", "x", "y", "area"], axis=1),
        "detectors": detectors.set_axis(["detector", "x", "y"], axis=1),
        "effort": effort,
    }
    with TemporaryDirectory() as folder:
        write_tables(tables, {}, Path(folder))
        study = simulated_study(
            worker(engine, ("closed",), {"design": folder, "n_super": 200, "sigma": 1, "beta0": -5}), 0
        )
    counts = study.encounters.groupby(["individual", "occasion", "detector"], as_index=False)["count"].sum()
    studies = {
        "pooled": replace(study, effort=pooled_effort(study.effort), encounters=counts),
        f"{nights} nights": study,
    }
    jobs = {name: partial(fit, own, "closed", device=str(engine.device)) for name, own in studies.items()}
    return median_seconds({name: partial(_seconds, job) for name, job in jobs.items()}, rounds)


def main(replicates: int = 50, rounds: int = 3) -> None:
    torch.set_num_threads(1)
    engine = Hardware("cpu").engine()
    print(by_type(engine, replicates, rounds).round(2).to_string(), flush=True)
    print("Seconds for one closed fit:", {name: round(own, 2) for name, own in many_nights(engine, rounds).items()})
