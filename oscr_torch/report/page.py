"""A fit's report: one self-contained HTML file."""

from base64 import b64encode
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from oscr_torch.drawing import png
from oscr_torch.files import write_text
from oscr_torch.report import maps, plots
from oscr_torch.report.answer import answer_sentences, averaging_sentence, fit_sentence, growth_sentences
from oscr_torch.report.failures import dispensable
from oscr_torch.report.terminal import number, without_blank_columns
from oscr_torch.report.traces import traces
from oscr_torch.results.fit import Fit
from oscr_torch.study.study import unit
from oscr_torch.surveys.kinds import PARAMETERS, figures_of, kind_of

_SIZES = {
    "N_super_realised": "Animals that used the area during the study",
    "N_super": PARAMETERS["N_super"].meaning,
    "N_realised": "Animals present",
    "density": "Animals per {area}",
    "residence": "Occasions present, for the average animal",
    "M": PARAMETERS["M"].meaning,
}
_MEANINGS = _SIZES | {
    "g0": "Chance of a sighting in one survey, at the activity centre",
    "share": "The share of animals in each latent class",
}
_MEANINGS |= {name: parameter.meaning for name, parameter in PARAMETERS.items() if name not in _SIZES}
_RATES = ("growth", "recruitment", "survival", "phi", "eta")
_MODELS = {
    "telemetry": "Open spatial model with telemetry",
    "open": "Open spatial model",
    "no_return": "Open spatial model without return",
    "nonspatial": "Open non-spatial model",
    "closed": "Closed spatial model",
}


def headline_rows(fit: Fit) -> pd.DataFrame:
    """The estimates that do not vary by occasion, most wanted first. A closed model leads with its sizes."""
    names = dict.fromkeys([*_SIZES, *_RATES, kind_of(fit.study).range_name, *_MEANINGS])
    table, order = fit.estimates, {name: place for place, name in enumerate(names)}
    by_occasion = ["N_realised"] * (fit.settings["model"] == "closed") + ["density"] * (len(fit.study.occasions) == 1)
    by_occasion += ["phi"] * fit._optimum.model.form.cjs
    # A rate is listed for every step, even where it is constant.
    is_constant = table.groupby(["parameter", "group"])["estimate"].transform("nunique") == 1
    is_constant &= table["parameter"].isin(_RATES) & (table["note"] != "fixed")
    table = table.assign(occasion=table["occasion"].mask(is_constant, "")).drop_duplicates(
        ["parameter", "occasion", "group"]
    )
    wanted = (table["occasion"] == "") | table["parameter"].isin(by_occasion)
    return table[wanted].sort_values("parameter", key=lambda names: names.map(order), kind="stable")


def _images(fit: Fit) -> tuple[dict[str, str | None], list[str]]:
    """The page's figures, and a warning for each that failed."""
    figures: dict[str, Callable[[], Figure | None]] = {
        "surveys": lambda: maps.study_map(fit.study),
        "abundance": lambda: plots.abundance(fit),
        "rates": lambda: plots.rates(fit),
        "detection": lambda: plots.detection_curve(fit),
        "effects": lambda: plots.covariate_effects(fit),
        "density": lambda: maps.density_maps(fit.study, fit.density()) if fit._optimum.model.has_density else None,
        "traces": lambda: traces(fit),
    }
    images: dict[str, str | None] = dict.fromkeys(figures)
    failures = []
    for name, make in figures.items():
        with dispensable(f"The report's figure of {name}") as warnings:
            if (figure := make()) is not None:
                images[name] = "data:image/png;base64," + b64encode(png(figure)).decode()
        failures += warnings
    return images, failures


def _glance(fit: Fit) -> dict[str, int]:
    study, encounters = fit.study, fit.study.encounters
    counts = {
        "animals seen": encounters["individual"].nunique(),
        "seen in two or more occasions": int((encounters.groupby("individual")["occasion"].nunique() > 1).sum()),
        "sightings": int(encounters["count"].sum()),
        "occasions": len(study.occasions),
        **kind_of(study).facts(study),
        "cells": len(study.cells),
        "animals with known states": study.states["individual"].nunique(),
    }
    return {name: count for name, count in counts.items() if count}


def write_page(fit: Fit, path: Path) -> None:
    study, settings = fit.study, fit._optimum.model.settings
    units = {"length": unit(study), "area": unit(study, "area")}
    headline = headline_rows(fit)
    meanings = headline["parameter"].map(lambda name: _MEANINGS[name].format(**units))
    headline.insert(0, "meaning", meanings.mask(headline["parameter"].duplicated(), ""))
    environment = Environment(loader=PackageLoader("oscr_torch.report"), autoescape=True, undefined=StrictUndefined)
    environment.filters["number"] = number
    images, failures = _images(fit)
    page = environment.get_template("fit.html").render(
        fit=fit,
        title=_MODELS[settings.model] + ", chosen automatically" * bool(fit.auto),
        answer=list(answer_sentences(fit) if fit.auto or (fit.sampling and fit.converged) else growth_sentences(fit)),
        method=fit_sentence(fit),
        priors=None if fit.priors is None else without_blank_columns(fit.priors),
        averaging=averaging_sentence(fit),
        models=without_blank_columns(pd.DataFrame(fit.auto["models"])) if fit.auto else None,
        command=settings.describe(),
        description=study.info.get("description"),
        glance=_glance(fit),
        area=f"{number(float(study.cells['area'].sum()))} {units['area'] if 'area_unit' in study.info else 'area units'}",
        headline=without_blank_columns(headline),
        estimates=without_blank_columns(fit.estimates),
        coefficients=without_blank_columns(fit.coefficients),
        warnings=[*fit.warnings, *failures],
        detection_caption=figures_of(study).DETECTION_CAPTION
        + " Curves are of the median animal." * settings.heterogeneity,
        version=version("oscr-torch"),
        **images,
    )
    write_text(page, path)
