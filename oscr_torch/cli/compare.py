"""`oscr compare`"""

from oscr_torch.api.arguments import listed
from oscr_torch.api.fitting import compare, read_fit
from oscr_torch.cli.fit import write_derived
from oscr_torch.cli.task import Task
from oscr_torch.errors import OscrError, require_flag
from oscr_torch.files import atomic_folder, followed_by, write_csv
from oscr_torch.report.comparison import print_ranking
from oscr_torch.report.terminal import print_table, print_warnings


def run(task: Task) -> None:
    options = dict(task.options)
    study, folders, models, changes = (options.pop(key) for key in ("study", "fits", "models", "candidates"))
    locations = require_flag("locations", options.pop("locations"))
    if bool(study) == bool(folders):
        raise OscrError("oscr compare needs either study=DIR with candidate models, or fits=[DIR,DIR].")
    data = study or [
        read_fit(str(folder), device=options["device"], kernels=options["kernels"]) for folder in listed(folders)
    ]
    comparison = compare(data, listed(models) + listed(changes), **options)
    best = comparison.fits[0]
    with (
        followed_by(lambda folder: write_derived(best, folder / "best", locations), task.out),
        atomic_folder(task.out) as scratch,
    ):
        write_csv(comparison.table, scratch / "aic.csv")
        write_csv(comparison.averaged, scratch / "averaged.csv")
        best.save(scratch / "best")
        task.save_config(scratch)
    print_ranking(comparison)
    if len(totals := comparison.averaged.query("occasion == ''")):
        print_table(totals, "Averaged by AIC weight")
    print_warnings(comparison.warnings)
    print(f"Wrote {task.out}: aic.csv, averaged.csv, and the best fit in best.")
