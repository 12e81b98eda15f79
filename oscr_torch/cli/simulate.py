"""`oscr simulate`"""

from oscr_torch.api.simulating import plan_experiment, simulate
from oscr_torch.cli.default_folder import default_folder
from oscr_torch.cli.task import Task
from oscr_torch.report.terminal import print_bias


def run(task: Task) -> None:
    options, out = dict(task.options), task.out
    replicates, studies = options.pop("replicates"), options.pop("studies")
    if "out" not in task.given:
        out = default_folder(out, plan_experiment(**options)[0].identity())
    with task.claim(folder=out) as output:
        experiment = simulate(replicates=replicates, studies=studies, out=output, **options)
    print_bias(experiment.summary)
    written = ", ".join(path.name for pattern in ("*.csv", "*.png") for path in sorted(out.glob(pattern)))
    print(f"Wrote {out}: {written}. To browse: tensorboard --logdir {task.out}")
