"""A fit's folder: JSON and CSV only. docs/files.md describes it."""

from importlib.metadata import version
from pathlib import Path

import pandas as pd
import torch

from oscr_torch.errors import OscrError
from oscr_torch.files import atomic_folder, read_json, read_results, write_csv, write_json
from oscr_torch.fitting.maximise import Optimum, Outcome
from oscr_torch.model.settings import Settings
from oscr_torch.results.fit import Fit, Fitter
from oscr_torch.study.folder import read_study, write_study

FORMAT_VERSION = 1
DERIVED_FILES = ("report.html", "posterior_states.csv", "density.csv", "density.gpkg", "config.yaml")
"""Made from a fit, and so out of date once another is saved in its place."""


def require_fit_folder(folder: Path) -> None:
    """A fit keeps a copy of its study in `study`. Never let that replace a folder of the user's."""
    if (folder / "study").exists() and not (folder / "fit.json").exists():
        raise OscrError(
            f"{folder} holds a folder called study, which saving a fit there would replace. Choose another out."
        )


def save_fit(fit: Fit, folder: Path) -> None:
    require_fit_folder(folder)
    optimum = fit._optimum
    content = {
        "format_version": FORMAT_VERSION,
        "oscr_torch_version": version("oscr-torch"),
        "nll": fit.nll,
        "k": fit.k,
        "aic": fit.aic,
        "converged": fit.converged,
        "status": Outcome(int(optimum.outcome)).label,
        "animals_seen": int(fit.study.encounters["individual"].nunique()),
        "settings": fit.settings,
        "centre_test": fit.centre_test,
        "warnings": list(fit.warnings),
        "link_values": {name: table[0].tolist() for name, table in optimum.model.linear(optimum.x).items()},
    }
    with atomic_folder(folder, stale=DERIVED_FILES) as scratch:
        write_study(fit.study, scratch / "study")
        write_csv(fit.estimates, scratch / "estimates.csv")
        write_csv(fit.coefficients, scratch / "coefficients.csv")
        write_json(content, scratch / "fit.json")


def _read_table(path: Path) -> pd.DataFrame:
    return read_results(path, text=["parameter", "occasion", "group", "term", "link", "note"])


def load_fit(folder: Path, device: torch.device) -> Fit:
    content = read_json(folder / "fit.json", FORMAT_VERSION)
    study = read_study(folder / "study")
    changed = f"{folder}: fit.json does not match the study saved beside it. Restore the folder, or fit again."
    try:
        settings = Settings(**content["settings"])
        fitter = Fitter(study, [settings], device)
        model = fitter.model(settings)
        tables = content["link_values"].items()
        x = model.solve({name: torch.tensor([table], dtype=torch.float64, device=device) for name, table in tables})
        outcome = torch.tensor([Outcome[content["status"].upper().replace(" ", "_")]], device=device)
        summary = (
            content["nll"],
            content["k"],
            content["converged"],
            tuple(content["warnings"]),
            content["centre_test"],
        )
    except (KeyError, TypeError, RuntimeError):
        raise OscrError(changed) from None
    objective = fitter.data.objective(model)
    nll = objective.value(x)
    # Another release of GEOS or NumPy may place the points of a transect quadrature differently.
    if not abs(float(nll) - content["nll"]) < 1e-4 + 0.005 * len(study.sightings) / min(settings.quadrature, 1):
        raise OscrError(changed)
    optimum = Optimum(objective, x, nll, outcome, torch.zeros_like(outcome))
    estimates, coefficients = (_read_table(folder / f"{name}.csv") for name in ("estimates", "coefficients"))
    return Fit(estimates, coefficients, *summary, optimum, fitter.data)
