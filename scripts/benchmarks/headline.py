"""The headline figures. Each ratio is of two times from this run, on one core unless it says otherwise."""

import shutil
import sys
from collections.abc import Callable
from functools import partial
from tempfile import TemporaryDirectory

import torch

from benchmarks.baseline import time_tmb
from benchmarks.catalogue import constant_rates
from benchmarks.jobs import Keys, as_command, from_python
from benchmarks.measure import median_seconds, run

_PLAIN_FIT: Keys = {"study": "cape_cod", "model": "open"}
_HARD_FIT = _PLAIN_FIT | constant_rates() | {"centres": "static", "heterogeneity": True, "transients": True}
_IN_EXPERIMENTS: dict[str, Keys] = {
    "a fidelity fit": {"centres": "fidelity", "scenario": {"centres": "fidelity"}},
    "a fit with heterogeneity": {"heterogeneity": True, "scenario": {"heterogeneity": 0.5}},
    "that fit where there is none": {"heterogeneity": True},
}
_FITS_IN_EXPERIMENT = 100
_TURNS = 3
"""Each job beside TMB is run so many times, and its mean is taken, as is TMB's. One run can be a third off."""


def _show(name: str, top: float, bottom: float) -> None:
    print(f"{name:<80}{top:>9.3f}{bottom:>9.3f}{top / bottom:>8.2f}", flush=True)


def _command(function: str, keys: Keys) -> float:
    return as_command(function, keys).wall


def _simulate(replicates: int, standard_errors: bool, threads: int) -> float:
    return _command("simulate", {"replicates": replicates, "standard_errors": standard_errors, "threads": threads})


def _fit_in_experiment(keys: Keys, fits: int) -> float:
    """The mean seconds to simulate a data set, fit `open` with errors, and summarise it."""
    return from_python("simulate", keys | {"models": ["open"], "replicates": fits}).wall / fits


def _show_beside_tmb(replicates: int, baseline_replicates: int) -> None:
    fits = min(replicates, _FITS_IN_EXPERIMENT)
    timers = {
        "estimates": partial(_simulate, replicates, False, 1),
        **{name: partial(_fit_in_experiment, keys, fits) for name, keys in _IN_EXPERIMENTS.items()},
        "errors": partial(_simulate, replicates, True, 1),
        "two cores": partial(_simulate, replicates, True, 2),
    }
    took = dict.fromkeys(timers, 0.0)

    def measure(name: str) -> None:
        took[name] += timers[name]() / _TURNS

    turns = [partial(measure, name) for name in timers] * _TURNS
    if baseline_replicates and shutil.which("Rscript"):
        tmb, _ = time_tmb(baseline_replicates, between=turns)
        all_fits = replicates * tmb.sum()
        _show(f"TMB over all of oscr simulate, {replicates:,} replicates", all_fits["TMB"], took["estimates"])
        _show("  with standard errors", all_fits["TMB with SE"], took["errors"])
        for name in _IN_EXPERIMENTS:
            _show(f"TMB's mean fit over {name}, in an experiment, with errors", tmb["TMB with SE"].mean(), took[name])
    else:
        for turn in turns:
            turn()
        print("TMB was not timed. Seconds:", ", ".join(f"{name} {seconds:.3f}" for name, seconds in took.items()))
    _show("oscr simulate on one core over two", took["errors"], took["two cores"])


def _show_beside_plain_fit(rounds: int) -> None:
    with TemporaryDirectory() as folder:
        as_command("fit", _HARD_FIT | {"out": folder})
        check = {"fit": folder, "replicates": 19, "sensitivity": False}
        others: dict[str, Callable[[], float]] = {
            "intervals=profile": partial(_command, "fit", _PLAIN_FIT | {"intervals": "profile"}),
            "intervals=posterior": partial(_command, "fit", _PLAIN_FIT | {"intervals": "posterior"}),
            "model=auto": partial(_command, "fit", _PLAIN_FIT | {"model": "auto"}),
            "check of static centres, heterogeneity and transients": partial(_command, "check", check),
        }
        timers: dict[str, Callable[[], float]] = {
            "plain": partial(_command, "fit", _PLAIN_FIT),
            "torch": lambda: run(sys.executable, "-c", "import torch").wall,
        }
        took = median_seconds(timers | others, rounds)
    _show("The plain fit (oscr fit study=cape_cod model=open) over import torch", took["plain"], took["torch"])
    for name in others:
        _show(f"  {name}, over the plain fit", took[name], took["plain"])


def main(replicates: int = 1000, baseline_replicates: int = 40, rounds: int = 3) -> None:
    """With `replicates=0`, only the ratios to the plain fit are timed, and with `rounds=0` only those to TMB."""
    torch.set_num_threads(1)
    _simulate(2, True, 1)  # compiles, if need be, which is not counted for TMB either
    print(f"{'':<80}{'seconds':>9}{'seconds':>9}{'ratio':>8}")
    if replicates:
        _show_beside_tmb(replicates, baseline_replicates)
    if rounds:
        _show_beside_plain_fit(rounds)
