"""Studies from the files of other programs."""

from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import shapely

from oscr_torch.errors import OscrError
from oscr_torch.field.formats.histories import read_histories
from oscr_torch.field.formats.secr import read_secr
from oscr_torch.field.geometry.layers import read_layer
from oscr_torch.field.geometry.projection import Projection
from oscr_torch.field.tables.source import Reader
from oscr_torch.preparation.draft import Draft
from oscr_torch.preparation.recipe import Recipe
from oscr_torch.preparation.site import Grid, Site, survey_area


def _usual_buffer(tables: dict[str, pd.DataFrame], reader: Reader) -> float:
    """Five times the spread of an animal's captures, which falls somewhat short of sigma."""
    rows = tables["encounters"].merge(tables["detectors"][["detector", "x", "y"]])
    rows = rows.loc[rows.index.repeat(rows["count"])]
    by_record = rows.groupby(["individual", "occasion"])[["x", "y"]]
    squares = np.square(rows[["x", "y"]].to_numpy() - by_record.transform("mean").to_numpy()).sum()
    if not squares > 1e-18:
        raise OscrError("No animal was caught at two places, so the buffer cannot be chosen for you. Give buffer_km.")
    buffer_km = float(f"{5 * (squares / (2 * (len(rows) - by_record.ngroups))) ** 0.5:.2g}")
    reader.account.readings.append(f"The spread of recaptures suggests buffer_km={buffer_km:g}, which is used.")
    return buffer_km


def draft_secr(captures: Path, recipe: Recipe, reader: Reader) -> Draft:
    if reader.crs is None and (recipe.area or recipe.land or recipe.covariates):
        raise OscrError("Map layers can be laid over the traps only if crs= names the system of their x and y.")
    trapping = read_secr(captures, recipe.traps, reader, recipe.surveys)
    tables, projection = trapping.tables, Projection(reader.crs) if reader.crs else None
    detectors = tables["detectors"]
    detectors[["x", "y"]] = (detectors[["x", "y"]] * (projection.km_per_unit if projection else 1e-3)).round(9)
    if recipe.area and projection:
        area, buffer_km = survey_area(read_layer(recipe.area), projection), recipe.buffer_km or 0.0
    else:
        area = shapely.multipoints(detectors[["x", "y"]].to_numpy())
        buffer_km = _usual_buffer(tables, reader) if recipe.buffer_km is None else recipe.buffer_km
    if projection:
        grid: Grid = Site.of(recipe, reader, area, buffer_km, projection)
    else:
        grid = Grid.cut(recipe, reader, area, buffer_km, land=shapely.Polygon())
    sessions = pd.DataFrame({"occasion": tables["effort"]["occasion"].unique()})
    if len(sessions) > 1:
        reader.account.warnings.append(
            "The sessions are taken in the order of their first rows, and an ID as one animal in all of them."
        )
    tables |= grid.tables(recipe, reader, None, ZoneInfo("UTC")) if isinstance(grid, Site) else grid.plain_tables()
    tables |= {"occasions": sessions, "conflicts": trapping.conflicts}
    caught = tables["encounters"].merge(detectors[["detector", "x", "y"]])
    return Draft(tables, grid.info(), sightings=caught[["x", "y"]].to_numpy())


def draft_histories(histories: Path, recipe: Recipe, reader: Reader) -> Draft:
    """Histories have no positions, so the study has one cell, one detector and one survey in each occasion."""
    found = read_histories(histories, reader, recipe.groups)
    animal, occasion = found.caught.nonzero()
    occasions = pd.DataFrame({"occasion": found.occasions})
    encounters = {
        "individual": found.animals["individual"].to_numpy()[animal],
        "occasion": np.array(found.occasions)[occasion],
    }
    tables = {
        "cells": pd.DataFrame({"cell": ["all"], "x": 0, "y": 0, "area": 1}),
        "detectors": pd.DataFrame({"detector": ["all"], "x": 0, "y": 0}),
        "occasions": occasions,
        "effort": occasions.assign(detector="all", surveys=1),
        "encounters": pd.DataFrame(encounters).assign(detector="all", count=1),
        "individuals": found.animals,
    }
    reader.account.warnings.append("These histories have no positions. Use oscr classic, or model=nonspatial.")
    return Draft(tables, {})
