"""The headline figures. Each is a ratio of two times from this run, on one core unless it says otherwise."""

import shutil
import sys

import numpy as np
import torch

from benchmarks import centres, launches, transects
from benchmarks.baseline import time_tmb
from benchmarks.measure import median_seconds, oscr, run
from oscr_torch.hardware import Hardware

BEFORE = "a1496e1"
_LIBRARIES = """
from oscr_torch.process_settings import tune_process
tune_process()
import hydra, oscr_torch.cli.fit
from oscr_torch.hardware import Hardware
Hardware("cpu").engine()
"""


def _show(name: str, top: float, bottom: float, target: str) -> None:
    print(f"{name:<66}{top:>9.3f}{bottom:>9.3f}{top / bottom:>8.2f}  {target}", flush=True)


def _simulate(replicates: int, standard_errors: bool, threads: int) -> float:
    keys = f"replicates={replicates}", f"standard_errors={standard_errors}", f"threads={threads}", "device=cpu"
    return oscr("simulate", *keys).wall


def _fidelity_seconds(count: int) -> tuple[float, float]:
    """The mean for a fit with errors: made alone, and made in one batch."""
    engine = Hardware("cpu").engine()
    alone = [centres.seconds("fidelity", "open", range(own, own + 1), engine)["with SE"] for own in range(count + 1)]
    return float(np.mean(alone[1:])), centres.seconds("fidelity", "open", range(1, count + 1), engine)["with SE"]


def main(replicates: int = 1000, baseline_replicates: int = 40) -> None:
    torch.set_num_threads(1)
    _simulate(2, True, 1)  # compiles, if need be, which is not counted for TMB either
    alone, batched = _fidelity_seconds(20)
    estimates, errors = _simulate(replicates, False, 1), _simulate(replicates, True, 1)
    two_cores = _simulate(replicates, True, 2)
    tmb = time_tmb(baseline_replicates)[0] if baseline_replicates and shutil.which("Rscript") else None

    print(f"{'':<66}{'seconds':>9}{'seconds':>9}{'ratio':>8}  target")
    if tmb is None:
        print(f"TMB was not timed. oscr simulate took {estimates:.1f} s, and {errors:.1f} s with errors.")
        print(f"A fidelity fit with errors took {alone:.3f} s alone, and {batched:.3f} s in a batch.")
    else:
        name = f"TMB over all of oscr simulate, {replicates:,} replicates"
        _show(name, replicates * tmb["TMB"].sum(), estimates, "50 or more")
        _show("  with standard errors", replicates * tmb["TMB with SE"].sum(), errors, "60 or more")
        _show("TMB's mean fit over one fidelity fit, both with errors", tmb["TMB with SE"].mean(), alone, "2.5 or more")
        _show("  in a batch of 20", tmb["TMB with SE"].mean(), batched, "2.5 or more")
    _show("oscr simulate on one core over two", errors, two_cores, "1.7 or more")
    for name, (now, then) in transects.seconds(BEFORE).items():
        _show(f"right_whale now over {BEFORE}: {name}", now, then, "0.33 or less")
    timers = {
        "fit": lambda: oscr("fit", "study=cape_cod", "threads=1", "device=cpu").wall,
        "libraries": lambda: run(sys.executable, "-c", _LIBRARIES).wall,
        "torch": lambda: run(sys.executable, "-c", "import torch").wall,
    }
    fit, libraries, start_up = median_seconds(timers, 7).values()
    _show("oscr fit study=cape_cod, with its report, over import torch", fit, start_up, "2 or less")
    _show("  only importing its libraries and loading the kernels", libraries, start_up, "")
    launches.main()
