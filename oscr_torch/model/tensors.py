"""A study's tables as tensors."""

import numpy as np
import pandas as pd
import torch

from oscr_torch.likelihood.data import AWAY, PRESENT, Histories, LineHistories, Survey, squared_distances
from oscr_torch.model.groups import Groups
from oscr_torch.model.limits import require_small_enough
from oscr_torch.model.lines import line_tensors, sighting_columns
from oscr_torch.model.settings import Settings
from oscr_torch.study.study import Study, positions


def by_occasion(study: Study, table: pd.DataFrame, place: str, column: str, fill: float = np.nan) -> np.ndarray:
    """A column of a table keyed by occasion and `place` (detector or cell), as an occasion x place array."""
    places = getattr(study, f"{place}s")[place]
    values = table[column].to_numpy()
    grid = np.full((len(study.occasions), len(places)), fill, dtype=float if values.dtype.kind in "fi" else object)
    grid[positions(table["occasion"], study.occasions["occasion"]), positions(table[place], places)] = values
    return grid


def survey_tensors(study: Study, settings: Settings, device: torch.device, reach: float | None = None) -> Survey:
    """For transects, `reach` is about the scale of detection. By default the sightings tell it."""

    def tensor(values: np.ndarray | pd.DataFrame | pd.Series) -> torch.Tensor:
        return torch.tensor(np.array(values, dtype=float, order="C"), device=device)

    require_small_enough(study)
    surveys = by_occasion(study, study.effort, "detector", "surveys", 0)
    log_effort = np.zeros_like(surveys)
    if "effort" in study.effort:
        effort = by_occasion(study, study.effort, "detector", "effort", 0)
        if np.ptp(effort[surveys > 0]) > 0:
            log_effort = np.log(effort + settings.effort_offset)
    detectors, cells = tensor(study.detectors[["x", "y"]]), tensor(study.cells[["x", "y"]])
    survey = Survey(
        tensor(surveys),
        tensor(log_effort - log_effort.mean()),
        detectors,
        cells,
        tensor(study.cells["area"]),
        squared_distances(detectors, cells),
    )
    return line_tensors(study, survey, settings.quadrature, reach) if len(study.transects) else survey


def seen_animals(study: Study) -> pd.DataFrame:
    """The rows of the individuals table for animals with an encounter, in the order of the animal axis."""
    return study.individuals[study.individuals["individual"].isin(study.encounters["individual"])]


def history_tensors(study: Study, groups: Groups, device: torch.device) -> Histories:
    """The study as a batch of one."""
    animals, occasions = seen_animals(study), study.occasions["occasion"]
    lines = bool(len(study.transects))
    encounters = study.sightings.rename(columns={"platform": "detector"}).assign(count=1) if lines else study.encounters
    animal = positions(encounters["individual"], animals["individual"])
    occasion = positions(encounters["occasion"], occasions)
    first_seen = np.full(len(animals), len(occasions))
    np.minimum.at(first_seen, animal, occasion)

    states = study.states[study.states["individual"].isin(animals["individual"])]
    known = np.zeros((len(animals), len(occasions)), dtype=np.int8)
    known[positions(states["individual"], animals["individual"]), positions(states["occasion"], occasions)] = np.where(
        states["state"] == "present", PRESENT, AWAY
    )
    # Without a stated tagging occasion, a tag's first report is the best guess at it.
    tagged = np.where(known.any(1), (known > 0).argmax(1), len(occasions))
    if "tagged" in animals:
        stated = positions(animals["tagged"].astype(object), occasions)
        tagged = np.where(stated >= 0, stated, tagged)

    columns = (
        groups.candidates(animals),
        known,
        np.maximum(tagged, first_seen),
        animal,
        occasion,
        positions(encounters["detector"], study.detectors["detector"]),
        encounters["count"].to_numpy(),
        *(sighting_columns(study) if lines else ()),
    )
    return (LineHistories if lines else Histories)(*(torch.tensor(column[None], device=device) for column in columns))
