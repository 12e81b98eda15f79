"""`oscr design`"""

from dataclasses import fields

from oscr_torch.api.designing import design
from oscr_torch.cli.task import Task
from oscr_torch.report.designs import print_designs
from oscr_torch.report.failures import written
from oscr_torch.simulation.batching import Resources
from oscr_torch.simulation.shards import folder_name

# Changing these leaves the simulated data as they are, so a second run can reuse them.
_REUSABLE = ("cost", "target_cv", "target_parameter", "trend", "shortlist", "replicates")
_RESOURCES = tuple(own.name for own in fields(Resources))


def run(task: Task) -> None:
    out = task.out
    if not task.out_was_given:
        out /= folder_name({key: value for key, value in task.options.items() if key not in _REUSABLE + _RESOURCES})
    result = design(out=out, **task.options)
    task.save_config(out)
    print_designs(result)
    print(f"Wrote {out}: {written(out, 'designs.csv', 'heat_map.png', 'frontier.png', 'tensorboard')}.")
