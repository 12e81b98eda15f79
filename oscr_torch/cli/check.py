"""`oscr check`"""

from oscr_torch.api.analysis import check
from oscr_torch.cli.task import Task
from oscr_torch.files import atomic_folder, write_csv
from oscr_torch.report.checks import goodness_figure
from oscr_torch.report.figures import save_figure
from oscr_torch.report.terminal import print_table, print_warnings


def run(task: Task) -> None:
    result = check(resume=task.out / "bootstrap", **task.options)
    with atomic_folder(task.out) as scratch:
        write_csv(result.tests, scratch / "goodness_of_fit.csv")
        write_csv(result.histories, scratch / "histories.csv")
        save_figure(goodness_figure(result), scratch / "goodness_of_fit.png")
        task.save_config(scratch)
    print_table(
        result.tests[result.tests["occasion"] == ""], "Goodness of fit: a small p_value speaks against the model"
    )
    print_warnings(result.warnings)
    print(f"Wrote {task.out}: goodness_of_fit.csv has each occasion, and goodness_of_fit.png shows them.")
