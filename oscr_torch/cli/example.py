"""`oscr example`"""

import shutil
from pathlib import Path

from oscr_torch.cli.task import Task
from oscr_torch.errors import OscrError
from oscr_torch.files import atomic_folder

SEASON = Path(__file__).parent.parent / "examples/season"


def run(task: Task) -> None:
    if task.out.is_dir() and any(task.out.iterdir()):
        raise OscrError(f"{task.out} is not empty. Choose another out.")
    with atomic_folder(task.out) as scratch:
        shutil.copytree(SEASON, scratch, dirs_exist_ok=True)
    print(
        f"Wrote {task.out}: the raw files of a simulated season. Its README.txt has the truth, and the command to run."
    )
