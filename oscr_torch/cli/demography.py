"""`oscr demography`"""

import pandas as pd

from oscr_torch.api.demography import demography
from oscr_torch.cli.task import Task
from oscr_torch.files import atomic_folder, followed_by, write_csv
from oscr_torch.report.classic import demography_figure
from oscr_torch.report.failures import draw, written
from oscr_torch.report.terminal import print_table, print_warnings


def run(task: Task) -> None:
    result = demography(**task.options)
    table = result.life_table
    mature = table["fertility"] > 0
    rates = {
        "growth_rate": result.growth_rate,
        "replacement_fertility": result.replacement_fertility,
        "elasticity_fertility": table["elasticity_fertility"].sum(),
        "elasticity_juvenile_survival": table["elasticity_survival"][~mature].sum(),
        "elasticity_adult_survival": table["elasticity_survival"][mature].sum(),
    }
    summary = pd.DataFrame(rates.items(), columns=["quantity", "value"])
    with (
        followed_by(lambda folder: draw(folder / "demography.png", demography_figure, result), task.out),
        atomic_folder(task.out, stale=["demography.png"]) as scratch,
    ):
        for name, own in {"totals": result.totals, "life_table": table, "rates": summary}.items():
            write_csv(own, scratch / f"{name}.csv", digits=7)
        task.save_config(scratch)
    life = ", ".join(f"{name}={task.options[name]}" for name in ("mortality", "maturity", "longevity"))
    print(f"Life history: {life}. The defaults are the white shark's.")
    print_table(summary, "The Leslie matrix")
    print_table(result.totals, "Animals of all ages, with 95% intervals and the CV from each source alone")
    print_warnings(result.warnings)
    print(f"Wrote {task.out}: {written(task.out, 'totals.csv', 'life_table.csv', 'rates.csv', 'demography.png')}.")
