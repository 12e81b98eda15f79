"""Timing helpers."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from oscr_torch.api.experiments import plan_experiment
from oscr_torch.simulation.job import ExperimentJob, ExperimentWorker

ONE_CORE = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Cost:
    wall: float
    cpu: float
    peak_gb: float
    """Of the largest process."""


def run(*command: object) -> Cost:
    """What a whole command costs, from start-up to exit."""
    start = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, env=os.environ | ONE_CORE)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{command} failed")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Cost(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak / 1e9)


def oscr(*words: object) -> Cost:
    with TemporaryDirectory() as folder:
        return run(Path(sys.executable).with_name("oscr"), *words, f"out={folder}/out")


def clock(device: torch.device) -> float:
    """CPU seconds on a CPU, and elapsed seconds on a GPU."""
    if device.type == "cpu":
        return time.process_time()
    torch.cuda.synchronize(device)
    return time.perf_counter()


def worker(
    device: torch.device, models: tuple[str, ...], scenario: dict | None = None, **options: object
) -> ExperimentWorker:
    job: ExperimentJob = plan_experiment(scenario, models, True, 1, **options)[0]
    return job.on(device)
