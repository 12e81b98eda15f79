"""A fit's folder: JSON and CSV only. docs/files.md describes it."""

from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from oscr_torch.errors import OscrError
from oscr_torch.files import atomic_folder, read_json, read_results, write_csv, write_json
from oscr_torch.model.formulas.earlier import reread
from oscr_torch.records import records
from oscr_torch.study.folder import read_study, write_study
from oscr_torch.study.study import Study

FORMAT_VERSION = 5
DERIVED_FILES = (
    "report.html",
    "posterior_states.csv",
    "density.csv",
    "density.gpkg",
    "steps.csv",
    "aic.csv",
    "draws.csv",
    "priors.csv",
)
"""Made from a fit, and so out of date once another is saved in its place."""
CHECK_FILES = ("goodness_of_fit.csv", "goodness_of_fit.png", "histories.csv", "sensitivity.csv", "sensitivity.png")


@dataclass(frozen=True)
class SavedFit:
    content: dict[str, Any]
    """Of fit.json."""
    study: Study
    estimates: pd.DataFrame
    coefficients: pd.DataFrame
    draws: pd.DataFrame | None = None
    priors: pd.DataFrame | None = None


def require_fit_folder(folder: Path) -> None:
    """A fit keeps a copy of its study in `study`. Never let that replace a folder of the user's."""
    if (folder / "study").exists() and not (folder / "fit.json").exists():
        raise OscrError(
            f"{folder} holds a folder called study, which saving a fit there would replace. Choose another out."
        )


def _outdated(folder: Path) -> list[str]:
    """What goes with the fit that is there. Without a record of a check, a histories.csv is the user's own."""
    checks = records(folder, "check") if (folder / "fit.json").exists() else []
    return [*DERIVED_FILES, *records(folder, "fit"), *checks, *(CHECK_FILES if checks else ())]


def write_fit(fit: SavedFit, folder: Path) -> None:
    require_fit_folder(folder)
    versions = {"format_version": FORMAT_VERSION, "oscr_torch_version": version("oscr-torch")}
    with atomic_folder(folder, stale=_outdated(folder)) as scratch:
        write_study(fit.study, scratch / "study")
        write_csv(fit.estimates, scratch / "estimates.csv")
        write_csv(fit.coefficients, scratch / "coefficients.csv")
        for name, table in {"draws.csv": fit.draws, "priors.csv": fit.priors}.items():
            if table is not None:
                write_csv(table, scratch / name, digits=10)
        write_json(versions | fit.content, scratch / "fit.json")


def _read_table(path: Path) -> pd.DataFrame:
    return read_results(path, text=["parameter", "occasion", "group", "term", "link", "note", "of", "key", "prior"])


def with_formulas_as_fitted(content: dict[str, Any], study: Study) -> dict[str, Any]:
    """Before version 3, some formulas meant another model than in R. The saved numbers are of that model."""
    given = content["settings"].get("formula") or {}
    if content["format_version"] >= 3 or not (changed := reread(given, study)):
        return content
    notes = [
        f"formula.{name}={given[name]} was fitted by an earlier release, which read it as {text}. These results are of "
        "that model. Fit again to have the formula read as in R."
        for name, text in changed.items()
    ]
    return content | {
        "settings": content["settings"] | {"formula": given | changed},
        "warnings": content["warnings"] + notes,
    }


def read_saved_fit(folder: Path) -> SavedFit:
    content, study = read_json(folder / "fit.json", FORMAT_VERSION), read_study(folder / "study")
    names = ["estimates", "coefficients", *["draws", "priors"] * bool(content.get("sampling"))]
    return SavedFit(content, study, *(_read_table(folder / f"{name}.csv") for name in names))
