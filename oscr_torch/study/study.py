"""A study in memory."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The checked tables of a study folder (see docs/studies.md). Make one with `read_study`."""

    cells: pd.DataFrame
    detectors: pd.DataFrame
    occasions: pd.DataFrame
    """One row an occasion, in time order."""
    effort: pd.DataFrame
    encounters: pd.DataFrame
    individuals: pd.DataFrame
    states: pd.DataFrame
    cell_covariates: pd.DataFrame
    """Covariates that vary by cell and occasion."""
    cell_shapes: pd.DataFrame
    """Optional outlines of the cells, as well-known text."""
    outline: pd.DataFrame
    """The survey area and the land that `prepare` made the cells from, so that `check` can make others."""
    transects: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The segments of a line-transect study. Its `detectors`, `effort` and `encounters` are then totals by platform."""
    sightings: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Its sightings, each with the `platform` and `distance` of the nearest segment."""
    info: dict[str, Any] = field(default_factory=dict)
    """The contents of study.yaml: `crs`, `length_unit`, `area_unit`, `description`, `truncation`."""
    notes: tuple[str, ...] = ()
    """What the reader assumed or noticed."""

    def __repr__(self) -> str:
        effort = f"{len(self.detectors)} detectors"
        if len(self.transects):
            effort = f"{self.transects.groupby(['occasion', 'survey']).ngroups} line-transect surveys"
        return (
            f"<Study: {self.encounters['individual'].nunique()} animals seen, {len(self.occasions)} occasions, "
            f"{effort}, {len(self.cells)} cells>"
        )


def positions(labels: pd.Series, among: pd.Series) -> Any:
    """Each label's row number in `among`, or -1."""
    return pd.Index(among).get_indexer(labels)
