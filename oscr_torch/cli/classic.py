"""`oscr classic`"""

from functools import partial
from pathlib import Path

import pandas as pd

from oscr_torch.api.classic import Classic, classic
from oscr_torch.cli.task import Task
from oscr_torch.files import atomic_folder, followed_by, write_csv
from oscr_torch.report.classic import forest_plot, posterior_plot
from oscr_torch.report.failures import draw, written
from oscr_torch.report.terminal import print_lines, print_table, print_warnings


def _draw(result: Classic, folder: Path) -> None:
    draw(folder / "forest.png", forest_plot, result)
    if result.estimates["estimate"].notna()[0]:
        draw(folder / "posteriors.png", posterior_plot, result)


def run(task: Task) -> None:
    task.require_own_folder("by_occasion.csv", "estimates.csv")
    result = classic(**task.options)
    stale = ("forest.png", "posteriors.png", "closure.csv")
    with followed_by(partial(_draw, result), task.out), atomic_folder(task.out, stale) as scratch:
        for name in ("estimates", "by_occasion", "jolly_seber", "posteriors"):
            write_csv(getattr(result, name), scratch / f"{name}.csv", digits=9)
        if result.closure:
            write_csv(pd.DataFrame([result.closure]), scratch / "closure.csv", digits=6)
        task.save_config(scratch)
    print_lines(result.readings)
    print_table(result.estimates, "Numbers of animals, with 95% intervals")
    if result.closure:
        print(
            "Closure test: z = {z:.2f}, p = {p_value:.3g}. A small p means that animals come or go.".format(
                **result.closure
            )
        )
    else:
        print("Closure was not tested: that needs histories, with animals caught in several occasions but not all.")
    print_warnings(result.warnings)
    print(f"Wrote {task.out}: {written(task.out, 'estimates.csv', 'forest.png')} and more.")
