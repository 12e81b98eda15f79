"""`oscr design`"""

from dataclasses import fields
from typing import Any

from oscr_torch.api.designing import design
from oscr_torch.cli.task import Task
from oscr_torch.report.designs import print_designs
from oscr_torch.report.failures import written
from oscr_torch.simulation.batching import Resources
from oscr_torch.simulation.scenario import Scenario
from oscr_torch.simulation.shards import fingerprint

# Changing these leaves the simulated data as they are, so a second run can reuse them.
_REUSABLE = ("cost", "target_cv", "target_parameter", "trend", "shortlist", "replicates")
_RESOURCES = tuple(own.name for own in fields(Resources))
# These are left out at their defaults, so that the folders of releases without them are still found.
_LATER_KEYS = ("likelihood", "heterogeneity", "heterogeneity_points", "transients", "deaths", "rates")
_LATER_SCENARIO_KEYS = ("survival", "rates", "recruitment", "growth")


def _folder_name(options: dict[str, Any]) -> str:
    unset = [key for key in _LATER_KEYS if options[key] is None]
    usual = [key for key in _LATER_SCENARIO_KEYS if options["scenario"][key] == getattr(Scenario, key)]
    named = {key: value for key, value in options.items() if key not in (*_REUSABLE, *_RESOURCES, *unset)}
    scenario = {key: value for key, value in options["scenario"].items() if key not in usual}
    return fingerprint(named | {"scenario": scenario})


def run(task: Task) -> None:
    out = task.out
    if not task.out_was_given:
        out /= _folder_name(task.options)
    result = design(out=out, **task.options)
    task.save_config(out)
    print_designs(result)
    print(f"Wrote {out}: {written(out, 'designs.csv', 'heat_map.png', 'frontier.png', 'tensorboard')}.")
