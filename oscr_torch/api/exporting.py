"""Handing a study to secr."""

import re
from os import PathLike
from pathlib import Path

from oscr_torch.api.arguments import as_study
from oscr_torch.errors import OscrError
from oscr_torch.exporting.result import SCRIPT, Export, export_study
from oscr_torch.files import Folder, as_path, atomic_folder, write_text
from oscr_torch.study.frames import Frames
from oscr_torch.study.study import Study


def _write(result: Export, out: Path) -> None:
    """Only an earlier export may be replaced: capt.txt is also what people call their own data."""
    if not (out / SCRIPT).exists():
        if taken := [name for name in result.files if (out / name).exists()]:
            raise OscrError(f"{out} holds {taken[0]}, which an export would replace. Choose another out.")
        stale = []
    else:
        stale = [path.name for path in out.iterdir() if re.fullmatch(r"trap(_\d+)?\.txt", path.name)]
    with atomic_folder(out, stale) as scratch:
        for name, text in result.files.items():
            for_excel = name.endswith(".csv") and not text.isascii()
            write_text(text, scratch / name, "utf-8-sig" if for_excel else "utf-8")


def export(
    study: Study | Folder | Frames,
    *,
    out: Folder | None = None,
    length_unit: str | None = None,
    area_unit: str | None = None,
) -> Export:
    """A study as secr's text files, with an R script that fits the closed model to them. With `out`, write them there.

    The units are needed only if the study does not state its own.
    """
    name = str(study) if isinstance(study, str | PathLike) else "FOLDER"
    result = export_study(as_study(study), name, length_unit, area_unit)
    if out is not None:
        _write(result, as_path(out))
    return result
