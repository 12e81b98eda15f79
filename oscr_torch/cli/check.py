"""`oscr check`"""

from dataclasses import fields
from functools import partial
from pathlib import Path

from oscr_torch.api.fitting import Check, check, fit
from oscr_torch.cli.task import Task
from oscr_torch.errors import OscrError
from oscr_torch.files import atomic_folder, followed_by, write_csv
from oscr_torch.hardware import Hardware
from oscr_torch.report.checks import goodness_figure, sensitivity_figure
from oscr_torch.report.failures import draw, written
from oscr_torch.report.terminal import print_table, print_warnings
from oscr_torch.results.saved import CHECK_FILES
from oscr_torch.results.sensitivity import SETTLED
from oscr_torch.simulation.manifest import require_same_simulator


def _draw(result: Check, folder: Path) -> None:
    if len(result.tests):
        draw(folder / "goodness_of_fit.png", goodness_figure, result)
    if len(result.sensitivity):
        draw(folder / "sensitivity.png", sensitivity_figure, result.sensitivity)


def run(task: Task) -> None:
    options = dict(task.options)
    folder, study = options.pop("fit"), options.pop("study")
    if bool(folder) == bool(study):
        raise OscrError("oscr check needs either fit=DIR, or study=DIR to check the default model.")
    resume = task.out / "bootstrap"
    if options["replicates"]:  # before the study is fitted, which may take long
        require_same_simulator(resume)
    result = check(
        folder or fit(study, **{own.name: options[own.name] for own in fields(Hardware)}),
        resume=resume,
        **options,
    )
    with followed_by(partial(_draw, result), task.out), atomic_folder(task.out, stale=CHECK_FILES) as scratch:
        if len(result.tests):
            write_csv(result.tests, scratch / "goodness_of_fit.csv")
            write_csv(result.histories, scratch / "histories.csv")
        if len(result.sensitivity):
            write_csv(result.sensitivity, scratch / "sensitivity.csv")
        task.save_config(scratch)
    if len(result.tests):
        print_table(
            result.tests[result.tests["occasion"] == ""], "Goodness of fit: a small p_value speaks against the model"
        )
    if len(result.sensitivity):
        title = f"Other grids: density and sigma (or sigma_move) should stay within {SETTLED:.0%}"
        title += ", while N grows with the buffer" * ("buffer_km" in set(result.sensitivity["varied"]))
        print_table(result.sensitivity.drop(columns=["nll", "converged"]), title, sections="varied")
    print_warnings(result.warnings)
    print(f"Wrote {task.out}: {written(task.out, *CHECK_FILES)}.")
