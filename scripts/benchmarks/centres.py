"""What each model of activity centres costs, on data in which it is true."""

import pandas as pd
import torch

from benchmarks.measure import clock, worker
from oscr_torch.fitting.data_sets import DataSets
from oscr_torch.hardware import choose_device
from oscr_torch.results.estimates import Uncertainty
from oscr_torch.simulation.simulator import simulate_batch


def seconds(centres: str, model: str, replicates: int, device: torch.device) -> dict[str, float]:
    """For each data set, with the simpler fits that give its starting values."""
    work = worker(device, (model,), {"centres": centres}, centres=centres)
    histories = simulate_batch(work.process, work.job.seed, range(replicates)).histories
    start = clock(device)
    optimum = DataSets(histories, work.design.survey).fit(work.models[model])
    fitted = clock(device)
    Uncertainty(optimum).estimates(histories, brief=True)
    return {
        "seconds": (fitted - start) / replicates,
        "with SE": (clock(device) - start) / replicates,
        "evaluations": float(optimum.evaluations.double().mean()),
        "converged": float(optimum.converged.double().mean()),
    }


def main(
    centres: tuple[str, ...] = ("static", "fidelity"), model: str = "open", replicates: int = 50, device: str = "cpu"
) -> None:
    torch.set_num_threads(1)
    seconds("independent", model, 2, choose_device(device))  # warm up
    table = pd.DataFrame(
        {name: seconds(name, model, replicates, choose_device(device)) for name in ("independent", *centres)}
    ).T
    table[["ratio", "ratio with SE"]] = table[["seconds", "with SE"]] / table.loc["independent", ["seconds", "with SE"]]
    print(table.round(3).to_string())
