"""`oscr prepare`"""

from oscr_torch.api.preparing import prepare
from oscr_torch.cli.task import Task
from oscr_torch.report.terminal import print_lines, print_table, print_warnings


def run(task: Task) -> None:
    with task.claim() as output:
        result = prepare(out=output, **task.options)
    print_lines(result.readings)
    account = result.account
    if account["file"].nunique() > 8:  # a folder of tracks
        folders = account["file"].str.replace(r"[^/\\]*\.(\w+)$", r"*.\1", regex=True)
        many = account.groupby(folders)["file"].transform("nunique") > 3
        account = account.assign(file=folders.where(many, account["file"]))
        account = account.groupby(["file", "outcome", "reason"], sort=False, as_index=False).sum()
    if len(account):
        print_table(account, "What became of each row")
    print_warnings(result.warnings)
    print(f"Wrote {task.out}." + f" Look at {task.out / 'map.png'}." * (task.out / "map.png").exists())
