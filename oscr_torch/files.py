"""Writing outputs: whole or not at all, and with labels that a spreadsheet will not run."""

import json
import os
import re
import shutil
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO, TextIO

import pandas as pd

from oscr_torch.errors import LockedError, OscrError

# Spreadsheets run a cell that starts with one of = + - @. A leading apostrophe keeps it text.
FORMULA_START = r"'*[=+\-@\t\r]"
_NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"


Folder = str | os.PathLike[str]


def as_path(path: Folder) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise OscrError(
            f"A {type(path).__name__} was given where a path is needed. Name a folder, or see the function's help."
        )
    return Path(path).expanduser()


def _scratch_name(folder: Path) -> Path:
    return folder / f".partial-{uuid.uuid4().hex[:12]}"


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = _scratch_name(path.parent).with_suffix(path.suffix)
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def _keep_beside(scratch: Path, folder: Path) -> Path:
    """Under a name that is free: beside the folder, or else inside it."""
    folder = folder.resolve()
    parent = folder.parent if os.access(folder.parent, os.W_OK) else folder
    names = (f"{folder.name}-new{number if number > 1 else ''}" for number in count(1))
    kept = next(parent / name for name in names if not (parent / name).exists())
    return Path(shutil.move(scratch, kept))


def _swap(scratch: Path, folder: Path, names: list[str]) -> None:
    """All the old entries move aside before any new one moves in. Windows will not move a file that Excel has open."""
    (aside := _scratch_name(folder)).mkdir()
    try:
        for name in names:
            if os.path.lexists(folder / name):
                (folder / name).replace(aside / name)
    except BaseException as error:
        for entry in aside.iterdir():
            entry.replace(folder / entry.name)
        aside.rmdir()
        if not isinstance(error, PermissionError):
            raise
        kept = _keep_beside(scratch, folder)
        locked = LockedError(
            f"{folder / name} is locked, perhaps as it is open in Excel or a GIS. So {folder} is as it was, and the new results "
            f"are in {kept}. Close it and run again, or use those."
        )
        locked.kept = kept
        raise locked from error
    for entry in scratch.iterdir():
        entry.replace(folder / entry.name)
    shutil.rmtree(aside, ignore_errors=True)


@contextmanager
def atomic_folder(folder: Path, stale: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a scratch folder whose entries move into `folder` if the block succeeds.

    All move in, or none. `stale` names the other outputs of an earlier run, which go with it: optional ones, and any
    that are written later. Other files are left alone.
    """
    if folder.exists() and not folder.is_dir():
        raise OscrError(f"out={folder} is a file. Name a folder.")
    is_new = not folder.exists()
    scratch = _scratch_name(folder.absolute().parent if is_new else folder)
    scratch.mkdir(parents=True)
    try:
        yield scratch
        if is_new:
            scratch.rename(folder)
            return
        _swap(scratch, folder, sorted({*stale, *(entry.name for entry in scratch.iterdir())}))
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def followed_by(finish: Callable[[Path], object], folder: Path) -> Iterator[None]:
    """Once the block has saved results in `folder`, `finish` adds to them, even if a locked file sent them elsewhere."""
    try:
        yield
    except LockedError as error:
        finish(error.kept)
        raise
    finish(folder)


def _as_text(label: object) -> object:
    risky = isinstance(label, str) and re.match(FORMULA_START, label) and not re.fullmatch(_NUMBER, label)
    return f"'{label}" if risky else label


def unescape(label: str) -> str:
    """Undo the apostrophe that `write_csv` puts before a label."""
    return label[1:] if re.match("'" + FORMULA_START, label) else label


def csv_text(table: pd.DataFrame, *, header: bool = True, digits: int | None = None) -> str:
    safe = table.copy(deep=False)
    for name in table.select_dtypes(exclude=["number", "bool"]):
        labels = table[name].astype(object)
        if changed := {label: text for label in labels.unique() if (text := _as_text(label)) is not label}:
            safe[name] = labels.replace(changed)
    return safe.rename(columns=_as_text).to_csv(
        index=False, header=header, lineterminator="\n", float_format=f"%.{digits}g" if digits else None
    )


def write_text(text: str, path: Path, encoding: str = "utf-8") -> None:
    with atomic_file(path) as scratch:
        scratch.write_text(text, encoding=encoding, newline="")


def write_csv(table: pd.DataFrame, path: Path, digits: int | None = None) -> None:
    text = csv_text(table, digits=digits)
    # Excel needs a byte-order mark to see UTF-8; plain ASCII is spared it.
    write_text(text, path, "utf-8" if text.isascii() else "utf-8-sig")


@contextmanager
def atomic_text(path: Path) -> Iterator[TextIO]:
    """For text too large to hold whole."""
    with atomic_file(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        yield file


@contextmanager
def atomic_bytes(path: Path) -> Iterator[BinaryIO]:
    """For text that is already encoded, and too large to hold whole."""
    with atomic_file(path) as scratch, scratch.open("wb") as file:
        yield file


def write_csv_parts(parts: Iterable[pd.DataFrame], path: Path) -> None:
    with atomic_text(path) as file:
        file.writelines(csv_text(part, header=index == 0) for index, part in enumerate(parts))


def read_results(path: Path, text: Collection[str]) -> pd.DataFrame:
    """Read a table that `write_csv` wrote. All columns but `text` are numbers."""
    try:
        names = list(pd.read_csv(path, nrows=0))
        blanks = {name: [""] for name in names if name not in text}
        table = pd.read_csv(path, dtype=dict.fromkeys(text, str), keep_default_na=False, na_values=blanks)
        for name in names:
            column = table[name]
            table[name] = (
                column.map({label: unescape(label) for label in column.unique()})
                if name in text
                else pd.to_numeric(column)
            )
    except (OSError, ValueError) as error:
        raise OscrError(
            f"{path} cannot be read ({error}). Restore it, or run the command that made it again."
        ) from None
    return table


def write_json(content: dict[str, Any], path: Path) -> None:
    write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", path)


def require_format(path: Path, found: object, newest: int) -> None:
    if not isinstance(found, int) or not 1 <= found <= newest:
        raise OscrError(
            f"{path} has format_version {found}, and this release reads up to {newest}. Upgrade oscr-torch."
        )


def read_json(path: Path, newest: int) -> dict[str, Any]:
    """Read a versioned JSON file written by `write_json`."""
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
        version = content["format_version"]
    except FileNotFoundError:
        raise OscrError(f"{path} does not exist. Name a folder that oscr wrote.") from None
    except (ValueError, KeyError, TypeError) as error:
        raise OscrError(f"{path} is damaged ({error}). Restore it, or run the command that made it again.") from None
    require_format(path, version, newest)
    return content
