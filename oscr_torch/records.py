"""The record of its keys that each command leaves beside its results: config.yaml, unless that is another's."""

from pathlib import Path
from typing import Any

import yaml

from oscr_torch.files import write_text

USUAL = "config.yaml"
_TELLTALE_KEYS = {
    "fit": {"study", "model", "intervals"},
    "check": {"fit", "sensitivity"},
    "simulate": {"scenario", "studies"},
    "design": {"scenario", "target_cv"},
}
"""Only that command has all of them, in every release."""


def _text(config: dict[str, Any]) -> str:
    return yaml.safe_dump(config, sort_keys=False, allow_unicode=True)


def _recorded_keys(path: Path) -> set[str]:
    """A file with comments or a layout of its own is the user's, and no record."""
    try:
        text = path.read_text(encoding="utf-8")
        config = yaml.safe_load(text)
    except (OSError, ValueError, yaml.YAMLError):
        return set()
    return set(config) if isinstance(config, dict) and text == _text(config) else set()


def records(folder: Path, command: str) -> list[str]:
    """The names of those that `command` left there. They go with the results that they describe."""
    names = (USUAL, f"config_{command}.yaml")
    telltale = _TELLTALE_KEYS.get(command)
    return [name for name in names if telltale and telltale <= _recorded_keys(folder / name)]


def record_name(folder: Path, command: str, config: dict[str, Any]) -> str:
    """A record with keys that this command lacks is another's, whose results are still there."""
    old = _recorded_keys(folder / USUAL)
    is_own = bool(old) and (old <= set(config) or USUAL in records(folder, command))
    return USUAL if is_own or not (folder / USUAL).exists() else f"config_{command}.yaml"


def write_record(config: dict[str, Any], path: Path) -> None:
    write_text(_text(config), path)
