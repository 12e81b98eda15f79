"""`oscr fit`"""

import sys
from pathlib import Path

from oscr_torch.api.fitting import fit, write_report
from oscr_torch.cli.task import Task
from oscr_torch.files import atomic_folder, write_csv
from oscr_torch.report.page import headline_rows
from oscr_torch.report.terminal import print_table, print_warnings
from oscr_torch.results.fit import Fit
from oscr_torch.results.saved import DERIVED_FILES, require_fit_folder
from oscr_torch.study.shapes import write_geopackage

NOT_CONVERGED = 3


def write_fit(result: Fit, folder: Path) -> None:
    """The saved fit, and all that is derived from it."""
    require_fit_folder(folder)
    with atomic_folder(folder, stale=DERIVED_FILES) as scratch:
        result.save(scratch)
        write_report(result, scratch / "report.html")
        if result.settings["model"] != "closed":
            write_csv(result.states(), scratch / "posterior_states.csv", digits=6)
        if result.settings["model"] != "nonspatial":
            write_csv(density := result.density(), scratch / "density.csv", digits=6)
            if result.study.info.get("crs"):
                write_geopackage(result.study, density, scratch / "density.gpkg")


def run(task: Task) -> None:
    require_fit_folder(task.out)
    task.require_own_folder("fit.json", "estimates.csv")
    result = fit(resume=task.out / "bootstrap", **task.options)
    write_fit(result, task.out)
    task.save_config(task.out)
    title = f"{result._optimum.model.settings.describe()}: k {result.k}, AIC {result.aic:.2f}"
    print_table(headline_rows(result), title)
    print_warnings(result.warnings)
    print(f"Wrote {task.out}. Open {task.out / 'report.html'} in a browser.")
    if not result.converged:
        sys.exit(NOT_CONVERGED)
