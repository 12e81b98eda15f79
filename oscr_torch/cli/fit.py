"""`oscr fit`"""

import sys
from functools import partial
from pathlib import Path

import pandas as pd

from oscr_torch.api.fitting import fit, write_report
from oscr_torch.cli.task import Task
from oscr_torch.errors import require_flag
from oscr_torch.files import atomic_folder, followed_by, write_csv
from oscr_torch.report.answer import answer_sentences, averaging_sentence, fit_sentence, growth_sentences
from oscr_torch.report.failures import dispensable
from oscr_torch.report.page import headline_rows
from oscr_torch.report.terminal import print_lines, print_table, print_warnings
from oscr_torch.results.fit import Fit
from oscr_torch.results.saved import require_fit_folder
from oscr_torch.study.shapes import write_geopackage

NOT_CONVERGED = 3


def write_derived(result: Fit, folder: Path, locations: bool) -> None:
    """All that is made from a fit, once that is saved."""
    if result.settings["model"] != "closed":
        with dispensable("posterior_states.csv"):
            write_csv(result.states(), folder / "posterior_states.csv", digits=6)
    if result._optimum.model.has_density:
        with dispensable("density.csv"):
            write_csv(result.density(), folder / "density.csv", digits=6)
        if result.study.info.get("crs"):
            with dispensable("density.gpkg"), atomic_folder(folder) as scratch:
                write_geopackage(result.study, result.density(), scratch / "density.gpkg")
    if result.auto:
        for name, rows in {"steps.csv": result.auto["steps"], "aic.csv": result.auto["models"]}.items():
            with dispensable(name):
                write_csv(pd.DataFrame(rows), folder / name)
    with dispensable("report.html"):
        write_report(result, folder / "report.html", locations=locations)


def run(task: Task) -> None:
    require_fit_folder(task.out)
    task.require_own_folder("fit.json", "estimates.csv")
    options = dict(task.options)
    locations = require_flag("locations", options.pop("locations"))
    result = fit(resume=task.out / "bootstrap", **options)
    with followed_by(partial(write_derived, result, locations=locations), task.out):
        result.save(task.out)
        task.save_config(task.out)
    score = fit_sentence(result) if result.sampling else f"k {result.k}, AIC {result.aic:.2f}"
    title = f"{result._optimum.model.settings.describe()}: {score}"
    if result.auto:
        print_lines(f"{step['question']} {step['answer']}" for step in result.auto["steps"][1:])
        title = f"{title}. {averaging_sentence(result)}"
    print_table(headline_rows(result), title)
    if len(sds := result.coefficients[result.coefficients["term"].str.startswith("sd(")]) and result.sampling:
        print_table(sds, "How much the pooled levels differ")
    if result.auto:
        print_lines([*answer_sentences(result), f"To fit the best model alone: {result.auto['command']}"])
    else:
        print_lines(growth_sentences(result))
    print_warnings(result.warnings)
    report = task.out / "report.html"
    print(f"Wrote {task.out}. Open {report} in a browser." if report.exists() else f"Wrote {task.out}.")
    if not result.converged:
        sys.exit(NOT_CONVERGED)
