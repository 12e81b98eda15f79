"""One simulated study, fitted with standard errors: at the usual size, at ten times that along each axis, and very large."""

import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import torch

from benchmarks.measure import oscr, run, worker
from oscr_torch import fit, read_study
from oscr_torch.process_settings import tune_process
from oscr_torch.simulation.export import simulated_study
from oscr_torch.study.folder import write_study, write_tables

USUAL = {"animals": 1000, "cells": 100, "detectors": 12, "occasions": 20}
LARGE = {"animals": 5000, "cells": 5000, "detectors": 500, "occasions": 40}


def write_simulated(folder: Path, animals: int, cells: int, detectors: int, occasions: int, sigma: float = 0.15) -> int:
    """In a unit square, with sighting rates that see about half of the animals present. Returns how many are ever seen."""
    random, side = np.random.default_rng(1), int(np.ceil(cells**0.5))
    x, y = (np.indices((side, side)).reshape(2, -1)[:, :cells] + 0.5) / side
    places = pd.DataFrame(random.uniform(0.15, 0.85, (detectors, 2)), columns=["x", "y"]).assign(
        detector=range(detectors)
    )
    effort = pd.DataFrame({"occasion": range(1, occasions + 1), "surveys": 5}).merge(places["detector"], how="cross")
    tables = {
        "cells": pd.DataFrame({"cell": range(cells), "x": x, "y": y, "area": 1 / cells}),
        "detectors": places,
        "effort": effort.assign(effort=random.uniform(5, 30, len(effort)).round(1)),
    }
    write_tables(tables, {}, folder)
    rate = 1.2 / (5 * detectors * 2 * np.pi * sigma**2)
    scenario = {"design": str(folder), "n_super": animals, "sigma": sigma, "beta0": np.log(rate)}
    study = simulated_study(worker(torch.device("cpu"), ("closed",), scenario), 0)
    write_study(study, folder)
    return len(study.individuals)


def main(large: bool = True, centres: str = "independent", threads: int = 1) -> None:
    studies = {"usual": USUAL} | {f"{axis} x 10": USUAL | {axis: 10 * size} for axis, size in USUAL.items()}
    with TemporaryDirectory() as scratch:
        for name, sizes in studies.items():
            write_simulated(folder := Path(scratch, name), **sizes)
            for rates in ("occasion", "1"):
                cost = run(sys.executable, "-m", __name__, folder, centres, threads, rates)
                print(f"{name:<16}{(folder / 'result').read_text()}, peak {cost.peak_gb:.2f} GB", flush=True)
        if large:
            seen = write_simulated(folder := Path(scratch, "large"), **LARGE, sigma=0.04)
            cost = oscr("fit", f"study={folder}", f"centres={centres}", f"threads={threads}")
            print(f"oscr fit with {LARGE}, {seen} seen: {cost.wall:.0f} s, peak {cost.peak_gb:.2f} GB")


if __name__ == "__main__":  # one fit, in a process of its own so that its peak memory is too
    tune_process()
    torch.set_num_threads(int(sys.argv[3]))
    one, start = read_study(sys.argv[1]), time.perf_counter()
    result = fit(one, centres=sys.argv[2], formula=dict.fromkeys(("entry", "phi", "eta"), sys.argv[4]), device="cpu")
    Path(sys.argv[1], "result").write_text(
        f"k {result.k:>3}, {time.perf_counter() - start:5.2f} s, converged {result.converged}"
    )
