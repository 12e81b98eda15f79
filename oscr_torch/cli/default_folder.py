"""The folder of a command without `out`. It is named after the keys, so that the same command resumes."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from oscr_torch.model.settings import Settings
from oscr_torch.simulation.scenario import Scenario
from oscr_torch.simulation.shards import fingerprint

_ALWAYS_NAMED = (
    *("pilot", "tag_probability", "tags", "trips", "km", "occasions", "model", "centres", "telemetry", "detector_type"),
    *("detection", "detection_scale", "effort", "formula", "fixed"),
)
"""These have a part in the name even when they are null."""
_LATER = ("heterogeneity", "heterogeneity_points", "transients", "deaths", "rates")
_LATER_IN_SCENARIO = ("survival", "rates", "recruitment", "growth")
_NOT_IN_FIRST = ("detector_type", "detection_scale", "effort")
_NOT_IN_FIRST_SCENARIO = (*_NOT_IN_FIRST, "by_survey", "b", "bk", "survey_effects", "losses")


def _name(keys: Mapping[str, Any], later: Collection[str], later_in_scenario: Collection[str]) -> str:
    """Later keys count only if they are used."""
    unused = {key for key in later if keys.get(key) in (None, getattr(Settings, key))}
    unused |= {key for key, value in keys.items() if value is None and key not in _ALWAYS_NAMED}
    usual = {key for key in later_in_scenario if keys["scenario"][key] == getattr(Scenario, key)}
    scenario = {key: value for key, value in keys["scenario"].items() if key not in usual}
    return fingerprint({key: value for key, value in keys.items() if key not in unused} | {"scenario": scenario})


def default_folder(parent: Path, keys: Mapping[str, Any], also_later: Collection[str] = ()) -> Path:
    """The first release had fewer keys, and so another name. `also_later` are more that this command then lacked."""
    today = parent / _name(keys, _LATER, _LATER_IN_SCENARIO)
    first = parent / _name(keys, (*_LATER, *_NOT_IN_FIRST, *also_later), _LATER_IN_SCENARIO + _NOT_IN_FIRST_SCENARIO)
    return first if first.exists() and not today.exists() else today
